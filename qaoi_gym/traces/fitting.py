"""Estimate a scenario's probabilities from logs, and test the logs against the model's assumptions.

Every parameter is a proportion, given with Wilson's 95% interval. The model takes deliveries and arrivals to be
independent, queries to be a Markov chain, and all three to be steady. A warning needs a departure that is both
significant (p < 0.001) and large enough to matter, since a long log makes any departure significant.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from qaoi_gym.model.logs import Log, Logs
from qaoi_gym.model.scenario import Scenario, ScenarioLike

_Z = 1.959964
_LEVEL, _SMALLEST_CORRELATION, _SMALLEST_DRIFT = 1e-3, 0.05, 0.1
_PARTS = 8
_FITTED = ("arrival_rate", "success_prob", "query_stay_on", "query_stay_off")


@dataclass(frozen=True)
class Estimate:
    """One fitted parameter of the `sources`, numbered from 1."""

    field: str
    sources: tuple[int, ...]
    value: float
    low: float
    high: float
    sample_size: int
    log: str


@dataclass(frozen=True)
class Fit:
    """`unchanged` lists, for each parameter, the sources on which no log spoke."""

    scenario: Scenario
    estimates: tuple[Estimate, ...]
    unchanged: tuple[tuple[str, tuple[int, ...]], ...]
    warnings: tuple[str, ...]


def fit(logs: Logs, base: ScenarioLike = "default") -> Fit:
    """Return `base` with the values that the logs tell. Its sources, budgets and other values stay as they are."""
    base = Scenario.load(base)
    values: list[dict[str, float]] = [{} for _ in base.sources]
    estimates: list[Estimate] = []
    warnings: list[str] = []
    for role, log, places in logs.assign(base):
        warnings += log.warnings
        for field, hits, trials in _proportions(role, log.events):
            if not trials:
                warnings.append(
                    f"{log.name} never shows the state that {field} is about; use a longer log or a shorter slot"
                )
                continue
            numbers = tuple(place + 1 for place in places)
            estimates.append(Estimate(field, numbers, hits / trials, *_wilson(hits, trials), trials, log.name))
            for place in places:
                values[place][field] = hits / trials
        warnings += _departures(role, log)
    unchanged = []
    for field in _FITTED:
        having = [place for place, source in enumerate(base.sources) if getattr(source, field) is not None]
        if numbers := tuple(place + 1 for place in having if field not in values[place]):
            unchanged.append((field, numbers))
    sources = [dataclasses.replace(source, **found) for source, found in zip(base.sources, values, strict=True)]  # type: ignore[arg-type]
    return Fit(base.replace(sources=sources), tuple(estimates), tuple(unchanged), tuple(warnings))


def _proportions(role: str, events: np.ndarray) -> list[tuple[str, int, int]]:
    if role != "queries":
        return [("success_prob" if role == "deliveries" else "arrival_rate", int(events.sum()), len(events))]
    (stays_off, turns_on), (turns_off, stays_on) = _pairs(events[:-1], events[1:]).tolist()
    return [("query_stay_on", stays_on, stays_on + turns_off), ("query_stay_off", stays_off, stays_off + turns_on)]


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The counts of (first, second), as a 2 × 2 table."""
    both, firsts, seconds = np.count_nonzero(first & second), np.count_nonzero(first), np.count_nonzero(second)
    return np.array([[len(first) - firsts - seconds + both, seconds - both], [firsts - both, both]])


def _wilson(hits: int, trials: int) -> tuple[float, float]:
    centre = (hits + _Z**2 / 2) / (trials + _Z**2)
    half_width = _Z * math.sqrt(hits * (trials - hits) / trials + _Z**2 / 4) / (trials + _Z**2)
    return max(0.0, centre - half_width) * (hits > 0), 1.0 if hits == trials else min(1.0, centre + half_width)


def _correlation(table: np.ndarray) -> float:
    """The correlation in a 2 × 2 table, or 0 if it is too weak or too uncertain to report."""
    margins = np.concatenate([table.sum(axis=0), table.sum(axis=1)]).astype(float)
    if margins[:2].min() * margins[2:].min() < 5 * max(table.sum(), 1):
        return 0.0  # too few cases for the chi-squared law
    correlation = (float(table[0, 0]) * table[1, 1] - float(table[0, 1]) * table[1, 0]) / math.sqrt(margins.prod())
    certain = scipy.special.chdtrc(1, table.sum() * correlation**2) < _LEVEL
    return correlation if certain and abs(correlation) >= _SMALLEST_CORRELATION else 0.0


def _departures(role: str, log: Log) -> Iterator[str]:
    events = log.events
    table = _pairs(events[:-1], events[1:])
    correlation = _correlation(table)
    after_no, after_yes = table[:, 1] / np.maximum(table.sum(axis=1), 1)
    if role == "deliveries" and correlation:
        yield (
            f"{log.name}: losses are {'bursty' if correlation > 0 else 'regular'}: success is {after_yes:.3f} after a "
            f"success and {after_no:.3f} after a loss, where the model has one value; check the result with replay"
        )
    if role == "arrivals" and correlation:
        yield (
            f"{log.name}: arrivals are {'bursty' if correlation > 0 else 'regular'}: rate {after_yes:.3f} after "
            f"one and {after_no:.3f} after none, where the model has one value; check the result with replay"
        )
    if role == "queries":
        middles = (events[1:-1], ~events[1:-1])
        if any(_correlation(_pairs(events[:-2][middle], events[2:][middle])) for middle in middles):
            yield (
                f"{log.name}: queries depend on more than the last slot (long bursts or a period), which the model's "
                "chain cannot show; check the result with replay"
            )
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
