"""Dates and times of day, in any spelling that dateutil reads, and local times across changes of the clocks.

dateutil takes a cell at a time, which is too slow for millions. So the minutes and seconds are cut out, and it reads
each distinct hour once.
"""

import re
import zoneinfo
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from qaoi_gym.support.errors import TooLargeError
from qaoi_gym.traces.numerals import billionths_of, digits_of
from qaoi_gym.traces.options import ReadOptions
from qaoi_gym.traces.table import Column

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_ZONE = r"(?: ?(?:z|utc|gmt|[a-z]{1,3}[sde]t|msk|hkt|sgt))?(?: ?[-+]\d\d:?\d\d|[-+]\d\d)?(?: \([a-z ]+\)| utc)?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?|\d{{4}}[-/. ]{_MONTH}[-/. ]\d\d?"
    rf"|\d\d?[-/. ]+{_MONTH}[-/., ]+\d\d(?:\d\d)?|{_MONTH}[-/. ]+\d\d?[-/., ]+\d\d(?:\d\d)?"
)
CLOCK = _TIME + _ZONE
MOMENT = rf"{_WEEKDAY}(?:{_MONTH} +\d\d? +{CLOCK}(?: +\d{{4}})?|(?:{_DAY})(?:(?:t|,?\s+|:){CLOCK})?)"
"""What is taken for a date, in lower case. A cell that has this shape is then read by dateutil."""

_MINUTES = (
    r"^(?P<before>.*?[\s:t]\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9})\d*)?)?(?P<after>.*)$"
)
_OPEN_ORDER = re.compile(rf"{_WEEKDAY}(\d\d?)[-/.] ?(\d\d?)[-/.]")
_MAX_HOURS = 200_000
_HOUR = 3600
_USUAL_ZONES = ("Europe/Paris", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney")


class _Hour(NamedTuple):
    seconds: int  # since 1970, as if in UTC where no offset is given
    has_offset: bool
    zone_name: str  # an abbreviation, which alone does not tell the offset


def read_moments(column: Column, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's seconds since 1970, and its nanoseconds."""
    column.require(column.matches(MOMENT), "is not a date and time, as other cells are; correct or remove the row")
    parts = pc.extract_regex(column.cells, _MINUTES)
    on_the_hour = pc.binary_join_element_wise(parts.field("before"), parts.field("after"), ":00:00")
    encoded = pc.if_else(parts.is_valid(), on_the_hour, column.cells).dictionary_encode()
    which = encoded.indices.to_numpy()
    if len(encoded.dictionary) > _MAX_HOURS:
        raise column.error(0, f"starts a log of over {_MAX_HOURS:,} distinct hours; pass a part of it", TooLargeError)
    hours = _read_hours(encoded.dictionary.to_pylist(), which, column, options.date_order)
    minute, second = digits_of(parts.field("minute")), digits_of(parts.field("second"))
    column.require((minute < 60) & (second <= 60), "is not on the clock; correct or remove the row")
    seconds = np.array([hour.seconds for hour in hours])[which] + 60 * minute + second
    zoned = np.array([hour.has_offset for hour in hours])[which]
    names = sorted({hour.zone_name for hour in hours if not hour.has_offset})
    if zoned.any() and not zoned.all() and "" in names:
        odd = int(zoned.argmin() if zoned.mean() >= 0.5 else zoned.argmax())
        raise column.error(odd, "differs from other times in having a zone or not; give every time a zone, or none")
    if options.timezone is not None and not zoned.all():
        seconds = _in_zone(seconds, column, options.timezone)
        column.notes.append(f"local times of {options.timezone}")
    elif len(names) + zoned.any() > 1:
        raise column.error(0, f"is in a log that changes zone ({', '.join(names)}); give --timezone, as Europe/Paris")
    elif not zoned.any():
        _warn_of_clock_change(seconds, column)
    return seconds, billionths_of(parts.field("fraction"))


def _read_hours(texts: list[str], which: np.ndarray, column: Column, order: str | None) -> list[_Hour]:
    def first_row(number: int) -> int:
        return int(np.argmax(which == number))

    pairs = {n: (int(found[1]), int(found[2])) for n, text in enumerate(texts) if (found := _OPEN_ORDER.match(text))}
    if order is None and pairs:
        day_first, month_first = (max(numbers) > 12 for numbers in zip(*pairs.values(), strict=True))
        unclear = [number for number, (first, second) in pairs.items() if first != second]
        if day_first == month_first and unclear:
            problem = "could have the day or the month first; say which with --date-order dmy|mdy"
            raise column.error(first_row(unclear[0]), problem)
        order = "mdy" if month_first else "dmy"
    hours = []
    for number, text in enumerate(texts):
        if re.match(rf"{_WEEKDAY}{_MONTH} +\d\d? +\d\d?:", text) and not re.search(r" \d{4}$", text):
            raise column.error(first_row(number), "has no year; export the log with whole dates")
        try:
            # dateutil would swap a day and a month that do not fit the order that it was given.
            if number in pairs and pairs[number][order == "dmy"] > 12:
                raise ValueError(text)
            hours.append(_read_hour(text, number in pairs and order == "dmy"))
        except (ValueError, OverflowError):
            problem = "is not on the calendar or the clock; correct the row, or check --date-order"
            raise column.error(first_row(number), problem) from None
    return hours


def _read_hour(text: str, day_first: bool) -> _Hour:
    names = []

    def note_zone(name: str | None, offset: int | None) -> int | None:
        names.append(name or "")
        return offset

    # dateutil reads GMT+01 as POSIX does, with the sign reversed, and P.M. as a zone.
    text = re.sub(r"[a-z]{3,5} ?(?=[-+]\d\d:?\d\d\b)(?![-+]\d{4}[\s:t])|(?:utc|gmt)(?=[-+])", "", text)
    text = re.sub(r"(?<=[ap])\.(?=m)|(?<=[ap]\.m)\.| \(.*\)|(?<=[-+]\d{4}) utc", "", text)
    text = re.sub(r"(?<=[-/. ]\d{4}):(?=\d\d?:00:00)", " ", text)
    text, ends_day = re.subn(r"(?<=[\st])24:00:00", "00:00:00", text)
    moment = parser.parse(text.upper(), dayfirst=day_first, tzinfos=note_zone)
    offset = moment.utcoffset()
    since = moment.replace(tzinfo=None) - (offset or timedelta()) - datetime(1970, 1, 1) + timedelta(days=ends_day)
    return _Hour(since // timedelta(seconds=1), offset is not None, "".join(names))


def _as_utc(local: np.ndarray, zone: str, ambiguous: str, nonexistent: str = "earliest") -> np.ndarray:
    moments = pa.array(local, pa.timestamp("s"))
    return pc.assume_timezone(moments, zone, ambiguous=ambiguous, nonexistent=nonexistent).cast(pa.int64()).to_numpy()


def _in_zone(local: np.ndarray, column: Column, zone: str) -> np.ndarray:
    """In the hour that comes twice, the second pass starts where the times in the file turn back."""
    first, second = _as_utc(local, zone, "earliest"), _as_utc(local, zone, "latest")
    skipped = first != _as_utc(local, zone, "earliest", "latest")
    column.require(~skipped, f"is in the hour that the clocks of {zone} skip; check --timezone")
    steps, twice = np.diff(local), np.flatnonzero(first != second)
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    seconds = first.copy()
    for rows in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if len(twice) else []:
        rows = rows[::direction]
        own = np.diff(local[rows])
        if len(own) and ((own < 0).sum() == 1 or own.tolist() == [0]):
            later = rows[own.argmin() + 1 :]
            seconds[later] = second[later]
        elif len(column.warnings) < 3:
            problem = "is in the hour that comes twice, and the order of the rows does not tell which; took the first"
            column.warnings.append(str(column.error(rows[0], problem)))
    return seconds


def _warn_of_clock_change(local: np.ndarray, column: Column) -> None:
    """Look for a step back, or an odd gap of an hour, at a moment when clocks change somewhere."""
    direction = -1 if (np.diff(local) < 0).sum() > (np.diff(local) > 0).sum() else 1
    local = local[::direction]
    steps = np.diff(local)
    if len(steps) < 4 or (usual := float(np.median(steps))) > _HOUR:
        return
    back = (steps > -_HOUR) & (steps < (1 if usual >= _HOUR else 0))
    odd = np.flatnonzero(back | ((steps > _HOUR + usual / 2) & (steps < _HOUR + 10 * max(usual, 60))))
    if not len(odd) or len(odd) > max(2, len(steps) / 20):
        return
    for zone in sorted(set(_USUAL_ZONES) & zoneinfo.available_timezones()):
        true_steps = _as_utc(local[odd + 1], zone, "latest") - _as_utc(local[odd], zone, "earliest")
        if (changed := true_steps - steps[odd] == np.where(back[odd], _HOUR, -_HOUR)).any():
            row = np.arange(len(local))[::direction][odd[changed.argmax()] + 1]
            problem = f"seems to follow a change of the clocks; if the times are local, give --timezone, as {zone}"
            column.warnings.append(str(column.error(int(row), problem)))
            return
