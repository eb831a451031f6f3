"""A hard limit on any policy's spending: one token bucket for each budget.

A bucket holds at most `burst` of the costliest action when an action is chosen. The action is allowed only if each
bucket holds what it uses, and after the slot every bucket gains `budget`. Tokens never fall below 0, so any window of L
slots spends at most what it starts with plus the `budget × (L - 1)` that it gains.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.compiled.records import record
from qaoi_gym.compiled.tables import Basics
from qaoi_gym.model.actions import Use
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.scenario import Scenario, ScenarioLike
from qaoi_gym.policies.base import Policy, as_played, require_policy
from qaoi_gym.support.compiling import helper, kernel
from qaoi_gym.support.errors import InputError, numbers

# Tokens for the costliest action. Whole numbers of this size are exact in a float, so no rounding error builds up.
TOKEN = 1e9
_MAX_BURST = 1e6  # in actions, which keeps every count of tokens exact
DRAW = record(bucket=np.int32, first=np.int32, by_state=np.int32)
"""What an action takes from one bucket: `tokens[first]`, or `tokens[first + state]` if that depends on the state."""


class Buckets(NamedTuple):
    """A guard's token buckets, for the kernels. An unguarded policy has none.

    `sizes` and `gains` are each bucket's capacity and its gain in a slot, rounded down. `draws` and `tokens` are what
    the actions take, rounded up.
    """

    sizes: np.ndarray
    gains: np.ndarray
    ends: np.ndarray  # action a has the draws from ends[a] up to ends[a + 1]
    draws: np.ndarray = np.zeros(0, DRAW)  # an older release's pickle lacks these, and its guard is built anew
    tokens: np.ndarray = np.zeros(0)
    column: int = 0  # the column that holds a custom source's state

    @classmethod
    def none(cls) -> "Buckets":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0, dtype=np.int64))

    @classmethod
    def of(cls, scenario: Scenario, burst: np.ndarray) -> "Buckets":
        layout = scenario.action_layout
        places = guarded_budgets(scenario)
        bucket_of = {budget: bucket for bucket, budget in enumerate(places) if layout.is_spent[budget]}
        ends = [0, 0]
        draws = []
        tokens = [np.zeros(0)]
        size = 0
        for action, further in zip(layout.actions[1:], layout.further_uses[1:], strict=True):
            sample = [Use(SAMPLES, 1.0)] if action.samples else []
            for use in [Use(TRANSMISSIONS, 1.0), *sample, *further]:
                if use.budget in bucket_of:
                    amounts = np.array([use.amount]) if use.by_state is None else use.by_state[action.row]
                    draws.append((bucket_of[use.budget], size, use.by_state is not None))
                    tokens.append(np.ceil(TOKEN * (amounts / layout.units[use.budget])))
                    size += len(amounts)
            ends.append(len(draws))
        rates = (np.array(scenario.budgets) / layout.units)[places]
        sizes = np.where(rates > 0, np.floor(TOKEN * burst), 0.0)
        gains = np.floor(TOKEN * np.minimum(rates, _MAX_BURST))
        column = scenario.state_layout.column_of.get("process", 0)
        return cls(sizes, gains, np.array(ends), np.array(draws, DRAW), np.concatenate(tokens), column)


def guarded_budgets(scenario: Scenario) -> list[int]:
    """The indices of the budgets that have a bucket. A late share has none, since no action spends it."""
    return [place for place, budget in enumerate(scenario.budget_list) if not budget.is_lateness]


class Guard(Policy):
    """A policy held to `budget × length + burst` over every window, for each budget but the late shares.

    A sample that lacks tokens becomes a resend if the source has one, and a send that lacks them becomes idling. A
    budget of 0 allows nothing.

    Args:
        policy: The policy to hold.
        burst: The size of the buckets in actions, each at least 1. For a resource, the action is the one that uses most
            of it. Give one number, a (transmission, sample) pair whose first also serves the other buckets, or one
            number for each bucket.
        scenario: The scenario whose budgets hold, by default the policy's own.

    Raises:
        InputError: If `burst` is out of range, or the policy does not fit the scenario.
    """

    def __init__(self, policy: Policy, burst: float | Sequence[float], scenario: ScenarioLike | None = None) -> None:
        require_policy(policy)
        super().__init__(policy.scenario if scenario is None else scenario)
        if set(self.scenario.special_limits) - {"capacities"}:  # a guard can only take actions away
            self.scenario.refuse_special_limits("a guard (burst)")
        policy.check_fits(self.scenario)
        self.policy = as_played(policy)
        budgets = guarded_budgets(self.scenario)
        given = numbers("burst", [burst, burst] if np.ndim(burst) == 0 else burst)
        if len(given) == 2:  # the transmissions' burst also serves the further buckets
            given = np.append(given, np.full(len(budgets) - 2, given[0]))
        self.burst = numbers("burst", given.tolist(), len(budgets))
        if not ((self.burst >= 1) & (self.burst <= _MAX_BURST)).all():
            raise InputError(f"burst is {burst!r}; use a number from 1 (one action) to {_MAX_BURST:,.0f}")
        if unheld := [self.scenario.cost_names[at] for at in budgets if not self.scenario.action_layout.is_spent[at]]:
            warnings.warn(f"the guard does not hold {', '.join(unheld)}, which resting uses too", stacklevel=2)
        self.buckets = Buckets.of(self.scenario, self.burst)
        self._basics = Basics.of(self.scenario)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Guard.__init__(self, state["policy"], state["burst"], state["scenario"])
        vars(self).update(state | {"buckets": self.buckets, "_basics": self._basics})

    def initial_memory(self, batch: int) -> np.ndarray:
        """Make the memory for the start of an episode.

        Args:
            batch: The number of copies.

        Returns:
            For each copy, the tokens, the last state if an action's use depends on it, and the policy's own memory.
        """
        own = np.append(self.buckets.sizes, np.zeros(self._kept_size))
        return np.hstack([np.tile(own, (batch, 1)), self.policy.initial_memory(batch)])

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        layout = self.scenario.action_layout
        tokens, kept, rest = self._split(memory)
        actions = layout.carried_out(states, layout.checked(self.policy.act(states, rest, rng), len(memory))).copy()
        kept[...] = np.reshape(states, (len(memory), -1))[:, : self._kept_size]
        _admit_all(actions, self._basics, self._kept_states(kept), tokens.copy(), self.buckets)
        return layout.shaped(actions)

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:
        tokens, kept, rest = self._split(memory)
        done = self.scenario.action_layout.checked(actions, len(memory))
        _spend_all(done, self._basics, self._kept_states(kept), tokens, self.buckets)
        self.policy.remember(rest, actions)

    @property
    def _kept_size(self) -> int:
        """The number of entries in the memory that hold the last state."""
        return self.scenario.state_layout.largest.size if self.buckets.draws["by_state"].any() else 0

    def _kept_states(self, kept: np.ndarray) -> np.ndarray:
        layout = self.scenario.state_layout
        if not kept.size:
            return np.zeros((len(kept), 0, 0), dtype=np.int32)
        return layout.checked(kept.astype(np.int32).reshape(len(kept), *layout.shape))

    def _split(self, memory: np.ndarray) -> list[np.ndarray]:
        """Views of the memory's three parts: the tokens, the last state and the policy's own memory."""
        ends = np.cumsum([len(self.burst), self._kept_size])
        if memory.ndim != 2 or memory.shape[1] < ends[-1]:
            raise InputError(f"memory has shape {memory.shape}; start from the guard's initial_memory")
        return np.split(memory, ends, axis=1)


@helper
def _drawn(buckets: Buckets, draw: np.record, state: np.ndarray, source: int) -> float:
    return buckets.tokens[np.uint64(draw.first + (state[source, buckets.column] if draw.by_state else 0))]


@helper
def _has_tokens(action: int, basics: Basics, state: np.ndarray, tokens: np.ndarray, buckets: Buckets) -> bool:
    has_all = True
    for place in range(buckets.ends[action], buckets.ends[action + 1]):
        draw = buckets.draws[np.uint64(place)]
        has_all &= tokens[np.uint64(draw.bucket)] >= _drawn(buckets, draw, state, basics.actions[action].source)
    return has_all


@helper
def _spend(action: int, basics: Basics, state: np.ndarray, tokens: np.ndarray, buckets: Buckets) -> None:
    for place in range(buckets.ends[action], buckets.ends[action + 1]):
        draw = buckets.draws[np.uint64(place)]
        tokens[np.uint64(draw.bucket)] -= _drawn(buckets, draw, state, basics.actions[action].source)


@helper
def admit(actions: np.ndarray, basics: Basics, state: np.ndarray, tokens: np.ndarray, buckets: Buckets) -> None:
    """Replace each channel's action by one that the tokens allow, and take its tokens."""
    for channel in range(len(actions)):
        action = actions[channel]
        while not _has_tokens(action, basics, state, tokens, buckets):
            action = basics.actions[action].fallback
        _spend(action, basics, state, tokens, buckets)
        actions[channel] = action


@helper
def refill(tokens: np.ndarray, buckets: Buckets) -> None:
    for bucket in range(len(tokens)):
        tokens[bucket] = min(tokens[bucket] + buckets.gains[bucket], buckets.sizes[bucket])


@kernel
def _admit_all(actions: np.ndarray, basics: Basics, states: np.ndarray, tokens: np.ndarray, buckets: Buckets) -> None:
    for copy in range(len(actions)):
        admit(actions[copy], basics, states[copy], tokens[copy], buckets)


@kernel
def _spend_all(actions: np.ndarray, basics: Basics, states: np.ndarray, tokens: np.ndarray, buckets: Buckets) -> None:
    for copy in range(len(actions)):
        for action in actions[copy]:
            _spend(action, basics, states[copy], tokens[copy], buckets)
        refill(tokens[copy], buckets)
