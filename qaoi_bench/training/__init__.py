"""Training runs in a folder, and their learning curves."""
