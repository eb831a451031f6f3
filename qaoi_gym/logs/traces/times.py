"""Read a column of times: typed, written as dates, or as plain numbers."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from qaoi_gym.logs.traces.dates import MOMENT, read_moments
from qaoi_gym.logs.traces.numerals import NUMBER, read_numbers
from qaoi_gym.logs.traces.options import TIME_UNITS, UNIX_UNITS, ReadOptions
from qaoi_gym.logs.traces.table import Column, Table, is_text, matches, words
from qaoi_gym.logs.traces.zones import from_local

_SECOND = TIME_UNITS["s"]
_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "mins", "minutes"), "min"),
    **dict.fromkeys(("h", "hours"), "h"),
    "days": "days",
}
_SERIAL_DAYS = (30_000, 60_000)  # a spreadsheet's numbers for the years 1982 to 2064
_DAY = 86_400
_SERIAL_OF_1970 = 25_569


class Times(NamedTuple):
    """Each cell of `column` as whole seconds and nanoseconds."""

    column: Column
    seconds: np.ndarray
    nanos: np.ndarray

    @property
    def is_utc(self) -> bool:
        """Whether the seconds are Unix time, and not those of some local clock."""
        return not self.column.is_local

    def offsets(self) -> np.ndarray:
        """The seconds from the earliest."""
        return (self.seconds - self.seconds.min()) + self.nanos / _SECOND


def read_times(table: Table, indices: list[int], options: ReadOptions) -> Times:
    column = Column(table, *indices)
    kind = column.values.type
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_date(kind):
        return Times(column, *_read_typed(column, options))
    is_dated = is_text(column.values) and matches(column.values.slice(0, 101), MOMENT).mean() > 0.5
    return Times(column, *(read_moments if is_dated else _read_counts)(column, options))


def _read_typed(column: Column, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    values = column.values.cast(pa.timestamp("ms")) if pa.types.is_date(column.values.type) else column.values
    seconds, nanos = _in_seconds(values.cast(pa.int64()).to_numpy(), 0, values.type.unit)
    is_local = pa.types.is_timestamp(values.type) and values.type.tz is None
    return from_local(seconds, column, options.timezone) if is_local else seconds, nanos


def _read_counts(column: Column, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Seconds and nanoseconds from plain numbers."""
    if is_text(column.values):
        column.require(
            matches(column.values, NUMBER),
            "is not a time; write ISO times such as 2024-03-01T12:00:00Z, or Unix seconds or milliseconds, throughout",
        )
    whole, billionths = read_numbers(column, options.decimal)
    unit = options.time_unit or _unit_of(column, whole, billionths)
    column.notes.append(f"times in {unit}")
    if unit in UNIX_UNITS:
        return _in_seconds(whole, billionths, unit)
    column.require(np.abs(whole) < 1e9, f"is too large for a time in {unit}; check --time-unit", names_option=True)
    seconds, nanos = _in_seconds(_as_milliseconds(whole, billionths, unit), 0, "ms")
    if unit == "days" and whole.min() > _SERIAL_DAYS[0]:
        seconds = from_local(seconds - _SERIAL_OF_1970 * _DAY, column, options.timezone)
    return seconds, nanos


def _in_seconds(whole: np.ndarray, billionths: np.ndarray | int, unit: str) -> tuple[np.ndarray, np.ndarray]:
    seconds, rest = np.divmod(whole, _SECOND // TIME_UNITS[unit])
    return seconds, rest * TIME_UNITS[unit] + billionths * TIME_UNITS[unit] // _SECOND


def _as_milliseconds(whole: np.ndarray, billionths: np.ndarray, unit: str) -> np.ndarray:
    """Times in minutes, hours or days as milliseconds, rounded to seconds if their digits allow that."""
    exact = (whole + billionths / 1e9) * (TIME_UNITS[unit] / 1e9)
    step = 1 if _are_whole_seconds(billionths, unit) else 1000
    return np.rint(exact * step).astype(np.int64) * (1000 // step)


def _decimals(billionths: np.ndarray) -> int:
    return next(count for count in range(10) if not (billionths % 10 ** (9 - count)).any())


def _are_whole_seconds(billionths: np.ndarray, unit: str) -> bool:
    """Whether the times are whole seconds, to within the last digit that was written."""
    seconds = billionths * (TIME_UNITS[unit] / 1e18)
    last_digit = TIME_UNITS[unit] / 1e9 / 10 ** _decimals(billionths)
    return bool(last_digit < 1 and np.abs(seconds - np.rint(seconds)).max() <= 1.1 * last_digit)


def _unit_of(column: Column, values: np.ndarray, billionths: np.ndarray) -> str:
    """The header's unit, or else the one that puts a Unix time between 1973 and 2286. Smaller numbers are seconds."""
    stated = [_UNIT_WORDS[word] for word in words(column.name) if word in _UNIT_WORDS]
    typical = float(np.median(values))
    unix = next((unit for unit, size in UNIX_UNITS.items() if 1e8 <= typical * size / _SECOND < 1e10), None)
    if stated:
        # A clock that counts from the start of the log passes through every size, and says nothing against the header.
        if unix not in (None, stated[-1]) and values.min() > typical / 2:
            raise column.error(
                0, f"looks like Unix time in {unix}, against the header; settle it with --time-unit", names_option=True
            )
        return stated[-1]
    if unix is None and typical >= 1e8:
        raise column.error(
            0, "is no Unix time of recent years in any unit; give --time-unit s|ms|us|ns", names_option=True
        )
    if _SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1]:
        decimals = _decimals(billionths)
        if decimals >= 8 and _are_whole_seconds(billionths, "days"):
            return "days"
        if decimals >= 4 or (decimals and np.ptp(values) < 400) or "date" in column.name.lower():
            raise column.error(
                0, "could be a spreadsheet's day number, or seconds; give --time-unit days|s", names_option=True
            )
    return unix or "s"
