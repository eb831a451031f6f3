"""Whittle indices, and the policy that serves the sources with the highest ones."""
