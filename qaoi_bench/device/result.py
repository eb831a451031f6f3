"""What an export reports: the size of its schedule, and its averages beside those of its rivals."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

from baselines.policies.index import IndexPolicy
from baselines.policies.timer import TimerPolicy
from qaoi_bench.device import clocks, figures, real_time
from qaoi_bench.device.choice import Schedule
from qaoi_bench.scoring import solutions
from qaoi_gym import Averages, Guard, InfeasibleError, Scenario, TooLargeError

_SLIP_EFFORT = 0.2  # of the slots of the other figures
_NOTABLY_FRESHER = 0.98  # a smaller gain is within the noise and the roundings
_LONG_RUN_DISCOUNT = 0.999  # from here on, the fresh start hardly shows in a mean age
_SOURCES_LISTED = 8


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


def described(
    schedule: Schedule,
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


def in_seconds(result: Export, written: IndexPolicy | TimerPolicy, lead: real_time.Lead, slip: int) -> Export:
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
