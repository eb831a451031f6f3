"""The grid of a sweep, and the files that it leaves."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qaoi_bench import solutions
from qaoi_bench.plots.results import plot_against, plot_regrets
from qaoi_bench.policies import BUILT_IN, FIRST_FOUR
from qaoi_bench.records import write_csv
from qaoi_bench.sweeps.cells import Cell
from qaoi_bench.sweeps.running import Results, complete
from qaoi_bench.sweeps.summary import leaderboard, markdown
from qaoi_bench.training import AGENTS, default_steps
from qaoi_gym import InputError, Scenario
from qaoi_gym.internal import PathLike, ScenarioLike, unknown, whole_number, write_text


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
) -> Results:
    """Score scenarios × parameter values × policies or agents × seeds, and write the results to the folder `out`.

    `scenarios` are presets and paths, or a mapping from name to scenario. `parameters` maps any key of
    `Scenario.replace` to its values. `max_age` is a cap for all, or "auto" for each setting's own.
    Cells run on `workers` local processes, or on the Dask `scheduler` at an address.
    Cells that the folder holds already are not run again, and a failed cell is a row with its message. Kept cells
    from other versions or agent settings give a warning, or with `redo_stale` are run again.
    """
    parameters = dict(parameters or {})
    for name, given in {"scenarios": scenarios, "policies": policies, "seeds": seeds, **parameters}.items():
        if isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
            raise InputError(f"{name} is {given!r}; give a list with at least one entry")
    for policy in policies:
        if policy not in (*BUILT_IN, *AGENTS):
            raise unknown("policy or agent", policy, (*BUILT_IN, *AGENTS))
    seeds = [whole_number("seeds", seed, 0, 2**32 - 1) for seed in dict.fromkeys(seeds)]
    steps = None if steps is None else whole_number("steps", steps)
    named: Mapping[str, Any] = scenarios if isinstance(scenarios, Mapping) else {str(name): name for name in scenarios}
    cells = []
    for name, given in named.items():
        base = Scenario.load(given)
        for values in itertools.product(*map(dict.fromkeys, parameters.values())):
            setting = dict(zip(parameters, values, strict=True))
            scenario = solutions.with_max_age(base, max_age, setting)
            for policy, seed in itertools.product(dict.fromkeys(policies), seeds):
                length = (steps or default_steps(policy, scenario)) if policy in AGENTS else None
                cells.append(Cell({"scenario": name, **setting}, scenario, policy, seed, length))
    results = complete(cells, Path(out), workers, scheduler, redo_stale)
    _write(results, list(parameters), Path(out))
    return results


def _write(results: Results, parameters: list[str], folder: Path) -> None:
    write_csv(folder / "results.csv", results.rows)
    write_text(folder / "leaderboard.md", markdown(leaderboard(results.done, parameters)))
    if results.done:
        plot_regrets(results.done, parameters, folder / "regret.png")
        for parameter in parameters:
            others = [other for other in parameters if other != parameter]
            plot_against(results.done, parameter, others, folder / f"qaoi_by_{parameter}.png")
