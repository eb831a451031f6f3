"""Parquet files, of which only the columns that are asked for are unpacked."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from qaoi_gym.support.errors import InputError, TooLargeError
from qaoi_gym.traces.table import SAMPLED_ROWS, Table

MAX_ROWS = 50_000_000
MAX_COLUMN_BYTES = 1_000_000_000
_LONGEST_CELL = 200
_A_BATCH = 65_536


class ParquetTable(Table):
    """A field of a struct is named by its dotted path. Lists are left out."""

    row_word = "row"

    def __init__(self, path: Path, raw: bytes) -> None:
        try:
            self._metadata = parquet.read_metadata(pa.BufferReader(raw))
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path} is a Parquet file that is damaged or cut short ({error})") from None
        if not 0 < self._metadata.num_rows <= MAX_ROWS:
            kind = TooLargeError if self._metadata.num_rows else InputError
            raise kind(f"{path} has {self._metadata.num_rows:,} rows; pass from 1 to the limit of {MAX_ROWS:,}")
        leaves = [self._metadata.schema.column(number) for number in range(self._metadata.num_columns)]
        self._leaves = [number for number, leaf in enumerate(leaves) if not leaf.max_repetition_level]
        super().__init__(path, [leaves[number].path for number in self._leaves])
        self._raw = raw

    def first_cells(self, index: int) -> list[str]:
        batches = itertools.islice(self._batches(index, SAMPLED_ROWS), 1)
        return [cell for cells in batches for cell in cells.drop_null().to_pylist()]

    def parse(self, indices: Sequence[int]) -> list[pa.Array]:
        return [pa.concat_arrays(list(self._batches(index, _A_BATCH))) for index in indices]

    def _batches(self, index: int, rows: int) -> Iterator[pa.Array]:
        name, groups = self.names[index], map(self._metadata.row_group, range(self._metadata.num_row_groups))
        room = MAX_COLUMN_BYTES - sum(group.column(self._leaves[index]).total_uncompressed_size for group in groups)
        # Text stays a dictionary until it is shortened, since a long value may stand in every row.
        file = parquet.ParquetFile(pa.BufferReader(self._raw), metadata=self._metadata, read_dictionary=[name])
        try:
            for batch in file.iter_batches(rows, columns=[name]) if room >= 0 else ():
                cells = _as_text(batch.column(0))
                if (room := room - cells.nbytes // 2) < 0:
                    break
                yield cells
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.path}: column {name!r} cannot be read ({error}); export it again") from None
        if room < 0:
            raise TooLargeError(f"{self.path}: column {name!r} is over the limit of {MAX_COLUMN_BYTES:,} bytes")


def _as_text(cells: pa.Array) -> pa.Array:
    while pa.types.is_struct(cells.type):
        cells = cells.flatten()[0]
    if pa.types.is_dictionary(cells.type):
        return _as_text(cells.dictionary).take(cells.indices)
    if pa.types.is_binary(cells.type) or pa.types.is_fixed_size_binary(cells.type):
        return pa.array([cell and cell[:_LONGEST_CELL].hex() for cell in cells.to_pylist()], pa.string())
    return pc.utf8_slice_codeunits(cells.cast(pa.string()), 0, _LONGEST_CELL)
