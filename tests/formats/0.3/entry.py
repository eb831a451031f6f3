"""A user's entry, whose runs are in the folder `benchmark`."""


def train(env, budgets, seed, steps):
    for _ in range(50):
        env.step(1)
    return lambda observation: 1
