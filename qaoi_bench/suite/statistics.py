"""Statistics over tasks and seeds, after Agarwal, Schwarzer, Castro, Courville and Bellemare (2021)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from qaoi_bench.plots.results import Row, grouped

WITHIN = 0.01
_RESAMPLES = 5000


class Interval(NamedTuple):
    """An estimate and its 95% percentile interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Standing:
    """One agent over all its runs. Each figure is an interquartile mean, but for the share `within`."""

    agent: str
    runs: int
    gap: Interval
    overshoot: Interval
    regret: Interval
    overspend: Interval
    """What training spent above its worst budget, as a share of all that the budget allowed."""
    within: Interval
    """The share of runs whose gap and overshoot are both at most 1%."""
    complete: bool
    """Whether it has equally many runs of every task. If not, its figures cannot be set beside the others'."""


def miss(row: Row) -> float:
    """How far a run is from the optimum on the worse of its two counts."""
    return float(max(row["gap"], row["overshoot"]))


def interquartile_mean(values: np.ndarray) -> np.ndarray:
    return scipy.stats.trim_mean(values, 0.25, axis=-1)


def stratified(by_task: Sequence[np.ndarray], statistic: Callable[[np.ndarray], np.ndarray]) -> Interval:
    """The bootstrap draws each task's runs apart, since the tasks are fixed and only the seeds are a sample."""
    rng = np.random.default_rng(0)
    resampled = np.hstack([rng.choice(runs, (_RESAMPLES, len(runs))) for runs in by_task])
    low, high = np.quantile(statistic(resampled), [0.025, 0.975]).tolist()
    return Interval(float(statistic(np.concatenate(by_task))), low, high)


def standings(rows: Sequence[Row]) -> tuple[Standing, ...]:
    """From finished runs, the least regret first."""
    tasks, found = len(grouped(rows, "scenario")), []
    for (agent,), own in grouped(rows, "policy").items():
        by_task = list(grouped(own, "scenario").values())
        figures = {
            name: stratified([np.array([row[name] for row in runs]) for runs in by_task], interquartile_mean)
            for name in ("gap", "overshoot", "regret", "overspend")
        }
        within = stratified(
            [np.array([miss(row) <= WITHIN for row in runs]) for runs in by_task], lambda hits: hits.mean(axis=-1)
        )
        complete = len(by_task) == tasks and len({len(runs) for runs in by_task}) == 1
        found.append(Standing(agent, len(own), **figures, within=within, complete=complete))
    return tuple(sorted(found, key=lambda standing: standing.regret.value))
