"""Score a policy against the optimum, and say where a score needs care."""
