"""Local times, across changes of the clocks.

`zoneinfo` has the rules. pandas' `tz_localize` refuses the repeated hour in a log that has its newest row first.
"""

import zoneinfo
from datetime import datetime, timedelta

import numpy as np

from qaoi_gym.logs.traces.table import Column

_HOUR = 3600
_CALENDAR = (-60_000_000_000, 250_000_000_000)  # seconds since 1970 that Python has a date for
_USUAL_ZONES = ("Europe/Paris", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney")


def from_local(local: np.ndarray, column: Column, zone: str | None) -> np.ndarray:
    """Seconds since 1970, from seconds on a clock in `zone`. With no zone they stay as they are."""
    if zone is None:
        column.is_local = True
        _warn_of_clock_change(local, column)
        return local
    seconds = _in_zone(local, column, zone)
    column.zone_notes.append(f"local times of {zone}")
    column.notes += column.zone_notes
    column.table.used_options.add("timezone")
    return seconds


def _offsets(local: np.ndarray, zone: str, fold: int) -> np.ndarray:
    """Each local time's offset from UTC in seconds. At a change of the clocks, `fold` 0 gives the earlier one."""
    rules = zoneinfo.ZoneInfo(zone)
    origin = datetime(1970, 1, 1)

    def looked_up(seconds: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(np.clip(seconds, *_CALENDAR), return_inverse=True)
        moments = ((origin + timedelta(seconds=one)).replace(fold=fold) for one in distinct.tolist())
        return np.array([rules.utcoffset(moment).total_seconds() for moment in moments], dtype=np.int64)[places]  # type: ignore[union-attr]

    hours, places = np.unique(local // _HOUR * _HOUR, return_inverse=True)
    at_start = looked_up(hours)
    offsets = at_start[places]
    changes = (at_start != looked_up(hours + _HOUR - 1))[places]
    offsets[changes] = looked_up(local[changes])
    return offsets


def _in_zone(local: np.ndarray, column: Column, zone: str) -> np.ndarray:
    """Local times as Unix times. In the hour that comes twice, the second pass starts where the times turn back."""
    first, second = (local - _offsets(local, zone, fold) for fold in (0, 1))
    column.require(
        first <= second, f"is in the hour that the clocks of {zone} skip; check --timezone", names_option=True
    )
    steps = np.diff(local)
    twice = np.flatnonzero(first != second)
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
            column.warnings.append(column.message(rows[0], problem))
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
        gained = _offsets(local[odd], zone, 0) - _offsets(local[odd + 1], zone, 1)
        if (changed := gained == np.where(back[odd], _HOUR, -_HOUR)).any():
            row = np.arange(len(local))[::direction][odd[changed.argmax()] + 1]
            problem = f"seems to follow a change of the clocks; if the times are local, give --timezone, as {zone}"
            column.clock_warnings.append(column.message(int(row), problem))
            column.warnings += column.clock_warnings
            return
