"""Estimate a scenario from `Logs`, and check the logs against what the model assumes."""
