"""What a schedule achieves on a device: on the true links, under its guard, and with any acks lost."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.policies.index import IndexPolicy
from baselines.policies.on_device import IndexOnDevice, as_deployed
from baselines.policies.timer import TimerPolicy
from qaoi_bench.progress import report_slots
from qaoi_gym import Averages, Guard, Policy, Scenario, simulate
from qaoi_gym.model.hidden_links import is_hidden
from qaoi_gym.simulation.estimates import half_widths

Burst = float | Sequence[float] | None
_MAX_MORE_LATE = 0.01  # of a late share
_SEEDS = 8  # of a comparison between two schedules
_SOURCE_SLOTS = 8_000_000  # sources × slots, for each of those seeds
_MOST_SOURCE_SLOTS = 100_000_000  # sources × slots, for a reported figure
_SECONDS_A_DAY = 86_400


def on_device(policy: IndexPolicy | TimerPolicy, burst: Burst = None, ack_loss: float = 0.0) -> Policy:
    """The policy as a device runs it: on the true links, with acks lost, and under a guard if `burst` is given."""
    played: Policy = policy
    if ack_loss or any(map(is_hidden, policy.scenario.sources)):
        if isinstance(policy, TimerPolicy):
            played = TimerPolicy(as_deployed(policy.scenario), policy.cycles, policy.poll_slots)
        else:
            played = IndexOnDevice(policy, ack_loss)
    return played if burst is None else Guard(played, burst)


def measured(policy: Policy, share: float = 1.0) -> Averages:
    slots = int(share * min(20_000_000, _MOST_SOURCE_SLOTS // policy.scenario.num_sources)) or 1
    return simulate(policy, slots=slots, seed=_SEEDS, progress=report_slots, by_source=True)


class Cost(NamedTuple):
    """What rounded tables cost against the full policy.

    `share` is the added QAoI, and `half_width` its 95% interval. `is_in_time` says whether the late shares, which no
    guard holds, are kept as well.
    """

    share: float
    half_width: float
    is_in_time: bool


class Comparison:
    """Measures policies against the unrounded one, on the same random events so that the difference is sharp."""

    def __init__(self, unrounded: IndexPolicy, burst: Burst, effort: int = 1) -> None:
        self.burst = burst
        self.slots = effort * _SOURCE_SLOTS // unrounded.scenario.num_sources
        self._reference = self._by_seed(unrounded)
        self.scenario = unrounded.scenario

    @property
    def qaoi(self) -> float:
        return float(self._reference[:, 0].mean())

    def cost_of(self, policy: IndexPolicy) -> Cost:
        changes = self._by_seed(policy) - self._reference
        before = self._reference.mean(axis=0)
        change = changes.mean(axis=0)
        noise = half_widths(changes)
        is_in_time = all(
            before[index] + change[index] - noise[index] <= max(before[index], budget.limit) * (1 + _MAX_MORE_LATE)
            for index, budget in enumerate(self.scenario.budget_list, 1)
            if budget.is_lateness
        )
        scale = self.qaoi or 1.0
        return Cost(float(change[0] / scale), float(noise[0] / scale), is_in_time)

    def _by_seed(self, policy: IndexPolicy) -> np.ndarray:
        played = on_device(policy, self.burst)
        runs = (simulate(played, slots=self.slots, seed=seed) for seed in range(_SEEDS))
        return np.array([[averages.qaoi, *averages.usage] for averages in runs])


def acks_a_day(averages: Averages, scenario: Scenario) -> float | None:
    """The acks that the index policy needs, one for each send, or `None` if the slot's length is unknown."""
    return None if scenario.slot_seconds is None else averages.transmissions * _SECONDS_A_DAY / scenario.slot_seconds


def warn_of_lateness(averages: Averages, scenario: Scenario, when: str, fix: str) -> None:
    own = zip(scenario.budget_list[2:], averages.own_usage, averages.own_usage_ci or (), strict=True)
    for budget, used, half_width in own:
        if budget.is_lateness and used - half_width > budget.limit * (1 + _MAX_MORE_LATE):
            warnings.warn(
                f"{when}, {budget.name} is {used:.3g}, above its budget {budget.limit:g}; {fix}", stacklevel=3
            )
