"""Find a table's column of times, and read it."""

import re
from typing import NamedTuple

import numpy as np

from qaoi_gym.support.errors import InputError
from qaoi_gym.traces.dates import CLOCK, MOMENT, read_moments
from qaoi_gym.traces.numerals import NUMBER, read_numbers
from qaoi_gym.traces.options import TIME_UNITS, ReadOptions
from qaoi_gym.traces.table import Column, Table, words

_SECOND = TIME_UNITS["s"]
_TIME_WORDS = frozenset(words("time timestamp date datetime ts t epoch unix utc at when seconds zeit"))
_DURATION_WORDS = frozenset(words("response air airtime duration rtt latency delay delta timeout processing"))
_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), "ns"),
}


class Times(NamedTuple):
    """Each cell of `column` as whole seconds and nanoseconds."""

    column: Column
    seconds: np.ndarray
    nanos: np.ndarray

    def offsets(self) -> np.ndarray:
        """The seconds from the earliest."""
        return (self.seconds - self.seconds.min()) + self.nanos / _SECOND


def read_times(table: Table, indices: list[int], options: ReadOptions) -> Times:
    column = Column(table, *indices)
    first = column.cells.slice(0, 101).to_pylist()
    is_dated = 2 * sum(bool(re.fullmatch(MOMENT, cell)) for cell in first) > len(first)
    return Times(column, *(read_moments if is_dated else _read_counts)(column, options))


def find_time_columns(table: Table, named: str | None, known: int | None, option: str) -> list[int]:
    """The one column of event times, or a column of dates and one of times of day."""
    if named is not None:
        return [table.index_of(named, option)]
    if known is not None:
        return [known]

    def mostly(index: int, pattern: str) -> bool:
        cells = table.sampled(index)
        return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > len(cells)

    indices = range(len(table.names))
    numeric = [index for index in indices if mostly(index, r"[-+]?[\d.,' \u00a0\u202f]*\d(e[-+]?\d+)?")]
    dated = [index for index in indices if mostly(index, MOMENT)]
    clocks = [index for index in indices if mostly(index, CLOCK)]
    if clocks and not any(mostly(index, r".*\d:\d.*") for index in dated):
        if len(dated) == len(clocks) == 1:
            return dated + clocks
        raise InputError(
            f"{table.path}: column {table.names[clocks[0]]!r} holds times of day with no one date; join date and time "
            f"in one column, or name a column of whole times with {option}"
        )
    names = [set(words(name)) for name in table.names]
    called = [index for index in numeric if _TIME_WORDS & names[index] and not _DURATION_WORDS & names[index]]
    epochs = [index for index in numeric if mostly(index, r"[12]\d{9}(\d{3}){0,3}([.,]\d*)?")]
    # A date can be nothing but a time. A number needs a name to say so, unless it has no header to contradict it.
    nameless = [index for index in numeric if len(indices) == 1 or (index in epochs and table.names[index].isdigit())]
    likely = sorted({*dated, *(set(called) & set(epochs))}) or called or nameless
    if len(likely) == 1:
        return likely
    raise InputError(
        f"{table.path}: {'several' if likely else 'none'} of the columns {table.listed(likely)} could be the event "
        f"time; name one with {option}"
    )


def _read_counts(column: Column, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Seconds and nanoseconds from plain numbers."""
    column.require(
        column.matches(NUMBER),
        "is not a time; write ISO times such as 2024-03-01T12:00:00Z, or Unix seconds or milliseconds, throughout",
    )
    whole, billionths = read_numbers(column, options.decimal)
    unit = options.time_unit or _guess_unit(column, whole)
    column.notes.append(f"times in {unit}")
    seconds, rest = np.divmod(whole, _SECOND // TIME_UNITS[unit])
    return seconds, rest * TIME_UNITS[unit] + billionths * TIME_UNITS[unit] // _SECOND


def _guess_unit(column: Column, values: np.ndarray) -> str:
    """The header's unit, or else the one that puts a Unix time between 1973 and 2286. Smaller numbers are seconds."""
    stated = [_UNIT_WORDS[word] for word in words(column.name) if word in _UNIT_WORDS]
    typical = float(np.median(values))
    unix = next((unit for unit, size in TIME_UNITS.items() if 1e8 <= typical * size / _SECOND < 1e10), None)
    if stated:
        # A clock that counts from the start of the log passes through every size, and says nothing against the header.
        if unix not in (None, stated[-1]) and values.min() > typical / 2:
            raise column.error(0, f"looks like Unix time in {unix}, against the header; settle it with --time-unit")
        return stated[-1]
    if unix is None and typical >= 1e8:
        raise column.error(0, "is no Unix time of recent years in any unit; give --time-unit s|ms|us|ns")
    if 30_000 < values.min() <= values.max() < 60_000 and "date" in column.name.lower():
        raise column.error(0, "looks like a spreadsheet's day number; export ISO times, or give --time-unit")
    return unix or "s"
