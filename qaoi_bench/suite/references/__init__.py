"""Learners with no network, for the leaderboard to compare with. Each is a `train(env, budgets, seed, steps)`."""
