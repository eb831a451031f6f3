"""The transition model, and what is computed on it at fixed prices or under a fixed policy."""
