"""A timer as C."""

import math

import numpy as np

from baselines.policies.timer import TimerPolicy
from qaoi_bench.device import c_source
from qaoi_bench.device.c_source import Code, Names

# Allowances, which `make test-devices` checks on real compilers.
_CODE_BYTES = 1728  # with one source, the compiler drops the loops over channels and cycles
_CROWD_CODE_BYTES = 2304  # with several
_CLOCK_BYTES = 768  # for `qaoi_set_time`
_STACK_BYTES = 192
_STATE_BYTES = 20


def timer_code(timer: TimerPolicy, names: Names) -> Code:
    scenario = timer.scenario
    periods = timer.periods
    layout = timer.scenario.action_layout
    cycle, slot, channel = np.nonzero(timer.cycles)
    actions = timer.cycles[cycle, slot, channel]
    length = timer.cycles.shape[1]
    fields = [cycle * length + slot, layout.served[actions], layout.samples[actions], actions]
    if any(arm.levels > 1 for arm in layout.arms):
        fields.append(np.take([action.level for action in layout.actions], actions))
    sends = [*np.column_stack(fields).tolist(), [len(timer.cycles) * length, *[0] * (len(fields) - 1)]]
    drifting = [source for source in periods if not scenario.sources[source].clock_period]
    polls = [[source, periods[source], *timer.poll_slots[:, source]] for source in periods]
    listed = ", ".join(map(str, drifting))
    clock = _clock(timer, names)
    unless = ", unless the time is set" if clock["slot_ms"] > 0 and len(timer.cycles) == 1 else ""
    needs = (f"queried and query_state, in the first call only{unless}: source {listed}",) if drifting else ()
    timing = [
        f"source {source} is polled every {period} slots, from slot {' or '.join(map(str, slots))}"
        + (", by cycle" if len(slots) > 1 else "")
        for source, period, *slots in polls
    ]
    phases = [int(source not in drifting) for source in periods]
    entry_bytes = c_source.bytes_for(max(sends[-1][0], layout.count))
    values = {
        "needs": c_source.comment_lines(needs or ["none"]),
        "timing": c_source.comment_lines(timing or ["no polls"]),
        "cycle_slots": length,
        **clock,
        "cycle_count": len(timer.cycles),
        "entry_bits": 8 * entry_bytes,
        "sends": c_source.rows(sends),
        "send_count": len(sends) - 1,
        "polls": c_source.rows([*([phase, *row] for phase, row in zip(phases, polls, strict=True)), [0]]),
    }
    table_bytes = entry_bytes * (len(fields) * len(sends) + (len(polls) + 1) * (3 + len(timer.cycles)))
    ram_bytes = _STATE_BYTES + c_source.seen_and_action_bytes(scenario) + _STACK_BYTES
    source, header = c_source.filled("timer", scenario, names, values)
    flash_bytes = table_bytes + (_CODE_BYTES if scenario.num_sources == scenario.channels == 1 else _CROWD_CODE_BYTES)
    if clock["slot_ms"] > 0:
        flash_bytes += _CLOCK_BYTES
    return Code(source, header, table_bytes, flash_bytes, _STATE_BYTES, ram_bytes, needs)


def can_set_time(timer: TimerPolicy, names: Names) -> bool:
    return _clock(timer, names)["slot_ms"] > 0


def _clock(timer: TimerPolicy, names: Names) -> dict[str, int]:
    """What `qaoi_set_time` needs. `slot_ms` is 0 unless a slot is whole milliseconds, and 32 bits can hold the sums."""
    slot_ms = 1000 * (timer.scenario.slot_seconds or 0.0)
    cycle_ms = round(slot_ms) * timer.cycles.shape[1]
    round_seconds = cycle_ms // math.gcd(cycle_ms, 1000)  # the shortest time that is whole cycles and whole seconds
    is_usable = slot_ms > 0 and math.isclose(slot_ms, round(slot_ms), rel_tol=1e-12) and 1000 * round_seconds < 1 << 30
    if not is_usable:
        return dict.fromkeys(("slot_ms", "round_seconds", "round_slots", "shift_ms"), 0)
    return {
        "slot_ms": round(slot_ms),
        "round_seconds": round_seconds,
        "round_slots": 1000 * round_seconds // round(slot_ms),
        "shift_ms": (names.lead_ms(timer.scenario) - round(slot_ms)) % (1000 * round_seconds),
    }
