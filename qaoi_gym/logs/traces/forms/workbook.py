"""An Excel workbook's sheet. Its header is found as a delimited file's is, and its cells keep their types.

openpyxl reads it, after a scan that keeps the limits on size. python-calamine 0.11 has none: it fills out a whole
sheet, and took 980 MB for a file of 5 KB with one far-off cell.
"""

import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

import pyarrow as pa

from qaoi_gym.logs.traces.forms.layout import TOTALS, find_layout, is_comment
from qaoi_gym.logs.traces.forms.typed import column_of, joined
from qaoi_gym.logs.traces.table import SAMPLED_ROWS, ArrayTable, Table
from qaoi_gym.support.errors import InputError, TooLargeError, unknown

MAX_UNPACKED_BYTES = 250_000_000
MAX_CELLS = 20_000_000
_LONGEST_CELL = 200
_MAX_ROWS = 1_048_576  # Excel's own
_CELLS_A_BATCH = 500_000
# openpyxl holds one row, or one shared text, at a time, and all the other elements of a part at once.
_STREAMED = {"row", "si"}
_MAX_STREAMED = 3_000_000
_MAX_HELD_ELEMENTS = 300_000
_MAX_HELD_BYTES = 30_000_000
_NOT_READ = re.compile(r"calcChain|pivotCache|externalLink|drawings/|comments")

Row = list[object]


class _SheetTable(ArrayTable):
    row_word = "row"

    def __init__(self, path: Path, rows: Iterator[Row]) -> None:
        head = list(itertools.islice(rows, SAMPLED_ROWS))
        width = max(map(len, head), default=0)
        layout = find_layout([_as_line(row, max(2, width)) for row in head], path)
        self._numbers: list[int] = []
        chunks: list[list[pa.Array]] = [[] for _ in layout.names]
        data = self._data(
            itertools.islice(enumerate(itertools.chain(head, rows), 1), layout.first_line, None), layout.header
        )
        while batch := list(itertools.islice(data, max(1, _CELLS_A_BATCH // len(chunks)))):
            for index, own in enumerate(chunks):
                own.append(column_of([row[index] if index < len(row) else None for row in batch]))
        super().__init__(path, layout.names[:width], list(map(joined, chunks[:width])))

    def line_of(self, row: int) -> int:
        return self._numbers[row]

    def _data(self, rows: Iterator[tuple[int, Row]], header: list[str] | None) -> Iterator[Row]:
        """The rows of data: those that are not empty, comments, totals or the header again."""
        for number, row in rows:
            first = next((cell for cell in row if cell is not None), None)
            is_label = isinstance(first, str) and (is_comment(first) or re.fullmatch(TOTALS, first.lower()))
            if first is not None and not is_label and (len(row) < 2 or not header or row[:2] != header[:2]):
                self._numbers.append(number)
                yield row


def read_workbook(path: Path, raw: bytes, sheet: str | None) -> Table:
    import openpyxl

    try:
        _check_archive(path, zipfile.ZipFile(io.BytesIO(raw)))
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            chosen = _choose_sheet(path, book, sheet)
            table = _SheetTable(path, _rows(path, chosen))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is a damaged workbook or zip archive ({error}); save it again, or as CSV") from None
    table.notes.append(f"sheet {chosen.title!r}")
    table.used_options.add("sheet")
    return table


def _check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a zip file that is no workbook, or that would take too much memory to open."""
    if "xl/workbook.xml" not in archive.namelist():
        is_open_document = "content.xml" in archive.namelist()
        what = "an OpenDocument file; save it as .xlsx or CSV" if is_open_document else "a zip archive; unpack it"
        raise InputError(f"{path} is {what}")
    # zipfile gives no more of a member than its stated size.
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise TooLargeError(f"{path} unpacks to over the limit of {MAX_UNPACKED_BYTES:,} bytes; save it as CSV")
    for member in archive.infolist():
        if not _NOT_READ.search(member.filename):
            with (
                archive.open(member) as part,
                contextlib.suppress(expat.ExpatError),
            ):  # a picture, or openpyxl's to refuse
                _Measure(path).check(part)


class _Measure:
    """Goes through one XML part ahead of openpyxl, and counts what that would hold in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._streamed = 0
        self._held = 0
        self._held_before = 0
        self._released_at = 0

    def check(self, part: IO[bytes]) -> None:
        while piece := part.read(1 << 16):
            self._parser.Parse(piece)
            is_long = part.tell() - self._released_at > _MAX_HELD_BYTES
            if is_long or self._held > _MAX_HELD_ELEMENTS or self._streamed > _MAX_STREAMED:
                raise TooLargeError(
                    f"{self._path} has a row or a part over the limit of {_MAX_HELD_ELEMENTS:,} cells or other "
                    f"elements, or over {_MAX_STREAMED:,} rows or texts; save the log alone, as CSV"
                )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if name.rpartition(" ")[2] in _STREAMED:
            self._held_before = self._held
            self._streamed += 1
        self._held += 1

    def _end(self, name: str) -> None:
        if name.rpartition(" ")[2] in _STREAMED:
            self._held = self._held_before
            self._released_at = self._parser.CurrentByteIndex


def _choose_sheet(path: Path, book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some writers state them wrongly
    if name is not None:
        if name not in sheets:
            raise InputError(f"{path}: --sheet: {unknown('sheet', name, sheets)}")
        return sheets[name]
    filled = [title for title, sheet in sheets.items() if any(map(any, sheet.iter_rows(max_row=50, values_only=True)))]
    if len(filled) > 1:
        raise InputError(f"{path} has the sheets {', '.join(map(repr, filled))}; name one with --sheet")
    return sheets[filled[0]] if filled else book.worksheets[0]


def _rows(path: Path, sheet: Any) -> Iterator[Row]:
    cells = 0
    width = 1
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        width = max(width, len(row))
        if (cells := cells + width) > MAX_CELLS or number >= _MAX_ROWS:
            raise TooLargeError(f"{path} is over the limit of {MAX_CELLS:,} cells; save the log alone, as CSV")
        yield [" ".join(cell[:_LONGEST_CELL].split()) or None if isinstance(cell, str) else cell for cell in row]


def _as_line(row: Row, width: int) -> str:
    """The row as a line of a file with tabs, in which a duration is a number."""
    cells = [cell.total_seconds() if isinstance(cell, timedelta) else cell for cell in row]
    line = io.StringIO()
    csv.writer(line, delimiter="\t", lineterminator="").writerow(cells + [None] * (width - len(cells)))
    return line.getvalue()
