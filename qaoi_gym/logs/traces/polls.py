"""Requests that come by the clock, as a cron job's do.

Slots count from a log's first event, so such a poll lies on the edge of a slot, and the least jitter scatters it over
two. Their period would then be hidden. So the edges are put half a slot from the polls.
"""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from qaoi_gym.support.periods import keeps_time, likely_periods

_EVENTS_SEARCHED = 200_000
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
