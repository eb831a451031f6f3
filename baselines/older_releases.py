"""All that this package keeps only so that what earlier releases stored, or were built on, still works."""

from collections import namedtuple
from functools import reduce
from typing import Any

import numpy as np

from baselines.mdp.grid import digit_sizes, own_shape
from baselines.mdp.source_tables import as_rows, distinct_sources, source_table_shape, stacked_shape
from qaoi_gym import Scenario, Source
from qaoi_gym.support.old_paths import keep_paths, moved_together

_POLICIES = ("compiled", "greedy", "index", "max_weight", "pacing", "randomised", "round_robin", "table", "truncated")
_MOVED = {
    **{name: f"policies.{name}" for name in _POLICIES},
    **{name: f"tuning.{name}" for name in ("index_prices", "price_search", "random_shares")},
    **{name: f"lp.{name}" for name in ("plain_lp", "age_cap")},
    "solvers": "lp.solutions",
    "lp.solvers": "lp.solutions",
    "limits": "mdp.limits",
    "roster": "mdp.source_tables",
    "lp.whittle": "whittle.indices",
    "lp.whittle_exact": "whittle.exact",
    "tuning.whittle_prices": "whittle.prices",
    "mdp.open_loop": "timer.open_loop",
    **moved_together("tuning", "", "timer timer.cycles timer.polls timer.search timer.spreading"),
}
# Release 0.1 pickled a policy with the tables that it had derived, which are built anew.
_DERIVED = ("_tables", "_system", "_thresholds", "_rows")
_Roster = namedtuple("_Roster", "first_actions at_will weights offsets max_age")
_TABLES = ("table", "wishes", "savings", "late_savings", "by_action")


def policy_state(state: dict[str, Any]) -> dict[str, Any]:
    """For a pickled policy, or anything else that holds a scenario and tables over its states."""
    return {
        name: from_version_1(name, value, state["scenario"]) if name in _TABLES else value
        for name, value in state.items()
        if name not in _DERIVED
    }


def version_1_shape(name: str, scenario: Scenario) -> tuple[int, ...] | None:
    """Format version 1 had rows for both query flags of a source that is always queried. `None` if nothing differs."""
    if name not in _TABLES or not scenario.has_ages or all(source.has_flag for source in scenario.sources):
        return None
    if name == "table":
        joint_ages = int(np.prod([own_shape(source, scenario.max_age)[0] for source in scenario.sources]))
        return joint_ages, len(_kept_joint_phases(scenario)), scenario.action_layout.joint_count
    return stacked_shape(list(map(len, _kept_rows(scenario))), 2)


def from_version_1(name: str, table: Any, scenario: Scenario) -> Any:
    """A table of that shape as it is today. Any other is returned as it is."""
    if table is None or table.shape != version_1_shape(name, scenario):
        return table
    if name == "table":
        return np.ascontiguousarray(table[:, _kept_joint_phases(scenario)])
    return as_rows(table)[np.concatenate(_kept_rows(scenario))].reshape(source_table_shape(scenario))


def _kept_phases(source: Source, max_age: int) -> np.ndarray:
    process, queries, *others = digit_sizes(source, max_age)
    flags = np.ones(queries) if source.has_flag else np.array([0, 1])
    return np.kron(np.kron(np.ones(process), flags), np.ones(np.prod(others))) > 0


def _kept_joint_phases(scenario: Scenario) -> np.ndarray:
    return reduce(np.kron, (_kept_phases(source, scenario.max_age) for source in scenario.sources))


def _kept_rows(scenario: Scenario) -> list[np.ndarray]:
    cap = scenario.max_age
    return [np.tile(_kept_phases(source, cap), own_shape(source, cap)[0]) for source in distinct_sources(scenario)]


def keep_old_paths() -> None:
    keep_paths("baselines", _MOVED, {"roster": {"Roster": _Roster}})
