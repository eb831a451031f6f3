"""Test a log against what the fitted model assumes.

The short keys take deliveries and arrivals to be independent, and queries to be a Markov chain. Every law takes its log
to be steady. A warning needs a departure that is both significant (p < 0.001) and large enough to matter, since a long
log makes any departure significant.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from qaoi_gym.model.logs import Log

_LEVEL = 1e-3  # the p-value below which a departure is significant
_SMALLEST_CORRELATION = 0.05  # a weaker one is not reported
_SMALLEST_DRIFT = 0.1  # relative to the rate; a smaller one is not reported
_PARTS = 8  # a log is cut into this many to look for drift
_SMALLEST_PEAK = 0.3  # the least share of events that a period must explain
_EVENTS_SEARCHED = 50_000  # for a period, from the start of the log
_NEIGHBOURS = 16  # lags are taken between each event and this many later ones
_LAGS_TRIED = 8  # the commonest lags are tried as periods


def pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The counts of (first, second), as a 2 × 2 table."""
    both = np.count_nonzero(first & second)
    firsts = np.count_nonzero(first)
    seconds = np.count_nonzero(second)
    return np.array([[len(first) - firsts - seconds + both, seconds - both], [firsts - both, both]])


def neighbours(log: Log) -> np.ndarray:
    """The counts of (entry, next entry of the same device), as a 2 × 2 table."""
    return np.sum([pairs(part.events[:-1], part.events[1:]) for part in log.parts], axis=0)


def find_period(events: np.ndarray) -> float | None:
    """The shortest lag, in slots, after which far more events are followed by another than just before or after it.

    That holds for polls with jitter, with some missed, and among other events.
    """
    times = np.flatnonzero(events)[:_EVENTS_SEARCHED]
    if len(times) < 5:
        return None
    lags, counts = np.unique(
        np.concatenate([times[k:] - times[:-k] for k in range(1, _NEIGHBOURS)]), return_counts=True
    )
    tried = {*lags[np.argsort(-counts, kind="stable")[:_LAGS_TRIED]].tolist(), int(np.median(np.diff(times)))}
    peaks = [_peak(times, lag, slack) for lag in sorted(tried) for slack in (0, max(1, lag // 20), max(1, lag // 8))]
    highest = max(height for height, _ in peaks)
    return next(lag for height, lag in peaks if height >= 0.8 * highest) if highest >= _SMALLEST_PEAK else None


def _peak(times: np.ndarray, lag: int, slack: int) -> tuple[float, float]:
    """How far the share of events with another at `lag` ± `slack` exceeds that beside it, and their mean lag."""
    width = 2 * slack + 1
    starts = times[times + lag - slack <= times[-1]]
    if lag - width - slack < 1 or len(starts) < 4:
        return 0.0, lag

    def met(centre: int) -> np.ndarray:
        following = times[np.minimum(np.searchsorted(times, starts + centre - slack), len(times) - 1)] - starts
        return following[np.abs(following - centre) <= slack]

    found = met(lag)
    beside = max(len(met(lag - width)), len(met(lag + width)), 0.5)
    chance = max(beside / len(starts), min(1.0, width * len(times) / (np.ptp(times) + 1)) / 2)
    if not len(found) or scipy.special.bdtrc(len(found) - 1, len(starts), chance) >= _LEVEL / 100:
        return 0.0, lag
    return (len(found) - beside) / len(starts), float(found.mean())


def _correlation(table: np.ndarray) -> float:
    """The correlation in a 2 × 2 table, or 0 if it is too weak or too uncertain to report."""
    margins = np.concatenate([table.sum(axis=0), table.sum(axis=1)]).astype(float)
    if margins[:2].min() * margins[2:].min() < 5 * max(table.sum(), 1):
        return 0.0  # too few cases for the chi-squared law
    correlation = (float(table[0, 0]) * table[1, 1] - float(table[0, 1]) * table[1, 0]) / math.sqrt(margins.prod())
    certain = scipy.special.chdtrc(1, table.sum() * correlation**2) < _LEVEL
    return correlation if certain and abs(correlation) >= _SMALLEST_CORRELATION else 0.0


def of_memory(role: str, log: Log, advice: str) -> Iterator[str]:
    """Warnings that a log has more memory than the letter's probabilities can show."""
    events = log.events
    table = neighbours(log)
    correlation = _correlation(table)
    period = None if role == "deliveries" else find_period(log.parts[0].events)
    after_no, after_yes = table[:, 1] / np.maximum(table.sum(axis=1), 1)
    middles = (events[1:-1], ~events[1:-1])
    if role == "deliveries" and correlation:
        yield (
            f"{log.name}: losses are {'bursty' if correlation > 0 else 'regular'}: success is {after_yes:.3f} after a "
            f"success and {after_no:.3f} after a loss, where the model has one value; {advice}"
        )
    elif period is not None:
        seconds = "" if log.slot_seconds is None else f" ({_rounded(period) * log.slot_seconds:g} s)"
        yield (
            f"{log.name}: {role} come with a period of {_rounded(period):g} slots{seconds}, so they depend on more "
            f"than the last slot; {advice}"
        )
    elif role == "arrivals" and correlation:
        yield (
            f"{log.name}: arrivals are {'bursty' if correlation > 0 else 'regular'}: rate {after_yes:.3f} after "
            f"one and {after_no:.3f} after none, where the model has one value; {advice}"
        )
    elif role == "queries" and any(_correlation(pairs(events[:-2][one], events[2:][one])) for one in middles):
        yield f"{log.name}: queries depend on more than the last slot, which the model's chain cannot show; {advice}"


def _rounded(period: float) -> float:
    return round(period) if abs(period - round(period)) < max(0.2, 0.002 * period) else round(period, 1)


def of_devices(log: Log) -> Iterator[str]:
    """A warning if the devices of a pooled log have different rates."""
    counts = np.array([[part.events.sum(), len(part)] for part in log.parts], dtype=float)
    rates = counts[:, 0] / counts[:, 1]
    rate = log.events.mean()
    if np.ptp(rates) >= max(_SMALLEST_DRIFT * min(rate, 1 - rate), 1e-12):
        spread = (counts[:, 1] * (rates - rate) ** 2).sum() / (rate * (1 - rate))
        if scipy.special.chdtrc(len(rates) - 1, spread) < _LEVEL:
            yield f"{log.name}: the devices' rates go from {rates.min():.3f} to {rates.max():.3f}; try --per-device"


def of_steadiness(log: Log) -> Iterator[str]:
    """A warning if the log's rate drifts over time."""
    events = log.events
    table = neighbours(log)
    after_no, after_yes = table[:, 1] / np.maximum(table.sum(axis=1), 1)
    rate = events.mean()
    if len(events) * rate * (1 - rate) >= 5 * _PARTS:
        rates = np.array([part.mean() for part in np.array_split(events, _PARTS)])
        # Dependence between neighbours makes the parts' means vary more, without any drift.
        persistence = min(max(after_yes - after_no, 0.0), 0.999)
        variance = rate * (1 - rate) * (1 + persistence) / (1 - persistence) * _PARTS / len(events)
        large = np.ptp(rates) >= _SMALLEST_DRIFT * min(rate, 1 - rate) and np.ptp(rates) >= 0.02 * rate
        if large and scipy.special.chdtrc(_PARTS - 1, ((rates - rate) ** 2).sum() / variance) < _LEVEL:
            yield (
                f"{log.name}: the rate drifts, from {rates.min():.3f} to {rates.max():.3f} over {_PARTS} parts of "
                "the log, where the model has one value; fit a steadier stretch, or guard the budgets"
            )
