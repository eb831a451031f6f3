"""The constraints that multipliers price: the budgets, or under `vary` the budgets near each node of a grid.

Under `vary` each budget has a multiplier at each node of a grid over the ranges, and a copy's price is interpolated
between the nodes round its values. A node's constraint is the mean excess of the copies, each with that same weight.
So the controller and the calibration meet ordinary constraints, only more of them.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from qaoi_gym import InputError, Scenario
from qaoi_gym.envs.signals import drawn_values
from qaoi_gym.model.variation import Variation

_NODES_A_KEY = {1: 9, 2: 6, 3: 6, 4: 4, 5: 3, 6: 2}  # by the number of keys, for at most a few hundred nodes


class Constraints:
    """One constraint for each budget. Values are (..., copies, budgets), and multipliers (constraints,)."""

    def __init__(self, budgets: np.ndarray) -> None:
        self.budgets = budgets
        self.limits = budgets
        self.shares = np.ones(len(budgets))

    def read_copies(self, env: VecEnv) -> None:
        """Read each copy's budgets from the env, once it has been reset."""

    def names(self, cost_names: Sequence[str]) -> Sequence[str]:
        return cost_names

    def prices_in(self, scenario: Scenario | None, multipliers: np.ndarray) -> np.ndarray:
        """The price of each budget in one scenario, by default the model's own."""
        return multipliers.copy()

    def by_constraint(self, values: np.ndarray) -> np.ndarray:
        """Turn values for each budget into ones whose mean over the copies is each constraint's."""
        return values

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        """The price of each budget, for all copies or for each."""
        return multipliers

    def centred(self, signals: np.ndarray) -> np.ndarray:
        """A rollout's signals, less what a critic would have to learn only to tell the copies' scenarios apart."""
        return signals


class GridConstraints(Constraints):
    """One constraint for each node and budget. `shares` is each one's mean weight among the copies."""

    def __init__(self, variation: Variation) -> None:
        if (keys := len(variation.ranges)) not in _NODES_A_KEY:
            raise InputError(f"vary has {keys} keys, and the multipliers' grid takes {max(_NODES_A_KEY)}; vary fewer")
        self._steps = _NODES_A_KEY[keys] - 1
        self._grid = np.array(list(itertools.product(np.linspace(0, 1, self._steps + 1), repeat=keys)))
        super().__init__(np.array([variation.at(node).budgets for node in self._grid]).ravel())
        self._variation = variation
        self.nodes = len(self._grid)

    def names(self, cost_names: Sequence[str]) -> Sequence[str]:
        return [f"{name} near {self._variation.in_words(node)}" for node in self._grid for name in cost_names]

    def prices_in(self, scenario: Scenario | None, multipliers: np.ndarray) -> np.ndarray:
        point = self._variation.point_of(scenario or self._variation.example)
        return self.weights_at(point[None])[0] @ multipliers.reshape(self.nodes, -1)

    def weights_at(self, points: np.ndarray) -> np.ndarray:
        """Each node's weight in the interpolation at each point, as (points, nodes)."""
        distances = np.abs(np.clip(points, 0, 1)[:, None] - self._grid) * self._steps
        return np.maximum(1 - distances, 0).prod(axis=2)

    def read_copies(self, env: VecEnv) -> None:
        points, self.budgets = drawn_values(env)
        self._weights = self.weights_at(points)
        shares = np.maximum(self._weights.mean(axis=0), 0.1 / self.nodes)  # a node with few copies moves slowly
        self.shares = np.repeat(shares, self.budgets.shape[1])
        self._scaled = self._weights / shares
        self._fit = np.linalg.pinv(self._weights, rcond=0.03)

    def by_constraint(self, values: np.ndarray) -> np.ndarray:
        return (self._scaled[:, :, None] * values[..., None, :]).reshape(*values.shape[:-1], -1)

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        return self._weights @ multipliers.reshape(self.nodes, -1)

    def centred(self, signals: np.ndarray) -> np.ndarray:
        return signals - self._weights @ (self._fit @ signals.mean(axis=0))
