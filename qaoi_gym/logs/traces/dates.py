"""Dates and times of day, in any spelling that dateutil reads.

dateutil takes a cell at a time, which is too slow for millions. So the minutes and seconds are cut out, and it reads
each distinct hour once.

`pandas.to_datetime` (3.1) misread or refused 25 of the 83 columns of dates in the tests. With no stated format it reads
`01.03.2024` after `27.02.2024` as January, and a year that comes first as the day. It refuses access logs, and `CET`.
"""

import contextlib
import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from dateutil import parser

from qaoi_gym.logs.traces.numerals import billionths_of, digits_of
from qaoi_gym.logs.traces.options import DATE_ORDERS, ReadOptions
from qaoi_gym.logs.traces.table import Column, matches
from qaoi_gym.logs.traces.zones import from_local
from qaoi_gym.support.errors import TooLargeError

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
_MAX_HOURS = 200_000  # dateutil reads each distinct hour, which takes time
_SHORT_DATE = re.compile(rf"{_WEEKDAY}(\d\d)[-/. ]+(?:\d\d|{_MONTH})[-/. ]+(\d\d)(?!\d|:\d\d(?![:\d]))")
_CLEARLY_SHORTER = 4  # one reading of the dates is chosen if it makes the log this many times shorter


class _Hour(NamedTuple):
    seconds: int  # since 1970, as if in UTC where no offset is given
    has_offset: bool
    zone_name: str  # an abbreviation, which alone does not tell the offset


def read_moments(column: Column, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's seconds since 1970, and its nanoseconds."""
    column.require(
        matches(column.values, MOMENT), "is not a date and time, as other cells are; correct or remove the row"
    )
    parts = pc.extract_regex(column.values, _MINUTES)
    on_the_hour = pc.binary_join_element_wise(parts.field("before"), parts.field("after"), ":00:00")
    encoded = pc.if_else(parts.is_valid(), on_the_hour, column.values).dictionary_encode()
    which = encoded.indices.to_numpy()
    if len(encoded.dictionary) > _MAX_HOURS:
        raise TooLargeError(column.message(0, f"starts a log of over {_MAX_HOURS:,} distinct hours; pass a part of it"))
    hours = _read_hours(encoded.dictionary.to_pylist(), which, column, options.date_order)
    minute = digits_of(parts.field("minute"))
    second = digits_of(parts.field("second"))
    column.require((minute < 60) & (second <= 60), "is not on the clock; correct or remove the row")
    seconds = np.array([hour.seconds for hour in hours])[which] + 60 * minute + second
    zoned = np.array([hour.has_offset for hour in hours])[which]
    names = sorted({hour.zone_name for hour in hours if not hour.has_offset})
    if zoned.any() and not zoned.all() and "" in names:
        odd = int(zoned.argmin() if zoned.mean() >= 0.5 else zoned.argmax())
        raise column.error(odd, "differs from other times in having a zone or not; give every time a zone, or none")
    zones = len(names) + 1 if zoned.any() else len(names)
    if options.timezone is None and zones > 1:
        raise column.error(
            0,
            f"is in a log that changes zone ({', '.join(names)}); give --timezone, as Europe/Paris",
            names_option=True,
        )
    if not zoned.all():
        seconds = from_local(seconds, column, options.timezone)
    return seconds, billionths_of(parts.field("fraction"))


def _read_hours(texts: list[str], which: np.ndarray, column: Column, order: str | None) -> list[_Hour]:
    """Parse each distinct hour. `which` gives each row's index in `texts`, for errors."""

    def first_row(number: int) -> int:
        return int(np.argmax(which == number))

    if order is None and all(map(_SHORT_DATE.match, texts)) and _has_year_first(texts, column):
        order = "ymd"
        column.notes.append("dates with the year first")
    pairs = {n: (int(found[1]), int(found[2])) for n, text in enumerate(texts) if (found := _OPEN_ORDER.match(text))}
    if order is None and pairs:
        day_first, month_first = (max(numbers) > 12 for numbers in zip(*pairs.values(), strict=True))
        unclear = [number for number, (first, second) in pairs.items() if first != second]
        if day_first == month_first and unclear:
            problem = "could have the day or the month first; say which with --date-order dmy|mdy|ymd"
            raise column.error(first_row(unclear[0]), problem, names_option=True)
        order = "mdy" if month_first else "dmy"
    hours = []
    for number, text in enumerate(texts):
        if re.match(rf"{_WEEKDAY}{_MONTH} +\d\d? +\d\d?:", text) and not re.search(r" \d{4}$", text):
            raise column.error(first_row(number), "has no year; export the log with whole dates")
        try:
            # dateutil would swap a day and a month that do not fit the order that it was given.
            if number in pairs and pairs[number][0 if order == "mdy" else 1] > 12:
                raise ValueError(text)
            hours.append(_read_hour(text, order if number in pairs or _SHORT_DATE.match(text) else None))
        except (ValueError, OverflowError):
            problem = "is not on the calendar or the clock; correct the row, or check --date-order"
            raise column.error(first_row(number), problem, names_option=True) from None
    return hours


def _has_year_first(texts: list[str], column: Column) -> bool:
    """Whether dates of three two-digit numbers start with the year, by which reading makes the log shorter."""
    days = {}
    dates = list(dict.fromkeys(found[0] for text in texts if (found := _SHORT_DATE.match(text))))
    for order in DATE_ORDERS:
        with contextlib.suppress(ValueError):
            days[order] = np.array([_read_hour(date, order).seconds for date in dates])
    if "ymd" not in days or len(days) == 1:
        return "ymd" in days
    own = np.ptp(days.pop("ymd"))
    others = min(map(np.ptp, days.values()))
    if own >= _CLEARLY_SHORTER * others:
        return False
    if others < _CLEARLY_SHORTER * own:
        raise column.error(
            0, "could have the year first or last; say which with --date-order ymd|dmy|mdy", names_option=True
        )
    return True


def _read_hour(text: str, order: str | None) -> _Hour:
    names = []

    def note_zone(name: str | None, offset: int | None) -> int | None:
        names.append(name or "")
        return offset

    # dateutil reads GMT+01 as POSIX does, with the sign reversed, and P.M. as a zone.
    text = re.sub(r"[a-z]{3,5} ?(?=[-+]\d\d:?\d\d\b)(?![-+]\d{4}[\s:t])|(?:utc|gmt)(?=[-+])", "", text)
    text = re.sub(r"(?<=[ap])\.(?=m)|(?<=[ap]\.m)\.| \(.*\)|(?<=[-+]\d{4}) utc", "", text)
    text = re.sub(r"(?<=[-/. ]\d{4}):(?=\d\d?:00:00)", " ", text)
    text, ends_day = re.subn(r"(?<=[\st])24:00:00", "00:00:00", text)
    if order == "ymd":  # dateutil goes by the numbers' sizes where it can
        text = re.sub(rf"^{_WEEKDAY}(?=\d\d\D)", "20", text)
    moment = parser.parse(text.upper(), dayfirst=order == "dmy", tzinfos=note_zone)
    offset = moment.utcoffset()
    since = moment.replace(tzinfo=None) - (offset or timedelta()) - datetime(1970, 1, 1) + timedelta(days=ends_day)
    return _Hour(since // timedelta(seconds=1), offset is not None, "".join(names))
