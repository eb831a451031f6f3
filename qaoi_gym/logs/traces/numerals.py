"""Numbers as people write them: with a decimal point or comma, and perhaps with thousands grouped.

pandas reads them as floats, in which `1700000000.068` is off by up to 120 ns: enough to move an event across the edge
of a slot. It must also be told the decimal mark, and does not read `1 740 988 800`.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.logs.traces.table import Column, as_text, flags, is_numeric, matches

NUMBER = r"[-+]?[\d.,' \x{a0}\x{202f}]*\d[.,]?(?:e[-+]?\d{1,3})?"
_WITH_POINT = r"[-+]?(?:\d*|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?(?:e[-+]?\d+)?"
_WITH_COMMA = r"[-+]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:e[-+]?\d+)?"


def read_numbers(column: Column, decimal: str | None, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each cell as a whole part and billionths, both int64, so that no digit of a long timestamp is rounded away.

    `1,234` and `1.234` can be read two ways. Other cells of the column settle it, or `whole`, or `decimal`.
    """
    if is_numeric(column.values):
        return _read_typed(column)
    if pa.types.is_decimal(column.values.type):
        decimal = "point"
    text = as_text(column.values)
    if matches(text, r"-?\d{1,18}").all():
        return pc.cast(text, pa.int64()).to_numpy(), np.zeros(len(text), dtype=np.int64)
    column.require(matches(text, NUMBER), "is not a number, as other cells are; correct or remove the row")
    cells = pc.replace_substring_regex(text, r"^\+|[' \x{a0}\x{202f}]", "")
    with_point, with_comma = (
        flags(pc.match_substring_regex(cells, f"^{form}$")) for form in (_WITH_POINT, _WITH_COMMA)
    )
    commas = flags(pc.match_substring(cells, ","))
    if decimal is None and with_point.all() and with_comma.all():
        if whole:
            decimal = "point" if commas.any() or _all_zero_fractions(cells) else "comma"
        elif commas.any() or (column.table.delimiter == ";" and flags(pc.match_substring(cells, ".")).any()):
            raise column.error(
                int(flags(pc.match_substring_regex(cells, "[.,]")).argmax()),
                "could be a fraction or a number of thousands; name the decimal mark with --decimal point|comma",
                names_option=True,
            )
    point = decimal == "point" or (decimal is None and with_point.sum() >= with_comma.sum())
    column.require(with_point if point else with_comma, "has another decimal mark than the column; use one throughout")
    cells = pc.replace_substring(pc.replace_substring(cells, "," if point else ".", ""), ",", ".")
    rough = pc.cast(cells, pa.float64()).to_numpy()
    column.require(np.abs(rough) < 9e18, "is too large; correct or remove the row")
    if (powers := flags(pc.match_substring(cells, "e"))).any():
        digits = pc.utf8_length(pc.replace_substring_regex(cells, r"e.*|\D", "")).to_numpy()
        if (powers & (np.abs(rough) >= 1e8)).any() and digits.max() <= 7:
            raise column.error(
                int(powers.argmax()), "was rounded by a spreadsheet; export the column with all its digits"
            )
        floor = np.floor(rough)
        return floor.astype(np.int64), np.rint((rough - floor) * 1e9).astype(np.int64)
    parts = pc.extract_regex(cells, r"^-?(?P<whole>\d*)\.?(?P<fraction>\d{0,9})")
    signs = np.where(rough < 0, -1, 1)
    return signs * digits_of(parts.field("whole")), signs * billionths_of(parts.field("fraction"))


def _read_typed(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """`read_numbers` for a column that holds numbers already."""
    values = column.values.to_numpy(zero_copy_only=False)
    column.require(np.abs(values.astype(float)) < 9e18, "is too large; correct or remove the row")
    if values.dtype.kind != "f":
        return values.astype(np.int64), np.zeros(len(values), dtype=np.int64)
    # The digits past a float's precision are noise, which could move an event across the edge of its slot.
    digits = int(np.clip(-np.log10(2 * np.spacing(np.abs(values).max() + 1)), 0, 9))
    whole = np.floor(values).astype(float)
    return whole.astype(np.int64), np.rint(np.round(values - whole, digits) * 1e9).astype(np.int64)


def digits_of(texts: pa.Array) -> np.ndarray:
    """Strings of digits as int64, with an empty one as 0."""
    return pc.cast(pc.utf8_lpad(texts, 1, "0"), pa.int64()).to_numpy()


def billionths_of(fractions: pa.Array) -> np.ndarray:
    """The digits after a decimal mark, as billionths."""
    return digits_of(pc.utf8_rpad(fractions, 9, "0"))


def _all_zero_fractions(cells: pa.Array) -> bool:
    return bool(flags(pc.match_substring_regex(cells, r"\.000$")).all())
