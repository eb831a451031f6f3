"""Copies of the system with their budget tracking: what the single env and the vector env have in common."""

from typing import Any, NamedTuple, Self

import numpy as np

from qaoi_gym.model.dynamics import SAMPLED, Laws, advance_batch, begin
from qaoi_gym.model.logs import Logs
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.spaces import checked_states, observation_space
from qaoi_gym.support.compiling import helper, kernel
from qaoi_gym.support.errors import InputError, TooLargeError, numbers
from qaoi_gym.support.streams import uniform

MAX_SOURCE_COPIES = 50_000_000  # num_envs × sources

_SLOT_WEIGHT, _TOTAL_WEIGHT, _TRANSMITTED, _SAMPLED, _SLOT = range(5)  # rows of the ledger
_STATE_ARRAYS = ("states", "streams", "cursors", "ledger", "multipliers")


class Outcome(NamedTuple):
    """One slot of every copy, in new arrays."""

    observations: np.ndarray
    scalars: np.ndarray  # (2, copies): reward and QAoI
    vectors: np.ndarray  # (4, copies, 2): costs, usage, budget slack and multipliers
    truncated: np.ndarray


class Batch:
    """`copies` independent systems. Actions must have been checked by the caller."""

    def __init__(
        self, scenario: Scenario, copies: int, multipliers: Any, observation: str, logs: Logs | None = None
    ) -> None:
        if copies * scenario.num_sources > MAX_SOURCE_COPIES:
            raise TooLargeError(
                f"num_envs × sources is {copies * scenario.num_sources:,}; the limit is {MAX_SOURCE_COPIES:,}, "
                "so use a smaller num_envs"
            )
        if logs is not None and not isinstance(logs, Logs):
            raise InputError(f"logs is {logs!r}; give a qaoi_gym.Logs, such as read_logs returns")
        self.scenario, self.logs, self.copies, self.observation = scenario, logs, copies, observation
        self.space = observation_space(scenario, observation)
        self.multipliers = numbers("multipliers", multipliers, 2)
        self.states = np.zeros((3, scenario.num_sources, copies), dtype=np.int32)
        self.streams = np.zeros(copies, dtype=np.uint64)
        self.cursors = np.zeros((copies, 0 if logs is None else 3 * scenario.num_sources), dtype=np.int64)
        self.ledger = np.zeros((5, copies))
        self._scratch = np.zeros((2, copies), dtype=np.int32)
        self._laws = tuple(Laws.of(scenario))  # numba takes a plain tuple faster than a named one
        self._tape = None if logs is None else logs.tape(scenario)
        self._age_unit = 1.0 if observation == "discrete" else float(scenario.max_age)
        self._layout = ((copies, 3 * scenario.num_sources), self.space.dtype)

    @classmethod
    def like(cls, other: "Batch", scenario: Scenario) -> Self:
        """A new system on `scenario` that can stand in for `other`."""
        return cls(scenario, other.copies, other.multipliers, other.observation)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, copies=len(state["streams"]))
        self.observation = "normalized" if self.space.dtype == np.float32 else "discrete"

    def show(self, states: np.ndarray) -> np.ndarray:
        """Put the copies in `states`, and return their observations."""
        self.states[...] = states.T
        return self.observe()

    def observe(self) -> np.ndarray:
        observations = np.empty(*self._layout)
        _observe(self.states, self._age_unit, observations)
        return observations

    def seed(self, chosen: np.ndarray, streams: np.ndarray) -> None:
        """Give the chosen copies new streams, and rewind their logs to evenly spread starting points."""
        self.streams[chosen] = streams[chosen]
        if self.logs is not None:
            self.cursors[chosen] = (np.flatnonzero(chosen) * self.logs.slots // len(chosen))[:, None]

    def restart(self, chosen: np.ndarray) -> np.ndarray:
        """Begin a new episode in the chosen copies, and return the observations of all."""
        observations = np.empty(*self._layout)
        _restart(self._laws, self._tape, self.states, self.streams, self.cursors, self.ledger, chosen)
        _observe(self.states, self._age_unit, observations)
        return observations

    def step(self, actions: np.ndarray, slot_limit: float = np.inf, stop_prob: float = 0.0) -> Outcome:
        """Play one slot."""
        copies = len(actions)
        outcome = Outcome(
            np.empty(*self._layout), np.empty((2, copies)), np.empty((4, copies, 2)), np.empty(copies, dtype=bool)
        )
        held = self._laws, self._tape, self.states, self.streams, self.cursors, self.ledger, self.multipliers
        _step(*held, self._scratch, actions, slot_limit, stop_prob, self._age_unit, *outcome)
        return outcome

    def step_or_restart(self, actions: np.ndarray, chosen: np.ndarray, slot_limit: float, stop_prob: float) -> Outcome:
        """Play one slot, except in the chosen copies, which begin a new episode instead."""
        # The kernel plays every copy. Undoing a few is cheaper than a test that keeps its loops from vectorising.
        streams, cursors = self.streams[chosen], self.cursors[chosen]
        _, scalars, vectors, truncated = self.step(actions, slot_limit, stop_prob)
        self.streams[chosen], self.cursors[chosen] = streams, cursors
        scalars[:, chosen] = vectors[:2, chosen] = truncated[chosen] = 0
        vectors[2, chosen] = self.scenario.budgets
        return Outcome(self.restart(chosen), scalars, vectors, truncated)

    def slot(self, copy: int) -> int:
        return int(self.ledger[_SLOT, copy])

    def usage(self, copy: int) -> np.ndarray:
        return self.ledger[[_TRANSMITTED, _SAMPLED], copy] / (self.ledger[_TOTAL_WEIGHT, copy] or 1.0)

    def state_dict(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name).copy() for name in _STATE_ARRAYS}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        checked_states(state["states"].T, self.scenario)
        if any(state[name].shape != getattr(self, name).shape for name in _STATE_ARRAYS):
            raise InputError("the stored env has another number of copies or other logs; build it as it was")
        for name in _STATE_ARRAYS:
            getattr(self, name)[...] = state[name]


@kernel
def _observe(states: np.ndarray, age_unit: float, observations: np.ndarray) -> None:
    shown, width, unit = observations.flat, observations.shape[1], np.float32(age_unit)
    for source in range(states.shape[1]):
        queries, buffers, monitors = states[0, source], states[1, source], states[2, source]
        for copy in range(len(queries)):
            place = width * copy + 3 * source
            shown[place] = queries[copy]
            shown[place + 1], shown[place + 2] = np.float32(buffers[copy]) / unit, np.float32(monitors[copy]) / unit


@kernel
def _restart(
    fields: Any,
    tape: Any,
    states: np.ndarray,
    streams: np.ndarray,
    cursors: np.ndarray,
    ledger: np.ndarray,
    chosen: np.ndarray,
) -> None:
    for copy in range(len(chosen)):
        if chosen[copy]:
            streams[copy] = begin(states[:, :, copy].T, Laws(*fields), streams[copy], tape, cursors[copy])
            for row in range(len(ledger)):
                ledger[row, copy] = row == _SLOT_WEIGHT


@helper
def _charge(laws: Laws, actions: np.ndarray, ledger: np.ndarray, slot_costs: np.ndarray) -> None:
    """Work out each action's costs, and enter them in the ledger."""
    costs, weights = slot_costs.flat, ledger[_SLOT_WEIGHT]
    total, transmitted, sampled, slots = ledger[_TOTAL_WEIGHT], ledger[_TRANSMITTED], ledger[_SAMPLED], ledger[_SLOT]
    for copy in range(len(actions)):
        action = actions[copy]
        costs[2 * copy], costs[2 * copy + 1] = min(action, 1), laws.actions.flat[2 * action + SAMPLED]
    for copy in range(len(actions)):
        weight = weights[copy]
        total[copy] += weight
        transmitted[copy] += weight * costs[2 * copy]
        sampled[copy] += weight * costs[2 * copy + 1]
        slots[copy] += 1
        weights[copy] = weight * laws.discount if weight > 1e-200 else 0.0  # subnormal floats are slow


@helper
def _track(laws: Laws, ledger: np.ndarray, multipliers: np.ndarray, scalars: np.ndarray, vectors: np.ndarray) -> None:
    """From the QAoI and the costs, fill in the rest of an outcome. These loops are flat so that they vectorise."""
    copies = ledger.shape[1]
    rewards, qaoi, total = scalars[0], scalars[1], ledger[_TOTAL_WEIGHT]
    costs, usage, slack, prices = vectors[0].flat, vectors[1].flat, vectors[2].flat, vectors[3].flat
    transmitted, sampled = ledger[_TRANSMITTED], ledger[_SAMPLED]
    first_budget, second_budget = laws.transmission_budget, laws.sampling_budget
    first_price, second_price = multipliers[0], multipliers[1]
    for copy in range(copies):
        penalty = first_price * (costs[2 * copy] - first_budget) + second_price * (costs[2 * copy + 1] - second_budget)
        rewards[copy] = -(qaoi[copy] + penalty)
    for copy in range(copies):
        usage[2 * copy] = transmitted[copy] / total[copy]
        usage[2 * copy + 1] = sampled[copy] / total[copy]
    for copy in range(copies):
        slack[2 * copy], slack[2 * copy + 1] = first_budget - usage[2 * copy], second_budget - usage[2 * copy + 1]
    for copy in range(copies):
        prices[2 * copy], prices[2 * copy + 1] = first_price, second_price


@kernel
def _step(
    fields: Any,
    tape: Any,
    states: np.ndarray,
    streams: np.ndarray,
    cursors: np.ndarray,
    ledger: np.ndarray,
    multipliers: np.ndarray,
    scratch: np.ndarray,
    actions: np.ndarray,
    slot_limit: float,
    stop_prob: float,
    age_unit: float,
    observations: np.ndarray,
    scalars: np.ndarray,
    vectors: np.ndarray,
    truncated: np.ndarray,
) -> None:
    laws = Laws(*fields)
    advance_batch(states, actions, laws, streams, tape, cursors, scratch, scalars[1])
    _charge(laws, actions, ledger, vectors[0])
    _track(laws, ledger, multipliers, scalars, vectors)
    _observe(states, age_unit, observations)
    for copy in range(len(actions)):
        truncated[copy] = ledger[_SLOT, copy] >= slot_limit
    for copy in range(len(actions) if stop_prob > 0 else 0):
        draw, streams[copy] = uniform(streams[copy])
        truncated[copy] |= draw < stop_prob
