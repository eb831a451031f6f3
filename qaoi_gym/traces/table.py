"""A log file of any form as columns of text. Only the columns that are asked for are parsed."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.support.errors import InputError, unknown

MISSING = ("", "na", "n/a", "nan", "null", "none", "-", "#n/a")
YES = ("1", "true", "yes", "y", "t", "ok", "success", "received", "delivered", "ack")
NO = ("0", "false", "no", "n", "f", "fail", "failed", "failure", "lost", "nack")
BLANKS = " \t\u00a0\u202f\u200b\ufeff"
SAMPLED_ROWS = 300
_MOST_LISTED = 25


class Table(ABC):
    """`names` are the header's cells, the dotted paths of nested fields, or "1", "2", ... where there is no header.

    `kept` marks the rows that count, where other events are mixed in. `notes` say how the file was read.
    """

    delimiter, row_word = "", "line"

    def __init__(self, path: Path, names: list[str]) -> None:
        self.path, self.names = path, names
        self.kept: np.ndarray | None = None
        self.notes: list[str] = []
        self.loaded: dict[int, pa.Array] = {}

    @abstractmethod
    def parse(self, indices: Sequence[int]) -> list[pa.Array]:
        """Those columns as text, with a cell for each row."""

    @abstractmethod
    def first_cells(self, index: int) -> list[str]: ...

    def line_of(self, row: int) -> int:
        return row + 1

    def repeats_header(self, index: int) -> bool:
        """Whether a cell that equals the column's name is the header again."""
        return False

    def index_of(self, name: str, option: str) -> int:
        """The column with this name, whatever its case and spacing, or with this number from 1."""
        found = [index for index, known in enumerate(self.names) if words(known) == words(name)]
        found = found or [index for index, known in enumerate(self.names) if last_words(known) == words(name)]
        if len(found) > 1:
            raise InputError(
                f"{self.path} has {len(found)} columns named {name!r}; give {option} a whole path, or a number from 1"
            )
        if found:
            return found[0]
        if name.isdigit() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise InputError(f"{self.path}: {option}: {unknown('column', name, self.names[:_MOST_LISTED])}")

    def listed(self, indices: Sequence[int]) -> str:
        """The names of some columns, or of all, for a message."""
        names = [repr(self.names[index]) for index in indices or range(len(self.names))]
        return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")

    def sampled(self, index: int) -> list[str]:
        """The column's first values, in lower case and without the missing ones."""
        return [cell for cell in map(str.lower, self.first_cells(index)) if cell not in MISSING]

    def load(self, *indices: int | None) -> None:
        """Parse several columns in one pass over the file."""
        if new := sorted({index for index in indices if index is not None} - self.loaded.keys()):
            for index, cells in zip(new, self.parse(new), strict=True):
                text = pc.fill_null(cells, "")
                if not pc.all(pc.string_is_ascii(text)).as_py():
                    text = pc.replace_substring_regex(text, "[\u00a0\u202f]", " ")
                self.loaded[index] = pc.utf8_lower(pc.utf8_trim(text, BLANKS + "\"'"))

    def cells(self, index: int) -> pa.Array:
        """A whole column, trimmed and in lower case."""
        self.load(index)
        return self.loaded[index]

    def filled(self, index: int) -> np.ndarray:
        return ~flags(pc.is_in(self.cells(index), pa.array(MISSING)))

    def keep(self, rows: np.ndarray) -> None:
        self.kept = rows if self.kept is None else self.kept & rows


class ArrayTable(Table):
    """A table whose columns are already in memory."""

    def __init__(self, path: Path, columns: dict[str, pa.Array]) -> None:
        super().__init__(path, list(columns))
        self._columns = list(columns.values())

    def parse(self, indices: Sequence[int]) -> list[pa.Array]:
        return [self._columns[index].cast(pa.string()) for index in indices]

    def first_cells(self, index: int) -> list[str]:
        return self._columns[index].slice(0, SAMPLED_ROWS).drop_null().cast(pa.string()).to_pylist()


class Column:
    """One column's cells, or those of several joined, without the missing ones. `rows` says where each came from."""

    def __init__(self, table: Table, *indices: int) -> None:
        self.table, self.name = table, " ".join(table.names[index] for index in indices)
        table.load(*indices)
        parts = [table.cells(index) for index in indices]
        cells = pc.binary_join_element_wise(*parts, " ") if len(parts) > 1 else parts[0]
        counted = np.ones(len(cells), dtype=bool) if table.kept is None else table.kept
        missing = counted & ~np.all([table.filled(index) for index in indices], axis=0)
        repeated = flags(pc.equal(cells, self.name.lower())) & table.repeats_header(indices[0])
        self.rows = np.flatnonzero(counted & ~missing & ~repeated)
        self.cells = cells if len(self.rows) == len(cells) else cells.take(self.rows)
        self.notes = [f"column {self.name!r}", *table.notes]
        self.warnings = []
        if repeated.any():
            self.notes.append(f"{repeated.sum():,} repeated header line(s)")
        if not counted.all():
            self.notes.append(f"{(~counted).sum():,} other event(s) left out")
        if missing.any():
            self.warnings.append(
                f"{table.path}: {missing.sum():,} row(s) have no value in column {self.name!r} and were left out; "
                f"the first is on {table.row_word} {table.line_of(int(missing.argmax()))}"
            )
        if not len(self.rows):
            raise InputError(f"{table.path}: column {self.name!r} has no values; name another column")

    def error(self, index: int, problem: str, kind: type[InputError] = InputError) -> InputError:
        line = f"{self.table.row_word} {self.table.line_of(int(self.rows[index]))}"
        value = self.cells[int(index)].as_py()[:60]
        return kind(f"{self.table.path}, {line}, column {self.name!r}: {value!r} {problem}")

    def require(self, good: np.ndarray, problem: str) -> None:
        if not good.all():
            raise self.error(int(good.argmin()), problem)

    def matches(self, pattern: str) -> np.ndarray:
        return matches(self.cells, pattern)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def flags(booleans: pa.Array) -> np.ndarray:
    return booleans.to_numpy(zero_copy_only=False)


def words(name: str) -> tuple[str, ...]:
    """A column's name as lower-case words, split at punctuation and at the humps of camelCase."""
    humped = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)
    return tuple(re.findall(r"[^\W_]+", humped.lower()))


def last_words(name: str) -> tuple[str, ...]:
    """The words of a nested field's own name, without its path."""
    return words(re.split(r"\.(?=[A-Za-z_])", name)[-1])
