"""A solution's policy as thresholds on the monitor age, as papers state their optimal policies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from baselines.lp.priced import PricedSolution
from baselines.lp.relaxed import solve_relaxed
from baselines.lp.solutions import RelaxedSolution, Solution
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy, tabulate
from baselines.mdp.reduction import all_states
from baselines.mdp.source_tables import alone, distinct_sources, source_parts
from qaoi_gym import InputError, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.states import MONITOR_AGE

_CERTAIN = 1e-7  # a chance this near to 0 or 1 is the solver's rounding
_VISITED = 1e-13  # of the time
_AGE_COLUMNS = ("monitor_age", "process_state")


@dataclass(frozen=True)
class Threshold:
    """A source's policy in one slice of its states: idle below `age`, send with `chance` there, and surely above.

    Attributes:
        source: The source's index, from 0. It stands for all sources that are like it.
        state: The values of the source's other columns, which define the slice.
        age: The lowest monitor age at which it sends, or `None` if it never does.
        chance: The probability of a send at that age.
        actions: The names of the actions that it takes.
        is_threshold: Whether the policy has this form on the states that it visits.
    """

    source: int
    state: dict[str, int]
    age: int | None
    chance: float
    actions: tuple[str, ...]
    is_threshold: bool


def thresholds(given: ScenarioLike | Solution | PricedSolution) -> tuple[Threshold, ...]:
    """State a solution's policy as thresholds on the monitor age.

    Args:
        given: A solution for one source, a relaxed solution, or a scenario. A scenario is solved by the relaxed LP
            without a clock, which for one source is exact.

    Returns:
        A threshold for each distinct source and each value of its other columns that the policy meets.

    Raises:
        InputError: If a source is custom, or the policy also depends on other sources or on the time.
    """
    solution = given if isinstance(given, Solution | PricedSolution) else solve_relaxed(given, clocked=False)
    scenario = solution.scenario
    scenario.require_ages("a threshold")
    if not isinstance(solution, RelaxedSolution):
        if scenario.num_sources > 1:
            raise InputError(
                "an exact policy of several sources depends on all their ages, so it has no thresholds; "
                "solve the relaxed LP (--method relaxed)"
            )
        return tuple(_of_one(0, scenario, tabulate(solution.policy, scenario)))
    if any(solution.clock_prices):
        raise InputError("under a clock the policy also depends on the time; solve with clocked=False")
    found: list[Threshold] = []
    wishes = source_parts(solution.policy.wishes, scenario)
    for source, sends in zip(distinct_sources(scenario), wishes, strict=True):
        own = alone(source, scenario)
        table = np.column_stack([1 - sends.sum(axis=1), sends])
        found += _of_one(scenario.sources.index(source), own, table)
    return tuple(found)


def _of_one(source: int, own: Scenario, table: np.ndarray) -> Iterator[Threshold]:
    """The thresholds of one source, from its table of action probabilities."""
    model = Model(own)
    states = all_states(own)[:, 0]
    table = np.where(table > _CERTAIN, table, 0.0).reshape(len(states), -1)
    table /= table.sum(axis=1, keepdims=True)
    is_visited = Occupancy(model, table.reshape(*model.shape, -1)).visits.ravel() > _VISITED
    ages = states[:, MONITOR_AGE]
    chances = 1 - table[:, 0]
    arm = own.sources[0].arm
    names = ["idle", *(arm.name(action, source + 1) for action in arm.actions)]
    for state, rows in by_other_columns(own, states):
        visited = rows[is_visited[rows]]
        if len(visited):
            # The states that it never visits hold the best action at the prices, which shows where the threshold is.
            shown = rows if _is_threshold(ages[rows], chances[rows]) else visited
            first = next((row for row in shown if chances[row] > 0), None)
            taken = np.flatnonzero(table[shown, 1:].any(axis=0)) + 1
            yield Threshold(
                source,
                state,
                None if first is None else int(ages[first]),
                0.0 if first is None else float(chances[first]),
                tuple(names[action] for action in taken),
                _is_threshold(ages[shown], chances[shown]),
            )


def by_other_columns(own: Scenario, states: np.ndarray) -> Iterator[tuple[dict[str, int], np.ndarray]]:
    """Each value of one source's columns but its age, with the rows of `states` that have it, by rising age."""
    columns = [place for place, name in enumerate(own.columns) if name not in _AGE_COLUMNS and states[:, place].any()]
    order = np.lexsort([states[:, MONITOR_AGE], *states[:, columns].T[::-1]])
    for rows in np.split(order, np.flatnonzero(np.diff(states[order][:, columns], axis=0).any(axis=1)) + 1):
        yield {own.columns[place]: int(states[rows[0], place]) for place in columns}, rows


def _is_threshold(ages: np.ndarray, chances: np.ndarray) -> bool:
    if not chances.any():
        return True
    first = ages[chances > 0].min()
    return bool((chances[ages > first] == 1).all() and np.ptp(chances[ages == first]) <= _CERTAIN)
