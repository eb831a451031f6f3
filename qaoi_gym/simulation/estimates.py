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

MIN_RUNS = 16  # enough for a t interval
UNCOMPILED_SLOTS = 2_000_000  # the default for a policy that is called from Python in each slot
_COMPILED_SLOTS = 20_000_000  # the default for a built-in policy
MAX_SLOTS = 10**10  # some minutes for a compiled policy
_MAX_RUN_SOURCES = 2_000_000  # runs × sources, which bounds the memory
_MAX_HEAD = 1000  # the most slots at the start of a run that get their true weights


@dataclass(frozen=True)
class Averages:
    """A policy's discounted averages. The intervals and `slots` are `None` where the figures are exact.

    Attributes:
        qaoi: The mean of the objective.
        transmissions: The mean number of transmissions in a slot.
        samples: The mean number of samples in a slot.
        qaoi_ci: The half-width of the 95% interval of `qaoi`.
        transmissions_ci: The same for `transmissions`.
        samples_ci: The same for `samples`.
        slots: The number of slots that were simulated.
        own_usage: The mean of each further cost: the resources, duty cycles and late shares.
        own_usage_ci: The half-widths of their intervals.
        sources: A `SourceReport` for each source, if those were asked for.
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
    """Estimate a policy's discounted averages by simulation, without bias.

    There are never fewer than 16 runs, and a run lasts `2 / (1 - discount)` slots on average.

    Args:
        policy: The policy to play.
        scenario: The scenario to play, by default the policy's own.
        slots: About how many slots to play: by default 20 million for a built-in policy and 2 million for any other.
        seed: The seed of all draws.
        progress: Called now and then with the slots played and the slots in all.
        by_source: Whether to add a report for each source. In long runs it rests on every 37th slot.
        horizon: Cut the runs to this many slots, and play more of them side by side. The estimate then assumes that the
            policy and the system have settled within a tenth of that.

    Returns:
        The averages, with 95% intervals.

    Raises:
        InputError: If `policy` is no `Policy`, or does not fit the scenario.
        TooLargeError: If the discount is so near 1 that the runs would be too long.
    """
    scenario = _scenario_for(policy, scenario)
    if slots is None:
        slots = UNCOMPILED_SLOTS if compiled_form(policy)[0] is None else _COMPILED_SLOTS
    return estimate(partial(play_runs, policy, scenario, progress=progress), scenario, slots, seed, by_source, horizon)


def estimate(
    play: Callable[..., Played],
    scenario: Scenario,
    slots: int,
    seed: int,
    by_source: bool = False,
    horizon: int | None = None,
) -> Averages:
    """Estimate the averages from about `slots` slots, which `play(plan, rng)` plays.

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
    """Play a policy on recorded events, and take plain means over the slots.

    All logs start together and repeat when they run out. Each transmission uses the next entry of a delivery log, but a
    link with memory takes one in every slot.

    Args:
        policy: The policy to play.
        logs: The recorded events. Events that have no log are drawn.
        scenario: The scenario to play, by default the policy's own.
        slots: The length of the replay, by default that of the longest arrival or query log.
        seed: The seed of all draws.
        progress: Called now and then with the slots played and the slots in all.

    Returns:
        The means, with a report for each source. The intervals cover 16 repeats, which differ only in what is drawn:
        they do not say what another log would give.

    Raises:
        InputError: If the policy or a log does not fit the scenario.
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
    """The half-width of the 95% interval of each column's mean."""
    return scipy.special.stdtrit(len(totals) - 1, 0.975) * totals.std(axis=0, ddof=1) / math.sqrt(len(totals))


def summarise(played: Played, scenario: Scenario, slots: int) -> Averages:
    """The mean and the interval of each figure over the runs."""
    qaoi, transmissions, samples, *own = played.totals.mean(axis=0).tolist()
    qaoi_ci, transmissions_ci, samples_ci, *own_ci = half_widths(played.totals).tolist()
    intervals = (qaoi_ci, transmissions_ci, samples_ci)
    reports = played.tally.reports(scenario, TALLY_STRIDE / slots)
    return Averages(qaoi, transmissions, samples, *intervals, slots, tuple(own), tuple(own_ci), reports)
