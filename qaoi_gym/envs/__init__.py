"""The Gymnasium envs and their wrappers."""
