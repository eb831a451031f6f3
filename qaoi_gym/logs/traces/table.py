"""A log file of any form as columns. Each keeps the type that it has there, and only those asked for are parsed."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.support.errors import InputError, unknown

MISSING = ("", "na", "n/a", "nan", "null", "none", "-", "#n/a")
YES = ("1", "true", "yes", "y", "t", "ok", "success", "received", "delivered", "ack")
NO = ("0", "false", "no", "n", "f", "fail", "failed", "failure", "lost", "nack")
BLANKS = " \t\u00a0\u202f\u200b\ufeff"
SAMPLED_ROWS = 300
_MOST_LISTED = 25


class Table(ABC):
    """A log file as columns, which are parsed when they are first asked for.

    Attributes:
        names: The header's cells, the dotted paths of nested fields, or "1", "2", ... where there is no header.
        kept: Which rows count, where other events are mixed in, or `None` for all.
        notes: How the file was read.
        warnings: What may be wrong with that.
        cut_short: The columns that hold lists, of which only the first entry was read.
        unread: The lines of a text that are no row, by their number.
        misfits: The numbers of the lines that are neither a row, a header nor a comment.
        may_be_data: The numbers of the unread lines that look like a row.
        totals: The cells of a last row that sums up.
        identifiers: The columns that name things, in which letter case can matter.
        used_options: The names of the options that had an effect.
    """

    delimiter = ""
    row_word = "line"

    def __init__(self, path: Path, names: list[str]) -> None:
        self.path = path
        self.names = names
        self.kept: np.ndarray | None = None
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.cut_short: set[int] = set()
        self.unread: dict[int, str] = {}
        self.misfits: Sequence[int] | np.ndarray = ()
        self.may_be_data: list[int] = []
        self.totals: list[str] = []
        self.identifiers: set[int | None] = set()
        self.case_always_matters = False
        self.loaded: dict[int, pa.Array] = {}
        self.used_options: set[str] = set()

    @abstractmethod
    def parse(self, indices: Sequence[int]) -> list[pa.Array]:
        """Parse these columns, each with a cell for each row."""

    @abstractmethod
    def first_cells(self, index: int) -> pa.Array:
        """About `SAMPLED_ROWS` of the column's cells."""

    def line_of(self, row: int) -> int:
        """The number by which messages call a row: its line, or its record."""
        return row + 1

    def repeats_header(self, index: int) -> bool:
        """Whether a cell that equals the column's name is the header again."""
        return False

    def index_of(self, name: str, option: str) -> int:
        """The column with this name or end of a path, whatever its case and spacing, or with this number from 1."""
        found = [index for index, known in enumerate(self.names) if words(known) == words(name)]
        found = found or [index for index, known in enumerate(self.names) if ends_in(known, name)]
        if len(found) > 1 and len(found := [index for index in found if len(self.sample(index))] or found) > 1:
            raise InputError(
                f"{self.path} has {len(found)} columns named {name!r}; give {option} a whole path, or a number from 1"
            )
        if found:
            return found[0]
        if name.isdigit() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise ReadError(
            f"{self.path}: {option}: {unknown('column', name, self.names[:_MOST_LISTED])}", names_option=True
        )

    def listed(self, indices: Sequence[int]) -> str:
        """The names of some columns, or of all, for a message."""
        names = [repr(self.names[index]) for index in indices or range(len(self.names))]
        return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")

    def sample(self, index: int) -> pa.Array:
        """The column's first `values`, without the missing ones."""
        return _tidied(self.first_cells(index)).drop_null()

    def load(self, *indices: int | None) -> None:
        """Parse several columns in one pass over the file."""
        if new := sorted({index for index in indices if index is not None} - self.loaded.keys()):
            for index, cells in zip(new, self.parse(new), strict=True):
                tidied = _tidied(cells)
                is_named = index in self.identifiers and is_text(cells)
                self.loaded[index] = self._with_case_kept(index, cells, tidied) if is_named else tidied

    def _with_case_kept(self, index: int, cells: pa.Array, lowered: pa.Array) -> pa.Array:
        """Names in lower case, but for those that differ only in case, as base64 ids may.

        Hexadecimal names, and the usual spellings of one word, are still taken for one name.
        """
        written = _trimmed(cells)
        spellings = defaultdict(list)
        for name in pc.unique(written.filter(lowered.is_valid())).to_pylist():
            spellings[name.lower()].append(name)
        apart = []
        for name, own in spellings.items():
            if len(own) == 1 or re.fullmatch(r"(0x)?[\da-f]{2}([-:]?[\da-f]{2})+", name):
                continue
            if self.case_always_matters or set(own) - {name, name.upper(), name.title(), name.capitalize()}:
                apart.append(name)
            else:
                self.notes.append(f"{' and '.join(map(repr, own))} in {self.names[index]!r} taken for one name")
        return pc.if_else(pc.is_in(lowered, pa.array(apart, pa.string())), written, lowered)

    def values(self, index: int) -> pa.Array:
        """A whole column, with null for what is missing. Text is trimmed and in lower case."""
        self.load(index)
        return self.loaded[index]

    def filled(self, index: int) -> np.ndarray:
        """Whether each row has a value in this column."""
        return flags(self.values(index).is_valid())

    def keep(self, rows: np.ndarray) -> None:
        """Leave out all rows but these."""
        self.kept = rows if self.kept is None else self.kept & rows


class ArrayTable(Table):
    """A table whose columns are already in memory."""

    def __init__(self, path: Path, names: list[str], columns: list[pa.Array]) -> None:
        super().__init__(path, names)
        self._columns = columns

    def parse(self, indices: Sequence[int]) -> list[pa.Array]:
        return [self._columns[index] for index in indices]

    def first_cells(self, index: int) -> pa.Array:
        return self._columns[index].slice(0, SAMPLED_ROWS)


class Column:
    """One column's values, or the texts of several joined, without the missing ones. `rows` says where each is from."""

    is_local = False  # it holds times of an unknown zone

    def __init__(self, table: Table, *indices: int) -> None:
        self.table = table
        self.name = " ".join(table.names[index] for index in indices)
        table.load(*indices)
        parts = [table.values(index) for index in indices]
        values = pc.binary_join_element_wise(*map(as_text, parts), " ") if len(parts) > 1 else parts[0]
        counted = np.ones(len(values), dtype=bool) if table.kept is None else table.kept
        missing = counted & ~flags(values.is_valid())
        repeated = np.zeros(len(values), dtype=bool)
        if is_text(values) and table.repeats_header(indices[0]):
            repeated = flags(pc.equal(values, self.name.lower()))
        self.rows = np.flatnonzero(counted & ~missing & ~repeated)
        self.values = values if len(self.rows) == len(values) else values.take(self.rows)
        self.notes = [f"column {self.name!r}", *table.notes]
        self.warnings = list(table.warnings)
        # Those of the notes and warnings that still apply when another column is the one that is counted.
        self.loss_notes: list[str] = []
        self.zone_notes: list[str] = []
        self.clock_warnings: list[str] = []
        if repeated.any():
            self.notes.append(f"{repeated.sum():,} repeated header line(s)")
        if not counted.all():
            self.notes.append(f"{(~counted).sum():,} other event(s) left out")
        if missing.any():
            self.warnings.append(
                f"{table.path}: {missing.sum():,} row(s) have no value in column {self.name!r} and were left out; "
                f"the first is on {table.row_word} {table.line_of(int(missing.argmax()))}"
            )
        if table.cut_short & set(indices):
            self.warnings.append(f"{table.path}: column {self.name!r} holds lists, and only each first entry was read")
        if not len(self.rows):
            raise InputError(f"{table.path}: column {self.name!r} has no values; name another column")

    def beside(self, index: int) -> pa.Array:
        """Another column's values in the same rows."""
        return self.table.values(index).take(self.rows)

    def message(self, index: int, problem: str) -> str:
        """The text of an error or a warning about one of the column's values."""
        line = f"{self.table.row_word} {self.table.line_of(int(self.rows[index]))}"
        value = as_text(self.values.slice(int(index), 1))[0].as_py()[:60]
        return f"{self.table.path}, {line}, column {self.name!r}: {value!r} {problem}"

    def error(self, index: int, problem: str, names_option: bool = False) -> ReadError:
        """The error for one of the column's values."""
        line = self.table.line_of(int(self.rows[index])) if self.table.row_word == "line" else None
        return ReadError(self.message(index, problem), names_line=True, names_option=names_option, line=line)

    def require(self, good: np.ndarray, problem: str, names_option: bool = False) -> None:
        """Refuse the first value that is not `good`."""
        if not good.all():
            raise self.error(int(good.argmin()), problem, names_option)


def _tidied(cells: pa.Array) -> pa.Array:
    """The cells with null for what is missing. Text is trimmed and in lower case."""
    if pa.types.is_floating(cells.type):
        return pc.if_else(pc.is_nan(cells), None, cells)
    if not is_text(cells) and not pa.types.is_null(cells.type):
        return cells
    text = pc.utf8_lower(_trimmed(cells))
    return pc.if_else(pc.is_in(text, pa.array(MISSING)), None, text)


def _trimmed(cells: pa.Array) -> pa.Array:
    text = as_text(cells)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(text, "[\u00a0\u202f]", " ")
    return pc.utf8_trim(text, BLANKS + "\"'")


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def is_numeric(cells: pa.Array) -> bool:
    return pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)


def as_text(cells: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(cells.type):  # Arrow would look its zone up in the system's database, if there is one
        cells = cells.cast(pa.timestamp(cells.type.unit))
    return cells.cast(pa.string())


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(as_text(cells), f"^(?:{pattern})$"))


def flags(booleans: pa.Array) -> np.ndarray:
    """An Arrow array of booleans as a NumPy one, with null as false."""
    return pc.fill_null(booleans, False).to_numpy(zero_copy_only=False)


def words(name: str) -> tuple[str, ...]:
    """A column's name as lower-case words, split at punctuation and at the humps of camelCase."""
    humped = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)
    return tuple(re.findall(r"[^\W_]+", humped.lower()))


def last_words(name: str) -> tuple[str, ...]:
    """The words of a nested field's own name, without its path."""
    return words(_steps(name)[-1])


def ends_in(path: str, name: str) -> bool:
    """Whether a dotted path ends in this name, whatever their case and spacing."""
    return list(map(words, _steps(path)))[-len(_steps(name)) :] == list(map(words, _steps(name)))


def _steps(path: str) -> list[str]:
    return re.split(r"\.(?=[A-Za-z_])", path)
