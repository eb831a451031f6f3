"""A hard limit on any policy's spending: one token bucket for each budget.

A bucket holds at most `burst` tokens when an action is chosen. The action is allowed only if each bucket that it draws
on holds a whole token, and after the slot every bucket gains `budget`. Tokens never fall below 0, so any window of L
slots spends at most the `burst` that it starts with plus the `budget × (L - 1)` that it gains.
"""

from collections.abc import Sequence

import numpy as np

from qaoi_gym.model.dynamics import SAMPLED, action_table
from qaoi_gym.model.scenario import Scenario, ScenarioLike
from qaoi_gym.model.spaces import checked_actions
from qaoi_gym.policies.base import Policy, as_played, require_policy
from qaoi_gym.support.compiling import helper, kernel
from qaoi_gym.support.errors import InputError, numbers

# Whole numbers of this size are exact in a float, so no rounding error builds up over a long run.
TOKEN = 1e9
_MAX_BURST = 1e6


class Guard(Policy):
    """`policy`, held to `budget × length + burst` over every window, for both budgets.

    `burst` is one number or a (transmission, sample) pair, each at least 1. A sample with no token becomes a resend,
    and a send with no token becomes idling. The budgets are those of `scenario`, by default the policy's own. A budget
    of 0 allows nothing.
    """

    def __init__(self, policy: Policy, burst: float | Sequence[float], scenario: ScenarioLike | None = None) -> None:
        require_policy(policy)
        super().__init__(policy.scenario if scenario is None else scenario)
        policy.check_fits(self.scenario)
        self.policy = as_played(policy)
        self.burst = numbers("burst", [burst, burst] if np.ndim(burst) == 0 else burst, 2)
        if not ((self.burst >= 1) & (self.burst <= _MAX_BURST)).all():
            raise InputError(f"burst is {burst!r}; use a number from 1 (one action) to {_MAX_BURST:,.0f}")
        self.buckets = _buckets(self.scenario, self.burst)
        self._actions = action_table(self.scenario)

    def initial_memory(self, batch: int) -> np.ndarray:
        return np.hstack([np.tile(self.buckets[0], (batch, 1)), self.policy.initial_memory(batch)])

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        actions = self._checked(self.policy.act(states, memory[:, 2:], rng), memory).copy()
        _admit_all(actions, self._actions, memory[:, :2])
        return actions

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:
        _spend_all(self._checked(actions, memory), self._actions, memory[:, :2], self.buckets)
        self.policy.remember(memory[:, 2:], actions)

    def _checked(self, actions: np.ndarray, memory: np.ndarray) -> np.ndarray:
        if memory.ndim != 2 or memory.shape[1] < 2:
            raise InputError(f"memory has shape {memory.shape}; start from the guard's initial_memory")
        return checked_actions(actions, len(memory), len(self._actions))


def _buckets(scenario: Scenario, burst: np.ndarray) -> np.ndarray:
    """Each bucket's size and its gain in a slot, as (2, 2). Both are rounded down."""
    budgets = np.array(scenario.budgets)
    return np.floor(TOKEN * np.array([burst * (budgets > 0), budgets]))


@helper
def admit(action: int, actions: np.ndarray, tokens: np.ndarray) -> int:
    """The action that the tokens allow in place of `action`."""
    if tokens[0] < TOKEN:
        return 0
    return action - actions[action, SAMPLED] * (tokens[1] < TOKEN)


@helper
def spend(action: int, actions: np.ndarray, tokens: np.ndarray, buckets: np.ndarray) -> None:
    tokens[0] = min(tokens[0] - TOKEN * (action > 0) + buckets[1, 0], buckets[0, 0])
    tokens[1] = min(tokens[1] - TOKEN * actions[action, SAMPLED] + buckets[1, 1], buckets[0, 1])


@kernel
def _admit_all(chosen: np.ndarray, actions: np.ndarray, tokens: np.ndarray) -> None:
    for copy in range(len(chosen)):
        chosen[copy] = admit(chosen[copy], actions, tokens[copy])


@kernel
def _spend_all(chosen: np.ndarray, actions: np.ndarray, tokens: np.ndarray, buckets: np.ndarray) -> None:
    for copy in range(len(chosen)):
        spend(chosen[copy], actions, tokens[copy], buckets)
