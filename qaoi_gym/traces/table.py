"""Read a delimited text file, however it was saved, into columns of text.

Only the column that is asked for is parsed, by Arrow, so memory stays a small multiple of the file's size.
"""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from qaoi_gym.support.errors import InputError, unknown
from qaoi_gym.support.text import read_text
from qaoi_gym.traces.layout import BLANKS, HEAD_LINES, MISSING, NO, YES, find_layout, is_comment, is_value

MAX_FILE_BYTES = 1_000_000_000


class Table:
    """`names` are the header's cells, or "1", "2", ... where there is none."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_text(path, MAX_FILE_BYTES)
        self.layout = find_layout([line.rstrip("\n") for line in itertools.islice(self._lines(), HEAD_LINES)], path)
        self.names, self.delimiter = self.layout.names, self.layout.delimiter

    def place_of(self, name: str, option: str) -> int:
        """The column with this name, whatever its case and spacing, or with this number from 1."""
        places = [place for place, known in enumerate(self.names) if words(known) == words(name)]
        if len(places) > 1:
            raise InputError(f"{self.path} has {len(places)} columns named {name!r}; give {option} a number from 1")
        if places:
            return places[0]
        if name.isdigit() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise InputError(f"{self.path}: {option}: {unknown('column', name, self.names)}")

    def sampled(self, place: int) -> list[str]:
        """The column's first values, in lower case and without the missing ones."""
        cells = (row[place].lower() for row in self.layout.sample if place < len(row))
        return [cell for cell in cells if cell not in MISSING]

    def column(self, *places: int) -> "Column":
        """A column, or several joined, trimmed and in lower case, with an entry for each row that is not empty."""
        start = sum(map(len, itertools.islice(self._lines(), self.layout.first_line)))
        body, comments = re.subn(r"\n#(?![nN]/[aA])[^\n]*", "", f"\n{self._text[start:]}\n")
        body = re.sub(rf'\n[{BLANKS}"{re.escape(self.delimiter)}]*(?=\n)', "", body)
        parts = []
        for place in places:
            try:
                cells = self._parse_quickly(body, place)
            except pa.ArrowInvalid:
                cells = self._parse_ragged(body, place)
            parts.append(pc.utf8_lower(pc.utf8_trim(cells, BLANKS + "\"'")))
        passed = {"title line(s) above the table": self.layout.titles, "comment line(s) starting with #": comments}
        notes = [f"{count:,} {what}" for what, count in passed.items() if count]
        return Column(self, places, parts, notes)

    def line_of(self, row: int) -> int:
        """The line of the file on which a row of a column ends, or the last line if that row is never closed."""
        lines = itertools.islice(self._lines(), self.layout.first_line, None)
        reader = csv.reader(("" if is_comment(line) else line for line in lines), delimiter=self.delimiter)
        with contextlib.suppress(csv.Error):
            next(itertools.islice((cells for cells in reader if "".join(cells).strip(BLANKS)), row, None), None)
        return self.layout.first_line + reader.line_num

    def _lines(self) -> Iterator[str]:
        return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", self._text))

    def _parse_quickly(self, body: str, place: int) -> pa.Array:
        if body.count('"') % 2 or f'{self.delimiter} "' in body:
            raise pa.ArrowInvalid("Arrow would misread these quotes")
        names = [str(number) for number in range(len(self.names))]
        table = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values='"' in body),
            arrow_csv.ConvertOptions(include_columns=[names[place]], column_types={names[place]: pa.string()}),
        )
        return table.column(0).combine_chunks()

    def _parse_ragged(self, body: str, place: int) -> pa.Array:
        """Rows may lack their last cells, as some writers leave them. A row with too many cannot be trusted."""
        cells: list[str] = []
        try:
            for row in csv.reader(
                io.StringIO(body.strip("\n")), delimiter=self.delimiter, skipinitialspace=True, strict=True
            ):
                if any(row[len(self.names) :]):
                    raise csv.Error(f"it has {len(row)} cells, and other rows have {len(self.names)}")
                cells.append(row[place] if place < len(row) else "")
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {self.line_of(len(cells))}: {error}; close each quote, and quote a cell that "
                f"holds {self.delimiter!r}"
            ) from None
        return pa.array(cells, pa.string())


class Column:
    """One column's cells, without the missing ones and any repeated header. `rows` says where each came from."""

    def __init__(self, table: Table, places: Sequence[int], parts: list[pa.Array], notes: list[str]) -> None:
        self.table, self.name = table, " ".join(table.names[place] for place in places)
        cells = pc.binary_join_element_wise(*parts, " ") if len(parts) > 1 else parts[0]
        missing = np.any([flags(pc.is_in(part, pa.array(MISSING))) for part in parts], axis=0)
        repeated = flags(pc.equal(cells, self.name.lower())) & (table.layout.header is not None)
        # A column called "ok" may also hold that word as a value.
        repeated &= self.name.lower() not in YES + NO or any(map(is_value, table.sampled(places[0])))
        self.rows = np.flatnonzero(~missing & ~repeated)
        self.cells = cells if len(self.rows) == len(cells) else cells.take(self.rows)
        self.notes = [f"column {self.name!r}", *notes]
        self.warnings = []
        if repeated.any():
            self.notes.append(f"{repeated.sum():,} repeated header line(s)")
        if missing.any():
            self.warnings.append(
                f"{table.path}: {missing.sum():,} row(s) have no value in column {self.name!r} and were left out; "
                f"the first is on line {table.line_of(int(missing.argmax()))}"
            )
        if not len(self.rows):
            raise InputError(f"{table.path}: column {self.name!r} has no values; name another column")

    def error(self, place: int, problem: str, kind: type[InputError] = InputError) -> InputError:
        line = self.table.line_of(int(self.rows[place]))
        value = self.cells[int(place)].as_py()[:60]
        return kind(f"{self.table.path}, line {line}, column {self.name!r}: {value!r} {problem}")

    def require(self, good: np.ndarray, problem: str) -> None:
        if not good.all():
            raise self.error(int(good.argmin()), problem)

    def matches(self, pattern: str) -> np.ndarray:
        return flags(pc.match_substring_regex(self.cells, f"^(?:{pattern})$"))


def flags(booleans: pa.Array) -> np.ndarray:
    return booleans.to_numpy(zero_copy_only=False)


def words(name: str) -> tuple[str, ...]:
    """A column's name as lower-case words, split at punctuation and at the humps of camelCase."""
    humped = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)
    return tuple(re.findall(r"[^\W_]+", humped.lower()))
