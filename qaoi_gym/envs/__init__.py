"""The Gymnasium envs, their wrappers, and the reading of a user's own stack of wrappers."""
