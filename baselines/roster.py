"""What the per-source policies know of each source, and the letter's urgency `h`."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from baselines.grid import pair_count
from baselines.limits import check_relaxed
from qaoi_gym import InputError, Scenario, Source
from qaoi_gym.model.dynamics import BUFFER_AGE, MONITOR_AGE, QUERY, first_actions
from qaoi_gym.support.compiling import helper


def distinct_sources(scenario: Scenario) -> dict[Source, int]:
    """Each distinct source with its count, in the order of every per-source table."""
    return Counter(scenario.sources)


def table_places(scenario: Scenario) -> np.ndarray:
    """Each source's place in a per-source table."""
    places = {source: place for place, source in enumerate(distinct_sources(scenario))}
    return np.array([places[source] for source in scenario.sources])


class Roster(NamedTuple):
    first_actions: np.ndarray
    at_will: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray  # where each source's rows start in a table (distinct sources, states, 2), flattened to rows
    max_age: int

    @classmethod
    def of(cls, scenario: Scenario) -> "Roster":
        sources = scenario.sources
        return cls(
            first_actions(scenario),
            np.array([source.at_will for source in sources], dtype=np.int64),
            np.array([source.weight for source in sources]),
            table_places(scenario) * 2 * pair_count(scenario.max_age),
            scenario.max_age,
        )


def source_table_shape(scenario: Scenario) -> tuple[int, int, int]:
    check_relaxed(scenario)
    return len(distinct_sources(scenario)), 2 * pair_count(scenario.max_age), 2


def checked_source_table(name: str, table: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Return `table` as finite floats (distinct sources, states, 2), whose second column only at-will sources use."""
    distinct = distinct_sources(scenario)
    shape = source_table_shape(scenario)
    table = np.ascontiguousarray(table, dtype=float)
    if table.shape != shape or not np.isfinite(table).all() or table[[not s.at_will for s in distinct], :, 1].any():
        raise InputError(f"{name} must be finite, of shape {shape}, and 0 for sampling a random_arrival source")
    return table


@helper
def urgency(roster: Roster, state: np.ndarray, source: int) -> float:
    """The weighted QAoI that a fresh delivery would remove."""
    entries, row = state.flat, 3 * source
    floor = entries[row + BUFFER_AGE] * (1 - roster.at_will.flat[source])
    return roster.weights.flat[source] * (entries[row + QUERY] * (entries[row + MONITOR_AGE] - floor))
