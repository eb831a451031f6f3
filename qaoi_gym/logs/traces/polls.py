"""Requests that come by the clock, as a cron job's do.

Slots count from a log's first event, so such a poll lies on the edge of a slot, and the least jitter scatters it over
two. Their period would then be hidden. So the edges are put half a slot from the polls.
"""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from qaoi_gym.support.periods import keeps_time, likely_periods

_EVENTS_SEARCHED = 200_000
_FEWEST_GAPS = 10  # from which a period is measured
_REGULAR_SHARE = 0.7  # of the gaps, which must be whole periods
_JITTER = 0.05  # of a period
_CLEAR = 3  # a drift counts once it has added up to this many times the usual jitter
_YEAR = 365 * 86_400
_UNIX_TIMES = (1e8, 1e10)


class Polls(NamedTuple):
    """The period of the polls, and the time from the log's first event to the first poll, in seconds."""

    period: float
    first: float

    def in_words(self, start: float, is_zoned: bool) -> str:
        """A note for the log. `start` is the time of its first event."""
        if not _UNIX_TIMES[0] < start < _UNIX_TIMES[1]:
            return f"polls every {self.period:g} s from {start + self.first:.3f} s on, each in the middle of a slot"
        moment = round(start + self.first)
        clock = f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M:%S}"
        when = f"UTC, which is Unix time {moment}" if is_zoned else "on the log's own clock"
        return f"polls every {self.period:g} s from {clock} {when}, each in the middle of a slot"


def find_polls(seconds: np.ndarray, slot: float) -> Polls | None:
    """The polls among events at these times from 0, if they keep a period of a whole number of slots."""
    seconds = np.sort(seconds)[:_EVENTS_SEARCHED]
    for slots in likely_periods(np.rint(np.diff(seconds) / slot)):
        period = slots * slot
        centre = np.angle(np.exp(2j * np.pi * seconds / period).sum()) * period / (2 * np.pi)
        centre += np.median((seconds - centre + period / 2) % period - period / 2)  # which strays do not pull
        numbers = np.unique(np.floor((seconds - centre) / slot + 0.5).astype(np.int64))
        if keeps_time(numbers, slots):
            return Polls(period, float(centre + slot * numbers[numbers % slots == 0][0]))
    return None


class Drift(NamedTuple):
    """The true period of polls that do not keep to whole slots, and the nearest one that would, in seconds."""

    period: float
    in_slots: float

    def in_words(self, slot: float) -> str:
        """A warning that says what the drift costs."""
        hours = slot * self.period / abs(self.period - self.in_slots) / 3600
        return (
            f"the polls come every {self.period:.6g} s, and not every {self.in_slots:g} s, so they drift by a slot of "
            f"{slot:g} s in {hours:.3g} hours. A schedule that is timed to them then loses them, and its data is on "
            f"average about {self.period / 2:.3g} s older at a poll, as a plain timer's is. Poll by the clock, as cron "
            "does and a loop with a sleep does not, or choose a --slot that divides the period"
        )


def find_drift(seconds: np.ndarray, slot: float) -> Drift | None:
    """The drift of regular events at these times against the slots, if it is clear and takes under a year a slot."""
    seconds = np.unique(seconds)[:_EVENTS_SEARCHED]
    gaps = np.diff(seconds)
    if len(gaps) < _FEWEST_GAPS or (usual := float(np.median(gaps))) < 1.5 * slot:
        return None
    jitter = np.abs(gaps - np.maximum(np.rint(gaps / usual), 1) * usual)
    is_regular = jitter <= _JITTER * usual
    if is_regular.mean() < _REGULAR_SHARE:
        return None
    polls = seconds[1:][is_regular]
    numbers = np.append(0, np.rint(np.diff(polls) / usual).cumsum())
    in_slots = round(usual / slot) * slot
    lateness = polls - numbers * in_slots
    # Medians over the first and the last third, which a stray request does not pull.
    third = len(polls) // 3
    drifted = np.median(lateness[-third:]) - np.median(lateness[:third])
    periods = np.median(numbers[-third:]) - np.median(numbers[:third])
    if abs(drifted) <= max(_CLEAR * np.quantile(jitter[is_regular], 0.9), periods * slot * usual / _YEAR):
        return None
    return Drift(float(in_slots + drifted / periods), in_slots)
