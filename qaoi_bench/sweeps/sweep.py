"""The grid of a sweep, and the files that it leaves."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from qaoi_bench.files.folders import held
from qaoi_bench.files.tables import write_csv
from qaoi_bench.plots.results import plot_against, plot_regrets
from qaoi_bench.plots.style import checked_format
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.policies import BUILT_IN, FIRST_FOUR
from qaoi_bench.sweeps.cells import Cell
from qaoi_bench.sweeps.running import Results, complete
from qaoi_bench.sweeps.summary import leaderboard, markdown
from qaoi_bench.training.runs import AGENTS, default_steps
from qaoi_gym import InputError, Scenario
from qaoi_gym.model.keys import as_table
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import unknown, whole_number
from qaoi_gym.support.package_names import check_not_hidden
from qaoi_gym.support.storage import PathLike, write_text

_LONGEST_LABEL = 80  # longer laws go by their numbers


def sweep(
    scenarios: Sequence[PathLike] | Mapping[str, ScenarioLike],
    out: PathLike,
    *,
    policies: Sequence[str] = FIRST_FOUR,
    parameters: Mapping[str, Sequence[Any]] | None = None,
    seeds: Sequence[int] = (0,),
    steps: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    redo_stale: bool = False,
    max_age: int | str | None = None,
    plot_format: str = "png",
) -> Results:
    """Score scenarios × parameter values × policies or agents × seeds, and write the results to a folder.

    Each combination is a cell. Cells that the folder holds already are not run again, and a failed cell is a row with
    its message.

    Args:
        scenarios: Presets and paths, or a mapping from a name to a scenario.
        out: The folder for the cells, tables and plots.
        policies: The names of built-in policies and of agents.
        parameters: The values, which may be laws, of any keys of `Scenario.replace`.
        seeds: The seeds of each agent's training and of each simulation.
        steps: Each agent's env steps; by default as in `train`.
        workers: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        redo_stale: Run kept cells again if they came from other versions or agent settings. Otherwise those give a
            warning.
        max_age: A cap on ages for all scenarios, or "auto" to find one for each setting.
        plot_format: `png`, `pdf` or `svg`.

    Returns:
        A row for each cell.

    Raises:
        InputError: If a list is empty, a name is unknown, or another command holds the folder.
    """
    parameters = dict(parameters or {})
    plot_format = checked_format(plot_format)
    for name, given in {"scenarios": scenarios, "policies": policies, "seeds": seeds, **parameters}.items():
        is_one_law = name in parameters and isinstance(given, Mapping)
        if isinstance(given, str) or is_one_law or not hasattr(given, "__len__") or not len(given):
            raise InputError(f"{name} is {given!r}; give a list with at least one entry")
    for policy in policies:
        if policy not in (*BUILT_IN, *AGENTS):
            raise unknown("policy or agent", policy, (*BUILT_IN, *AGENTS))
    if set(policies) & set(AGENTS):
        check_not_hidden("agents")
    seeds = [whole_number("seeds", seed, 0, 2**32 - 1) for seed in dict.fromkeys(seeds)]
    steps = None if steps is None else whole_number("steps", steps)
    named: Mapping[str, Any] = scenarios if isinstance(scenarios, Mapping) else {str(name): name for name in scenarios}
    cells = []
    choices = {key: _by_label(key, values) for key, values in parameters.items()}
    for name, given in named.items():
        base = Scenario.load(given)
        for labels in itertools.product(*choices.values()):
            setting = dict(zip(choices, labels, strict=True))
            changes = {key: choices[key][label] for key, label in setting.items()}
            scenario = solutions.with_max_age(base, max_age, changes)
            for policy, seed in itertools.product(dict.fromkeys(policies), seeds):
                length = (steps or default_steps(policy)) if policy in AGENTS else None
                cells.append(Cell({"scenario": name, **setting}, scenario, policy, seed, length))
    with held(Path(out)):
        results = complete(cells, Path(out), workers, scheduler, redo_stale)
        _write(results, list(parameters), Path(out), plot_format)
    return results


def _by_label(key: str, values: Sequence[Any]) -> dict[Any, Any]:
    """A parameter's distinct values, each under its label in the results. If one is a law, all labels are text."""
    if all(isinstance(value, Real) for value in values):
        return {value: value for value in values}
    labels = {_as_label(value): value for value in values}
    if any(len(label) > _LONGEST_LABEL for label in labels):
        return {f"{key} {number}": value for number, value in enumerate(labels.values(), 1)}
    return labels


def _as_label(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return _as_label(value.tolist())
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {_as_label(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, Sequence):
        return "[" + ", ".join(map(_as_label, value)) + "]"
    return _as_label(as_table(value)) if is_dataclass(value) else str(value)


def _write(results: Results, parameters: list[str], folder: Path, plot_format: str) -> None:
    write_csv(folder / "results.csv", results.rows)
    write_text(folder / "leaderboard.md", markdown(leaderboard(results.done, parameters)))
    if results.done:
        plot_regrets(results.done, parameters, folder / f"regret.{plot_format}")
        for parameter in parameters:
            others = [other for other in parameters if other != parameter]
            plot_against(results.done, parameter, others, folder / f"qaoi_by_{parameter}.{plot_format}")
