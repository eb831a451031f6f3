"""How phases follow each other, read from the sources' chains. The package's docstring explains the words.

The patterns are the queries and any link that is seen. Polls with a phase are a *clock*, whose law in each slot is
known too. Any other chain whose start is even slightly off its stationary law is no part of them.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from baselines.mdp.ages import arrival_outcomes, outcome_bits, outcome_count
from baselines.mdp.digits import Digit, digits_of
from baselines.mdp.reduction import Reduction
from qaoi_gym import Chain
from qaoi_gym.model.chain import DELIVERED, IDLE, LOST
from qaoi_gym.model.states import MONITOR_AGE, QUERY

_STAGE_WIDTH = 4  # chains share a stage while a row of it has no more entries than this


class Stage(NamedTuple):
    """Where a stage's entries start, and their rows and width.

    Rows of very different lengths have the width 0. Each then starts with its length, in place of a column.
    """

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
    cost_rows: np.ndarray  # (phases,): the row of `Model.spending`
    terms: int  # the most that one value is summed from, stage after stage
    scratch: np.ndarray  # (3, the largest size between stages)


class SteadyPatterns(NamedTuple):
    """The patterns without their clocks, whose law is the same in all slots.

    `entry` is as in `Phases`, but 0 where a clock is not at its start.
    """

    pattern_of: np.ndarray
    shares: np.ndarray
    entry: np.ndarray


def time_shares(period: int, discount: float) -> np.ndarray:
    """The discounted share of slots at each time on a clock."""
    weights = discount ** np.arange(period)
    return weights / weights.sum()


class Phases:
    """A scenario's phases, and their law in time.

    With a `clock` above 1, a phase also tells the slot modulo that: by a last digit, unless a source's polls tell it.

    Attributes:
        start: The first slot's law of phases.
        pattern_of: Each phase's pattern.
        shares: Each pattern's discounted share of all slots.
        entry: For each phase, the first slot's probability of its part outside the pattern.
        steady: The last three without the clocks.
        carried_out: The joint action that results once masks are applied, as (phases, joint actions).
        times: Each phase's time on the clock.
        cost_rows: Each phase's row of `Model.spending`, which stands for the time and the custom sources' states.
    """

    _landings: np.ndarray | None = None  # those that can occur, if not all are kept

    def __init__(self, reduction: Reduction, clock: int = 1) -> None:
        scenario = reduction.scenario
        self.scenario = scenario
        self.states = reduction.phase_states
        sources = scenario.sources
        self._digits = [
            digit
            for index, source in enumerate(sources)
            for digit in digits_of(index, source, scenario.max_age)
            if digit.law != "queries" or index not in reduction.leaders
        ]
        clocks = [digit for digit in self._digits if digit.law == "queries" and sources[digit.source].clock_period]
        if clock > 1 and all(digit.size != clock for digit in clocks):
            ticks = Chain([0] * clock, [*range(1, clock), 0], start=0)
            self._digits.append(Digit.of(0, "clock", ticks))
            self.states = np.repeat(self.states, clock, axis=0)
            clocks = [*clocks, self._digits[-1]]
        values = np.unravel_index(np.arange(len(self.states)), [digit.size for digit in self._digits])
        self._values = dict(zip(self._digits, values, strict=True))
        self.times = next(
            (self._slots_passed(digit) for digit in clocks if digit.size == clock),
            np.zeros(len(self.states), int),
        )
        self._find_patterns(clocks)
        self.cost_rows = self.times
        for digit, own in self._values.items():
            if digit.law == "process" and sources[digit.source].arm.tables is not None:
                self.cost_rows = self.cost_rows * digit.size + own
        self.start = self.steady.shares[self.steady.pattern_of] * self.steady.entry
        self.queried = self.states[..., QUERY].astype(float)
        self.ages = self.states[..., MONITOR_AGE].astype(np.uint32)
        self.in_flight = scenario.state_layout.in_flight(self.states)
        layout = scenario.action_layout
        self.carried_out = np.empty((len(self.states), layout.joint_count), dtype=int)
        for index, actions in enumerate(layout.joint):
            done = layout.carried_out(self.states, np.tile(actions, (len(self.states), 1)))
            is_changed = (done != actions).any(axis=1)
            self.carried_out[:, index] = index
            self.carried_out[is_changed, index] = layout.joint_index(done[is_changed])
        # A custom source has a row for each action. Few combinations of those are joint actions, so only they are kept.
        self._landings = None
        self.landing_count = math.prod(digit.matrix.shape[0] for digit in self._digits)
        if not scenario.has_ages and scenario.num_sources > 1:
            self._landings = np.unique(self._outcomes()[0])
            self.landing_count = len(self._landings)

    def _slots_passed(self, clock: Digit) -> np.ndarray:
        return (self._values[clock] - np.argmax(clock.start)) % clock.size

    def _find_patterns(self, clocks: list[Digit]) -> None:
        self.pattern_of = np.zeros(len(self.states), dtype=int)
        self.entry = np.ones(len(self.states))
        steady = np.ones(1)
        for digit, values in self._values.items():
            if digit in clocks:
                continue
            if digit.keeps_its_law:
                self.pattern_of = self.pattern_of * digit.size + values
                steady = np.outer(steady, digit.start).ravel()
            else:
                self.entry *= np.take(digit.start, values)
        is_first_slot = np.all([self._slots_passed(digit) == 0 for digit in clocks], axis=0)
        self.steady = SteadyPatterns(self.pattern_of, steady, np.where(is_first_slot, self.entry, 0.0))
        # The clocks' readings come round together. Those that never meet have a share of 0.
        slots = np.arange(math.lcm(*(digit.size for digit in clocks)))
        readings = np.zeros_like(slots)
        count = 1
        for digit in clocks:
            self.pattern_of = self.pattern_of * digit.size + self._slots_passed(digit)
            readings = readings * digit.size + slots % digit.size
            count = count * digit.size
        self.shares = np.outer(
            steady, np.bincount(readings, time_shares(len(slots), self.scenario.discount), count)
        ).ravel()

    def success(self, source: int, action: int) -> np.ndarray:
        """The chance in each phase that the action's packet is delivered, or with idling one that is in flight."""
        layout = self.scenario.action_layout
        chances = layout.actions[action or layout.first[source]].success
        for digit, values in self._values.items():
            if (digit.source, digit.law) == (source, "link"):
                return np.take(chances, digit.renewed[values] if layout.samples[action] else values)
        return np.full(len(self.states), chances[0])

    def process_values(self, source: int) -> np.ndarray:
        """The state of the source's process in each phase."""
        return next(own for digit, own in self._values.items() if (digit.source, digit.law) == (source, "process"))

    def stage_matrices(self) -> list[scipy.sparse.csr_array]:
        """Matrices that, applied in order, take a value over the next phases to its mean from each landing."""
        if len(self._digits) == 1:
            return [self._digits[0].matrix]
        matrices = []
        rows = np.arange(self.landing_count) if self._landings is None else self._landings
        later_states = 1
        for digit in reversed(self._digits):
            matrix, rows = _stage(digit, rows, later_states)
            matrices.append(matrix)
            later_states *= digit.size
        first = matrices.pop()  # its columns are phases, of which it may reach only some
        stages = [
            scipy.sparse.csr_array((first.data, rows[first.indices], first.indptr), (first.shape[0], later_states))
        ]
        for matrix in reversed(matrices):
            if _width(matrix) * _width(stages[-1]) <= max(_STAGE_WIDTH, _width(matrix), _width(stages[-1])):
                matrix = matrix @ stages.pop()
            stages.append(matrix)
        return stages

    def _outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each outcome's combination of rows, and its probability, as (phases, joint actions, outcomes)."""
        layout = self.scenario.action_layout
        shape = len(self.states), layout.joint_count, outcome_count(self.scenario)
        landings = np.zeros(shape, dtype=np.int64)
        probs = np.zeros(shape)
        for index, actions in enumerate(layout.joint):
            for outcome in range(2 ** len(outcome_bits(self.scenario, actions))):
                landings[:, index, outcome], probs[:, index, outcome] = self._land(actions, outcome)
            # An outcome that cannot happen adds 0 somewhere, and if all added it in one place they would have to queue.
            landings[:, index, outcome + 1 :] = landings[:, index, :1]
        return landings, probs

    def tables(self) -> PhaseTables:
        layout = self.scenario.action_layout
        matrices = self.stage_matrices()
        landings, probs = self._outcomes()
        if self._landings is not None:
            landings = np.searchsorted(self._landings, landings)
        columns, entries, shapes = zip(
            *map(_padded, [*matrices, *(matrix.T.tocsr() for matrix in reversed(matrices))]), strict=True
        )
        firsts = np.cumsum([0, *(block.size for block in columns)])
        stages = np.array([Stage(first, *shape) for first, shape in zip(firsts, shapes, strict=False)])
        arrivals = itertools.product(*map(arrival_outcomes, self.scenario.sources))
        renewed = np.array([self._renewed(arrived) for arrived in arrivals], dtype=np.uint32)
        return PhaseTables(
            allowed=self.carried_out == np.arange(layout.joint_count),
            landings=landings.astype(np.uint32),
            outcome_probs=probs,
            renewed=renewed,
            takes_packets=bool((renewed != np.arange(len(self.states))).any()),
            backward=stages[: len(matrices)],
            forward=stages[len(matrices) :],
            stage_columns=np.concatenate([block.ravel() for block in columns]),
            stage_probs=np.concatenate([block.ravel() for block in entries]),
            queried=self.queried,
            ages=self.ages,
            cost_rows=self.cost_rows.astype(np.uint32),
            terms=sum(map(_width, matrices)),
            scratch=np.zeros((3, max(max(matrix.shape) for matrix in matrices))),
        )

    def _land(self, actions: np.ndarray, outcome: int) -> tuple[np.ndarray, np.ndarray]:
        """For one joint action and outcome, each phase's landing and the outcome's probability."""
        layout = self.scenario.action_layout
        probs = np.ones(len(self.states))
        events = {}
        sent = {}
        taken = {int(layout.served[action]): int(action) for action in actions if action}
        for source, bit in outcome_bits(self.scenario, actions).items():
            event = DELIVERED if outcome >> bit & 1 else LOST
            success = self.success(source, taken.get(source, 0))
            is_sending = self.in_flight[:, source] | (source in taken)
            delivers = np.where(is_sending, success, 0.0)
            probs *= delivers if event == DELIVERED else 1 - delivers
            # A packet in flight moves its link alone.
            events[source] = np.where(is_sending, event, IDLE)
            sent[source] = event if source in taken else IDLE
        landing = np.zeros(len(self.states), dtype=int)
        for digit, values in self._values.items():
            action = layout.actions[taken.get(digit.source, 0)]
            # A custom source's process moves by its action, and every other chain by its source's event.
            otherwise = action.row if digit.law == "process" else IDLE
            own = (events if digit.law == "link" else sent).get(digit.source, otherwise)
            if digit.law == "battery":  # the last unit goes with its move
                values = np.maximum(values - (action.charge - 1), 0)
            rows = digit.landings[own, digit.renewed[values] if action.samples else values]
            landing = landing * digit.matrix.shape[0] + rows
        return landing, probs

    def _renewed(self, arrived: tuple[bool, ...]) -> np.ndarray:
        """Each phase after the chains' jumps for the packets that `arrived`."""
        moved = [digit.renewed[values] if arrived[digit.source] else values for digit, values in self._values.items()]
        return np.ravel_multi_index(moved, [digit.size for digit in self._digits])


def _stage(digit: Digit, rows: np.ndarray, later_states: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """One digit's moves from these `rows`, and the sorted numbers that the matrix's columns stand for.

    A row's number has a row of its own matrix for this digit and each earlier one, and then the states of the later
    ones, of which there are `later_states`. A column's number has a state for this digit too.
    """
    earlier, rest = np.divmod(rows, digit.matrix.shape[0] * later_states)
    own, later = np.divmod(rest, later_states)
    moves = digit.matrix[own]
    others = np.repeat(earlier * digit.size * later_states + later, np.diff(moves.indptr))
    targets, columns = np.unique(others + moves.indices.astype(np.int64) * later_states, return_inverse=True)
    return scipy.sparse.csr_array((moves.data, columns, moves.indptr), (len(rows), len(targets))), targets


def _width(matrix: scipy.sparse.csr_array) -> int:
    return int(np.diff(matrix.indptr).max())


def _padded(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """The columns and entries of each row, padded with zeros to one width if that wastes little, and that shape."""
    lengths = np.diff(matrix.indptr)
    rows = matrix.shape[0]
    width = _width(matrix)
    if rows * width > 2 * (matrix.nnz + rows):
        starts = matrix.indptr[:-1]
        return (
            np.insert(matrix.indices, starts, lengths).astype(np.uint32),
            np.insert(matrix.data, starts, 0),
            (rows, 0),
        )
    used = np.arange(width) < lengths[:, None]
    columns = np.zeros(used.shape, dtype=np.uint32)
    entries = np.zeros(used.shape)
    columns[used] = matrix.indices
    entries[used] = matrix.data
    return columns, entries, (rows, width)
