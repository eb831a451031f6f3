"""Estimate a policy's averages by simulation, on the model or on logs.

The problem's averages weigh slot t by `(1 - discount) * discount**t`, for ever, so no episode of fixed length estimates
them without bias. But geometric weights are a mixture of flat ones: if T - 1 is the sum of two geometric variables,
P(T = n) = n (1 - discount)² discount^(n-1), then the plain mean of T slots has exactly the discounted average as its
expectation. A run gives its first slots their true weights, which takes the start-up out of the variance, and spends
the rest of the weight on such a mean. Runs are independent, so Student's t gives the interval.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy

from qaoi_gym.model.logs import Logs
from qaoi_gym.model.scenario import Scenario, ScenarioLike
from qaoi_gym.policies.base import Policy, require_policy
from qaoi_gym.simulation.reports import SourceReport, with_uncapped
from qaoi_gym.simulation.runs import TALLY_STRIDE, Plan, Played, Progress, compiled_form, play_runs
from qaoi_gym.support.errors import TooLargeError, whole_number

MIN_RUNS = 16
UNCOMPILED_SLOTS = 2_000_000
MAX_SLOTS = 10**10
_MAX_RUN_SOURCES = 2_000_000
_MAX_HEAD = 1000


@dataclass(frozen=True)
class Averages:
    """A policy's average QAoI and costs. Estimates carry 95% half-widths and the number of slots that they rest on.

    `own_usage` is that of the sources' own budgets. `sources` has a report for each source, if one was asked for.
    """

    qaoi: float
    transmissions: float
    samples: float
    qaoi_ci: float | None = None
    transmissions_ci: float | None = None
    samples_ci: float | None = None
    slots: int | None = None
    own_usage: tuple[float, ...] = ()
    own_usage_ci: tuple[float, ...] | None = None
    sources: tuple[SourceReport, ...] = field(default=(), repr=False, compare=False)

    @property
    def usage(self) -> tuple[float, ...]:
        """The mean of each cost, in the order of `scenario.budgets`."""
        return self.transmissions, self.samples, *self.own_usage


def simulate(
    policy: Policy,
    scenario: ScenarioLike | None = None,
    *,
    slots: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    by_source: bool = False,
    horizon: int | None = None,
) -> Averages:
    """Estimate the discounted averages of `policy` without bias, by default on its own scenario.

    About `slots` slots are played: by default 20 million for a built-in policy and 2 million for any other. There are
    never fewer than 16 runs, and a run lasts `2 / (1 - discount)` slots on average. `by_source` adds a report for each
    source, which in long runs rests on every 37th slot.

    `horizon` cuts the runs to so many slots, and plays more of them side by side. The estimate then assumes that the
    policy and the system have settled within a tenth of that.
    """
    scenario = _scenario_for(policy, scenario)
    if slots is None:
        slots = UNCOMPILED_SLOTS if compiled_form(policy)[0] is None else 20_000_000
    return estimate(partial(play_runs, policy, scenario, progress=progress), scenario, slots, seed, by_source, horizon)


def estimate(
    play: Callable[..., Played],
    scenario: Scenario,
    slots: int,
    seed: int,
    by_source: bool = False,
    horizon: int | None = None,
) -> Averages:
    """The estimate from about `slots` slots of `play(plan, rng)`.

    It is unbiased unless runs are cut short at a `horizon`. Their last nine tenths then stand for all later slots.
    """
    plan, rng = _planned_runs(scenario, slots, seed, horizon)
    return summarise(play(replace(plan, by_source=by_source), rng), scenario, int(plan.lengths.sum()))


def planned_lengths(scenario: Scenario, slots: int, seed: int, horizon: int | None) -> np.ndarray:
    """The number of slots in each run that `estimate` would play, from the longest down."""
    plan, _ = _planned_runs(scenario, slots, seed, horizon)
    return plan.lengths


def _planned_runs(scenario: Scenario, slots: int, seed: int, horizon: int | None) -> tuple[Plan, np.random.Generator]:
    """The runs, and the generator that drew their lengths."""
    leak = 1 - scenario.discount
    longest = math.inf if horizon is None else whole_number("horizon", horizon, 10)
    head = leak * scenario.discount ** np.arange(math.floor(min(_MAX_HEAD, 1 / leak, longest / 10)))
    mean_length = min(len(head) + 2 / leak - 1, longest)
    if MIN_RUNS * mean_length > MAX_SLOTS:
        raise TooLargeError(
            f"discount {scenario.discount} needs {MIN_RUNS * mean_length:.1e} simulated slots; "
            f"the limit is {MAX_SLOTS:.0e}, so use a discount such as 0.99999"
        )
    wanted = round(whole_number("slots", slots, high=MAX_SLOTS) / mean_length)
    count = max(MIN_RUNS, min(wanted, _MAX_RUN_SOURCES // scenario.num_sources))
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    tails = np.minimum(1 + rng.negative_binomial(2, leak, count), longest - len(head)).astype(np.int64)
    return Plan(head, tails), rng


def replay(
    policy: Policy,
    logs: Logs,
    scenario: ScenarioLike | None = None,
    *,
    slots: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Averages:
    """The plain means of `policy` over `slots` slots of the logs; by default, over the longest arrival or query log.

    All logs start together and repeat when they run out. Each transmission uses the next entry of a delivery log, but
    a link with memory moves with the slots. The intervals cover 16 repeats, which differ only in the policy's own draws
    and in the events that have no log: they do not say what another log would give.
    """
    scenario = _scenario_for(policy, scenario)
    length = logs.slots_in(scenario) if slots is None else whole_number("slots", slots, high=MAX_SLOTS // MIN_RUNS)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    plan = Plan(np.zeros(0), np.full(MIN_RUNS, length), by_source=True)
    played = play_runs(policy, scenario, plan, rng, logs, progress)
    averages = summarise(played, scenario, length)
    assert played.uncapped is not None
    return replace(averages, sources=with_uncapped(averages.sources, played.uncapped, scenario))


def _scenario_for(policy: Policy, scenario: ScenarioLike | None) -> Scenario:
    require_policy(policy)
    return policy.scenario if scenario is None else Scenario.load(scenario)


def half_widths(totals: np.ndarray) -> np.ndarray:
    """Of the 95% interval of each column's mean."""
    return scipy.special.stdtrit(len(totals) - 1, 0.975) * totals.std(axis=0, ddof=1) / math.sqrt(len(totals))


def summarise(played: Played, scenario: Scenario, slots: int) -> Averages:
    qaoi, transmissions, samples, *own = played.totals.mean(axis=0).tolist()
    qaoi_ci, transmissions_ci, samples_ci, *own_ci = half_widths(played.totals).tolist()
    intervals = (qaoi_ci, transmissions_ci, samples_ci)
    reports = played.tally.reports(scenario, TALLY_STRIDE / slots)
    return Averages(qaoi, transmissions, samples, *intervals, slots, tuple(own), tuple(own_ci), reports)
