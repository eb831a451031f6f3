"""Data sets for offline RL and off-policy evaluation, made from a seed."""
