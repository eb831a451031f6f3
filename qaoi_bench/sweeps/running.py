"""Run the cells that a folder does not hold yet, and keep each as it ends."""

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qaoi_bench.progress import report
from qaoi_bench.records import read_json, write_json
from qaoi_bench.sweeps.cells import Cell, Outcome, changes_since
from qaoi_bench.sweeps.executors import run_locally, run_on_dask
from qaoi_gym.internal import atomic_file, check_writable, threads, whole_number


@dataclass(frozen=True)
class Results:
    """One row for each cell, as in `results.csv`, and how many cells this call had to run.

    `stale` says which kept cells came from other versions or other settings of their agent.
    """

    rows: tuple[dict[str, Any], ...]
    computed: int
    stale: tuple[str, ...] = ()

    @property
    def done(self) -> list[dict[str, Any]]:
        return [row for row in self.rows if row["status"] == "done"]

    @property
    def failed(self) -> list[dict[str, Any]]:
        return [row for row in self.rows if row["status"] == "failed"]


def complete(
    cells: Sequence[Cell], folder: Path, workers: int | None, scheduler: str | None, redo_stale: bool
) -> Results:
    """A cell is known by its content, so a changed scenario file is run anew. Only finished cells are kept."""
    workers = threads() if workers is None else whole_number("workers", workers)
    store, unique = folder / "cells", {cell.key: cell for cell in cells}
    check_writable(store / "cell.json")
    kept = {key: read_json(store / f"{key}.json", ("figures", "message")) for key in unique}
    changes = {key: changes_since(unique[key], found) for key, found in kept.items() if found}
    outcomes = {
        key: Outcome("done", found["figures"], found["message"])
        for key, found in kept.items()
        if found and not (redo_stale and changes[key])
    }
    counts = Counter(changes[key] for key in outcomes if changes[key])
    stale = tuple(f"{count} kept cell(s) came from {change}" for change, count in counts.items())
    for message in stale:
        warnings.warn(f"{message}; run them again with --redo-stale (redo_stale=True)", stacklevel=3)
    missing = [cell for key, cell in unique.items() if key not in outcomes]
    if tasks := _tasks(missing):
        report(f"sweeping: {len(outcomes)} of {len(unique)} cells", len(outcomes) / len(unique))
        with closing(run_locally(tasks, workers) if scheduler is None else run_on_dask(tasks, scheduler)) as finished:
            for task, results in finished:
                for cell, outcome in zip(task, results, strict=True):
                    outcomes[cell.key] = outcome
                    if outcome.status == "done":
                        _keep(cell, outcome, store)
                report(f"sweeping: {len(outcomes)} of {len(unique)} cells", len(outcomes) / len(unique))
    rows = tuple(_row(cell, outcomes[cell.key]) for cell in cells)
    return Results(rows, sum(outcomes[cell.key].status != "skipped" for cell in missing), stale)


def _tasks(cells: Sequence[Cell]) -> list[list[Cell]]:
    """A task is one agent's training, or the built-in policies of one scenario and seed. Long ones come first."""
    tasks: dict[object, list[Cell]] = {}
    for cell in cells:
        tasks.setdefault(cell.key if cell.trains else (cell.scenario, cell.seed), []).append(cell)
    return sorted(tasks.values(), key=lambda task: (not task[0].trains, -task[0].scenario.num_sources))


def _keep(cell: Cell, outcome: Outcome, store: Path) -> None:
    if outcome.policy_file is not None:
        with atomic_file(store / f"{cell.key}.npz") as file:
            file.write(outcome.policy_file)
    write_json(
        store / f"{cell.key}.json",
        {"cell": cell.definition, "figures": outcome.figures, "message": outcome.message, "settings": outcome.settings},
    )


def _row(cell: Cell, outcome: Outcome) -> dict[str, Any]:
    head = {"policy": cell.policy, "seed": cell.seed, "status": outcome.status}
    return cell.labels | head | outcome.figures | {"message": outcome.message, "cell": cell.key}
