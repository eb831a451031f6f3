"""Whether events keep time with a clock, as a cron job's requests do."""

import numpy as np
import scipy

_PERIODS_TRIED = 3
_FEWEST_POLLS = 5
_ON_TIME = 0.8  # of the events
_MADE = 0.6  # of the polls that were due
_BY_CHANCE = 1e-4


def likely_periods(gaps: np.ndarray) -> list[int]:
    """The commonest gaps of two slots or more, the longest first: polls also keep time with a divisor of theirs."""
    distinct, counts = np.unique(gaps[gaps >= 2].astype(np.int64), return_counts=True)
    return sorted(distinct[np.argsort(-counts, kind="stable")[:_PERIODS_TRIED]].tolist(), reverse=True)


def keeps_time(slots: np.ndarray, period: int) -> bool:
    """Whether events in these slots are polls at multiples of `period`, but for some misses and a few strays."""
    if (polls := np.count_nonzero(slots % period == 0)) < _FEWEST_POLLS:
        return False
    by_chance = scipy.special.bdtrc(polls - 2, len(slots) - 1, 1 / period)
    due = np.ptp(slots) // period + 1
    return bool(by_chance < _BY_CHANCE and polls >= _ON_TIME * len(slots) and polls >= _MADE * due)
