"""Statistics over tasks and seeds, after Agarwal, Schwarzer, Castro, Courville and Bellemare (2021)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import scipy

from qaoi_bench.plots.results import Row, grouped
from qaoi_bench.suite.tasks import SEEDS

WITHIN = 0.01  # a run whose miss is at most this counts as having reached the optimum
FEWEST_SEEDS = 3  # for an interval
_RESAMPLES = 5000


class Interval(NamedTuple):
    """An estimate and its 95% interval.

    Attributes:
        value: The estimate.
        low: The lower end, or `None` with too few seeds.
        high: The upper end, or `None` with too few seeds.
    """

    value: float
    low: float | None
    high: float | None


_NOT_RECORDED = Interval(math.nan, None, None)  # in a standing that release 0.2 pickled


@dataclass(frozen=True)
class Standing:
    """One agent's line of a leaderboard.

    Attributes:
        agent: Its name.
        runs: The number of its finished runs.
        gap: The interquartile mean over those runs.
        overshoot: The interquartile mean.
        regret: The interquartile mean.
        overspend: The interquartile mean of what training spent above its worst budget, as a share of all that the
            budget allowed.
        within: The share of runs that miss by at most 1%.
        complete: Whether no run failed, and every task has equally many runs, at least five. If not, the agent has no
            rank.
        miss: The mean over tasks of a run's `max(gap, regret) + overshoot`. Agents are ranked by it.
        improvement: For each other agent, the chance that a run of this one misses by less, on a task drawn from those
            of both.
        knows: What the agent knows of a task beside its own steps: `nothing`, the `structure` or the `model`.
        estimated: Whether some score is extrapolated from short runs, as that of an agent with memory is.
        worst_overshoot: The largest overshoot of any run.
        by_task: For each task that it has runs on, the miss of the median and of the worst seed.
        made_by: Each release of qaoi-gym that made some of its runs, with the commit.
    """

    agent: str
    runs: int
    gap: Interval
    overshoot: Interval
    regret: Interval
    overspend: Interval
    within: Interval
    complete: bool
    miss: Interval = field(default=_NOT_RECORDED, kw_only=True)
    improvement: dict[str, float] | None = field(default=None, kw_only=True)
    knows: str = field(default="nothing", kw_only=True)
    estimated: bool = field(default=False, kw_only=True)
    worst_overshoot: float = field(default=math.nan, kw_only=True)
    by_task: dict[str, tuple[float, float]] | None = field(default=None, kw_only=True)
    made_by: tuple[tuple[str, str], ...] = field(default=(), kw_only=True)


def miss(row: Row) -> float:
    """How far a run is from the optimum. Regret takes back the QAoI that overspending bought, at the LP's prices."""
    return float(max(row["gap"], row["regret"]) + row["overshoot"])


def before_calibration(rows: Sequence[Row]) -> list[Row]:
    """The runs of the agents that end with a calibration, each with the figures of its policy just before that."""
    calibrating = {row["policy"] for row in rows if "uncalibrated_gap" in row}
    return [
        {**row, **{name.removeprefix("uncalibrated_"): row[name] for name in row if name.startswith("uncalibrated_")}}
        for row in rows
        if row["policy"] in calibrating and ("uncalibrated_gap" in row or row.get("status", "done") != "done")
    ]


def interquartile_mean(values: np.ndarray) -> np.ndarray:
    return scipy.stats.trim_mean(values, 0.25, axis=-1)


def stratified(by_task: Sequence[np.ndarray], statistic: Callable[[np.ndarray], np.ndarray]) -> Interval:
    """A statistic of all runs, with a bootstrap interval that resamples each task's runs apart.

    The tasks are fixed, and only the seeds are a sample. With few seeds the bootstrap's spread is too small, and is
    itself uncertain. So its quantiles are moved out, as Student's are.
    """
    value = float(statistic(np.concatenate(by_task)))
    fewest = min(map(len, by_task))
    if fewest < FEWEST_SEEDS:
        return Interval(value, None, None)
    rng = np.random.default_rng(0)
    freedom = sum(len(runs) - 1 for runs in by_task)
    resampled = np.hstack([rng.choice(runs, (_RESAMPLES, len(runs))) for runs in by_task])
    tail = scipy.stats.norm.cdf(np.sqrt(fewest / (fewest - 1)) * scipy.stats.t.ppf(0.025, freedom))
    low, high = np.quantile(statistic(resampled), [tail, 1 - tail]).tolist()
    return Interval(value, low, high)


def mean_over_tasks(by_task: Sequence[np.ndarray]) -> Interval:
    """The mean of the tasks' means, with Welch's interval, since one hard task often holds most of the spread.

    The figures are misses, which are never negative, so the interval ends at 0.
    """
    value = float(np.mean([runs.mean() for runs in by_task]))
    counts = np.array([len(runs) for runs in by_task])
    if counts.min() < FEWEST_SEEDS:
        return Interval(value, None, None)
    variances = np.array([runs.var(ddof=1) for runs in by_task]) / counts
    if not variances.any():
        return Interval(value, value, value)
    freedom = 1 / ((variances / variances.sum()) ** 2 / (counts - 1)).sum()
    half_width = float(scipy.stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum()) / len(by_task))
    return Interval(value, max(value - half_width, 0.0), value + half_width)


def standings(rows: Sequence[Row]) -> tuple[Standing, ...]:
    """Rank the agents by their miss, complete ones first. A row that is not `done` makes its agent incomplete."""
    finished = [row for row in rows if row.get("status", "done") == "done"]
    by_agent = {agent: grouped(own, "scenario") for (agent,), own in grouped(finished, "policy").items()}
    misses = {agent: _by_task(own, miss) for agent, own in by_agent.items()}
    tasks = len(grouped(rows, "scenario"))
    found = []
    for agent, own in by_agent.items():
        figures = {
            name: stratified(list(_by_task(own, itemgetter(name)).values()), interquartile_mean)
            for name in ("gap", "overshoot", "regret", "overspend")
        }
        own_misses = list(misses[agent].values())
        counts = [len(runs) for runs in own.values()]
        is_whole = len(own) == tasks and sum(counts) == sum(row["policy"] == agent for row in rows)
        others = [other for other in misses if other != agent and misses[other].keys() & own.keys()]
        runs_of_agent = [row for runs in own.values() for row in runs]
        standing = Standing(
            agent,
            sum(counts),
            **figures,
            within=stratified([runs <= WITHIN for runs in own_misses], lambda hits: hits.mean(axis=-1)),
            complete=is_whole and min(counts) == max(counts) >= len(SEEDS),
            miss=mean_over_tasks(own_misses),
            improvement={other: _chance_of_less(misses[agent], misses[other]) for other in others},
            knows=next(iter(own.values()))[0].get("knows", "nothing"),
            estimated=any(row.get("method") == "extrapolated" for row in runs_of_agent),
            worst_overshoot=max(row["overshoot"] for row in runs_of_agent),
            by_task={task: (float(np.median(runs)), float(runs.max())) for (task,), runs in misses[agent].items()},
            made_by=_makers(runs_of_agent),
        )
        found.append(standing)
    return tuple(sorted(found, key=lambda standing: (not standing.complete, standing.miss.value)))


def _makers(rows: Sequence[Row]) -> tuple[tuple[str, str], ...]:
    stated = {(row["qaoi_gym_version"], row.get("commit") or "") for row in rows if "qaoi_gym_version" in row}
    return tuple(sorted(stated))


def _by_task(rows_by_task: Mapping[tuple, Sequence[Row]], figure: Callable[[Row], float]) -> dict[tuple, np.ndarray]:
    return {task: np.array([figure(row) for row in rows]) for task, rows in rows_by_task.items()}


def _chance_of_less(own: dict[tuple, np.ndarray], other: dict[tuple, np.ndarray]) -> float:
    """The chance that a run of `own` misses by less than one of `other` on the same task. A tie counts half."""
    signs = [np.sign(other[task] - runs[:, None]).mean() for task, runs in own.items() if task in other]
    return float(1 + np.mean(signs)) / 2
