"""Text logs with one event a line, in a form that a pattern gives: the user's own, or one of ours."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.logs.traces.table import ArrayTable, Table, flags
from qaoi_gym.support.errors import InputError, TooLargeError


class LineForm(NamedTuple):
    """A built-in pattern, whose named groups are the columns. Lines that differ in `message` draw a warning."""

    name: str
    pattern: str

    def fits(self, head: str) -> bool:
        lines = [line for line in head.split("\n") if line.strip() and not line.startswith("#")][:20]
        return 2 * sum(bool(re.match(self.pattern, line[:2000])) for line in lines) > len(lines)


LINE_FORMS = (
    LineForm("a web access log", r'(?:\S+ ){3,4}\[(?P<time>\d\d/\w{3}/\d{4}:[\d:.]+(?: [-+]\d{4})?)\] "'),
    LineForm("tshark's summary", r"\s*\d+\s+(?P<time>\d+\.\d+|\d{4}-\d\d-\d\d [\d:.]+)\s+\S+ +(?:→|->) "),
    LineForm("InfluxDB's line protocol", r"[A-Za-z_](?:[^ \\]|\\.)* [^ =]+=.* (?P<time>\d{10,19})$"),
    LineForm(
        "mosquitto's log", r"(?P<time>\d{10}|\d{4}-\d\d-\d\d[T ][\d:]{8}): (?P<message>[A-Za-z]+(?: [A-Za-z]+\b)?)"
    ),
)


def read_lines(path: Path, text: str, form: LineForm) -> Table:
    lines = pc.split_pattern(pa.array([text.rstrip("\n")], pa.large_string()), "\n").flatten()
    found = pc.extract_regex(lines, f"^{form.pattern}")
    table = ArrayTable(path, [field.name for field in found.type], found.flatten())
    table.notes.append(form.name)
    if "message" in table.names and len(kinds := pc.unique(table.values(table.names.index("message")).drop_null())) > 1:
        table.warnings.append(
            f"{path}: every line was taken for an event, though they differ ({', '.join(kinds.to_pylist()[:5])}); "
            "pick those that count with --pattern"
        )
    is_counted = ~flags(pc.match_substring_regex(lines, r"^(?:#|\s*$)"))
    table.keep(is_counted)
    table.misfits = np.flatnonzero(is_counted & ~flags(found.is_valid())) + 1
    return table


class PatternTable(ArrayTable):
    """A row for each line in which the user's `pattern` is found, and a column for each of its groups."""

    def __init__(self, path: Path, lines: list[str], pattern: re.Pattern[str]) -> None:
        self.pattern = pattern
        names = list(pattern.groupindex)
        numbers = []
        columns: list[list[str | None]] = [[] for _ in names]
        unread = {}
        for number, line in enumerate(lines, 1):
            if found := pattern.search(line):
                numbers.append(number)
                for name, cells in zip(names, columns, strict=True):
                    cells.append(found[name])
            elif line.strip():
                unread[number] = line
        super().__init__(path, names, [pa.array(cells, pa.string()) for cells in columns])
        self._numbers = np.array(numbers)
        self.unread = unread
        self.notes.append(f"--pattern fits {len(numbers):,} of {len(numbers) + len(unread):,} lines")

    def line_of(self, row: int) -> int:
        return int(self._numbers[row])

    def group(self, name: str) -> int | None:
        return self.names.index(name) if name in self.names else None


def read_by_pattern(path: Path, text: str, role: str, patterns: Sequence[re.Pattern[str]]) -> PatternTable | None:
    """Read the text by the first pattern that has a group for this role and is found in it, if any is."""
    needed = {"outcome", "counter"} if role == "deliveries" else {"time"}
    lines = text.split("\n")
    for pattern in patterns:
        if needed & pattern.groupindex.keys() and any(map(pattern.search, lines)):
            return PatternTable(path, lines, pattern)
    return None


def with_advice(error: InputError, text: str, tried_patterns: bool) -> InputError:
    """Add to an error a line of the text to look at, and the advice to use `--pattern`.

    An error that an option settles needs neither. If patterns were given and none was found, that is always said, since
    the error may only follow from it.
    """
    if isinstance(error, TooLargeError):
        return error
    if isinstance(error, ReadError) and error.names_option and not tried_patterns:
        return error
    message = str(error)
    shown = ""
    if not (isinstance(error, ReadError) and error.names_line):
        lines = [(number, line) for number, line in enumerate(text[:20_000].split("\n"), 1) if line.strip()][:9]
        number, line = lines[len(lines) // 2] if lines else (1, "")
        shown = f", such as line {number}, {line[:80]!r},"
    line_at_fault = error.line if isinstance(error, ReadError) else None
    if tried_patterns:
        advice = f"No --pattern was found in any line{shown} with the groups that this log needs"
    else:
        advice = f"Or say what a line{shown} means with --pattern, as in '(?P<time>\\S+) seq=(?P<counter>\\d+)'"
    return ReadError(f"{message}. {advice}", line=line_at_fault)
