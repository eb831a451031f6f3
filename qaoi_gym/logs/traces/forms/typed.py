"""Python values as Arrow columns, for the forms in which each cell has its own type.

`pyarrow.array` alone refuses a column that mixes numbers and text, as one with `timeout` among its round-trip times
does.
"""

import contextlib
from collections.abc import Sequence

import pyarrow as pa

from qaoi_gym.logs.traces.table import as_text, is_numeric


def column_of(values: Sequence[object]) -> pa.Array:
    """An array of the values' type if they share one, and else of text. `None` is missing."""
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) <= 1 or kinds == {int, float}:
        with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values)
    texts = [None if value is None else str(value).encode(errors="replace").decode() for value in values]
    return pa.array(texts, pa.string())


def joined(parts: Sequence[pa.Array]) -> pa.Array:
    """Concatenate arrays whose types may differ, as floats if all are numbers and else as text."""
    filled = [part for part in parts if not pa.types.is_null(part.type)]
    if len({part.type for part in filled}) <= 1:
        return pa.concat_arrays([part.cast(filled[0].type if filled else pa.null()) for part in parts])
    if all(map(is_numeric, filled)):
        return pa.concat_arrays([part.cast(pa.float64(), safe=False) for part in parts])
    return pa.concat_arrays(list(map(as_text, parts)))
