"""A scenario's states and observations: their columns, their spaces, the conversions between them, and their checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from qaoi_gym.model.chain import Chain
from qaoi_gym.model.laws import Fading
from qaoi_gym.model.source import CHAIN_COLUMNS, Source
from qaoi_gym.support.errors import InputError, TooLargeError, unknown

QUERY = 0
BUFFER_AGE = 1
MONITOR_AGE = 2
FIRST_COLUMNS = ("query", "buffer_age", "monitor_age")
OBSERVATIONS = ("normalized", "discrete")
MAX_LAW_TABLE = 20_000_000  # entries, over all sources


def _check_size(sources: Sequence[Source], max_age: int) -> None:
    """Refuse laws whose tables would be too large, before any is built."""
    sizes = {getattr(source, law): source.chain_size(law) for source in set(sources) for law in CHAIN_COLUMNS}
    sizes |= {source.process: source.process_size(max_age) for source in set(sources)}
    sizes.pop(None, None)  # a custom source's tables have a limit of their own
    # Most states of a built-in law have two next states.
    entries = sum(size if isinstance(law, Chain | Fading) else 2 * size for law, size in sizes.items())
    if entries > MAX_LAW_TABLE:
        raise TooLargeError(
            f"the sources' laws have {sum(sizes.values()):,} states together, and the limit is {MAX_LAW_TABLE:,} moves "
            "between them; use shorter periods, memories and batteries, or fewer distinct ones"
        )


class StateLayout:
    """A state is integers (sources, columns). A source that lacks a law has 0 in that law's column.

    `chains[law]` has each source's chain or `None`, for the laws that any source has, and `column_of[law]` the column.
    A custom source has its state in the process's column.
    """

    def __init__(self, sources: Sequence[Source], max_age: int) -> None:
        _check_size(sources, max_age)
        found = {law: [source.chain(law) for source in sources] for law in CHAIN_COLUMNS}
        sizes = {law: [source.chain_size(law) for source in sources] for law in CHAIN_COLUMNS}
        self.chains: dict[str, list[Chain | None]] = {law: chains for law, chains in found.items() if any(sizes[law])}
        self.column_of = {law: column for column, law in enumerate(self.chains, len(FIRST_COLUMNS))}
        self.columns = (*FIRST_COLUMNS, *(CHAIN_COLUMNS[law] for law in self.chains))
        self.max_age = max_age
        self.shape = (len(sources), len(self.columns))
        self.largest = np.zeros(self.shape, dtype=np.int64)
        self.largest[:, : len(FIRST_COLUMNS)] = 1, max_age, max_age
        for law, column in self.column_of.items():
            self.largest[:, column] = np.maximum(sizes[law], 1) - 1
        self._has_buffer = np.array([source.arm.has_buffer for source in sources])
        self._has_flag = np.array([source.has_flag for source in sources])
        self._has_ages = np.array([source.arm.tables is None for source in sources])
        self.has_delays = any(source.has_delay for source in sources)
        self.has_masks = self.has_delays or "battery" in self.chains
        self.units = np.maximum(self.largest, 1)

    def space(self, observation: str = "normalized") -> spaces.Space:
        """The observation space of the given kind, which is one of `OBSERVATIONS`."""
        if observation not in OBSERVATIONS:
            raise unknown("observation", observation, OBSERVATIONS)
        if observation == "discrete":
            return spaces.MultiDiscrete(self.largest.ravel() + 1)
        return spaces.Box(0.0, 1.0, (self.largest.size,), np.float32)

    def observation_kind(self, space: spaces.Space) -> str | None:
        """Which of the observations `space` describes, if any."""
        return next((kind for kind in OBSERVATIONS if space == self.space(kind)), None)

    def to_observations(self, states: np.ndarray, observation: str = "normalized") -> np.ndarray:
        """Turn states (batch, sources, columns) into the env's observations (batch, sources * columns)."""
        shown = states.astype(np.int64) if observation == "discrete" else (states / self.units).astype(np.float32)
        return shown.reshape(len(states), self.largest.size)

    def to_states(self, observations: Any) -> np.ndarray:
        """Turn one observation or a batch, of either kind, into a batch of states."""
        values = np.asarray(observations)
        if values.ndim not in (1, 2) or values.shape[-1] != self.largest.size:
            raise InputError(
                f"observation has shape {values.shape}; this scenario's has {self.largest.size} entries, "
                f"{len(self.columns)} a source"
            )
        values = values.reshape(-1, *self.shape)
        if values.dtype.kind == "f":
            if not ((values >= 0) & (values <= 1)).all():
                raise InputError("a float observation must lie in [0, 1]; pass ages in slots as integers")
            values = np.rint(values * self.units).astype(np.int32)
        return self.checked(values)

    def checked(self, states: ArrayLike) -> np.ndarray:
        """Return a batch of states as int32, safe for a kernel to index with."""
        values = np.asarray(states)
        if values.ndim != 3 or values.shape[1:] != self.shape or values.dtype.kind not in "iu":
            raise InputError(
                f"states is {values.dtype} {values.shape}; give integers of shape (batch, {self.shape[0]}, "
                f"{self.shape[1]})"
            )
        if values.size and (
            values.min() < 0
            or (values > self.largest).any()
            or (values[..., BUFFER_AGE] > values[..., MONITOR_AGE]).any()
        ):
            laws = "".join(f", and a {name} that its law has" for name in self.columns[len(FIRST_COLUMNS) :])
            raise InputError(
                f"states must have a query of 0 or 1, and 0 <= buffer_age <= monitor_age <= {self.max_age}{laws}"
            )
        return np.ascontiguousarray(values, dtype=np.int32)

    def possible(self, given: ArrayLike) -> np.ndarray:
        """Check one state or a batch from a user, and return a batch. Implied columns must be right too."""
        values = np.asarray(given)
        states = self.checked(values[None] if values.ndim == 2 else values)
        implied = self.fill_in(states.copy())
        for state, source, column in np.argwhere(states != implied)[:1]:
            raise InputError(
                f"a state has {self.columns[column]} {states[state, source, column]} for source {source + 1}, and that "
                f"source's laws and other columns make it {implied[state, source, column]}; give that"
            )
        return states

    def chances(self, law: str, states: np.ndarray, default: Any) -> np.ndarray:
        """The chance that the law's chain has in each state, as (batch, sources), and `default` where there is none."""
        found = np.array(np.broadcast_to(default, states.shape[:2]), dtype=float)
        for source, chain in enumerate(self.chains.get(law, ())):
            if chain is not None:
                found[:, source] = np.take(chain.chances, states[:, source, self.column_of[law]])
        return found

    def in_flight(self, states: np.ndarray) -> np.ndarray:
        """Whether each source has a packet under way, as (batch, sources)."""
        found = np.zeros(states.shape[:2], dtype=bool)
        for source, chain in enumerate(self.chains["link"] if self.has_delays else ()):
            if chain is not None and chain.in_flight is not None:
                found[:, source] = np.take(chain.in_flight, states[:, source, self.column_of["link"]])
        return found

    def fill_in(self, states: np.ndarray) -> np.ndarray:
        """Set the columns that follow from others: a chain's query flag, and the ages of a source with no buffer."""
        states[..., QUERY] = self.chances("queries", states, states[..., QUERY])
        states[:, ~self._has_flag, QUERY] = 1
        states[:, ~self._has_buffer, BUFFER_AGE] = 0
        states[:, ~self._has_ages, MONITOR_AGE] = 0
        for source, chain in enumerate(self.chains.get("process", ())):
            if chain is not None:
                states[:, source, MONITOR_AGE] = np.take(chain.ages or (), states[:, source, self.column_of["process"]])
        return states

    def examples(self, count: int) -> np.ndarray:
        """A fixed set of states to try a function or a wrapper on. Every second one has low ages, as in play."""
        rng = np.random.default_rng(0)
        states = rng.integers(0, self.largest + 1, (count, *self.shape))
        ages = states[..., BUFFER_AGE : MONITOR_AGE + 1]
        ages[::2] = rng.integers(0, min(self.max_age, 2 + 2 * self.shape[0]) + 1, ages[::2].shape)
        ages.sort()
        return self.fill_in(states).astype(np.int32)
