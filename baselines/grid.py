"""The numbering of states, and how many there are.

A source's *age pair* (buffer_age, monitor_age) has a number from 0 to `pair_count - 1`. A *cell* is one pair for each
source, and a *pattern* one query flag for each source, both with the first source as the leading digit. Tables over
joint states have the shape (cells, patterns).

Pairs are numbered by falling monitor age, and within one monitor age by buffer age 0, then falling buffer age. So an
idle slot nearly always leads to a lower number, which is what the sweeps rely on. Stored tables are in this order.
"""

import numpy as np

from qaoi_gym.model.dynamics import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.compiling import helper, kernel, select


def pair_count(max_age: int) -> int:
    return (max_age + 1) * (max_age + 2) // 2


def state_count(scenario: Scenario) -> int:
    """The number of joint states."""
    return (2 * pair_count(scenario.max_age)) ** scenario.num_sources


def table_shape(scenario: Scenario) -> tuple[int, int]:
    return pair_count(scenario.max_age) ** scenario.num_sources, 2**scenario.num_sources


@helper
def _pair_number(buffer_age: int, monitor_age: int, max_age: int) -> int:
    older = ((max_age + 1) * (max_age + 2) - (monitor_age + 1) * (monitor_age + 2)) >> 1
    return older + select(buffer_age > 0, monitor_age + 1 - buffer_age, 0)


@kernel
def _number_pairs(buffer_ages: np.ndarray, monitor_ages: np.ndarray, max_age: int, numbers: np.ndarray) -> None:
    for place in range(len(numbers)):
        numbers[place] = _pair_number(buffer_ages[place], monitor_ages[place], max_age)


def pair_number(buffer_age: np.ndarray, monitor_age: np.ndarray, max_age: int) -> np.ndarray:
    buffer_ages, monitor_ages = np.broadcast_arrays(buffer_age, monitor_age)
    numbers = np.empty(buffer_ages.shape, dtype=np.int64)
    _number_pairs(buffer_ages.flatten(), monitor_ages.flatten(), max_age, numbers.reshape(-1))
    return numbers


@helper
def source_row(state: np.ndarray, source: int, max_age: int) -> int:
    """The row of one source's state in a flattened table of that source alone."""
    entries, row = state.flat, 3 * source
    return 2 * _pair_number(entries[row + BUFFER_AGE], entries[row + MONITOR_AGE], max_age) + entries[row + QUERY]


@helper
def joint_row(state: np.ndarray, max_age: int) -> int:
    """The row of a joint state in a flattened table."""
    cell = pattern = 0
    for source in range(len(state)):
        row = source_row(state, source, max_age)
        cell = cell * ((max_age + 1) * (max_age + 2) >> 1) + (row >> 1)
        pattern = 2 * pattern + (row & 1)
    return (cell << len(state)) + pattern


def pairs(max_age: int) -> tuple[np.ndarray, np.ndarray]:
    """The buffer age and the monitor age of each pair, in order."""
    monitor_age, buffer_age = np.tril_indices(max_age + 1)
    order = np.argsort(pair_number(buffer_age, monitor_age, max_age))
    return buffer_age[order], monitor_age[order]


def states_at(scenario: Scenario, start: int, stop: int) -> np.ndarray:
    """The joint states in rows `start` to `stop` of a flattened table, as int (rows, sources, 3)."""
    buffer_age, monitor_age = pairs(scenario.max_age)
    cell, pattern = np.divmod(np.arange(start, stop), 2**scenario.num_sources)
    states = np.empty((stop - start, scenario.num_sources, 3), dtype=np.int32)
    for source in reversed(range(scenario.num_sources)):
        cell, pair = np.divmod(cell, len(buffer_age))
        pattern, states[:, source, QUERY] = np.divmod(pattern, 2)
        states[:, source, BUFFER_AGE], states[:, source, MONITOR_AGE] = buffer_age[pair], monitor_age[pair]
    return states
