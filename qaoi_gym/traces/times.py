"""Turn a column of event times into one yes or no for each slot."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError, TooLargeError
from qaoi_gym.traces.numerals import NUMBER, billionths_of, digits_of, read_numbers
from qaoi_gym.traces.options import TIME_UNITS, ReadOptions
from qaoi_gym.traces.table import Column, Table, flags, words

MAX_SLOTS = 200_000_000
_SECOND = 10**9
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME_WORDS = {
    "time",
    "timestamp",
    "date",
    "datetime",
    "ts",
    "t",
    "epoch",
    "unix",
    "utc",
    "at",
    "when",
    "seconds",
    "zeit",
}
_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), "ns"),
}
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9})\d*)?)?\s*(?P<half>[ap]?)(?:\.?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
)
_DATE = r"(?:[a-z]+,\s*)?(?P<first>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<middle>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<last>\d{1,4})"
_MOMENT = rf"{_DATE}(?:(?:t|,?\s+|:){_CLOCK})?"
_ROWS_A_PASS = 500_000


def read_times(
    table: Table, named: str | None, option: str, options: ReadOptions
) -> tuple[Column, np.ndarray, np.ndarray]:
    """The column of times, and each row's seconds and nanoseconds."""
    column = table.column(*(_find_columns(table, option) if named is None else [table.place_of(named, option)]))
    first = column.cells.slice(0, 101).to_pylist()
    dated = 2 * sum(bool(re.fullmatch(_MOMENT, cell)) for cell in first) > len(first)
    return column, *(_read_moments if dated else _read_counts)(column, options)


def read_events(table: Table, named: str | None, option: str, options: ReadOptions) -> Log:
    """Slots count from the earliest time to the latest, and a slot with one event or more is a 1."""
    column, seconds, nanos = read_times(table, named, option, options)
    offsets = (seconds - seconds.min()) + nanos / _SECOND
    if np.ptp(offsets) / options.slot >= MAX_SLOTS or np.ptp(offsets) > 9e9:
        wildest = int(np.abs(offsets - np.median(offsets)).argmax())
        raise column.error(
            wildest,
            f"stretches the log to {np.ptp(offsets) / options.slot:,.0f} slots of {options.slot:g} s, and the limit is "
            f"{MAX_SLOTS:,}; correct or remove that row, or use a longer --slot",
            TooLargeError,
        )
    moments = (seconds - seconds.min()) * _SECOND + nanos
    slots = (moments - moments.min()) // round(options.slot * _SECOND)
    events = np.zeros(slots.max() + 1, dtype=bool)
    events[slots] = True
    notes = [*column.notes, f"{len(slots):,} events in {events.sum():,} of {len(events):,} slots of {options.slot:g} s"]
    gaps = np.diff(filled := np.flatnonzero(events))
    if len(gaps) >= 10 and 2 * gaps.max() > len(events):
        edge = filled[gaps.argmax() + (2 * gaps.argmax() >= len(gaps))]
        problem = "lies across a gap that is over half of the log; check it for a wrong time or an outage"
        column.warnings.append(str(column.error(int(np.argmax(slots == edge)), problem)))
    return Log(events, str(table.path), tuple(notes), tuple(column.warnings))


def _find_columns(table: Table, option: str) -> list[int]:
    """The one column of event times, or a column of dates and one of times of day."""

    def mostly(place: int, pattern: str) -> bool:
        cells = table.sampled(place)
        return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > len(cells)

    places = range(len(table.names))
    numeric = [place for place in places if mostly(place, r"[-+]?[\d.,' \u00a0\u202f]*\d(e[-+]?\d+)?")]
    dated = [place for place in places if mostly(place, _MOMENT)]
    clocks = [place for place in places if mostly(place, _CLOCK)]
    if clocks and not any(mostly(place, r".*\d:\d.*") for place in dated):
        if len(dated) == len(clocks) == 1:
            return dated + clocks
        raise InputError(
            f"{table.path}: column {table.names[clocks[0]]!r} holds times of day with no one date; join date and time "
            f"in one column, or name a column of whole times with {option}"
        )
    named = [place for place in numeric if _TIME_WORDS & set(words(table.names[place]))]
    epochs = [place for place in numeric if mostly(place, r"[12]\d{9}(\d{3}){0,3}([.,]\d*)?")]
    likely = sorted({*dated, *(set(named) & set(epochs))}) or named or epochs or (numeric if len(places) == 1 else [])
    if len(likely) == 1:
        return likely
    listed = ", ".join(repr(table.names[place]) for place in likely or places)
    raise InputError(
        f"{table.path}: {'several' if likely else 'none'} of the columns {listed} could be the event time; "
        f"name one with {option}"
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


def _read_moments(column: Column, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Seconds and nanoseconds from dates with times. Times with no zone are all taken to be in one zone."""
    column.require(column.matches(_MOMENT), "is not a date and time, as other cells are; correct or remove the row")
    passes = [_fields(column.cells.slice(start, _ROWS_A_PASS)) for start in range(0, len(column.cells), _ROWS_A_PASS)]
    first, middle, last, seconds, nanos, year_first, month_named, zoned, valid = map(
        np.concatenate, zip(*passes, strict=True)
    )
    if zoned.any() and not zoned.all():
        odd = int(zoned.argmin() if zoned.mean() >= 0.5 else zoned.argmax())
        raise column.error(odd, "differs from other times in having a zone or not; give every time a zone, or none")
    open_order = ~year_first & (month_named == 0)
    order = options.date_order
    if order is None and open_order.any():
        day_first, month_first = (first[open_order] > 12).any(), (middle[open_order] > 12).any()
        if day_first == month_first and (first != middle)[open_order].any():
            raise column.error(
                int((open_order & (first != middle)).argmax()),
                "could have the day or the month first; say which with --date-order dmy|mdy",
            )
        order = "mdy" if month_first else "dmy"
    month_leads = (month_named == 1) | (open_order & (order == "mdy"))
    year, month = np.where(year_first, first, last).astype(np.int64), np.where(month_leads, first, middle)
    day = np.where(year_first, last, np.where(month_leads, middle, first))
    year += (year < 100) * ~year_first * np.where(year < 70, 2000, 1900)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    exists = valid & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    column.require(exists, "is not on the calendar or the clock; correct the row, or check --date-order")
    return days.astype(np.int64) * 86_400 + seconds, nanos.astype(np.int64)


def _fields(cells: pa.Array) -> tuple[np.ndarray, ...]:
    parts = pc.extract_regex(cells, f"^{_MOMENT}$")

    def number(name: str) -> np.ndarray:
        return digits_of(parts.field(name)).astype(np.int32)

    def is_(name: str, text: str) -> np.ndarray:
        return flags(pc.equal(parts.field(name), text))

    def number_or_month(name: str) -> tuple[np.ndarray, np.ndarray]:
        texts = parts.field(name)
        named = pc.utf8_is_alpha(texts)
        if not pc.any(named).as_py():
            return number(name).astype(np.int16), flags(named)
        month = pc.fill_null(pc.index_in(pc.utf8_slice_codeunits(texts, 0, 3), pa.array(_MONTHS)), -1).to_numpy() + 1
        return (month + digits_of(pc.if_else(named, "", texts))).astype(np.int16), flags(named)

    (first, first_named), (middle, middle_named) = number_or_month("first"), number_or_month("middle")
    hour, minute, second, twelve = number("hour"), number("minute"), number("second"), ~is_("half", "")
    valid = (hour <= np.where(twelve, 12, 24)) & (minute < 60) & (second <= 60)
    hour = np.where(twelve, hour % 12 + 12 * is_("half", "p"), hour)
    zone = (1 - 2 * is_("sign", "-")) * (60 * number("zone_hour") + number("zone_minute"))
    return (
        first,
        middle,
        number("last").astype(np.int16),
        (60 * (60 * hour + minute - zone) + second).astype(np.int32),
        billionths_of(parts.field("fraction")).astype(np.int32),
        (pc.utf8_length(parts.field("first")).to_numpy() == 4) & ~first_named,
        (first_named + 2 * middle_named).astype(np.int8),
        ~(is_("utc", "") & is_("sign", "")),
        valid,
    )
