"""The unconstrained problem at given prices, by policy iteration, with a certified lower bound.

For any values h, let r = min over actions of (priced cost + discount * P h) - h. Every policy's priced average is at
least `(1 - discount) * h(start) + mean of r under its occupancy`. Patterns do not depend on the policy, so that mean is
at least the sum over patterns of (stationary share × the least r of the pattern). This bound holds however h was found,
and it meets the optimum when r is flat within each pattern.

For the same reason, a cost that depends on the pattern alone changes no decision. Policy evaluation takes such a *gain*
off each slot, which keeps h small and spares it the slow modes of sticky or periodic queries.
"""

from typing import NamedTuple

import numpy as np

from baselines.mdp.krylov import fixed_point
from baselines.mdp.model import Model
from baselines.mdp.sweeps import exchange_carry, fill_savings, improve, sweep_values

_QUICK_STEPS, _QUICK_REDUCTION = 12, 0.1
_MAX_STEPS = 200
_EPSILON = float(np.finfo(float).eps)


class Values(NamedTuple):
    """Over the states, over the landings, and each pattern's gain."""

    states: np.ndarray
    after: np.ndarray
    gains: np.ndarray


class PricedProblem:
    """One model's best actions and the carry of their values, kept from one set of prices to the next as a warm start.

    An action that spends a budget of 0 is forbidden.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.actions = np.zeros(model.shape, dtype=model.action_type)
        self.forbidden = (model.costs[:, np.array(model.scenario.budgets) == 0] > 0).any(axis=1)
        self._carry = np.zeros(model.carry_size)

    def start_from(self, values: np.ndarray, prices: np.ndarray) -> None:
        """Begin with the actions that are best under a guess of the values."""
        model, work = self.model, self._workspace()
        work.states[...] = values - values[model.ages.drifted_up].mean(axis=0)
        improve(model.fields, model.phase_tables, tuple(work), self.actions, self._costs(prices), self._residuals())
        exchange_carry(model.fields, work.states, work.after, self._carry, False)

    def solve(self, prices: np.ndarray, tolerance: float) -> tuple[float, Values]:
        """Return a lower bound on the priced optimum, and leave in `actions` a policy meant to be within `tolerance`.

        `prices` weigh the QAoI and then each cost. The bound is valid even where rounding keeps the tolerance out of
        reach.
        """
        model, work, costs, residuals = self.model, self._workspace(), self._costs(prices), self._residuals()
        narrowest, stalled, size = np.inf, 0, 0.0
        for step in range(_MAX_STEPS):
            # Rough evaluations are enough for most problems, but only exact ones are sure not to cycle.
            if step < _QUICK_STEPS:
                self._evaluate(work, costs, tolerance / 4, _QUICK_REDUCTION)
            else:
                self._evaluate(work, costs, min(tolerance / 4, 100 * _EPSILON * size), 0.0)
            improve(model.fields, model.phase_tables, tuple(work), self.actions, costs, residuals)
            lowest, highest = (residuals * model.phases.shares).sum(axis=1)
            if highest - lowest <= tolerance:
                break
            size = max(np.abs(self._carry).max(), np.abs(residuals).max(), np.abs(work.states[0]).max())
            stalled = 0 if highest - lowest < narrowest / 2 or highest - lowest > 1e4 * _EPSILON * size else stalled + 1
            narrowest = min(narrowest, highest - lowest)
            if stalled >= 3:
                break
        start = (work.states[model.start_cell] * model.phases.start).sum()
        rounding = 4 * _EPSILON * max(work.states.max(), -work.states.min())
        return float((1 - model.scenario.discount) * start + lowest - rounding), work

    def savings(self, values: Values) -> np.ndarray:
        """How much each action lowers the priced future against idling, before its own price: (states, actions)."""
        savings = np.empty((*self.model.shape, len(self.model.costs)))
        fill_savings(self.model.fields, self.model.phase_tables, values.after, savings)
        return savings.reshape(self.actions.size, -1)

    def _workspace(self) -> Values:
        return Values(*self.model.workspace(), np.zeros(len(self.model.phases.shares)))

    def _residuals(self) -> np.ndarray:
        return np.empty((2, len(self.model.phases.shares)))

    def _costs(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        model = self.model
        charges = np.where(self.forbidden, np.inf, (model.costs * prices[1:]).sum(axis=1))
        age_costs = np.einsum("c,csa->sa", prices, model.age_costs)
        return charges, age_costs, model.shape[1] // len(model.phases.shares)

    def _evaluate(self, work: Values, costs: tuple, tolerance: float, reduction: float) -> None:
        model, arrays = self.model, tuple(work)

        def apply(carry: np.ndarray, affine: bool) -> np.ndarray:
            image = np.empty_like(carry)
            sweep_values(model.fields, model.phase_tables, arrays, self.actions, costs, carry, image, affine)
            return image

        self._carry, _ = fixed_point(apply, self._carry, tolerance, reduction)
