"""Run the cells that a folder does not hold yet, and keep each as it ends."""

import itertools
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qaoi_bench.files.records import write_json
from qaoi_bench.progress import Report, report
from qaoi_bench.sweeps.cells import Cell, Outcome, changes_since
from qaoi_bench.sweeps.executors import run_tasks
from qaoi_gym.support.errors import whole_number
from qaoi_gym.support.storage import atomic_file, check_writable

_REPLACED = "replaced"  # in the folder of cells: the results that a later run of the same cell took the place of


@dataclass(frozen=True)
class Results:
    """The results of a sweep, in which a cell is one policy on one scenario with one seed.

    Attributes:
        rows: One row for each cell, as in `results.csv`.
        computed: How many cells this call had to run.
        stale: Messages about kept cells that came from other versions, or from other settings of their agent.
        kept: The `cell` of each row that an earlier call made.
    """

    rows: tuple[dict[str, Any], ...]
    computed: int
    stale: tuple[str, ...] = ()
    kept: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def done(self) -> list[dict[str, Any]]:
        """The rows of the cells that have a score."""
        return [row for row in self.rows if row["status"] == "done"]

    @property
    def failed(self) -> list[dict[str, Any]]:
        """The rows of the cells that ended in an error."""
        return [row for row in self.rows if row["status"] == "failed"]


def complete(
    cells: Sequence[Cell], folder: Path, workers: int | None, scheduler: str | None, redo_stale: bool
) -> Results:
    """Run the cells that the folder does not hold yet, and return the results of all. The caller holds the folder.

    A cell is known by its content, so a changed scenario file is run anew. Only finished cells are kept.
    """
    workers = None if workers is None else whole_number("workers", workers)
    store = folder / "cells"
    unique = {cell.key: cell for cell in cells}
    check_writable(store / "cell.json")
    outcomes, stale = _kept_outcomes(unique, store, redo_stale)
    kept = tuple(outcomes)
    missing = [cell for key, cell in unique.items() if key not in outcomes]

    def tell(from_worker: Report | None = None) -> None:
        detail = f"{len(outcomes)} of {len(unique)} cells"
        if from_worker is not None:
            detail += f"; {from_worker}" if from_worker.share is None else f"; {from_worker} {from_worker.share:.0%}"
        report("sweeping", len(outcomes) / len(unique), detail)

    if tasks := _tasks(missing):
        tell()
        with closing(run_tasks(tasks, workers, scheduler, tell)) as finished:
            for task, results in finished:
                for cell, outcome in zip(task, results, strict=True):
                    outcomes[cell.key] = outcome
                    if outcome.status == "done":
                        _keep(cell, outcome, store)
                tell()
    rows = tuple(_row(cell, outcomes[cell.key]) for cell in cells)
    return Results(rows, sum(outcomes[cell.key].status != "skipped" for cell in missing), stale, kept=kept)


def _kept_outcomes(cells: dict[str, Cell], store: Path, redo_stale: bool) -> tuple[dict[str, Outcome], tuple[str, ...]]:
    """The stored outcomes that need no new run, and messages about the stale ones among them."""
    outcomes = {}
    edits = Counter[str]()
    changes = Counter[str]()
    for key, cell in cells.items():
        if (record := cell.kept_in(store)) is None:
            continue
        if edit := cell.edit_since(record):
            edits[f"of {cell.policy} are stale, since {edit}"] += 1
            continue
        if change := changes_since(cell, record):
            if redo_stale:
                continue
            changes[change] += 1
        outcomes[key] = Outcome("done", record["figures"], record["message"])
    stale = tuple(f"{count} kept cell(s) came from {change}" for change, count in changes.items())
    for message in stale:
        warnings.warn(f"{message}; run them again with --redo-stale (redo_stale=True)", stacklevel=4)
    if not redo_stale:
        for edit, count in edits.items():
            warnings.warn(
                f"{count} kept cell(s) {edit}; they are run again, and the earlier results move to {store / _REPLACED}",
                stacklevel=4,
            )
    return outcomes, stale


def _tasks(cells: Sequence[Cell]) -> list[list[Cell]]:
    """A task is one agent's training, or the built-in policies of one scenario and seed. Long ones come first."""
    tasks: dict[object, list[Cell]] = {}
    for cell in cells:
        tasks.setdefault(cell.key if cell.trains else (cell.scenario, cell.seed), []).append(cell)
    return sorted(tasks.values(), key=lambda task: (not task[0].trains, -task[0].scenario.num_sources))


def _keep(cell: Cell, outcome: Outcome, store: Path) -> None:
    policy_path = store / f"{cell.key}.npz"
    record_path = store / f"{cell.key}.json"
    _set_aside(record_path, policy_path)
    if outcome.policy_file is not None:
        with atomic_file(policy_path) as file:
            file.write(outcome.policy_file)
    write_json(record_path, cell.record(outcome))


def _set_aside(record_path: Path, policy_path: Path) -> None:
    """Move an earlier run of a cell into the folder of replaced ones, under the next free number."""
    if not record_path.exists():
        policy_path.unlink(missing_ok=True)  # it is left from a run that was killed before its record
        return
    folder = record_path.parent / _REPLACED
    folder.mkdir(exist_ok=True)
    targets = (folder / f"{record_path.stem}-{number}.json" for number in itertools.count(1))
    target = next(target for target in targets if not target.exists())
    record_path.replace(target)  # first, so that a kill cannot pair it with the new policy
    if policy_path.exists():
        policy_path.replace(target.with_suffix(".npz"))


def _row(cell: Cell, outcome: Outcome) -> dict[str, Any]:
    head = {"policy": cell.policy, "seed": cell.seed, "status": outcome.status}
    return cell.labels | head | outcome.figures | {"message": outcome.message, "cell": cell.key}
