"""The sources whose own tables have no buffer age, which makes them about `max_age` / 2 times shorter.

A policy's tables must follow from the scenario alone. So this is only for where samples cannot be scarce, as their
budget is at least that of the sends, and the source `never_needs_to_resend`.

Such a table has its rows by rising monitor age and then by phase. It has no query flag if the source is always queried.
"""

import math

import numpy as np

from baselines.mdp.age_pairs import never_needs_to_resend
from baselines.mdp.grid import own_shape
from qaoi_gym import Scenario, Source

MAX_BUFFERED_STATES = 10_000_000  # a source with fewer keeps its buffer age, as its stored tables do


def is_unbuffered(source: Source, scenario: Scenario) -> bool:
    """Whether the source's own tables have no buffer age."""
    return (
        source.at_will
        and scenario.sampling_budget >= scenario.transmission_budget
        and math.prod(own_shape(source, scenario.max_age)) > MAX_BUFFERED_STATES
        and not scenario.is_base_model
        and never_needs_to_resend(source, scenario)
    )


def tabled_ages(source: Source, scenario: Scenario) -> int | None:
    """The number of buffer ages in the source's own tables, with `None` for all."""
    return 0 if is_unbuffered(source, scenario) else None


def rows_an_age(source: Source, scenario: Scenario) -> int:
    """The rows that an unbuffered source's table has for each monitor age."""
    _, phases = own_shape(source, scenario.max_age)
    is_always_queried = not source.chain_size("queries") and source.flag_chances == (1, 1)
    return phases // 2 if is_always_queried else phases


def row_count(source: Source, scenario: Scenario) -> int:
    """The number of rows of any source's own table."""
    if is_unbuffered(source, scenario):
        return (scenario.max_age + 1) * rows_an_age(source, scenario)
    return math.prod(own_shape(source, scenario.max_age))


def in_table_order(by_state: np.ndarray, source: Source, scenario: Scenario) -> np.ndarray:
    """Turn an array with a row for each state of the source's model into one with the rows of its table."""
    if not is_unbuffered(source, scenario):
        return by_state
    by_age = by_state.reshape(scenario.max_age + 1, -1, *by_state.shape[1:])
    return by_age[::-1, -rows_an_age(source, scenario) :].reshape(-1, *by_state.shape[1:])
