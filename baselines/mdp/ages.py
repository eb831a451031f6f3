"""How cells follow each other. That depends on a scenario's shape alone, so models of one shape share it."""

import weakref

import numpy as np

from baselines.mdp.grid import pair_count, pair_number, pairs
from qaoi_gym import Scenario, Source

_in_use: weakref.WeakValueDictionary[tuple, "Ages"] = weakref.WeakValueDictionary()


def arrival_outcomes(source: Source) -> list[bool]:
    """Which of no arrival and an arrival can happen."""
    chances = source.arrival_chances
    return [arrives for arrives, possible in ((False, min(chances) < 1), (True, max(chances) > 0)) if possible]


def outcome_bits(scenario: Scenario, actions: np.ndarray) -> dict[int, int]:
    """The bit of an outcome that says whether each source delivered, for those that may under a joint action.

    A channel has a bit for the source that it serves. A source with a delay has its own, since it needs no channel.
    A custom source has none: all its chances are in its moves.
    """
    delayed = [index for index, source in enumerate(scenario.sources) if source.has_delay]
    served = scenario.action_layout.served[actions[actions > 0]].tolist()
    served = [index for index in served if index not in delayed and scenario.sources[index].arm.tables is None]
    return {source: bit for bit, source in enumerate(delayed + served)}


def outcome_count(scenario: Scenario) -> int:
    delayed = sum(source.has_delay for source in scenario.sources)
    sending = sum(source.arm.tables is None for source in scenario.sources)
    return 2 ** (delayed + min(scenario.channels, sending - delayed))


class Ages:
    """- `jumps` (cells, joint actions, outcomes): the cell after the samples and deliveries.
    - `drifts` (cells, arrivals): the next slot's cell, for each combination of the sources' `arrival_outcomes`.
    - `pair_of`, `monitors` (cells, sources): each source's age pair and monitor age, which are 0 if it is tracked.
    - `drifted_up`, `jumped_up`: the cells that a drift or a jump reaches against the order of cells. These hold the
      only values that one sweep hands to the next. The start cell is among the first, so that mass can enter there.
    """

    @classmethod
    def of(cls, scenario: Scenario) -> "Ages":
        shape = (
            scenario.max_age,
            scenario.channels,
            scenario.action_layout.samples.tobytes(),
            *((s.kind, len(s.arm.actions), s.has_delay, *arrival_outcomes(s)) for s in scenario.sources),
        )
        ages = _in_use.get(shape)
        if ages is None:
            ages = cls(scenario)
            _in_use[shape] = ages
        return ages

    def __init__(self, scenario: Scenario) -> None:
        self.buffer_age, self.monitor_age = pairs(scenario.max_age)
        has_pairs = np.array([source.arm.has_buffer for source in scenario.sources])
        counts = np.where(has_pairs, pair_count(scenario.max_age), 1)
        self._cells = np.arange(counts.prod())
        places = counts.prod() // counts.cumprod()
        self._strides = places * has_pairs  # so a tracked source's ages move no cell
        self.pair_of = (self._cells[:, None] // places % counts).astype(np.uint32)
        self.monitors = self.monitor_age.astype(np.uint32)[self.pair_of] * has_pairs
        self.jumps, self.drifts = self._jumps(scenario), self._drifts(scenario)
        drifted_up, jumped_up = np.zeros((2, len(self._cells)), dtype=bool)
        drifted_up[self.drifts[self.drifts >= self._cells[:, None]]] = True
        drifted_up[-1] = True
        jumped_up[self.jumps[self.jumps > self._cells[:, None, None]]] = True
        self.drifted_up = np.flatnonzero(drifted_up)
        self.jumped_up = np.flatnonzero(jumped_up)

    def _jumps(self, scenario: Scenario) -> np.ndarray:
        layout = scenario.action_layout
        own = np.arange(len(self.buffer_age))
        jumps = np.empty((len(self._cells), layout.joint_count, outcome_count(scenario)), dtype=np.uint32)
        for index, actions in enumerate(layout.joint):
            for outcome in range(jumps.shape[2]):
                target = self._cells.copy()
                for source, bit in outcome_bits(scenario, actions).items():
                    sent = self.buffer_age * (source not in layout.served[actions[layout.samples[actions] > 0]])
                    moved = pair_number(sent, sent if outcome >> bit & 1 else self.monitor_age, scenario.max_age)
                    target += ((moved - own) * self._strides[source])[self.pair_of[:, source]]
                jumps[:, index, outcome] = target
        return jumps

    def _drifts(self, scenario: Scenario) -> np.ndarray:
        cap = scenario.max_age
        drifts = np.zeros((len(self._cells), 1), dtype=np.uint32)
        for index, source in enumerate(scenario.sources):
            buffers = [np.minimum(self.buffer_age + 1, cap) * (not arrives) for arrives in arrival_outcomes(source)]
            moved = pair_number(np.array(buffers), np.minimum(self.monitor_age + 1, cap), cap).T * self._strides[index]
            drifts = drifts[:, :, None] + moved.astype(np.uint32)[self.pair_of[:, index]][:, None, :]
            drifts = drifts.reshape(len(self._cells), -1)
        return np.ascontiguousarray(drifts)

    def drift_probs(self, scenario: Scenario) -> np.ndarray:
        """The probability of each drift, as (cells, arrivals), or with one row where it is the same in all cells."""
        probs = np.ones((1, 1))
        for index, source in enumerate(scenario.sources):
            chances = np.array(source.arrival_chances)
            if len(chances) > 1:
                chances = chances[np.minimum(self.buffer_age, len(chances) - 1)][self.pair_of[:, index]]
            own = np.column_stack([chances if arrives else 1 - chances for arrives in arrival_outcomes(source)])
            probs = probs[:, :, None] * own[:, None, :]
            probs = probs.reshape(len(probs), -1)
        return np.ascontiguousarray(probs)
