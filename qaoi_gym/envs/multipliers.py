"""Dual ascent on Lagrange multipliers, from sampled rewards and costs."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from qaoi_gym.support.errors import number, numbers

_CAP_IN_UNITS = 30.0  # the default cap on a multiplier, in steps
_MOST_DEMANDED = 1e12  # bounds the multiplier of a negative budget that cannot be met
_STUCK_AFTER = 10  # the updates in a row at the cap after which there is a warning
_SMALLEST_BUDGET = 0.01  # in actions; a smaller budget counts as this in a divisor
_USUAL_ROOM = 0.2  # a budget that one step cannot exceed by this much, relatively, has its error magnified
_MAX_MAGNIFICATION = 10.0  # so that a budget at the very top of its range does not turn noise into whole steps
_GROWTH = 2.0  # how fast a reduced step grows with its multiplier; see `from_zero`
_RECENCY = 4  # in the average, the nth update weighs about n**3


class MultiplierWarning(UserWarning):
    """A multiplier is stuck at its cap, or training ended with a budget unmet."""


class MultiplierController:
    """A PI controller on each budget's relative error.

    The gains have no units: a multiplier moves in steps of (size of the reward) / budget, which is the order of a
    binding budget's price. Budgets below 0.01 actions count as that there, so that 0 divides nothing. `cap` bounds
    every multiplier; by default it is 30 such steps. The multipliers circle round the prices, so `average`, which leans
    on the later updates, is the better estimate of them.
    """

    cost_names: Sequence[str] = ()
    """For warnings."""
    cost_units: np.ndarray | float = 1.0
    """What one action can spend of each cost."""

    def __init__(
        self,
        budgets: Sequence[float] | np.ndarray,
        integral_gain: float,
        proportional_gain: float = 0.0,
        cap: float | None = None,
    ) -> None:
        self.budgets = numbers("budgets", budgets, low=-np.inf)
        self.integral_gain = number("integral_gain", integral_gain)
        self.proportional_gain = number("proportional_gain", proportional_gain)
        self.cap = None if cap is None else number("max_multiplier", cap)
        self.multipliers = np.zeros_like(self.budgets)
        self.integral = np.zeros_like(self.budgets)
        self.average = np.zeros_like(self.budgets)
        self._updates = 0
        self._updates_at_cap = np.zeros(len(self.budgets), dtype=np.int64)

    def name_of(self, cost: int) -> str:
        return self.cost_names[cost] if self.cost_names else f'info["costs"][{cost}]'

    def relative_error(self, usage: np.ndarray) -> np.ndarray:
        return (usage - self.budgets) / np.maximum(np.abs(self.budgets), _SMALLEST_BUDGET * self.cost_units)

    def update(
        self,
        usage: np.ndarray,
        reward_size: float,
        pace: np.ndarray | float = 1.0,
        highest: np.ndarray | None = None,
        from_zero: float = 1.0,
    ) -> None:
        """Move the multipliers, given the mean costs of a batch of steps. `pace` scales the integral gain.

        `highest` is each cost's largest in a step. A budget just below that can only be overspent by a little, however
        low its price, so its error is magnified.

        With `from_zero` below 1, a multiplier at 0 takes only that share of a step, and its steps grow with it. A rare
        cost is noisy and its budget often worth little, so whole steps would move its price by more than its size.
        """
        # Under "at least", a policy that does too little may meet no reward at all, which must not stall the steps.
        demanded = float(self.integral @ np.maximum(-self.budgets, 0))
        reward_size = max(reward_size, min(demanded, _MOST_DEMANDED))
        unit = (reward_size or 1.0) / np.maximum(np.abs(self.budgets), _SMALLEST_BUDGET * self.cost_units)
        cap = _CAP_IN_UNITS * unit if self.cap is None else np.full_like(unit, self.cap)
        error = np.clip(self.relative_error(usage) * self._magnification(highest), -1, 1)
        step = np.minimum(unit, from_zero * unit + _GROWTH * self.integral)
        self.integral = np.clip(self.integral + pace * self.integral_gain * step * error, 0, cap)
        self.multipliers = np.clip(self.integral + self.proportional_gain * step * error, 0, cap)
        self._enter_average()
        is_held_at_cap = (self.multipliers >= cap) & (error > 0)
        self._updates_at_cap = np.where(is_held_at_cap, self._updates_at_cap + 1, 0)
        for cost in np.flatnonzero(self._updates_at_cap == _STUCK_AFTER).tolist():
            warnings.warn(
                f"the multiplier of {self.name_of(cost)} is stuck at its cap while usage is above the budget "
                f"{self.budgets[cost]:g}; raise max_multiplier, or check that the budget can be met",
                MultiplierWarning,
                stacklevel=2,
            )

    def _magnification(self, highest: np.ndarray | None) -> np.ndarray | float:
        if highest is None:
            return 1.0
        room = np.where(highest > self.budgets, self.relative_error(highest), np.inf)
        return np.clip(_USUAL_ROOM / room, 1, _MAX_MAGNIFICATION)

    def adopt(self, multipliers: np.ndarray) -> None:
        """Set the multipliers to values that were found in another way, and carry on from their average."""
        self.multipliers = multipliers
        self._enter_average()
        self.integral = self.average

    def _enter_average(self) -> None:
        self._updates += 1
        self.average = self.average + (self.multipliers - self.average) * _RECENCY / (self._updates + _RECENCY - 1)

    def state_dict(self) -> dict[str, Any]:
        counts = {"updates": self._updates, "updates_at_cap": self._updates_at_cap}
        return {"multipliers": self.multipliers, "integral": self.integral, "average": self.average, **counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.multipliers = numbers("multipliers", state["multipliers"], len(self.budgets))
        self.integral = numbers("integral", state["integral"], len(self.budgets))
        self.average = numbers("average", state["average"], len(self.budgets))
        self._updates = int(state["updates"])
        self._updates_at_cap = np.array(state["updates_at_cap"], dtype=np.int64)
