"""How phases follow each other, read from the sources' chains. The package's docstring explains the words.

The patterns are the queries and any link that is seen. Polls with a phase are a *clock*, whose law in each slot is
known too. Any other chain whose start is even slightly off its stationary law is no part of them.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from baselines.mdp.ages import arrival_outcomes, outcome_bits, outcome_count
from baselines.mdp.grid import CHAIN_LAWS, phase_states
from qaoi_gym import Chain, Scenario, Source
from qaoi_gym.kernels import DELIVERED, IDLE, LOST, MONITOR_AGE, QUERY

_STAGE_WIDTH = 4  # chains share a stage while a row of it has no more entries than this
_STEADY = 1e-14


class Stage(NamedTuple):
    """Where a stage's entries start, and their rows and width."""

    first: int
    rows: int
    width: int


class PhaseTables(NamedTuple):
    """Phases as kernels read them."""

    allowed: np.ndarray  # (phases, joint actions)
    landings: np.ndarray  # (phases, joint actions, outcomes)
    outcome_probs: np.ndarray  # (phases, joint actions, outcomes)
    renewed: np.ndarray  # (arrivals, phases): the phase after the new packets have had their effect
    takes_packets: bool  # whether they have any
    backward: np.ndarray  # (stages, the fields of `Stage`), which take a value over phases to one over landings
    forward: np.ndarray  # and their transposes, which take mass the other way
    stage_columns: np.ndarray
    stage_probs: np.ndarray
    queried: np.ndarray  # (phases, sources)
    ages: np.ndarray  # (phases, sources): a tracked source's monitor age, and 0 for any other
    times: np.ndarray  # (phases,): the time on the clock, or 0 with none
    scratch: np.ndarray  # (3, the largest size between stages)


class SteadyPatterns(NamedTuple):
    """The part of a pattern whose law is the same in all slots. `entry` is 0 where a clock is not at its start."""

    pattern_of: np.ndarray
    shares: np.ndarray
    entry: np.ndarray


class _Digit:
    """One chain of one source."""

    def __init__(self, source: int, law: str, chain: Chain) -> None:
        self.source, self.law, self.chain = source, law, chain
        same_moves = len(set(chain.moves)) == 1
        self.rows = list(chain.on_idle if same_moves else dict.fromkeys(itertools.chain(*chain.moves)))
        numbers = {row: number for number, row in enumerate(self.rows)}
        self.landings = np.array(
            [range(len(chain)) if same_moves else [numbers[row] for row in rows] for rows in chain.moves]
        )
        self.renewed = np.array(chain.on_new_packet)

    def matrix(self) -> scipy.sparse.csr_array:
        entries = [(chance, number, target) for number, row in enumerate(self.rows) for target, chance in row if chance]
        chances, rows, columns = zip(*entries, strict=True)
        return scipy.sparse.csr_array((chances, (rows, columns)), shape=(len(self.rows), len(self.chain)))


def law_chain(source: Source, law: str, max_age: int) -> Chain | None:
    if law == "process":
        return source.process_chain(max_age)
    if law != "queries" or source.chain(law) is not None:
        return source.chain(law)
    turn_on, stay_on = source.flag_chances
    unasked = (1 - stay_on) / ((1 - stay_on) + turn_on)  # subtracting from 1 would lose a small share's digits
    return Chain([0, 1], [[1 - turn_on, turn_on], [1 - stay_on, stay_on]], start=[unasked, source.query_prob])


def time_shares(period: int, discount: float) -> np.ndarray:
    """The discounted share of slots at each time on a clock."""
    weights = discount ** np.arange(period)
    return weights / weights.sum()


def _keeps_its_law(chain: Chain) -> bool:
    """Whether each state's share stays as it starts, to its last digits: a rare state may hold most of the cost."""
    if chain.reacts:
        return False
    moved = np.zeros(len(chain))
    for share, row in zip(chain.start, chain.on_idle, strict=True):
        for target, chance in row:
            moved[target] += share * chance
    return bool((np.abs(moved - chain.start) <= _STEADY * moved).all())


class Phases:
    """A scenario's phases, and their law in time.

    `start` is the first slot's law of phases. `pattern_of` is each phase's pattern, and `shares` their discounted
    shares of all slots. `entry` is the first law of the rest of a phase. `steady` is the same but for the clocks.
    `carried_out` (phases, joint actions) is what an action amounts to once it is masked. With a `clock` above 1,
    `times` is each phase's slot modulo that. It is a last digit of the phase, unless a source's polls tell it.
    """

    def __init__(self, scenario: Scenario, clock: int = 1) -> None:
        self.scenario, self.states = scenario, phase_states(scenario)
        self._digits, clocks = [], []
        for (index, source), law in itertools.product(enumerate(scenario.sources), CHAIN_LAWS):
            if (chain := law_chain(source, law, scenario.max_age)) is not None:
                self._digits.append(_Digit(index, law, chain))
                clocks += self._digits[-1:] if law == "queries" and source.clock_period else []
        if clock > 1 and all(len(digit.chain) != clock for digit in clocks):
            ticks = Chain([0] * clock, [*range(1, clock), 0], start=0)
            self._digits.append(_Digit(0, "clock", ticks))
            self.states, clocks = np.repeat(self.states, clock, axis=0), [*clocks, self._digits[-1]]
        values = np.unravel_index(np.arange(len(self.states)), [len(digit.chain) for digit in self._digits])
        self._values = dict(zip(self._digits, values, strict=True))
        self.times = next(
            (self._slots_passed(digit) for digit in clocks if len(digit.chain) == clock),
            np.zeros(len(self.states), int),
        )
        self._find_patterns(clocks)
        self.start = self.steady.shares[self.steady.pattern_of] * self.steady.entry
        self.landing_count = math.prod(len(digit.rows) for digit in self._digits)
        self.queried = self.states[..., QUERY].astype(float)
        self.ages, self.in_flight = (
            self.states[..., MONITOR_AGE].astype(np.uint32),
            scenario.state_layout.in_flight(self.states),
        )
        layout = scenario.action_layout
        masks = layout.masks(self.states)
        self.carried_out = np.column_stack(
            [layout.joint_index(actions * masks[:, actions]) for actions in layout.joint]
        )

    def _slots_passed(self, clock: _Digit) -> np.ndarray:
        return (self._values[clock] - np.argmax(clock.chain.start)) % len(clock.chain)

    def _find_patterns(self, clocks: list[_Digit]) -> None:
        self.pattern_of, self.entry, steady = (
            np.zeros(len(self.states), dtype=int),
            np.ones(len(self.states)),
            np.ones(1),
        )
        for digit, values in self._values.items():
            if digit in clocks:
                continue
            if digit.law != "process" and _keeps_its_law(digit.chain):
                self.pattern_of = self.pattern_of * len(digit.chain) + values
                steady = np.outer(steady, digit.chain.start).ravel()
            else:
                self.entry *= np.take(digit.chain.start, values)
        is_first_slot = np.all([self._slots_passed(digit) == 0 for digit in clocks], axis=0)
        self.steady = SteadyPatterns(self.pattern_of, steady, self.entry * is_first_slot)
        # The clocks' readings come round together. Those that never meet have a share of 0.
        slots = np.arange(math.lcm(*(len(digit.chain) for digit in clocks)))
        readings, count = np.zeros_like(slots), 1
        for digit in clocks:
            self.pattern_of = self.pattern_of * len(digit.chain) + self._slots_passed(digit)
            readings, count = readings * len(digit.chain) + slots % len(digit.chain), count * len(digit.chain)
        self.shares = np.outer(
            steady, np.bincount(readings, time_shares(len(slots), self.scenario.discount), count)
        ).ravel()

    def success(self, source: int, sampled: bool) -> np.ndarray:
        """The chance in each phase that the source's packet is delivered, a sample's effect on the link included."""
        for digit, values in self._values.items():
            if (digit.source, digit.law) == (source, "link"):
                return np.take(digit.chain.chances, digit.renewed[values] if sampled else values)
        return np.full(len(self.states), self.scenario.sources[source].success_prob)

    def process_falls(self, source: int, event: int) -> np.ndarray:
        """The chance in each phase that a tracked source's age falls after the event."""
        digit = next(digit for digit in self._digits if (digit.source, digit.law) == (source, "process"))
        ages = digit.chain.ages or ()
        falls = [
            sum(p for to, p in row if ages[to] < age) for age, row in zip(ages, digit.chain.moves[event], strict=True)
        ]
        return np.take(falls, self._values[digit])

    def stage_matrices(self) -> list[scipy.sparse.csr_array]:
        """Applied in order, they take a value over the next phases to its mean from each landing."""
        stages: list[Any] = []
        sizes = [len(digit.chain) for digit in self._digits]
        for index, digit in enumerate(self._digits):
            before, after = (scipy.sparse.eye_array(math.prod(part)) for part in (sizes[:index], sizes[index + 1 :]))
            matrix = scipy.sparse.kron(scipy.sparse.kron(before, digit.matrix(), "csr"), after, "csr")
            sizes[index] = len(digit.rows)
            if stages and _width(matrix) * _width(stages[-1]) <= max(_STAGE_WIDTH, _width(matrix), _width(stages[-1])):
                matrix = matrix @ stages.pop()
            stages.append(matrix)
        return stages

    def tables(self) -> PhaseTables:
        layout, matrices = self.scenario.action_layout, self.stage_matrices()
        shape = len(self.states), layout.joint_count, outcome_count(self.scenario)
        landings, probs = np.zeros(shape, dtype=np.uint32), np.zeros(shape)
        for index, actions in enumerate(layout.joint):
            for outcome in range(2 ** len(outcome_bits(self.scenario, actions))):
                landings[:, index, outcome], probs[:, index, outcome] = self._land(actions, outcome)
            # An outcome that cannot happen adds 0 somewhere, and if all added it in one place they would have to queue.
            landings[:, index, outcome + 1 :] = landings[:, index, :1]
        columns, entries = zip(
            *map(_padded, [*matrices, *(matrix.T.tocsr() for matrix in reversed(matrices))]), strict=True
        )
        firsts = np.cumsum([0, *(block.size for block in columns)])
        stages = np.array([Stage(first, *block.shape) for first, block in zip(firsts, columns, strict=False)])
        arrivals = itertools.product(*map(arrival_outcomes, self.scenario.sources))
        renewed = np.array([self._renewed(arrived) for arrived in arrivals], dtype=np.uint32)
        return PhaseTables(
            allowed=self.carried_out == np.arange(layout.joint_count),
            landings=landings,
            outcome_probs=probs,
            renewed=renewed,
            takes_packets=bool((renewed != np.arange(len(self.states))).any()),
            backward=stages[: len(matrices)],
            forward=stages[len(matrices) :],
            stage_columns=np.concatenate([block.ravel() for block in columns]),
            stage_probs=np.concatenate([block.ravel() for block in entries]),
            queried=self.queried,
            ages=self.ages,
            times=self.times.astype(np.uint32),
            scratch=np.zeros((3, max(max(matrix.shape) for matrix in matrices))),
        )

    def _land(self, actions: np.ndarray, outcome: int) -> tuple[np.ndarray, np.ndarray]:
        layout, probs, events, sent = self.scenario.action_layout, np.ones(len(self.states)), {}, {}
        served, sampled = layout.served[actions], layout.served[actions[layout.samples[actions] > 0]]
        for source, bit in outcome_bits(self.scenario, actions).items():
            event, success = DELIVERED if outcome >> bit & 1 else LOST, self.success(source, source in sampled)
            is_sending = self.in_flight[:, source] | (source in served)
            probs *= success * is_sending if event == DELIVERED else 1 - success * is_sending
            # A packet in flight moves its link alone.
            events[source], sent[source] = np.where(is_sending, event, IDLE), event if source in served else IDLE
        landing = np.zeros(len(self.states), dtype=int)
        for digit, values in self._values.items():
            own = (events if digit.law == "link" else sent).get(digit.source, IDLE)
            landing = (
                landing * len(digit.rows)
                + digit.landings[own, digit.renewed[values] if digit.source in sampled else values]
            )
        return landing, probs

    def _renewed(self, arrived: tuple[bool, ...]) -> np.ndarray:
        moved = [digit.renewed[values] if arrived[digit.source] else values for digit, values in self._values.items()]
        return np.ravel_multi_index(moved, [len(digit.chain) for digit in self._digits])


def _width(matrix: scipy.sparse.csr_array) -> int:
    return int(np.diff(matrix.indptr).max())


def _padded(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns and entries of each row, padded with zeros to one width."""
    used = np.arange(_width(matrix)) < np.diff(matrix.indptr)[:, None]
    columns, entries = np.zeros(used.shape, dtype=np.uint32), np.zeros(used.shape)
    columns[used], entries[used] = matrix.indices, matrix.data
    return columns, entries
