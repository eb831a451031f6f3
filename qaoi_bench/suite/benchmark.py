"""`benchmark`: run algorithms on a suite, and rank them beside the published runs."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from qaoi_bench.files.folders import held
from qaoi_bench.plots.style import checked_format
from qaoi_bench.suite.cells import BenchmarkCell
from qaoi_bench.suite.entrants import REFERENCES, Entrant, Reference, entrant
from qaoi_bench.suite.kept import rows_in
from qaoi_bench.suite.reports import write_leaderboard, write_results, write_runs
from qaoi_bench.suite.statistics import Standing, standings
from qaoi_bench.suite.tasks import KNOWLEDGE, SEEDS, SUITE_VERSIONS, SUITES, TRACKS
from qaoi_bench.suite.users_agent import UsersAgent
from qaoi_bench.sweeps.running import Results, complete
from qaoi_gym import InputError, Scenario
from qaoi_gym.support.errors import unknown, whole_number
from qaoi_gym.support.storage import PathLike


@dataclass(frozen=True)
class Benchmark(Results):
    """The `Results` of one call of `benchmark`, with a ranking.

    Attributes:
        standings: The ranking of these runs, of the folder's other runs on the same tasks and track, and of the
            published ones.
    """

    standings: tuple[Standing, ...] = ()


def benchmark(
    train: object,
    out: PathLike,
    *,
    suite: str = "exact",
    track: str = "1M",
    tasks: Sequence[str] | None = None,
    seeds: Sequence[int] = SEEDS,
    name: str | None = None,
    num_envs: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    redo_stale: bool = False,
    knows: str | None = None,
    agent_args: Mapping[str, Any] | None = None,
    plot_format: str = "png",
) -> Benchmark:
    """Train on each task of a suite with each seed, score the results, and write tables and plots.

    The runs are cells of a sweep, so a stopped call resumes. A kept run is done again once a file of yours that it
    imported or read has changed. The folder's tables keep the entries of earlier calls.

    Args:
        train: A function `train(env, budgets, seed, steps)`, given as itself, as `module:function` or as
            `file.py:function`; the name of one of our agents or references; or a list of these. Its `env` is a
            `QAoI-v0` whose reward is `-qaoi`. It returns anything that `evaluate` takes, or that and a dict of the
            keywords `env`, `takes`, `gives` and `deterministic`. If it has a parameter `hand_in`, each call
            `hand_in(agent, **keywords)` adds a point to its exact learning curve.
        out: The folder for the runs, tables and plots.
        suite: The name of a published list of tasks.
        track: The step limit: `100k`, `1M` or `10M`. A run may go 5% past it to finish a rollout. Going further fails
            the run, and so does a step in another process or on another scenario.
        tasks: Some of the suite's tasks; by default all.
        seeds: The seeds to train with on each task.
        name: The entry's name in the tables; by default that of its function or file.
        num_envs: Hand the function a vector env of so many copies, whose episodes never end.
        workers: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        redo_stale: Run kept cells again if they came from other versions or agent settings. Otherwise those give a
            warning.
        knows: What your function knows of a task beside its own steps: `nothing` (the default), the `structure`, which
            is all of the scenario but its chances, or the whole `model`. The tables show it.
        agent_args: Keywords for your function, or settings that replace those of one of our agents.
        plot_format: `png`, `pdf` or `svg`.

    Returns:
        A row for each run, and the ranking.

    Raises:
        InputError: If a name is unknown, the function cannot be called so, or another command holds the folder.
    """
    checked_format(plot_format)
    if suite not in SUITES:
        raise unknown("suite", suite, SUITES)
    if track not in TRACKS:
        raise unknown("track", track, TRACKS)
    tasks = list(dict.fromkeys(SUITES[suite] if tasks is None else tasks))
    for task in set(tasks) - set(SUITES[suite]):
        raise unknown(f"task of the suite {suite}", task, SUITES[suite])
    copies = None if num_envs is None else whole_number("num_envs", num_envs)
    entrants = [
        entrant(one, name, copies, agent_args) for one in (train if isinstance(train, list | tuple) else [train])
    ]
    seeds = [whole_number("seeds", seed, 0, 2**32 - 1) for seed in dict.fromkeys(seeds)]
    if not (entrants and tasks and seeds) or len({one.name for one in entrants}) < len(entrants):
        raise InputError("give at least one agent, task and seed, and give each agent a name of its own")
    if knows not in (None, *KNOWLEDGE):
        raise unknown("knows", knows, KNOWLEDGE)
    if knows is not None and not any(isinstance(one, UsersAgent) for one in entrants):
        raise InputError("knows is for a training function, and our entries have their own; leave it out")
    cells = [
        BenchmarkCell(
            {"scenario": task, "knows": _knowledge(one, knows)},
            Scenario.load(task),
            one.name,
            seed,
            TRACKS[track],
            entrant=one,
        )
        for task in tasks
        for one in entrants
        for seed in seeds
    ]
    folder = Path(out)
    with held(folder):
        results = complete(cells, folder, workers, scheduler, redo_stale)
        everything = rows_in(folder, cells, results.rows)
        rows = [row for row in everything if row["track"] == track and row["scenario"] in SUITES[suite]]
        compared = _beside_ours(rows, suite, track)
        table = standings(compared)
        write_results(everything, folder)
        write_runs(rows, table, {"suite": suite, "suite_version": SUITE_VERSIONS[suite], "track": track}, folder)
        write_leaderboard(compared, table, folder, plot_format)
    on_these_tasks = standings([row for row in compared if row["scenario"] in tasks])
    return Benchmark(results.rows, results.computed, results.stale, on_these_tasks, kept=results.kept)


def _beside_ours(rows: list[dict[str, Any]], suite: str, track: str) -> list[dict[str, Any]]:
    tasks = {row["scenario"] for row in rows}
    left_out = {row["policy"] for row in rows}
    return rows + [row for row in published(suite, track) if row["scenario"] in tasks and row["policy"] not in left_out]


def _knowledge(one: Entrant, stated: str | None) -> str:
    if isinstance(one, Reference):
        return REFERENCES[one.name]
    return stated if isinstance(one, UsersAgent) and stated is not None else "nothing"


def published(suite: str, track: str) -> list[dict[str, Any]]:
    """Our own runs, as `make leaderboard` left them in the package. A task's runs count for every suite that has it."""
    folder = resources.files("qaoi_bench.suite").joinpath("published")
    names = sorted(file.name for file in folder.iterdir() if file.name.endswith(f"-{track}.json"))
    runs = [run for name in names for run in json.loads(folder.joinpath(name).read_text("utf-8"))["runs"]]
    return [run for run in runs if run["scenario"] in SUITES[suite]]
