"""A delimited text file, however it was saved. Arrow parses it, so memory stays a small multiple of its size.

`layout` says why no library finds the table. Arrow can skip a row that lacks its last cells but not fill it, so the
`csv` module parses such a file.
"""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import pyarrow as pa
from pyarrow import csv as arrow_csv

from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.logs.traces.forms.layout import TOTALS, find_layout, is_comment, is_spaced, is_value, with_tabs
from qaoi_gym.logs.traces.table import BLANKS, NO, SAMPLED_ROWS, YES, Table

_TOTALS = re.compile(rf'"?{TOTALS}"?[,;\t|]', re.IGNORECASE)


class DelimitedTable(Table):
    """A CSV file, or any text whose columns are parted by one character or by spaces."""

    def __init__(self, path: Path, text: str) -> None:
        self._text = text
        if is_spaced(self._head()):
            self._text = with_tabs(self._lines())
        self.layout = find_layout(self._head(), path)
        super().__init__(path, self.layout.names)
        self.delimiter = self.layout.delimiter
        if self.layout.titles:
            self.notes.append(f"{len(self.layout.titles):,} title line(s) above the table")
            head = self._head()
            self.unread = {line + 1: head[line] for line in self.layout.titles}
            self.misfits = [number for number, line in self.unread.items() if not is_comment(line)]
            self.may_be_data = [line + 1 for line in self.layout.may_be_data]

    def first_cells(self, index: int) -> pa.Array:
        return pa.array([row[index] for row in self.layout.sample if index < len(row)], pa.string())

    def parse(self, indices: Sequence[int]) -> list[pa.Array]:
        try:
            return self._parse_quickly(indices)
        except pa.ArrowInvalid:
            return self._parse_ragged(indices)

    def repeats_header(self, index: int) -> bool:
        # A column called "ok" may also hold that word as a value.
        is_no_value = self.names[index].lower() not in YES + NO or any(map(is_value, self.sample(index).to_pylist()))
        return self.layout.header is not None and is_no_value

    def line_of(self, row: int) -> int:
        """The line of the file on which a row ends, or the last line if that row is never closed."""
        lines = itertools.islice(self._lines(), self.layout.first_line, None)
        reader = csv.reader(("" if is_comment(line) else line for line in lines), delimiter=self.delimiter)
        with contextlib.suppress(csv.Error):
            next(itertools.islice((cells for cells in reader if "".join(cells).strip(BLANKS)), row, None), None)
        return self.layout.first_line + reader.line_num

    def _lines(self) -> Iterator[str]:
        return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", self._text))

    def _head(self) -> list[str]:
        return [line.rstrip("\n") for line in itertools.islice(self._lines(), SAMPLED_ROWS)]

    @cached_property
    def _body(self) -> str:
        """The data, without comments and empty rows."""
        start = sum(map(len, itertools.islice(self._lines(), self.layout.first_line)))
        body, comments = re.subn(r'\n"?#(?![nN]/[aA])[^\n]*', "", f"\n{self._text[start:]}\n")
        if comments:
            self.notes.append(f"{comments:,} comment line(s) starting with #")
            lines = itertools.islice(enumerate(self._lines(), 1), self.layout.first_line, None)
            self.unread |= {number: line for number, line in lines if is_comment(line)}
        body = re.sub(rf'\n[{BLANKS}"{re.escape(self.delimiter)}]*(?=\n)', "", body)
        if _TOTALS.match(body, last := body.rfind("\n", 0, -1) + 1):
            self.notes.append("a last row of totals left out")
            self.totals = next(csv.reader([body[last:].strip("\n")], delimiter=self.delimiter, skipinitialspace=True))
            return body[:last]
        return body

    def _parse_quickly(self, indices: Sequence[int]) -> list[pa.Array]:
        if self._body.count('"') % 2 or f'{self.delimiter} "' in self._body:
            raise pa.ArrowInvalid("Arrow would misread these quotes")
        names = [str(number) for number in range(len(self.names))]
        wanted = [names[index] for index in indices]
        table = arrow_csv.read_csv(
            pa.BufferReader(self._body.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values='"' in self._body),
            arrow_csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
        )
        return [column.combine_chunks() for column in table.columns]

    def _parse_ragged(self, indices: Sequence[int]) -> list[pa.Array]:
        """Parse a file whose rows may lack their last cells. A row with too many is refused."""
        columns: list[list[str]] = [[] for _ in indices]
        lines = io.StringIO(self._body.strip("\n"))
        try:
            for row in csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True):
                if any(row[len(self.names) :]):
                    raise csv.Error(f"it has {len(row)} cells, and other rows have {len(self.names)}")
                for index, cells in zip(indices, columns, strict=True):
                    cells.append(row[index] if index < len(row) else "")
        except csv.Error as error:
            line = self.line_of(len(columns[0]))
            raise ReadError(
                f"{self.path}, line {line}: {error}; close each quote, and quote a cell that holds {self.delimiter!r}",
                line=line,
            ) from None
        return [pa.array(cells, pa.string()) for cells in columns]
