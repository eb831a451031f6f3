"""The numbering of states, and how many there are.

The package's docstring explains the words. The number of a joint age or a phase has the first source as its leading
digit, and tables over joint states have the shape (joint ages, phases).

Pairs are numbered by falling monitor age, and within one monitor age by buffer age 0, then falling buffer age. So an
idle slot nearly always leads to a lower number, which is what the passes rely on. Stored tables are in this order.
"""

import math
from typing import Any

import numpy as np

from qaoi_gym import Scenario, Source
from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import LawTables
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.support.compiling import helper, kernel, select

CHAIN_LAWS = ("process", "queries", "link", "battery")  # the digits of a phase


def pair_count(max_age: int) -> int:
    """The number of age pairs: those with 0 <= buffer_age <= monitor_age <= max_age."""
    return (max_age + 1) * (max_age + 2) // 2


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
    return pair_count(max_age) if source.arm.has_buffer else 1, math.prod(digit_sizes(source, max_age))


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


def pair_number(buffer_age: np.ndarray, monitor_age: np.ndarray, max_age: int) -> np.ndarray:
    """The number of each age pair."""
    older = pair_count(max_age) - (monitor_age + 1) * (monitor_age + 2) // 2
    return older + np.where(buffer_age > 0, monitor_age + 1 - buffer_age, 0)


@helper
def _pair_of(law_tables: LawTables | None, state: np.ndarray, source: int, max_age: int) -> tuple[int, int]:
    """`pair_number` for a kernel, and how many pairs the source has."""
    if law_tables is not None:
        if law_tables.laws[source].process.first != NONE:
            return 0, 1
        if law_tables.laws[source].has_stand_in:
            return np.int64(state[source, MONITOR_AGE]), max_age + 1  # type: ignore[return-value]
    buffer_age = state[source, BUFFER_AGE]
    monitor_age = state[source, MONITOR_AGE]
    count = (max_age + 1) * (max_age + 2) >> 1
    older = count - ((monitor_age + 1) * (monitor_age + 2) >> 1)
    return older + select(buffer_age > 0, monitor_age + 1 - buffer_age, 0), count


@helper
def _phase_of(law_tables: LawTables | None, state: np.ndarray, source: int) -> tuple[Any, int]:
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
def source_row(law_tables: LawTables | None, state: np.ndarray, source: int, max_age: int) -> int:
    """The row of one source's state in a flattened table of that source alone."""
    phase, count = _phase_of(law_tables, state, source)
    return _pair_of(law_tables, state, source, max_age)[0] * count + phase


@helper
def joint_row(law_tables: LawTables | None, state: np.ndarray, max_age: int) -> int:
    """The row of a joint state in a flattened table."""
    joint_age = 0
    joint_phase = 0
    phases = 1
    for source in range(len(state)):
        phase, count = _phase_of(law_tables, state, source)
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


def pairs(max_age: int) -> tuple[np.ndarray, np.ndarray]:
    """The buffer age and the monitor age of each pair, in order."""
    monitor_ages = np.arange(max_age, -1, -1)
    monitor_age = np.repeat(monitor_ages, monitor_ages + 1)
    within = np.arange(len(monitor_age)) - pair_number(np.zeros_like(monitor_age), monitor_age, max_age)
    return np.where(within > 0, monitor_age + 1 - within, 0), monitor_age


def phase_states(scenario: Scenario) -> np.ndarray:
    """Each joint phase as a state, with the age pairs at 0: int (phases, sources, columns)."""
    layout = scenario.state_layout
    phase = np.arange(table_shape(scenario)[1])
    states = np.zeros((len(phase), *layout.shape), dtype=np.int32)
    for index, source in reversed(list(enumerate(scenario.sources))):
        for law, size in reversed(list(zip(CHAIN_LAWS, digit_sizes(source, scenario.max_age), strict=True))):
            phase, digit = np.divmod(phase, size)
            if source.chain_size(law):
                states[:, index, layout.column_of[law]] = digit
            elif law in ("queries", "process"):
                states[:, index, QUERY if law == "queries" else MONITOR_AGE] = digit
    return layout.fill_in(states)


def states_of_joint_ages(scenario: Scenario, joint_ages: np.ndarray) -> np.ndarray:
    """All states with these joint ages, in table order: integers (states, sources, columns)."""
    buffer_age, monitor_age = pairs(scenario.max_age)
    states = np.tile(phase_states(scenario), (len(joint_ages), 1, 1, 1))
    for source in reversed([index for index, source in enumerate(scenario.sources) if source.arm.has_buffer]):
        joint_ages, pair = np.divmod(joint_ages, len(buffer_age))
        states[:, :, source, BUFFER_AGE] = buffer_age[pair, None]
        states[:, :, source, MONITOR_AGE] = monitor_age[pair, None]
    return states.reshape(-1, *states.shape[2:])


def all_states(scenario: Scenario) -> np.ndarray:
    """Every joint state, in table order."""
    return states_of_joint_ages(scenario, np.arange(table_shape(scenario)[0]))
