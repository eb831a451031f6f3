"""All the runs that a benchmark's folder keeps, whichever command made them."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qaoi_bench.files.records import read_json
from qaoi_bench.plots.results import Row
from qaoi_bench.suite.entrants import REFERENCES, in_words
from qaoi_bench.suite.file_watch import first_edited
from qaoi_bench.suite.tasks import SUITES, TRACKS, VERSION
from qaoi_bench.sweeps.cells import Cell
from qaoi_gym import Scenario

CELL_VERSION = 2
"""Of the record of a user's run. In version 1 it went by a digest of its code, and listed no files."""
_IDENTITY = ("agent", "function", "num_envs", "code")


def read_cell(path: Path) -> dict[str, Any] | None:
    return read_json(path, ("cell", "figures", "message"), CELL_VERSION)


def rows_in(folder: Path, cells: Sequence[Cell], rows: Sequence[Row]) -> list[dict[str, Any]]:
    """The `rows` of this command's `cells`, then the others. Each has its track, and `policy` tells entries apart."""
    found = [(dict(row), cell.definition, "") for cell, row in zip(cells, rows, strict=True)]
    own = {cell.key for cell in cells}
    tasks = {_text(Scenario.load(task).to_dict()): task for suite in SUITES.values() for task in suite}
    for path in sorted((folder / "cells").glob("*.json")):
        record = None if path.stem in own else read_cell(path)
        if record is None or record["cell"].get("suite_version") != VERSION:
            continue
        definition = record["cell"]
        if task := tasks.get(_text(definition["scenario"])):
            knows = "not recorded" if "code" in definition else REFERENCES.get(definition["policy"], "nothing")
            row = {"scenario": task, "knows": record.get("knows", knows), "policy": definition["policy"]}
            row |= {"seed": definition["seed"], "status": "done", **record["figures"]}
            edit = _edit_since(record, cells)
            message = "; ".join(filter(None, [edit and f"stale, since {edit}", record["message"]]))
            found.append((row | {"message": message, "cell": path.stem}, definition, edit))
    tracks = {steps: track for track, steps in TRACKS.items()}
    entries = list({_text(entry): entry for entry in (_entry(definition) for _, definition, _ in found)}.values())
    return [
        {"track": tracks.get(definition["steps"])} | row | {"policy": _label(_entry(definition), entries, bool(edit))}
        for row, definition, edit in found
    ]


def _edit_since(record: dict[str, Any], cells: Sequence[Cell]) -> str:
    """A description of any edit that makes a kept run stale, or else ""."""
    entry = _text(_entry(record["cell"]))
    if same := next((cell for cell in cells if _text(_entry(cell.definition)) == entry), None):
        return same.edit_since(record)
    if "made_from" not in record:
        return ""
    files, home, working_folder = (record["made_from"][name] for name in ("files", "home", "cwd"))
    edited = first_edited(files, Path(home), Path(working_folder))
    return "" if edited is None else f"{edited} has changed"


def _entry(definition: dict[str, Any]) -> dict[str, Any]:
    parts = {name: definition[name] for name in _IDENTITY if definition.get(name) is not None}
    return {"name": definition["policy"], "parts": parts | definition.get("arguments", {})}


def _label(entry: dict[str, Any], entries: list[dict[str, Any]], is_stale: bool) -> str:
    """The name, with whatever sets the entry apart from others of that name."""
    namesakes = [other["parts"] for other in entries if other["name"] == entry["name"]]
    own = {name: value for name, value in entry["parts"].items() if any(one.get(name) != value for one in namesakes)}
    notes = ", ".join(filter(None, [in_words(own), "stale" if is_stale else ""]))
    return f"{entry['name']} ({notes})" if notes else entry["name"]


def _text(content: object) -> str:
    return json.dumps(content, sort_keys=True)
