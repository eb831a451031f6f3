"""The nearest peer of the exact solver: mdpsolver, a parallel C++ solver of unconstrained problems."""

from collections.abc import Callable
from typing import Any

import numpy as np

import baselines
from baselines.lp.plain_lp import state_action_costs, transition_matrices
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy
from qaoi_gym import Scenario

# The fastest of its algorithms and updates, at the loosest tolerance that still gives the optimum to 1e-7.
SETTINGS = {"algorithm": "vi", "parallel": True, "tolerance": 0.04}


def prepared(scenario: Scenario) -> tuple[Callable[[], Callable[[], None]], Callable[[], float]]:
    """A function that loads the problem and returns the solve, and one for the optimum that the last solve implies.

    It is handed the joint matrices and the optimal prices, which our own solve has to build and to find.
    """
    import mdpsolver

    model = Model(scenario)
    prices = np.array([1, *baselines.solve_exact(scenario).prices])
    rewards = (-np.einsum("c,cas->sa", prices, state_action_costs(model))).tolist()
    solvers: list[Any] = []
    chances = []
    columns = []
    for matrix in transition_matrices(model):
        matrix.eliminate_zeros()
        chances.append([row.tolist() for row in np.split(matrix.data, matrix.indptr[1:-1])])
        columns.append([row.tolist() for row in np.split(matrix.indices, matrix.indptr[1:-1])])
    by_state = {
        "tranMatProbs": list(map(list, zip(*chances, strict=True))),
        "tranMatColumns": list(map(list, zip(*columns, strict=True))),
    }

    def load() -> Callable[[], None]:
        solvers[:] = [mdpsolver.model()]  # a used one would start from its last values
        solvers[0].mdp(discount=scenario.discount, rewards=rewards, **by_state)
        return lambda: solvers[0].solve(**SETTINGS)

    def optimum() -> float:
        actions = np.array(solvers[0].getPolicy(), dtype=model.action_type).reshape(model.shape)
        return float(prices @ (Occupancy(model, actions).averages() - [0, *scenario.budgets]))

    return load, optimum
