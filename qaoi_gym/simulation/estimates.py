"""Estimate a policy's averages by simulation, on the model or on logs.

The problem's averages weigh slot t by `(1 - discount) * discount**t`, for ever, so no episode of fixed length estimates
them without bias. But geometric weights are a mixture of flat ones: if T - 1 is the sum of two geometric variables,
P(T = n) = n (1 - discount)² discount^(n-1), then the plain mean of T slots has exactly the discounted average as its
expectation. A run gives its first slots their true weights, which takes the start-up out of the variance, and spends
the rest of the weight on such a mean. Runs are independent, so Student's t gives the interval.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from qaoi_gym.model.logs import Logs
from qaoi_gym.model.scenario import Scenario, ScenarioLike
from qaoi_gym.policies.base import Policy, require_policy
from qaoi_gym.simulation.runs import Progress, compiled_form, play_runs
from qaoi_gym.support.errors import TooLargeError, whole_number

MIN_RUNS = 16
UNCOMPILED_SLOTS = 2_000_000
MAX_SLOTS = 10**10
_MAX_RUN_SOURCES = 2_000_000
_MAX_HEAD = 1000


@dataclass(frozen=True)
class Averages:
    """A policy's average QAoI and costs. Estimates carry 95% half-widths and the number of slots that they rest on."""

    qaoi: float
    transmissions: float
    samples: float
    qaoi_ci: float | None = None
    transmissions_ci: float | None = None
    samples_ci: float | None = None
    slots: int | None = None

    @property
    def usage(self) -> tuple[float, float]:
        return self.transmissions, self.samples


def simulate(
    policy: Policy,
    scenario: ScenarioLike | None = None,
    *,
    slots: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Averages:
    """Estimate the discounted averages of `policy` without bias, by default on its own scenario.

    About `slots` slots are played: by default 20 million for a built-in policy and 2 million for any other. There are
    never fewer than 16 runs, and a run lasts `2 / (1 - discount)` slots on average.
    """
    scenario = _scenario_for(policy, scenario)
    if slots is None:
        slots = UNCOMPILED_SLOTS if compiled_form(policy)[0] is None else 20_000_000
    return estimate(partial(play_runs, policy, scenario, progress=progress), scenario, slots, seed)


def estimate(play: Callable[..., np.ndarray], scenario: Scenario, slots: int, seed: int) -> Averages:
    """The unbiased estimate from about `slots` slots of `play(head, tails, rng)`."""
    leak = 1 - scenario.discount
    head = leak * scenario.discount ** np.arange(min(_MAX_HEAD, math.floor(1 / leak)))
    mean_length = len(head) + 2 / leak - 1
    if MIN_RUNS * mean_length > MAX_SLOTS:
        raise TooLargeError(
            f"discount {scenario.discount} needs {MIN_RUNS * mean_length:.1e} simulated slots; "
            f"the limit is {MAX_SLOTS:.0e}, so use a discount such as 0.99999"
        )
    wanted = round(whole_number("slots", slots, high=MAX_SLOTS) / mean_length)
    count = max(MIN_RUNS, min(wanted, _MAX_RUN_SOURCES // scenario.num_sources))
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    tails = 1 + rng.negative_binomial(2, leak, count)
    totals = play(head, tails, rng)
    return _summarise(totals, int(tails.sum()) + count * len(head))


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

    All logs start together and repeat when they run out. Each transmission uses the next entry of a delivery log. The
    intervals cover 16 repeats, which differ only in the policy's own draws and in the events that have no log.
    """
    scenario = _scenario_for(policy, scenario)
    length = logs.slots if slots is None else whole_number("slots", slots, high=MAX_SLOTS // MIN_RUNS)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    totals = play_runs(policy, scenario, np.zeros(0), np.full(MIN_RUNS, length), rng, logs.tape(scenario), progress)
    return _summarise(totals, length)


def _scenario_for(policy: Policy, scenario: ScenarioLike | None) -> Scenario:
    require_policy(policy)
    return policy.scenario if scenario is None else Scenario.load(scenario)


def _summarise(totals: np.ndarray, slots: int) -> Averages:
    half_widths = scipy.special.stdtrit(len(totals) - 1, 0.975) * totals.std(axis=0, ddof=1) / math.sqrt(len(totals))
    return Averages(*totals.mean(axis=0).tolist(), *half_widths.tolist(), slots)  # type: ignore[call-arg]
