"""From `Logs` to a scenario."""
