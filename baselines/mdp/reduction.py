"""A reduced model's states, and the map from the true states to them.

A reduced model keeps some of the true states, and each other one has a kept state that stands for it. The passes and
the LPs solve it like any model. There are two ways to leave states out, and each module says when it is valid:

- `age_pairs` keeps only some of a source's buffer ages, or none.
- `shared_clocks` keeps only the readings of the polls' clocks that occur together.

The whole model is the reduction that leaves nothing out.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from baselines.mdp.age_pairs import AgePairs, never_needs_to_resend, why_ages_are_needed
from baselines.mdp.grid import CHAIN_LAWS, digit_sizes
from baselines.mdp.shared_clocks import clock_leaders, readings_of
from qaoi_gym import Scenario, Source
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY

KeptAges = Sequence[int | None]  # each source's number of buffer ages, with `None` for all
_QUERIES = CHAIN_LAWS.index("queries")


class Reduction:
    """The states that a model keeps. Nothing is allocated until it is asked for, so its size can be checked first.

    Args:
        scenario: The scenario.
        kept: Each source's number of buffer ages, by default all.
        counts_old_as_young: Whether older packets count as young. Otherwise they are never sent.
        shares_clocks: Whether polls on one clock have one digit.

    Attributes:
        pairs: Each source's age pairs.
        leaders: For each source with no digit for its clock, the source whose digit tells it.
        digit_sizes: The size of each of each source's `CHAIN_LAWS`, which is 1 where it has no digit.
        shape: The numbers of joint ages and of phases.
    """

    def __init__(
        self,
        scenario: Scenario,
        kept: KeptAges | None = None,
        counts_old_as_young: bool = False,
        shares_clocks: bool = True,
    ) -> None:
        self.scenario = scenario
        each = zip(scenario.sources, [None] * scenario.num_sources if kept is None else kept, strict=True)
        self.pairs = tuple(AgePairs.of(source, scenario.max_age, own, counts_old_as_young) for source, own in each)
        self.leaders = clock_leaders(scenario) if shares_clocks else {}
        self.digit_sizes = [digit_sizes(source, scenario.max_age) for source in scenario.sources]
        for follower in self.leaders:
            self.digit_sizes[follower][_QUERIES] = 1
        self.shape = math.prod(own.count for own in self.pairs), math.prod(map(math.prod, self.digit_sizes))

    @classmethod
    def whole(cls, scenario: Scenario) -> "Reduction":
        """All true states, in the order of a `TablePolicy`."""
        return cls(scenario, shares_clocks=False)

    @classmethod
    def for_free_samples(cls, scenario: Scenario) -> "Reduction":
        """The reduction that is exact while the sampling budget has no price."""
        return cls.for_bracket(scenario, None, samples_are_free=True)

    @classmethod
    def for_bracket(cls, scenario: Scenario, buffer_ages: int | None, samples_are_free: bool = False) -> "Reduction":
        """The reduction in which each source that allows it has so many buffer ages, or none if it needs none."""

        def kept(source: Source) -> int | None:
            if not source.arm.has_buffer or why_ages_are_needed(source, scenario):
                return None
            return 0 if samples_are_free and never_needs_to_resend(source, scenario) else buffer_ages

        distinct = {source: kept(source) for source in set(scenario.sources)}
        return cls(scenario, [distinct[source] for source in scenario.sources])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def kept(self) -> list[int]:
        return [own.kept for own in self.pairs]

    @property
    def keeps_all_ages(self) -> bool:
        return all(own.is_whole for own in self.pairs)

    def pair_numbers(self, joint_ages: np.ndarray) -> np.ndarray:
        """Each source's pair in these joint ages, as (joint ages, sources)."""
        return joint_ages[:, None] // self.pair_strides % [own.count for own in self.pairs]

    @cached_property
    def pair_strides(self) -> np.ndarray:
        """What one step in each source's pair adds to a joint age."""
        return _strides([own.count for own in self.pairs])

    @cached_property
    def phase_states(self) -> np.ndarray:
        """Each phase as a state, with the age pairs at 0: integers (phases, sources, columns)."""
        scenario = self.scenario
        layout = scenario.state_layout
        phase = np.arange(self.shape[1])
        states = np.zeros((len(phase), *layout.shape), dtype=np.int32)
        for index, source in reversed(list(enumerate(scenario.sources))):
            for law, size in reversed(list(zip(CHAIN_LAWS, self.digit_sizes[index], strict=True))):
                if size > 1:
                    phase, states[:, index, _column_of(law, source, scenario)] = np.divmod(phase, size)
        for follower, leader in self.leaders.items():
            readings = states[..., layout.column_of["queries"]]
            readings[:, follower] = readings_of(
                scenario.sources[follower], scenario.sources[leader], readings[:, leader]
            )
        return layout.fill_in(states)

    def states(self, joint_ages: np.ndarray | None = None) -> np.ndarray:
        """The kept states with these joint ages, or all, in table order: integers (states, sources, columns)."""
        joint_ages = np.arange(self.shape[0]) if joint_ages is None else joint_ages
        states = np.tile(self.phase_states, (len(joint_ages), 1, 1, 1))
        for index, (own, pair) in enumerate(zip(self.pairs, self.pair_numbers(joint_ages).T, strict=True)):
            if own.max_age:
                states[:, :, index, BUFFER_AGE] = own.buffer_age[pair, None]
                states[:, :, index, MONITOR_AGE] = own.monitor_age[pair, None]
        return states.reshape(-1, *states.shape[2:])

    def usable_actions(self) -> np.ndarray:
        """Whether each joint action sends no old packet, as (joint ages, joint actions), or one row if all are."""
        layout = self.scenario.action_layout
        if all(own.is_whole or own.counts_old_as_young for own in self.pairs):
            return np.ones((1, layout.joint_count), dtype=bool)
        usable = np.ones((self.shape[0], layout.joint_count), dtype=bool)
        sends_from_buffer = (layout.joint > 0) & (layout.samples[layout.joint] == 0)
        for index, pair in enumerate(self.pair_numbers(np.arange(self.shape[0])).T):
            needs_packet = (sends_from_buffer & (layout.served[layout.joint] == index)).any(axis=1)
            usable[:, needs_packet] &= self.pairs[index].may_send[pair, None]
        return usable

    def phase_offsets(self) -> list[np.ndarray]:
        """What each of each source's true phases adds to the number of a phase. A follower's clock adds nothing."""
        offsets = []
        strides = _strides([math.prod(sizes) for sizes in self.digit_sizes])
        for source, sizes, stride in zip(self.scenario.sources, self.digit_sizes, strides, strict=True):
            true_sizes = digit_sizes(source, self.scenario.max_age)
            digits = np.unravel_index(np.arange(math.prod(true_sizes)), true_sizes)
            offsets.append(stride * np.ravel_multi_index(digits, sizes, mode="clip"))
        return offsets

    def own_phases(self, index: int) -> np.ndarray:
        """One source's true phase in each phase."""
        source = self.scenario.sources[index]
        phases = np.zeros(self.shape[1], dtype=np.int64)
        for law, size in zip(CHAIN_LAWS, digit_sizes(source, self.scenario.max_age), strict=True):
            if size > 1:
                phases = phases * size + self.phase_states[:, index, _column_of(law, source, self.scenario)]
        return phases

    def spread(self, table: np.ndarray, over: "Reduction") -> np.ndarray:
        """Turn a table (joint ages, phases, ...) into one `over` other states, each with the row that stands for it."""
        if over.pairs == self.pairs and over.leaders == self.leaders:
            return table
        joint_ages = np.zeros(1, dtype=np.int64)
        for own, other in zip(self.pairs, over.pairs, strict=True):
            joint_ages = (joint_ages[:, None] * own.count + own.number(other.buffer_age, other.monitor_age)).ravel()
        if over.leaders == self.leaders:
            return table[joint_ages]
        phases = [offsets[over.own_phases(index)] for index, offsets in enumerate(self.phase_offsets())]
        return table[np.ix_(joint_ages, np.sum(phases, axis=0))]


def all_states(scenario: Scenario) -> np.ndarray:
    """Every joint state, in table order."""
    return Reduction.whole(scenario).states()


def _column_of(law: str, source: Source, scenario: Scenario) -> int:
    """The column of a state that holds one of a source's digits."""
    if source.chain_size(law):
        return scenario.state_layout.column_of[law]
    return QUERY if law == "queries" else MONITOR_AGE


def _strides(sizes: list[int]) -> np.ndarray:
    """The place value of each digit of a number whose first digit leads."""
    return math.prod(sizes) // np.cumprod(sizes)
