"""The numbering of the true states, and how many there are.

The package's docstring explains the words. The number of a joint age or a phase has the first source as its leading
digit, and tables over joint states have the shape (joint ages, phases). `age_pairs` gives the order of one
source's pairs.
"""

import math
from typing import Any

import numpy as np

from baselines.mdp.age_pairs import AgePairs, pair_number, pairs_up_to
from qaoi_gym import Scenario, Source
from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import LawTables
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.support.compiling import helper, kernel

CHAIN_LAWS = ("process", "queries", "link", "battery")  # the digits of a phase


def digit_sizes(source: Source, max_age: int) -> list[int]:
    """The number of states of each of the source's `CHAIN_LAWS`, which is 1 for a law that it lacks."""
    return [
        source.process_size(max_age) or 1,
        source.chain_size("queries") or (2 if source.has_flag else 1),
        source.chain_size("link") or 1,
        source.chain_size("battery") or 1,
    ]


def own_shape(source: Source, max_age: int) -> tuple[int, int]:
    """One source's numbers of age pairs and of phases. With no buffer it has one pair, (0, 0)."""
    return AgePairs.of(source, max_age).count, math.prod(digit_sizes(source, max_age))


def table_shape(scenario: Scenario) -> tuple[int, int]:
    """The numbers of joint ages and of joint phases."""
    joint_ages, phases = zip(*(own_shape(source, scenario.max_age) for source in scenario.sources), strict=True)
    return math.prod(joint_ages), math.prod(phases)


def state_count(scenario: Scenario) -> int:
    """Count the joint states, which is what limits the exact solver.

    Args:
        scenario: A `Scenario`.

    Returns:
        The product of the sources' numbers of states.
    """
    return math.prod(table_shape(scenario))


@helper
def _pair_of(law_tables: LawTables | None, state: np.ndarray, source: int, max_age: int) -> tuple[int, int]:
    """The source's age pair, and how many it has."""
    if law_tables is not None:  # noqa: SIM102, since the compiler drops this test only if it stands alone
        if law_tables.laws[source].process.first != NONE:
            return 0, 1
    pair = pair_number(state[source, BUFFER_AGE], state[source, MONITOR_AGE], max_age, max_age)
    return pair, pairs_up_to(max_age, max_age)


@helper
def phase_of(law_tables: LawTables | None, state: np.ndarray, source: int) -> tuple[Any, int]:
    """The source's phase, and how many it has."""
    if law_tables is None:
        return np.int64(state[source, QUERY]), 2
    laws = law_tables.laws[source]
    phase = np.int64(state[source, QUERY])
    count = 2
    if not laws.has_flag:
        phase = np.int64(0)
        count = 1
    if laws.moves_as_base:
        return phase, count
    if laws.queries.first != NONE:
        phase = state[source, laws.queries.column]
        count = laws.queries.size
    for chain in (laws.link, laws.battery):
        if chain.first != NONE:
            phase = phase * chain.size + state[source, chain.column]
            count = count * chain.size
    if laws.process.first != NONE:
        phase = phase + count * state[source, laws.process.column]
        count = count * laws.process.size
    return phase, count


@helper
def source_row(places: np.ndarray, law_tables: LawTables | None, state: np.ndarray, source: int, max_age: int) -> Any:
    """The row of one source's state in a per-source table, whose `places` are from `source_tables.row_places`."""
    place = places[source]
    phase, count = phase_of(law_tables, state, source)
    if place.rows_an_age:
        return np.uint64(place.first + state[source, MONITOR_AGE] * place.rows_an_age + phase % place.rows_an_age)
    return np.uint64(place.first + _pair_of(law_tables, state, source, max_age)[0] * count + phase)


@helper
def joint_row(law_tables: LawTables | None, state: np.ndarray, max_age: int) -> int:
    """The row of a joint state in a flattened table."""
    joint_age = 0
    joint_phase = 0
    phases = 1
    for source in range(len(state)):
        phase, count = phase_of(law_tables, state, source)
        pair, pair_total = _pair_of(law_tables, state, source, max_age)
        joint_age = joint_age * pair_total + pair
        joint_phase = joint_phase * count + phase
        phases = phases * count
    return joint_age * phases + joint_phase


def joint_rows(scenario: Scenario, states: np.ndarray) -> np.ndarray:
    """`joint_row` for a batch of checked states."""
    rows = np.empty(len(states), dtype=np.int64)
    find_rows(LawTables.if_needed(scenario), states, scenario.max_age, rows)
    return rows


@kernel
def find_rows(law_tables: LawTables | None, states: np.ndarray, max_age: int, rows: np.ndarray) -> None:
    for index in range(len(states)):
        rows[index] = joint_row(law_tables, states[index], max_age)
