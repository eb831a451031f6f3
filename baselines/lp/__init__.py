"""The constrained problem, by column generation."""
