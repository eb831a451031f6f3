"""How joint ages follow each other. That depends on a scenario's shape alone, so models of one shape share it."""

import weakref

import numpy as np

from baselines.mdp.reduction import Reduction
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
    """The number of outcomes of a slot: two for each packet that can be under way."""
    delayed = sum(source.has_delay for source in scenario.sources)
    sending = sum(source.arm.tables is None for source in scenario.sources)
    return 2 ** (delayed + min(scenario.channels, sending - delayed))


class Ages:
    """The transitions between joint ages.

    Attributes:
        jumps: The joint age after the samples and deliveries, as (joint ages, joint actions, outcomes).
        drifts: The next slot's joint age, for each combination of the sources' `arrival_outcomes`.
        usable: Whether each joint action may be taken, as (joint ages, joint actions), or one row if all may.
        pairs: Each source's `AgePairs`.
        pair_of: Each source's age pair, as (joint ages, sources). It is 0 for a source with no buffer.
        monitors: Each source's monitor age, in the same way.
        drifted_up: The joint ages that a drift reaches against the order of a pass. The start is one of them, so that
            mass can enter there.
        jumped_up: The same for a jump. These two hold the carry.
    """

    @classmethod
    def of(cls, reduction: Reduction) -> "Ages":
        scenario = reduction.scenario
        shape = (
            reduction.pairs,
            scenario.channels,
            scenario.action_layout.samples.tobytes(),
            scenario.action_layout.joint.tobytes(),
            *((s.kind, len(s.arm.actions), s.has_delay, *arrival_outcomes(s)) for s in scenario.sources),
        )
        ages = _in_use.get(shape)
        if ages is None:
            ages = cls(reduction)
            _in_use[shape] = ages
        return ages

    def __init__(self, reduction: Reduction) -> None:
        scenario = reduction.scenario
        self.pairs = reduction.pairs
        self._joint_ages = np.arange(reduction.shape[0])
        self._strides = reduction.pair_strides
        self.pair_of = reduction.pair_numbers(self._joint_ages).astype(np.uint32)
        self.monitors = np.empty_like(self.pair_of)
        for source, own in enumerate(self.pairs):
            self.monitors[:, source] = own.monitor_age[self.pair_of[:, source]]
        self.usable = reduction.usable_actions()
        self.jumps = self._jumps(scenario)
        self.drifts = self._drifts(scenario)
        drifted_up, jumped_up = np.zeros((2, len(self._joint_ages)), dtype=bool)
        drifted_up[self.drifts[self.drifts >= self._joint_ages[:, None]]] = True
        drifted_up[-1] = True
        jumped_up[self.jumps[self.jumps > self._joint_ages[:, None, None]]] = True
        self.drifted_up = np.flatnonzero(drifted_up)
        self.jumped_up = np.flatnonzero(jumped_up)

    def _jumps(self, scenario: Scenario) -> np.ndarray:
        layout = scenario.action_layout
        jumps = np.empty((len(self._joint_ages), layout.joint_count, outcome_count(scenario)), dtype=np.uint32)
        for index, actions in enumerate(layout.joint):
            for outcome in range(jumps.shape[2]):
                target = self._joint_ages.copy()
                for source, bit in outcome_bits(scenario, actions).items():
                    is_sampled = source in layout.served[actions[layout.samples[actions] > 0]]
                    own = self.pairs[source]
                    sent = np.zeros_like(own.buffer_age) if is_sampled else own.buffer_age
                    moved = own.number(sent, sent if outcome >> bit & 1 else own.monitor_age)
                    target += ((moved - np.arange(own.count)) * self._strides[source])[self.pair_of[:, source]]
                jumps[:, index, outcome] = target
        return jumps

    def _drifts(self, scenario: Scenario) -> np.ndarray:
        drifts = np.zeros((len(self._joint_ages), 1), dtype=np.uint32)
        for index, source in enumerate(scenario.sources):
            own = self.pairs[index]
            older = own.buffer_age + 1
            buffers = [np.zeros_like(older) if arrives else older for arrives in arrival_outcomes(source)]
            moved = own.number(np.array(buffers), own.monitor_age + 1).T * self._strides[index]
            drifts = drifts[:, :, None] + moved.astype(np.uint32)[self.pair_of[:, index]][:, None, :]
            drifts = drifts.reshape(len(self._joint_ages), -1)
        return np.ascontiguousarray(drifts)

    def drift_probs(self, scenario: Scenario) -> np.ndarray:
        """The probability of each drift, as (joint ages, arrivals), or one row if that is the same in all."""
        probs = np.ones((1, 1))
        for index, source in enumerate(scenario.sources):
            chances = np.array(source.arrival_chances)
            if len(chances) > 1:
                chances = chances[np.minimum(self.pairs[index].buffer_age, len(chances) - 1)][self.pair_of[:, index]]
            own = np.column_stack([chances if arrives else 1 - chances for arrives in arrival_outcomes(source)])
            probs = probs[:, :, None] * own[:, None, :]
            probs = probs.reshape(len(probs), -1)
        return np.ascontiguousarray(probs)
