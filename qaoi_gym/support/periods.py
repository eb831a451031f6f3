"""Whether events keep time with a clock, as a cron job's requests do."""

import numpy as np
import scipy

_PERIODS_TRIED = 3  # the number of commonest gaps that are tried as a period
_FEWEST_POLLS = 5  # fewer say nothing of a clock
_ON_TIME = 0.8  # the least share of the events that must fall on the clock
_MADE = 0.6  # the least share of the polls that were due that must have been made
_BY_CHANCE = 1e-4  # the highest probability at which random events would fit as well


def likely_periods(gaps: np.ndarray) -> list[int]:
    """The commonest gaps of two slots or more. The longest come first, since polls also fit its divisors."""
    distinct, counts = np.unique(gaps[gaps >= 2].astype(np.int64), return_counts=True)
    return sorted(distinct[np.argsort(-counts, kind="stable")[:_PERIODS_TRIED]].tolist(), reverse=True)


def keeps_time(slots: np.ndarray, period: int) -> bool:
    """Whether events in these slots are polls at multiples of `period`, but for some misses and a few strays."""
    if (polls := np.count_nonzero(slots % period == 0)) < _FEWEST_POLLS:
        return False
    by_chance = scipy.special.bdtrc(polls - 2, len(slots) - 1, 1 / period)
    due = np.ptp(slots) // period + 1
    return bool(by_chance < _BY_CHANCE and polls >= _ON_TIME * len(slots) and polls >= _MADE * due)
