"""Parquet files, of which only the columns that are asked for are unpacked.

Arrow reads them, but has no limit on what a small file may unpack to. Keeping that limit is this module's work.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from qaoi_gym.logs.traces.table import SAMPLED_ROWS, Table
from qaoi_gym.support.errors import InputError, TooLargeError

MAX_ROWS = 50_000_000
MAX_COLUMN_BYTES = 1_000_000_000
_LONGEST_CELL = 200
_A_BATCH = 65_536
_BYTES_A_BATCH = 400_000_000
_DICTIONARY_ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED"}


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

    def first_cells(self, index: int) -> pa.Array:
        return next(self._batches(index, SAMPLED_ROWS))

    def parse(self, indices: Sequence[int]) -> list[pa.Array]:
        return [pa.concat_arrays(list(self._batches(index, _A_BATCH))) for index in indices]

    def _batches(self, index: int, rows: int) -> Iterator[pa.Array]:
        name = self.names[index]
        groups = range(self._metadata.num_row_groups)
        chunks = [self._metadata.row_group(group).column(self._leaves[index]) for group in groups]
        room = MAX_COLUMN_BYTES - sum(chunk.total_uncompressed_size for chunk in chunks)
        # A long value may stand in every row. So text stays a dictionary until it is shortened or, in the encodings
        # that Arrow cannot read as one, comes in small batches.
        as_dictionary = [name] if all(set(chunk.encodings) <= _DICTIONARY_ENCODINGS for chunk in chunks) else None
        if as_dictionary is None and chunks[0].physical_type.endswith("BYTE_ARRAY"):
            rows = min(rows, max(16, _BYTES_A_BATCH // (1 + max(chunk.total_uncompressed_size for chunk in chunks))))
        file = parquet.ParquetFile(pa.BufferReader(self._raw), metadata=self._metadata, read_dictionary=as_dictionary)
        try:
            for batch in file.iter_batches(rows, columns=[name]) if room >= 0 else ():
                cells = _shortened(batch.column(0))
                if (room := room - (cells if as_dictionary else batch).nbytes // 2) < 0:
                    break
                yield cells
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.path}: column {name!r} cannot be read ({error}); export it again") from None
        if room < 0:
            raise TooLargeError(f"{self.path}: column {name!r} is over the limit of {MAX_COLUMN_BYTES:,} bytes")


def _shortened(cells: pa.Array) -> pa.Array:
    """The cells as a flat type, with long texts cut and bytes as hexadecimal."""
    while pa.types.is_struct(cells.type):
        cells = cells.flatten()[0]
    if isinstance(cells, pa.ExtensionArray):
        return _shortened(cells.storage)
    if pa.types.is_dictionary(cells.type):
        return _shortened(cells.dictionary).take(cells.indices)
    if "binary" in str(cells.type):
        return pa.array(
            [None if cell is None else cell[:_LONGEST_CELL].hex() for cell in cells.to_pylist()], pa.string()
        )
    if "string" in str(cells.type):
        return pc.utf8_slice_codeunits(cells.cast(pa.string()), 0, _LONGEST_CELL)
    return cells.cast(pa.float32()) if pa.types.is_float16(cells.type) else cells
