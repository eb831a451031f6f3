"""A policy as a CSV table, for use outside Python."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from baselines.mdp.occupancy import own_states, tabulate
from baselines.mdp.reduction import all_states
from baselines.mdp.source_tables import alone, as_rows, first_rows, tabled_states
from baselines.policies.index import IndexPolicy
from baselines.policies.truncated import TruncatedPolicy
from qaoi_bench.files.tables import distinct_columns, write_columns
from qaoi_gym import Scenario, Source, StationaryPolicy
from qaoi_gym.policies.base import rule_of
from qaoi_gym.support.storage import PathLike

_PRICE_PARTS = ("low", "high", "high_chance")


def write_policy_csv(policy: StationaryPolicy, path: PathLike) -> None:
    """Write a policy as a table, with one row for each joint state and each joint action's probability.

    The truncated and the index policy have one row for each source and state of that source instead, since that is all
    they hold however many sources there are. A bracket's policy has rows for the states that it tells apart.

    Args:
        policy: A stationary policy.
        path: The CSV file, which is replaced atomically.
    """
    by_source = isinstance(policy, TruncatedPolicy | IndexPolicy) and rule_of(policy)
    keys, values = _by_source(policy) if by_source else _by_joint_state(policy)  # type: ignore[arg-type]
    order = np.lexsort([column for column in reversed(keys.values()) if column.dtype.kind == "i"])
    write_columns(path, {name: column[order] for name, column in (keys | values).items()})


def _by_joint_state(policy: StationaryPolicy) -> tuple[dict[str, Any], dict[str, Any]]:
    scenario = policy.scenario
    reduction = own_states(policy, scenario)
    table = tabulate(policy, reduction or scenario)
    states = all_states(scenario) if reduction is None else reduction.states()
    names = scenario.action_names
    keys = {
        f"{name}_{source + 1}": states[:, source, column]
        for source in range(scenario.num_sources)
        for column, name in enumerate(scenario.columns)
    }
    for source, own in enumerate(scenario.sources, 1):
        keys |= _state_names([own], np.zeros(len(states), int), keys.get(f"process_state_{source}"), f"state_{source}")
    joint = [
        " and ".join(names[action] for action in actions if action) or "idle"
        for actions in scenario.action_layout.joint
    ]
    return keys, dict(zip(distinct_columns(joint, keys), table.reshape(len(states), -1).T, strict=True))


def _state_names(sources: Sequence[Source], rows: np.ndarray, states: Any, column: str) -> dict[str, Any]:
    """A column of custom sources' names for their states, if any has some. `rows` has each row's source."""
    if not any(source.state_names for source in sources):
        return {}
    names = [source.state_names for source in sources]
    shown = [names[row][state] if names[row] else "" for row, state in zip(rows, states, strict=True)]
    return {column: np.array(shown, dtype=object)}


def _action_names(scenario: Scenario) -> list[list[str]]:
    names = scenario.action_names
    return [[names[action] for action in scenario.action_layout.of_source(one)] for one in range(scenario.num_sources)]


def _by_source(policy: TruncatedPolicy | IndexPolicy) -> tuple[dict[str, Any], dict[str, Any]]:
    scenario = policy.scenario
    by_source = {}
    for source in set(scenario.sources):
        found = dict(zip(alone(source, scenario).columns, tabled_states(source, scenario).T, strict=True))
        by_source[source] = np.array([found.get(name, 0 * found["query"]) for name in scenario.columns])
    sizes = [by_source[source].shape[1] for source in scenario.sources]
    sources = np.repeat(np.arange(scenario.num_sources), sizes)
    rows = np.concatenate([first + np.arange(size) for first, size in zip(first_rows(scenario), sizes, strict=True)])
    columns = np.hstack([by_source[source] for source in scenario.sources])
    keys = {"source": sources + 1, **dict(zip(scenario.columns, columns, strict=True))}

    keys |= _state_names(scenario.sources, sources, keys.get("process_state"), "state")
    # With no levels, a source's first action is its send and the second its sample.
    has_levels = any(arm.levels > 1 or arm.tables is not None for arm in scenario.action_layout.arms)
    count = int(scenario.action_layout.sizes.max())
    names = [f"action_{place + 1}" for place in range(count)] if has_levels else ["send", "sample"]
    for place, name in enumerate(names if has_levels else ()):
        own_names = [dict(enumerate(layout_names)).get(place, "") for layout_names in _action_names(scenario)]
        keys[f"{name}_name"] = np.array(own_names, dtype=object)[sources]

    def by_action(table: np.ndarray, suffix: str) -> dict[str, Any]:
        return {f"{name}{suffix}": as_rows(table)[rows, column] for column, name in enumerate(names)}

    if isinstance(policy, TruncatedPolicy):
        return keys, by_action(policy.wishes, "")
    values = by_action(policy.savings, "_saving")
    prices: dict[str, np.ndarray] = {}  # each source's draw of each price, or zeros
    for budget, draw in zip(scenario.budget_list, policy.price_draws, strict=True):
        name = {"transmission_budget": "transmission", "sampling_budget": "sample"}.get(budget.key, budget.resource)
        prices.setdefault(name, np.zeros((scenario.num_sources, 3)))[
            slice(None) if budget.source is None else budget.source
        ] = draw
    for name, draws in prices.items():
        values |= {f"{name}_price_{part}": column for part, column in zip(_PRICE_PARTS, draws[sources].T, strict=True)}
    return keys, values | ({} if policy.late_savings is None else by_action(policy.late_savings, "_late_saving"))
