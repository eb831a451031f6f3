"""From log files to `Logs`."""
