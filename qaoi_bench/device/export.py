"""Choose a schedule for a device, measure it beside its rival, and write it out as C."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import baselines
from baselines.policies.index import IndexPolicy
from baselines.policies.on_device import as_deployed
from baselines.policies.timer import TimerPolicy
from qaoi_bench.device import clocks, figures, real_time
from qaoi_bench.device.c_source import Code, Names
from qaoi_bench.device.index_code import index_code
from qaoi_bench.device.shrinking import Shrinker
from qaoi_bench.device.timer_code import can_set_time, timer_code
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.policies import BUILT_IN, as_policy
from qaoi_gym import Averages, Guard, InfeasibleError, InputError, Scenario, TooLargeError
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import whole_number
from qaoi_gym.support.storage import PathLike, atomic_file, check_writable

LARGE_FLASH = 32_768  # all that a small microcontroller has
_SLIP_EFFORT = 0.2  # of the slots of the other figures
_NOTABLY_FRESHER = 0.98  # a smaller gain is within the noise and the roundings
_LONG_RUN_DISCOUNT = 0.999  # from here on, the fresh start hardly shows in a mean age
_SOURCES_LISTED = 8
_NO_BURST = "burst is missing; say by how many actions a window may exceed its budget, as in --burst 10"


@dataclass(frozen=True)
class Export:
    """A schedule that was written as C, with its size and its measured averages on the true links.

    Attributes:
        source: The C file.
        header: Its header.
        policy: A policy that decides as the C does, the index policy's guard included, so it can be scored and
            replayed.
        cost: The share of QAoI that the small tables add, against the full index policy under the same guard.
        cost_ci: The 95% half-width of `cost`.
        table_bytes: The size of the tables.
        flash_bytes: The tables, and an allowance for the code.
        ram_bytes: The state that is kept through sleep.
        needs: What the device must report in each slot.
        total_ram_bytes: `ram_bytes`, the device's reports, and an allowance for the stack.
        index: The averages of the index policy, whether it is the export or its rival; `None` if the scenario has none.
        timer: The averages of the timer.
        with_lost_acks: The index policy's averages, if `ack_loss` was given.
        acks_a_day: The acks that the index policy asks for, if the scenario has `slot_seconds`.
        slipped: The export's averages by how many slots the device's clock is late, if it is timed to any polls.
        untimed: The queries that the timer is not timed to, and why.
        lead_seconds: How long before a poll the last slot before it starts, if the scenario has `slot_seconds`.
        age_seconds: With `slot_seconds`, the mean age at a poll under the `timer`, the `index` policy, and an `untimed`
            plain timer that sends as often as the export.
        timer_without_slip: With `slip`, the averages of the timer that has none, which is the index policy's like.
    """

    source: Path
    header: Path
    policy: Guard | TimerPolicy
    cost: float
    cost_ci: float
    table_bytes: int
    flash_bytes: int
    ram_bytes: int
    needs: tuple[str, ...]
    total_ram_bytes: int | None = field(default=None, kw_only=True)
    index: Averages | None = field(default=None, kw_only=True)
    timer: Averages | None = field(default=None, kw_only=True)
    with_lost_acks: Averages | None = field(default=None, kw_only=True)
    acks_a_day: float | None = field(default=None, kw_only=True)
    slipped: dict[int, Averages] | None = field(default=None, kw_only=True)
    untimed: tuple[str, ...] = field(default=(), kw_only=True)
    lead_seconds: float | None = field(default=None, kw_only=True)
    age_seconds: dict[str, float] | None = field(default=None, kw_only=True)
    timer_without_slip: Averages | None = field(default=None, kw_only=True)

    @property
    def kind(self) -> str:
        """Which schedule was written: `index` or `timer`."""
        return "index" if isinstance(self.policy, Guard) else "timer"

    @property
    def beats_a_plain_timer(self) -> bool | None:
        """Whether its data is notably fresher than under the untimed timer, or `None` if the ages are not known."""
        if self.age_seconds is None:
            return None
        return self.age_seconds[self.kind] < _NOTABLY_FRESHER * self.age_seconds["untimed"]


class _Schedule(NamedTuple):
    policy: IndexPolicy | TimerPolicy
    code: Code
    cost: float = 0.0
    cost_ci: float = 0.0
    burst: Sequence[float] = ()  # of the index policy's guard

    @property
    def played(self) -> Guard | TimerPolicy:
        return self.policy if isinstance(self.policy, TimerPolicy) else Guard(self.policy, self.burst)


def export(
    scenario: ScenarioLike,
    out: PathLike,
    *,
    burst: float | Sequence[float] | None = None,
    policy: object = "index",
    name: str | None = None,
    prefix: str = "qaoi",
    max_flash: int | None = None,
    ack_loss: float | None = None,
    slip: int = 0,
    lead: float | None = None,
    ppm: float | None = None,
    resync: float | None = None,
) -> Export:
    """Write the index policy or the timer as C99.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        out: The `.c` file. Its header is written beside it.
        burst: The index policy's guard holds every window to budget × length + `burst`. A timer needs no guard, and is
            refused if its cycle does not keep to a `burst` that is given.
        policy: `index`, `whittle`, `timer`, or such a policy or its file.
        name: A title for the files' comments.
        prefix: The start of every name in the header, so that several schedules can share a firmware.
        max_flash: Write the best schedule of at most so many bytes. That is the timer if no index policy that fits is
            better, and a warning then says so.
        ack_loss: Also measure the index policy when each ack is lost with this chance.
        slip: Choose the timer's cycle for a clock that may be so many slots off either way. The export is measured that
            far off, and by one slot if this is 0.
        lead: The seconds that a send needs to reach the monitor, the poller's jitter included. The slots are shifted so
            that the last send starts that long before a poll, with the drift and the rounding of the time added. By
            default it is one slot.
        ppm: How far off the device's clock may run, in parts per million.
        resync: The most seconds between two settings of the device's time.

    Returns:
        The files, their sizes, and the averages of the schedule and of its rival.

    Raises:
        InputError: If the policy or the scenario has no form for devices, or an argument would have no effect.
        TooLargeError: If no schedule fits in `max_flash`.
    """
    source = Path(out)
    if not re.fullmatch(r"\w[\w.+-]*\.c", source.name, re.ASCII):
        raise InputError(f"out is {source.name!r}; use letters, digits, _ and -, and end it in .c, as in schedule.c")
    header = source.with_suffix(".h")
    for path in (source, header):
        check_writable(path)
    title = name or (Path(scenario).name if isinstance(scenario, str | Path) else "a scenario")
    names = Names(title, header.name, prefix)
    scenario = Scenario.load(scenario)
    scenario.require_ages("the export")
    scenario.refuse_special_limits("the export")
    max_flash = None if max_flash is None else whole_number("max_flash", max_flash)
    if ack_loss is not None:
        as_deployed(scenario, ack_loss)  # refuses one that cannot be measured, before the long work
    if (slip := whole_number("slip", slip, 0)) and all(source.period_of("queries") == 1 for source in scenario.sources):
        raise InputError("slip has no effect, since no source's queries have a period; give them one, or leave it out")
    timing = real_time.lead_of(scenario, lead, ppm, resync)
    is_searched = isinstance(policy, str) and policy == "timer"
    chosen = _chosen_policy(solutions.timer(scenario, slip) if is_searched else policy, scenario, burst)
    if timing is not None and (lead is not None or ppm is not None):
        if isinstance(chosen, IndexPolicy) and float(scenario.slot_seconds or 0).is_integer():
            timing = timing._replace(whole=math.ceil(timing.whole))  # its loop sleeps until whole seconds
        names = replace(names, lead_seconds=timing.whole)
    if isinstance(chosen, TimerPolicy):
        schedule = _timer_schedule(chosen, names, burst, max_flash, slip if is_searched else None)
    elif burst is None:
        raise InputError(_NO_BURST)
    else:
        schedule = _index_schedule(chosen, names, Guard(chosen, burst), max_flash, slip)
    if isinstance(schedule.policy, TimerPolicy):
        _check_clock(schedule.policy, names)
    result = _described(schedule, chosen, source, burst, ack_loss, slip)
    if timing is not None:
        result = _in_seconds(result, schedule.policy, timing, slip)
    with atomic_file(source) as source_file, atomic_file(header) as header_file:
        source_file.write(schedule.code.source.encode("ascii"))
        header_file.write(schedule.code.header.encode("ascii"))
    if max_flash is None and result.flash_bytes > LARGE_FLASH:
        warnings.warn(
            f"the schedule takes {result.flash_bytes:,} bytes of flash, more than a small microcontroller has; "
            "set --max-flash (max_flash) for the best one that fits",
            stacklevel=2,
        )
    return result


def _chosen_policy(given: object, scenario: Scenario, burst: figures.Burst) -> IndexPolicy | TimerPolicy:
    is_other = isinstance(given, str) and given in BUILT_IN and given not in ("index", "whittle", "timer")
    if burst is None and isinstance(given, str) and given in ("index", "whittle"):  # before the solve
        raise InputError(_NO_BURST)
    policy = None if is_other else as_policy(given, scenario)
    if type(policy) is not IndexPolicy and type(policy) is not TimerPolicy:
        raise InputError("policy must be index, whittle, timer, or a file of one; no other has a form for devices")
    if policy.scenario.replace(slot_seconds=scenario.slot_seconds) != scenario:
        raise InputError("policy was made for another scenario; export it with its own, or use --policy index")
    if isinstance(policy, TimerPolicy):
        return TimerPolicy(scenario, policy.cycles, policy.poll_slots)
    return IndexPolicy(scenario, policy.savings, policy.price_draws, policy.late_savings)


def _timer_schedule(
    timer: TimerPolicy, names: Names, burst: figures.Burst, max_flash: int | None, slip: int | None
) -> _Schedule:
    """The timer and its code. If it was searched for, with `slip`, a shorter cycle replaces one that is too large."""
    while max_flash is not None and (size := timer_code(timer, names).flash_bytes) > max_flash:
        if slip is None or timer.cycles.shape[1] == 1:
            raise TooLargeError(f"max_flash is {max_flash:,}, but the timer takes {size:,} bytes; allow at least that")
        timer = baselines.timer_policy(timer.scenario, longest=max(1, 2 * timer.cycles.shape[1] // 3), slip=slip)
    if burst is not None and (timer.least_burst() > Guard(timer, burst).burst).any():
        needed = ",".join(f"{size:g}" for size in np.maximum(np.ceil(100 * timer.least_burst()) / 100, 1))
        raise InputError(f"burst is {burst!r}, but the timer's cycle needs {needed}; allow that, or leave burst out")
    return _Schedule(timer, timer_code(timer, names))


def _index_schedule(policy: IndexPolicy, names: Names, guard: Guard, max_flash: int | None, slip: int) -> _Schedule:
    """The index policy as the smallest tables that cost next to nothing, or the best schedule in `max_flash`."""
    shrinker = Shrinker(policy, guard.burst)
    burst = guard.burst.tolist()
    if max_flash is None:
        tables, cost = shrinker.smallest()
        return _Schedule(tables.policy(), index_code(tables, guard, names), cost.share, cost.half_width, burst)
    fitting: list[_Schedule] = []
    if found := shrinker.best_that(lambda tables: index_code(tables, guard, names).flash_bytes <= max_flash):
        tables, cost = found
        fitting.append(_Schedule(tables.policy(), index_code(tables, guard, names), cost.share, cost.half_width, burst))
    try:
        timer = _timer_schedule(solutions.timer(policy.scenario, slip), names, burst, max_flash, slip)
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


def _described(
    schedule: _Schedule,
    chosen: IndexPolicy | TimerPolicy,
    source: Path,
    burst: figures.Burst,
    ack_loss: float | None,
    slip: int,
) -> Export:
    """Measure the schedule and its rival, and gather the figures."""
    written = schedule.policy
    code = schedule.code
    scenario = schedule.policy.scenario
    timer_policy = written if isinstance(written, TimerPolicy) else solutions.timer(scenario, slip)
    index_policy = next((one for one in (written, chosen) if isinstance(one, IndexPolicy)), None) or _rival(scenario)
    timer = figures.measured(figures.on_device(timer_policy))
    index = None
    with_lost_acks = None
    if index_policy is not None:
        index = figures.measured(figures.on_device(index_policy, burst))
        if ack_loss is not None:
            with_lost_acks = figures.measured(figures.on_device(index_policy, burst, ack_loss))
    if isinstance(written, TimerPolicy):
        figures.warn_of_lateness(timer, scenario, "under the timer", "use the index policy, or raise the budgets")
    elif index is not None:
        figures.warn_of_lateness(index, scenario, "under the guard", "raise burst or the budgets")
    offsets = (-max(slip, 1), max(slip, 1)) if clocks.keeps_time(written) else ()
    played = {offset: figures.on_device(clocks.slipped(written, offset), schedule.burst or None) for offset in offsets}
    return Export(
        source,
        source.with_suffix(".h"),
        schedule.played,
        schedule.cost,
        schedule.cost_ci,
        code.table_bytes,
        code.flash_bytes,
        code.state_bytes,
        code.needs,
        total_ram_bytes=code.ram_bytes,
        index=index,
        timer=timer,
        with_lost_acks=with_lost_acks,
        acks_a_day=None if index is None else figures.acks_a_day(index, scenario),
        slipped={offset: figures.measured(policy, _SLIP_EFFORT) for offset, policy in played.items()} or None,
        untimed=_untimed(timer_policy, warns=timer_policy is written),
        timer_without_slip=figures.measured(figures.on_device(solutions.timer(scenario, 0))) if slip else None,
    )


def _check_clock(timer: TimerPolicy, names: Names) -> None:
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


def _in_seconds(result: Export, written: IndexPolicy | TimerPolicy, lead: real_time.Lead, slip: int) -> Export:
    """Add the mean ages at a poll."""
    scenario = written.scenario
    if scenario.discount < _LONG_RUN_DISCOUNT:
        warnings.warn(
            f"with a discount of {scenario.discount:g} the ages in seconds are mostly those of the first slots; "
            "for a device that runs on, set discount to 0.99999",
            stacklevel=3,
        )
    measured = {"timer": result.timer, "index": result.index}
    ages = {name: real_time.age_at_a_poll(one, scenario, lead) for name, one in measured.items() if one is not None}
    if isinstance(written, TimerPolicy):
        ages["untimed"] = real_time.age_with_a_plain_timer(written, None, lead)
    else:
        ages["untimed"] = real_time.age_with_a_plain_timer(solutions.timer(scenario, slip), result.index, lead)
    known = {name: age for name, age in ages.items() if age is not None}
    return replace(result, lead_seconds=lead.whole, age_seconds=known if len(known) == len(ages) else None)


def _untimed(timer: TimerPolicy, warns: bool) -> tuple[str, ...]:
    found = []
    for reason, sources in clocks.why_untimed(timer).items():
        listed = ", ".join(str(source + 1) for source in sources[:_SOURCES_LISTED])
        if len(sources) > _SOURCES_LISTED:
            listed += ", ..."
        found.append(f"the timer is not timed to the queries of source {listed}: {reason}")
        if warns and clocks.looks_polled(timer.scenario.sources[sources[0]]):
            warnings.warn(found[-1], stacklevel=4)
    return tuple(found)


def _rival(scenario: Scenario) -> IndexPolicy | None:
    try:
        return solutions.index(scenario)
    except (InfeasibleError, TooLargeError) as error:
        warnings.warn(f"there is no index policy to set beside the timer: {error}", stacklevel=4)
        return None
