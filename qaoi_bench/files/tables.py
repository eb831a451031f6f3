"""The one writer of CSV files, and names for the columns that a user's words give."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qaoi_bench.files.plain_text import for_spreadsheet
from qaoi_gym.support.storage import FORMAT_VERSION, PathLike, atomic_file

VERSION_COLUMN = "format_version"
_ROWS_AT_ONCE = 100_000


def write_columns(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Write lists or arrays of one length as a table, with the format's version as the last column.

    Text that a spreadsheet would take for a formula is marked as text.
    """
    count = max(map(len, columns.values()), default=0)
    with atomic_file(path) as file:
        file.write(_as_csv([[*map(for_spreadsheet, columns), VERSION_COLUMN]]))
        for first in range(0, count, _ROWS_AT_ONCE):
            parts = [_cells(values[first : first + _ROWS_AT_ONCE]) for values in columns.values()]
            file.write(_as_csv(zip(*parts, [FORMAT_VERSION] * len(parts[0]), strict=True)))


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows under the union of their keys."""
    names = dict.fromkeys(name for row in rows for name in row)
    write_columns(path, {name: [row.get(name) for row in rows] for name in names})


def distinct_columns(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """A column for each name, with _ for its spaces. One that is `taken`, or has come before, gets a _ at its end."""
    used = {VERSION_COLUMN, *taken}
    columns = []
    for name in names:
        column = name.replace(" ", "_")
        while column in used:
            column += "_"
        used.add(column)
        columns.append(column)
    return columns


def _cells(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values.tolist()
    return list(map(_cell, values))


def _cell(value: object) -> Any:
    if isinstance(value, Mapping):
        return json.dumps(value)
    return for_spreadsheet(value) if isinstance(value, str) else value


def _as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
