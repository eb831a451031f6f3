"""Thresholds and Whittle's indices, each as records for JSON and as a table."""

import math
from dataclasses import asdict
from typing import Any

import baselines
from baselines.lp.thresholds import by_other_columns
from baselines.mdp.reduction import all_states
from baselines.mdp.source_tables import alone, distinct_sources, source_rows
from qaoi_bench.cli.output import note, table
from qaoi_gym import Scenario
from qaoi_gym.model.source import state_labels
from qaoi_gym.model.states import MONITOR_AGE

Shown = tuple[list[dict[str, Any]], str]


def shown_thresholds(solution: baselines.Solution | baselines.PricedSolution) -> Shown:
    if has_clock := any(getattr(solution, "clock_prices", ())):
        note("the thresholds are those of the relaxed LP without its clock, under which they would depend on the time")
    found = baselines.thresholds(solution.scenario if has_clock else solution)
    columns = list(dict.fromkeys(name for one in found for name in one.state))
    lines = [["source", *columns, "sends from age", "chance there", "action"]]
    for one in found:
        age = "never" if one.age is None else str(one.age) if one.is_threshold else f"no threshold; first at {one.age}"
        state = [str(one.state.get(name, "")) for name in columns]
        chance = f"{one.chance:.4f}" if one.chance else ""
        lines.append([str(one.source + 1), *state, age, chance, ", ".join(one.actions)])
    others = sum(not one.is_threshold for one in found)
    verdict = f"is not a threshold in {others} of these rows" if others else "is a threshold on the monitor age"
    return [asdict(one) for one in found], f"{table(lines)}\n\nOn the states that it visits, the policy {verdict}."


def shown_indices(scenario: Scenario) -> Shown:
    indices = baselines.whittle_indices(scenario).by_state
    records = []
    tables = []
    for source, first in zip(distinct_sources(scenario), source_rows(scenario), strict=False):
        own = alone(source, scenario)
        number = scenario.sources.index(source)
        if source.moves is not None:
            by_name = list(zip(state_labels(source), indices[first:].tolist(), strict=False))
            tables.append(
                table(
                    [[f"source {number + 1}", "Whittle's index"], *([name, f"{index:.6g}"] for name, index in by_name)]
                )
            )
            records += [
                {
                    "source": number,
                    "state": dict(zip(own.columns, state.tolist(), strict=True)),
                    "name": name,
                    "index": index if math.isfinite(index) else None,
                }
                for (name, index), state in zip(by_name, all_states(own)[:, 0], strict=True)
            ]
            continue
        states = all_states(own)[:, 0]
        lines = [[f"source {number + 1}", "Whittle's index at each monitor age"]]
        for state, rows in by_other_columns(own, states):
            by_age = zip(states[rows, MONITOR_AGE].tolist(), indices[first + rows].tolist(), strict=True)
            where = ", ".join(f"{name} {value}" for name, value in state.items())
            lines.append([where, "  ".join(f"{age}: {index:.3g}" for age, index in by_age)])
            records += [
                {
                    "source": number,
                    "state": dict(zip(own.columns, states[row].tolist(), strict=True)),
                    "index": indices[first + row],
                }
                for row in rows
            ]
        tables.append(table(lines))
    return records, "\n\n".join(tables)
