"""Choose the schedule that an export writes: a timer or an index policy, within the flash that is allowed."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import baselines
from baselines.policies.index import IndexPolicy
from baselines.policies.timer import TimerPolicy
from qaoi_bench.device import figures, real_time
from qaoi_bench.device.c_source import Code, Names
from qaoi_bench.device.index_code import index_code
from qaoi_bench.device.shrinking import Shrinker
from qaoi_bench.device.timer_code import can_set_time, timer_code
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.policies import BUILT_IN, as_policy
from qaoi_gym import Guard, InputError, Scenario, TooLargeError

NO_BURST = "burst is missing; say by how many actions a window may exceed its budget, as in --burst 10"


class Schedule(NamedTuple):
    """A policy with its C code, and the share of QAoI that fitting it into that code costs."""

    policy: IndexPolicy | TimerPolicy
    code: Code
    cost: float = 0.0
    cost_ci: float = 0.0
    burst: Sequence[float] = ()  # of the index policy's guard

    @property
    def played(self) -> Guard | TimerPolicy:
        return self.policy if isinstance(self.policy, TimerPolicy) else Guard(self.policy, self.burst)


def chosen_policy(given: object, scenario: Scenario, burst: figures.Burst) -> IndexPolicy | TimerPolicy:
    """The policy that the user named or gave, on this scenario. One that has no form for devices is refused."""
    is_other = isinstance(given, str) and given in BUILT_IN and given not in ("index", "whittle", "timer")
    if burst is None and isinstance(given, str) and given in ("index", "whittle"):  # before the solve
        raise InputError(NO_BURST)
    policy = None if is_other else as_policy(given, scenario)
    if type(policy) is not IndexPolicy and type(policy) is not TimerPolicy:
        raise InputError("policy must be index, whittle, timer, or a file of one; no other has a form for devices")
    if policy.scenario.replace(slot_seconds=scenario.slot_seconds) != scenario:
        raise InputError("policy was made for another scenario; export it with its own, or use --policy index")
    if isinstance(policy, TimerPolicy):
        return TimerPolicy(scenario, policy.cycles, policy.poll_slots)
    return IndexPolicy(scenario, policy.savings, policy.price_draws, policy.late_savings)


def timer_schedule(
    timer: TimerPolicy, names: Names, burst: figures.Burst, max_flash: int | None, slip: int | None
) -> Schedule:
    """The timer and its code. If it was searched for, with `slip`, a shorter cycle replaces one that is too large."""
    while max_flash is not None and (size := timer_code(timer, names).flash_bytes) > max_flash:
        if slip is None or timer.cycles.shape[1] == 1:
            raise TooLargeError(f"max_flash is {max_flash:,}, but the timer takes {size:,} bytes; allow at least that")
        timer = baselines.timer_policy(timer.scenario, longest=max(1, 2 * timer.cycles.shape[1] // 3), slip=slip)
    if burst is not None and (timer.least_burst() > Guard(timer, burst).burst).any():
        needed = ",".join(f"{size:g}" for size in np.maximum(np.ceil(100 * timer.least_burst()) / 100, 1))
        raise InputError(f"burst is {burst!r}, but the timer's cycle needs {needed}; allow that, or leave burst out")
    return Schedule(timer, timer_code(timer, names))


def index_schedule(policy: IndexPolicy, names: Names, guard: Guard, max_flash: int | None, slip: int) -> Schedule:
    """The index policy as the smallest tables that cost next to nothing, or the best schedule in `max_flash`."""
    shrinker = Shrinker(policy, guard.burst)
    burst = guard.burst.tolist()
    if max_flash is None:
        tables, cost = shrinker.smallest()
        return Schedule(tables.policy(), index_code(tables, guard, names), cost.share, cost.half_width, burst)
    fitting: list[Schedule] = []
    if found := shrinker.best_that(lambda tables: index_code(tables, guard, names).flash_bytes <= max_flash):
        tables, cost = found
        fitting.append(Schedule(tables.policy(), index_code(tables, guard, names), cost.share, cost.half_width, burst))
    try:
        timer = timer_schedule(solutions.timer(policy.scenario, slip), names, burst, max_flash, slip)
    except InputError:  # it does not fit either, or needs a larger burst
        if not fitting:
            raise
        return fitting[0]
    with_timer = figures.measured(figures.on_device(timer.policy))
    unrounded = figures.measured(figures.on_device(policy, burst))
    scale = unrounded.qaoi or 1.0
    half_width = np.hypot(with_timer.qaoi_ci or 0, unrounded.qaoi_ci or 0)
    timer = timer._replace(cost=(with_timer.qaoi - unrounded.qaoi) / scale, cost_ci=float(half_width) / scale)
    if fitting and fitting[0].cost <= timer.cost:
        return fitting[0]
    warnings.warn(f"the timer is the best schedule that fits in {max_flash:,} bytes, so it is written", stacklevel=3)
    return timer


def check_clock(timer: TimerPolicy, names: Names) -> None:
    """Refuse a lead that the timer's C could not keep, and warn where whole seconds are too coarse for it."""
    follows_polls = bool(timer.periods) and can_set_time(timer, names)
    if names.lead_seconds is not None and not follows_polls:
        raise InputError(
            "lead, ppm and resync have no effect on this timer, which is timed to no polls or cannot set its time; "
            "give slots of whole milliseconds and polls with a phase, or leave them out"
        )
    slot = timer.scenario.slot_seconds or math.inf
    if follows_polls and slot < real_time.SHORTEST_IN_SECONDS:
        call = names.prefixed("qaoi_set_time_ms")
        warnings.warn(
            f"a time in whole seconds is too coarse for slots of {slot:g} s; set it with {call}", stacklevel=3
        )
