"""A policy as a CSV table, for use outside Python."""

from typing import Any

import numpy as np

from baselines.grid import states_at
from baselines.index import IndexPolicy
from baselines.occupancy import tabulate
from baselines.roster import table_places
from baselines.truncated import TruncatedPolicy
from qaoi_gym import StationaryPolicy
from qaoi_gym.policies.base import rule_of
from qaoi_gym.support.storage import FORMAT_VERSION, PathLike, atomic_file

_STATE_NAMES = ("query", "buffer_age", "monitor_age")


def write_policy_csv(policy: StationaryPolicy, path: PathLike) -> None:
    """Write one row for each joint state, with each action's probability.

    The truncated and the index policy have one row for each source and state of that source instead, since that is all
    they hold however many sources there are.
    """
    import pyarrow as pa
    from pyarrow import csv

    columns = (
        _by_source(policy)
        if isinstance(policy, TruncatedPolicy | IndexPolicy) and rule_of(policy)
        else _by_joint_state(policy)
    )
    keys = [name for name in columns if name == "source" or name.startswith(_STATE_NAMES)]
    table = pa.table(columns | {"format_version": np.full(len(columns[keys[0]]), FORMAT_VERSION)})
    with atomic_file(path) as file:
        file.write(f"{','.join(table.column_names)}\n".encode())
        csv.write_csv(table.sort_by([(key, "ascending") for key in keys]), file, csv.WriteOptions(include_header=False))


def _by_joint_state(policy: StationaryPolicy) -> dict[str, Any]:
    scenario = policy.scenario
    table = tabulate(policy, scenario).reshape(-1, scenario.num_actions)
    states = states_at(scenario, 0, len(table))
    columns = {
        f"{name}_{source + 1}": states[:, source, place]
        for source in range(scenario.num_sources)
        for place, name in enumerate(_STATE_NAMES)
    }
    return columns | {
        name.replace(" ", "_"): column for name, column in zip(scenario.action_names, table.T, strict=True)
    }


def _by_source(policy: TruncatedPolicy | IndexPolicy) -> dict[str, Any]:
    sources = policy.scenario.sources
    tables = policy.wishes if isinstance(policy, TruncatedPolicy) else policy.savings
    rows = tables[table_places(policy.scenario)].reshape(-1, 2)
    states = np.tile(
        states_at(policy.scenario.replace(sources=sources[:1]), 0, tables.shape[1])[:, 0], (len(sources), 1)
    )
    columns = {
        "source": np.repeat(np.arange(1, len(sources) + 1), tables.shape[1]),
        **dict(zip(_STATE_NAMES, states.T, strict=True)),
    }
    if isinstance(policy, TruncatedPolicy):
        return columns | {"send": rows[:, 0], "sample": rows[:, 1]}
    columns |= {"send_saving": rows[:, 0], "sample_saving": rows[:, 1]}
    for cost, draws in zip(("transmission", "sample"), policy.price_draws, strict=True):
        for part, value in zip(("low", "high", "high_chance"), draws, strict=True):
            columns[f"{cost}_price_{part}"] = np.full(len(rows), value)
    return columns
