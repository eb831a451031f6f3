"""The layout of tables over each distinct source's own states, which the relaxed LP fills and policies read."""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from baselines.mdp.grid import source_row
from baselines.mdp.limits import check_relaxed
from baselines.mdp.reduction import Reduction
from baselines.mdp.unbuffered import in_table_order, is_unbuffered, row_count, rows_an_age, tabled_ages
from qaoi_gym import InputError, Scenario, Source
from qaoi_gym.compiled.records import record
from qaoi_gym.compiled.tables import LawTables
from qaoi_gym.support.compiling import kernel

_ROW_PLACE = record(
    first=np.int64,  # the row at which the source's states start
    rows_an_age=np.int64,  # 0 unless it is unbuffered
)


def distinct_sources(scenario: Scenario) -> dict[Source, int]:
    """Each distinct source with its count, in the order of every per-source table."""
    return Counter(scenario.sources)


def first_sources(scenario: Scenario) -> list[int]:
    """The index of each distinct source's first copy."""
    return np.unique(table_places(scenario), return_index=True)[1].tolist()


def alone(source: Source, scenario: Scenario) -> Scenario:
    """The scenario of one source with a channel to itself. It has the shared budgets and the source's own.

    It has no limits in a slot. Of a shared budget it matters only whether that is 0, which forbids its actions.
    """
    sends, samples = (min(budget, 1.0) for budget in (scenario.transmission_budget, scenario.sampling_budget))
    resources = {}
    for place, name in enumerate(scenario.resource_budgets, 2):
        budget = scenario.budget_list[place]
        # Where another source can give some back, a budget of 0 must not forbid this one's actions.
        is_open = budget.source is None and scenario.action_layout.least_uses[place] < 0
        if budget.source is None or name in source.arm.resources:
            resources[name] = 1.0 if is_open else budget.limit
    return Scenario([source], scenario.max_age, scenario.discount, sends, samples, resources=resources)


def shared_budgets(scenario: Scenario) -> list[int]:
    """The indices of the budgets that several sources share."""
    return [place for place, budget in enumerate(scenario.budget_list) if budget.source is None]


def budget_places(scenario: Scenario) -> list[list[int]]:
    """For each source, the places in the scenario's cost vector of the budgets that it has when it is `alone`."""
    shared = shared_budgets(scenario)
    places = [list(shared) for _ in scenario.sources]
    for place, budget in enumerate(scenario.budget_list):
        if budget.source is not None:
            places[budget.source].append(place)
    return [sorted(own) for own in places]


def own_prices(scenario: Scenario, prices: ArrayLike) -> list[np.ndarray]:
    """For each distinct source, the prices of the budgets that it has when it is `alone`."""
    places = budget_places(scenario)
    return [np.take(prices, places[index]) for index in first_sources(scenario)]


def table_places(scenario: Scenario) -> np.ndarray:
    """Each source's number among the distinct ones."""
    places = {source: place for place, source in enumerate(distinct_sources(scenario))}
    return np.array([places[source] for source in scenario.sources])


def source_rows(scenario: Scenario) -> np.ndarray:
    """Where each distinct source's rows start in a per-source table, and where the last one's end."""
    return np.cumsum([0, *(row_count(source, scenario) for source in distinct_sources(scenario))])


def first_rows(scenario: Scenario) -> np.ndarray:
    """For each source, the row at which its states start in a per-source table."""
    return source_rows(scenario)[table_places(scenario)]


def row_places(scenario: Scenario) -> np.ndarray:
    """What a kernel needs to find each source's row in a per-source table."""
    places = np.zeros(scenario.num_sources, _ROW_PLACE)
    places["first"] = first_rows(scenario)
    rows = [rows_an_age(one, scenario) if is_unbuffered(one, scenario) else 0 for one in distinct_sources(scenario)]
    places["rows_an_age"] = np.take(rows, table_places(scenario))
    return places


def tabled_states(source: Source, scenario: Scenario) -> np.ndarray:
    """The state of each row of the source's table, as (rows, the columns that it has when it is `alone`)."""
    reduction = Reduction(alone(source, scenario), [tabled_ages(source, scenario)])
    return in_table_order(reduction.states()[:, 0], source, scenario)


def source_row_numbers(scenario: Scenario, states: np.ndarray) -> np.ndarray:
    """The row of each source's state in a per-source table. States are (..., sources, columns)."""
    states = np.asarray(states)
    flat = scenario.state_layout.checked(states.reshape(-1, *states.shape[-2:]))
    rows = np.empty(flat.shape[:2], dtype=np.int64)
    _fill_source_rows(row_places(scenario), LawTables.if_needed(scenario), flat, scenario.max_age, rows)
    return rows.reshape(states.shape[:-1])


@kernel
def _fill_source_rows(
    places: np.ndarray, law_tables: LawTables | None, states: np.ndarray, max_age: int, rows: np.ndarray
) -> None:
    for number in range(len(states)):
        for source in range(states.shape[1]):
            rows[number, source] = source_row(places, law_tables, states[number], source, max_age)


def source_table_shape(scenario: Scenario) -> tuple[int, ...]:
    """The shape of a per-source table: (distinct sources, states, actions).

    If the sources differ in their number of states, it is (all their states, actions). The actions are a source's own,
    without idling. There is room for those of the source with most, and for at least two.
    """
    check_relaxed(scenario, as_tabled=True)
    return stacked_shape(np.diff(source_rows(scenario)).tolist(), max(2, int(scenario.action_layout.sizes.max())))


def stacked_shape(sizes: list[int], width: int) -> tuple[int, ...]:
    return (len(sizes), sizes[0], width) if len(set(sizes)) == 1 else (sum(sizes), width)


def as_rows(table: np.ndarray) -> np.ndarray:
    return table.reshape(-1, table.shape[-1])


def source_parts(table: np.ndarray, scenario: Scenario) -> list[np.ndarray]:
    """A view of each distinct source's (states, actions)."""
    parts = zip(np.split(as_rows(table), source_rows(scenario)[1:-1]), distinct_sources(scenario), strict=True)
    return [part[:, : len(source.arm.actions)] for part, source in parts]


def carried_over(table: np.ndarray, solved: Scenario, scenario: Scenario) -> np.ndarray:
    """A per-source table of `solved` as one of `scenario`, whose sources have the same states, one for one."""
    converted = np.zeros(source_table_shape(scenario))
    parts = source_parts(table, solved)
    for own, place in zip(
        source_parts(converted, scenario), table_places(solved)[first_sources(scenario)], strict=True
    ):
        own[...] = parts[place]
    return converted


def checked_source_table(name: str, table: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Return `table` as finite floats."""
    shape = source_table_shape(scenario)
    table = np.ascontiguousarray(table, dtype=float)
    parts = source_parts(table, scenario) if table.shape == shape else []
    is_finite = all(np.isfinite(part).all() for part in parts)
    is_padded_with_zeros = sum(map(np.count_nonzero, parts)) == np.count_nonzero(table)
    if not (parts and is_finite and is_padded_with_zeros):
        raise InputError(f"{name} must be finite, of shape {shape}, and 0 for an action that a source lacks")
    return table
