"""The solvers' limits on size, which are checked from the scenario alone, before anything is allocated."""

import itertools
import math
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from baselines.mdp.age_pairs import why_ages_are_needed
from baselines.mdp.ages import arrival_outcomes, outcome_count
from baselines.mdp.digits import digits_of
from baselines.mdp.grid import own_shape, state_count
from baselines.mdp.reduction import Reduction
from baselines.mdp.unbuffered import row_count
from qaoi_gym import Scenario, Source, TooLargeError
from qaoi_gym.model.actions import MAX_JOINT_ACTIONS
from qaoi_gym.model.source import moves_of
from qaoi_gym.support.machine import memory_limit

MAX_EXACT_STATES = 10_000_000  # a solve then takes about a minute and 3 GB
MAX_BRACKET_STATES = 16_500_000  # its looser solve needs less memory for each, and stays under 3 GB
MAX_STATE_ACTIONS = 50_000_000  # states × joint actions, with several channels or levels
MAX_OUTCOMES = 200_000_000  # joint actions × their outcomes × the joint ages or the phases
_BYTES_AN_OUTCOME = 20
MAX_STAGE_ENTRIES = 100_000_000  # of the matrices that move several custom sources
_BYTES_A_STAGE_ENTRY = 50
_MOST_CHAINS = 32  # NumPy splits a number into no more digits
_MOST_COMBINATIONS = 2**62  # each has a number
MAX_RELAXED_STATES = 50_000_000  # over all distinct sources
MAX_TRACKED_PHASES = 200_000  # a pass follows a process for only one slot
_BYTES_A_PHASE = 10_000  # for the phase tables and the basis of GMRES
MAX_OWN_PHASES = 1_000_000  # of one such source, whose chain has sparse factors
MAX_PLAIN_STATES = 20_000  # HiGHS takes minutes beyond this
MAX_WHITTLE_STATES = 4_000  # exact indices work on dense matrices
MAX_MATRIX_ENTRIES = 200_000_000  # 6 GB while they are built
_BYTES_AN_ENTRY = 30
MAX_TIMER_STEPS = 2_000_000_000  # some seconds for each cycle that is tried
_USEFUL_BUFFER_AGES = 3  # with so many, a bracket of the letter's sources is within some tenths of a percent
_EXACT_BYTES_A_STATE = 300
_BYTES_A_STATE_ACTION = 40
_RELAXED_BYTES_A_STATE = 100


class RelaxedTooLargeError(TooLargeError):
    """The relaxed problem is past a limit. `problem` says which, without the advice."""

    def __init__(self, problem: str, advice: str = "") -> None:
        super().__init__(f"{problem}; {advice}" if advice else problem)
        self.problem = problem


def fits_exactly(scenario: Scenario) -> bool:
    """Tell whether `solve_exact` and `evaluate_exact` take a scenario of this size.

    The answer is the same on every machine. One with too little memory gets a `TooLargeError` from the solver, and
    never a score against another reference.

    Args:
        scenario: A `Scenario`.

    Returns:
        Whether it is within all limits on size.
    """
    return fits(Reduction.whole(scenario))


def fits(reduction: Reduction) -> bool:
    """Whether a model of these states is within all limits of a solve over joint states."""
    return all(count <= limit for count, limit, _, _ in _joint_sizes(reduction))


def _joint_sizes(reduction: Reduction) -> Iterator[tuple[int, int, int, str]]:
    """Yield each size as (count, limit, bytes for each, name). Later ones are only computed if asked for."""
    most_states = MAX_EXACT_STATES if reduction.keeps_all_ages else MAX_BRACKET_STATES
    yield reduction.size, most_states, _EXACT_BYTES_A_STATE, "states"
    scenario = reduction.scenario
    layout = scenario.action_layout
    joint_ages, phases = reduction.shape
    if not all(source.arm.has_buffer for source in scenario.sources):
        yield phases, MAX_TRACKED_PHASES, _BYTES_A_PHASE, "states of its processes and other laws"
    yield layout.joint_count, MAX_JOINT_ACTIONS, 0, "or more joint actions"
    if scenario.channels > 1 or not scenario.has_ages or any(arm.levels > 1 for arm in layout.arms):
        pairs = joint_ages * phases * layout.joint_count
        yield pairs, MAX_STATE_ACTIONS, _BYTES_A_STATE_ACTION, "pairs of a state and a joint action"
        outcomes = max(joint_ages, phases) * layout.joint_count * outcome_count(scenario)
        yield outcomes, MAX_OUTCOMES, _BYTES_AN_OUTCOME, "outcomes of its joint actions"
    if not scenario.has_ages and scenario.num_sources > 1:
        digits = [digit for source in scenario.sources for digit in digits_of(0, source, scenario.max_age)]
        yield len(digits), _MOST_CHAINS, 0, "chains"
        rows = math.prod(max(digit.matrix.shape) for digit in digits)
        yield rows, _MOST_COMBINATIONS, 0, "combinations of its sources' moves"
        landings = min(rows, phases * layout.joint_count * outcome_count(scenario))
        moves = sum(landings * digit.matrix.nnz // digit.matrix.shape[0] for digit in digits)
        yield moves, MAX_STAGE_ENTRIES, _BYTES_A_STAGE_ENTRY, "moves to hold"


def fewer_states(scenario: Scenario) -> str:
    """The advice on how to make a scenario smaller. `max_age` does not apply to a custom source."""
    return "lower max_age" if scenario.has_ages else "give the sources fewer states or actions"


def joint_obstacle(reduction: Reduction) -> str | None:
    """In words, the first limit that a model of these states passes on this machine, or `None`."""
    return next(filter(None, itertools.starmap(_obstacle, _joint_sizes(reduction))), None)


def check_exact(scenario: Scenario) -> None:
    if obstacle := joint_obstacle(Reduction.whole(scenario)):
        bracket = (
            "a bracket (--method bracket, --against bracket or solve_bracketed) or " if fits_bracket(scenario) else ""
        )
        raise TooLargeError(
            f"the exact problem has {obstacle}; use {bracket}the relaxed method (--method relaxed, or solve_relaxed), "
            f"score with --against bound --simulate, or {fewer_states(scenario)}"
        )


def fits_bracket(scenario: Scenario) -> bool:
    """Whether a bracket has room for enough buffer ages to be narrow, as a rule. It is the same on every machine."""
    return fits(Reduction.for_bracket(scenario, _USEFUL_BUFFER_AGES))


def check_reduced(reduction: Reduction) -> None:
    """Refuse a model that is too large even without its old packets."""
    if obstacle := joint_obstacle(reduction):
        scenario = reduction.scenario
        reasons = [
            f", and source {number} needs all its buffer ages because {reason}"
            for number, source in enumerate(scenario.sources, 1)
            if source.arm.has_buffer and (reason := why_ages_are_needed(source, scenario))
        ]
        raise TooLargeError(
            f"even with the fewest buffer ages the bracket has {obstacle}{''.join(reasons[:1])}; use the relaxed "
            f"method (--method relaxed, --against bound or solve_relaxed), or {fewer_states(scenario)}"
        )


def check_relaxed(scenario: Scenario, clock: int = 1, as_tabled: bool = False) -> None:
    """Refuse a relaxed problem that is too large.

    A `clock` multiplies the states of sources that lack it. With `as_tabled`, an unbuffered source has no buffer age.
    """
    times = {source: 1 if source.clock_period == clock else clock for source in set(scenario.sources)}
    sizes = [
        count * (row_count(source, scenario) if as_tabled else math.prod(own_shape(source, scenario.max_age)))
        for source, count in times.items()
    ]
    levels = max(source.arm.levels for source in times)
    if obstacle := _obstacle(sum(sizes), MAX_RELAXED_STATES // levels, _RELAXED_BYTES_A_STATE * levels):
        raise RelaxedTooLargeError(
            f"the relaxed problem has {obstacle}", f"{fewer_states(scenario)}, or use fewer distinct sources"
        )
    advice = "lower max_age, or give its laws fewer states" if scenario.has_ages else "give it fewer states"
    if obstacle := _obstacle(max(sizes), MAX_EXACT_STATES, _EXACT_BYTES_A_STATE):
        raise RelaxedTooLargeError(f"one source has {obstacle}", advice)
    tracked = [size for source, size in zip(times, sizes, strict=True) if not source.arm.has_buffer]
    if obstacle := _obstacle(max(tracked, default=0), MAX_OWN_PHASES, _BYTES_A_PHASE // 4):
        raise RelaxedTooLargeError(f"one source with no buffer has {obstacle}", advice)


def check_matrices(scenario: Scenario) -> None:
    check_exact(scenario)
    if obstacle := _obstacle(matrix_entries(scenario), MAX_MATRIX_ENTRIES, _BYTES_AN_ENTRY, "entries"):
        raise TooLargeError(
            f"the matrices may have {obstacle}; {fewer_states(scenario)}, or use exact_values, which needs none"
        )


def matrix_entries(scenario: Scenario) -> int:
    """An upper bound on the entries of the transition matrices."""
    pairs = state_count(scenario) * scenario.action_layout.joint_count
    branches = outcome_count(scenario) * math.prod(_branches(source, scenario.max_age) for source in scenario.sources)
    return pairs * min(branches, state_count(scenario))


def _branches(source: Source, max_age: int) -> int:
    """The most next states that one outcome of a slot can lead to."""
    widths = [int(np.diff(digit.matrix.indptr).max()) for digit in digits_of(0, source, max_age)]
    return len(arrival_outcomes(source)) * math.prod(widths)


def check_timer(scenario: Scenario) -> None:
    """Refuse a search that is too large. To cost a cycle it follows each age for up to `max_age` slots."""
    rests = sum(
        (source.chain_size("link") or 1) * (source.chain_size("battery") or 1) for source in set(scenario.sources)
    )
    if obstacle := _obstacle(rests * scenario.max_age**2, MAX_TIMER_STEPS, 0, "steps for each cycle that it tries"):
        raise TooLargeError(f"the timer's search has {obstacle}; lower max_age, or lengthen the slot")


def check_whittle(source: Source) -> None:
    if obstacle := _obstacle(moves_of(source).states ** 2, MAX_WHITTLE_STATES**2, 64, "pairs of states"):
        raise TooLargeError(f"Whittle's indices of a custom source need {obstacle}; use the index policy")


def check_plain(states: int) -> None:
    if obstacle := _obstacle(states, MAX_PLAIN_STATES, 0):
        raise TooLargeError(f"the plain LP has {obstacle}; use solve_exact or solve_relaxed")


def _obstacle(count: int, limit: int, bytes_each: int, what: str = "states") -> str | None:
    """In words, how a count passes its limit or this machine's memory, or `None` if it does neither."""
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else f"{Decimal(count):.2e}"
        return f"{shown} {what}, and the limit is {limit:,}"
    if count * bytes_each > (memory := memory_limit()):
        return f"{count:,} {what}, which need {count * bytes_each / 1e9:.1f} GB of the {memory / 1e9:.1f} here"
    return None
