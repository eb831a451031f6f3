"""Work out a table's delimiter, header and first row from its first lines.

DuckDB 2.0's `read_csv` found other rows or columns in 29 of the 371 tables in the tests. It takes the first of a column
of dates or words for a header, splits `1,000` in two, reads rows of totals as data, and leaves spaced columns as one.
"""

import csv
import re
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from qaoi_gym.logs.traces.dates import CLOCK, MOMENT
from qaoi_gym.logs.traces.table import BLANKS, MISSING, NO, SAMPLED_ROWS, YES
from qaoi_gym.support.errors import InputError

_DELIMITERS = ("\t", ";", ",", "|")
TOTALS = r"(?:totals?|sum|average|mean):?"
_ONE_COLUMN = "\x1f"
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/'+\-tze]*([ap]m|utc|gmt)?|true|false|yes|no")
_GROUPED = re.compile(r"[-+]?\d{1,3}( \d{3})*([.,]\d+)?")
_SPACED_CELL = re.compile(rf'"[^"]*"|(?:{MOMENT}|{CLOCK})(?!\S)|\S+(?: [(\[]\S*[)\]])?', re.IGNORECASE)
_UNIT = re.compile(r"[\[(].*[\])]|[mun]?s|dbm?|%|-?")
_COMMENT = re.compile(r'"?#(?!n/a)', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Where a table's parts are among the first lines of its file."""

    delimiter: str
    names: list[str]  # the header's cells, or "1", "2", ... where there is none
    header: list[str] | None
    first_line: int  # of the data, from 0
    titles: list[int]  # lines above it that are neither empty nor the header
    may_be_data: list[int]  # those of them that have the cells of a row
    sample: list[list[str]]  # the first rows of data


def find_layout(head: list[str], path: Path) -> Layout:
    delimiter = _find_delimiter(head)
    rows = [_split(line, delimiter) for line in head]
    filled = [line for line, row in enumerate(rows) if any(row)]
    uncommented = [line for line in filled if not is_comment(head[line])]
    if not uncommented:
        raise InputError(f"{path} is empty; give a table with one row for each packet or event")
    # The later half of the lines is taken to be data, and shows what a row of data looks like.
    body = [[cell.lower() for cell in rows[line]] for line in uncommented[len(uncommented) // 2 :]]
    width = min(statistics.multimode(map(len, body)))
    first = next(
        (line for line in uncommented if _is_like(rows[line], body, could_be_header=line == uncommented[0])), None
    )
    if first is None:
        raise InputError(f"{path} has no rows of numbers, times or yes/no values in its first {SAMPLED_ROWS} lines")
    worded = [line for line in filled if line < first and _could_be_names(rows[line], width)]
    header = max(
        reversed(worded), key=lambda line: (line in uncommented, min(width, sum(map(bool, rows[line])))), default=None
    )
    if header is not None:
        # Whatever follows the header is data, sound or not, so that a bad first row is reported and not skipped.
        first = next(line for line in uncommented if line > header and not _is_units(rows[line]))
    else:
        # A row with a word in place of a number, as for a lost packet, is still a row.
        for line in reversed(uncommented[: uncommented.index(first)]):
            if not _fits_below(rows[line], body):
                break
            first = line
    cells = [] if header is None else rows[header]
    names = [(cells[index] if index < len(cells) else "") or str(index + 1) for index in range(max(width, len(cells)))]
    sample = [rows[line] for line in uncommented if line >= first and rows[line] != cells]
    titles = [line for line in filled if line < first and line != header]
    below = {tuple(row) for row in sample}
    may_be_data = [
        line
        for line in uncommented
        if line in titles
        and len(rows[line]) >= width
        and (any(map(is_value, rows[line])) or tuple(rows[line]) in below)
    ]
    return Layout(delimiter, names, None if header is None else cells, first, titles, may_be_data, sample)


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a time or a plain yes or no."""
    return bool(_VALUE.fullmatch(cell.lower()) or re.fullmatch(MOMENT, cell.lower()))


def is_spaced(head: list[str]) -> bool:
    """Whether spaces are what separates the columns. Those within a date, or between thousands, do not."""
    lines = [line.strip(BLANKS) for line in head if line.strip(BLANKS) and not is_comment(line)]
    if not lines or _find_delimiter(head) != _ONE_COLUMN:
        return False
    body = lines[len(lines) // 2 :]
    widths = [len(_SPACED_CELL.findall(line)) for line in body]
    if all(_GROUPED.fullmatch(line) for line in body):
        above = [line for line in lines if not _GROUPED.fullmatch(line)]
        if above:
            return len(_SPACED_CELL.findall(above[-1])) == min(widths) == max(widths) > 1
        return 1 < min(widths) == max(widths) < 4  # a Unix time has four groups or more
    return 2 * sum(width > 1 for width in widths) > len(widths)


def with_tabs(lines: Iterable[str]) -> str:
    """The lines with tabs in place of the spaces that part their cells."""
    return "\n".join("\t".join(_SPACED_CELL.findall(line)) for line in lines)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.replace("\u00a0", " ").replace("\u202f", " ").strip(BLANKS + "\"'") for cell in cells]


def _find_delimiter(head: list[str]) -> str:
    """The first delimiter that splits most lines. Commas inside numbers, under a header with none, are no delimiter."""
    lines = [line for line in head if line.strip(BLANKS) and not is_comment(line)]
    for delimiter in _DELIMITERS:
        rows = [_split(line, delimiter) for line in lines]
        if 2 * sum(len(row) > 1 for row in rows) < max(len(rows), 1):
            continue
        first = next((index for index, row in enumerate(rows) if any(map(is_value, row))), 0)
        inside_numbers = all(re.fullmatch(r"[^,]*\d(,\d+|(,\d{3})+)?[^,]*", line) for line in lines[first:])
        if not (delimiter == "," and inside_numbers and first > 0 and len(rows[first - 1]) == 1):
            return delimiter
    return _ONE_COLUMN


def _is_like(row: list[str], body: list[list[str]], could_be_header: bool) -> bool:
    """Whether a row looks like data: it has a value, or nothing, in each column where most of the body has one."""
    found = False
    for index in range(max(map(len, body))):
        column = [other[index] for other in body if index < len(other)]
        cell = row[index].lower() if index < len(row) else ""
        if 2 * sum(map(is_value, column)) >= len(body):
            fits = is_value(cell) or (cell in YES + NO and len(cell) == 1 and not could_be_header)
        elif 2 * sum(other in YES + NO for other in column) > len(body):
            # A word such as "received" can be a value or a header. A header comes first, and is not met again.
            fits = cell in YES + NO and (not could_be_header or (cell in column and len(body) > 1))
        else:
            continue
        if not fits and (cell not in MISSING or len(row) == 1):
            return False
        found |= fits
    return found and (len(row) > 1 or len(body[-1]) == 1)


def _fits_below(row: list[str], body: list[list[str]]) -> bool:
    """Whether a row has as many cells as some row of the body, and a value that is written as the one there is."""
    forms = [_form_of(cell) if is_value(cell) else None for cell in row]
    return any(
        len(other) == len(row) and any(form == _form_of(cell) for form, cell in zip(forms, other, strict=True))
        for other in body
    )


def _form_of(cell: str) -> str:
    return re.sub(r"\d+", "0", cell.lower())


def _is_units(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell.lower()) for cell in row) and any(cell not in MISSING for cell in row)


def _could_be_names(row: list[str], width: int) -> bool:
    empty = all(cell.lower() in MISSING for cell in row)
    return not (empty or any(map(is_value, row)) or (_is_units(row) and width > 1)) and (len(row) > 1 or width == 1)
