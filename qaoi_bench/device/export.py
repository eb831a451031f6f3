"""Write a schedule for a device as C."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from baselines.policies.index import IndexPolicy
from baselines.policies.on_device import as_deployed
from baselines.policies.timer import TimerPolicy
from qaoi_bench.device import real_time
from qaoi_bench.device.c_source import Names
from qaoi_bench.device.choice import NO_BURST, check_clock, chosen_policy, index_schedule, timer_schedule
from qaoi_bench.device.result import Export, described, in_seconds
from qaoi_bench.scoring import solutions
from qaoi_gym import Guard, InputError, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import whole_number
from qaoi_gym.support.storage import PathLike, atomic_file, check_writable

LARGE_FLASH = 32_768  # all that a small microcontroller has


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
    chosen = chosen_policy(solutions.timer(scenario, slip) if is_searched else policy, scenario, burst)
    if timing is not None and (lead is not None or ppm is not None):
        if isinstance(chosen, IndexPolicy) and float(scenario.slot_seconds or 0).is_integer():
            timing = timing._replace(whole=math.ceil(timing.whole))  # its loop sleeps until whole seconds
        names = replace(names, lead_seconds=timing.whole)
    if isinstance(chosen, TimerPolicy):
        schedule = timer_schedule(chosen, names, burst, max_flash, slip if is_searched else None)
    elif burst is None:
        raise InputError(NO_BURST)
    else:
        schedule = index_schedule(chosen, names, Guard(chosen, burst), max_flash, slip)
    if isinstance(schedule.policy, TimerPolicy):
        check_clock(schedule.policy, names)
    result = described(schedule, chosen, source, burst, ack_loss, slip)
    if timing is not None:
        result = in_seconds(result, schedule.policy, timing, slip)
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
