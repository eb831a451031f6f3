"""Turn a column of event times into one yes or no for each slot."""

from dataclasses import replace

import numpy as np

from qaoi_gym.logs.traces import doubts
from qaoi_gym.logs.traces.columns import find_fields, time_columns
from qaoi_gym.logs.traces.devices import pooled, rows_by_device
from qaoi_gym.logs.traces.kinds import keep_packets
from qaoi_gym.logs.traces.options import TIME_UNITS, ReadOptions
from qaoi_gym.logs.traces.polls import find_drift, find_polls
from qaoi_gym.logs.traces.senders import warn_of_senders
from qaoi_gym.logs.traces.table import Table
from qaoi_gym.logs.traces.times import Times, read_times
from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import TooLargeError

MAX_SLOTS = 200_000_000
_SECOND = TIME_UNITS["s"]
_MAX_SECONDS = 9e9  # which fit an int64 as nanoseconds


def read_events(table: Table, role: str, options: ReadOptions) -> Log:
    """Read an arrival or query log. Each device's slots run from its first event to its last."""
    fields = find_fields(table, options)
    keep_packets(table, fields, role, options)
    indices = time_columns(table, fields, getattr(options, f"{role}_column"), f"--{role}-column")
    table.load(*indices, fields.device, fields.address)
    times = read_times(table, indices, options)
    offsets = times.offsets()
    logs = {}
    room = MAX_SLOTS
    if role == "arrivals":
        warn_of_senders(times.column, fields)
    for device, rows in rows_by_device(times.column, fields, offsets, options).items():
        span = np.ptp(offsets[rows])
        if span / options.slot >= room or span > _MAX_SECONDS:
            slots = MAX_SLOTS - room + span / options.slot
            raise TooLargeError(
                times.column.message(
                    rows[np.abs(offsets[rows] - np.median(offsets[rows])).argmax()],
                    f"stretches the log to {slots:,.0f} slots of {options.slot:g} s, and "
                    f"the limit is {MAX_SLOTS:,}; correct or remove that row, or use a longer --slot",
                )
            )
        logs[device] = _slotted(times, rows, options.slot, role == "queries")
        room -= len(logs[device])
    log = pooled(logs, times.column)
    return replace(log, warnings=(*log.warnings, *doubts.of_unread_lines(table, log, is_perfect=False)))


def _slotted(times: Times, rows: np.ndarray, slot: float, may_be_polls: bool) -> Log:
    """One device's log, in which a slot with any event is a 1. Polls are put in the middle of their slots."""
    moments = (times.seconds[rows] - times.seconds[rows].min()) * _SECOND + times.nanos[rows]
    start = times.seconds[rows].min() + moments.min() / _SECOND
    moments = moments - moments.min()
    notes = []
    warnings = []
    if drift := find_drift(moments / _SECOND, slot) if may_be_polls else None:
        warnings.append(f"{times.column.table.path}: {drift.in_words(slot)}")
        notes.append(f"polls every {drift.period:.6g} s")
    if may_be_polls and (polls := find_polls(moments / _SECOND, slot)) is not None:
        moments = moments + round((slot / 2 - polls.first) % slot * _SECOND)
        notes = [(polls if drift is None else polls._replace(period=drift.period)).in_words(start, times.is_utc)]
    slots = moments // round(slot * _SECOND)
    slots -= slots.min()
    events = np.zeros(slots.max() + 1, dtype=bool)
    events[slots] = True
    gaps = np.diff(filled := np.flatnonzero(events))
    if len(gaps) >= 10 and 2 * gaps.max() > len(events):
        widest = gaps.argmax()
        edge = filled[widest + 1 if 2 * widest >= len(gaps) else widest]  # on the side with fewer events
        problem = "lies across a gap that is over half of the log; check it for a wrong time or an outage"
        warnings.append(times.column.message(rows[np.argmax(slots == edge)], problem))
    summary = f"{len(slots):,} events in {events.sum():,} of {len(events):,} slots of {slot:g} s"
    return Log(events, notes=(summary, *notes), warnings=tuple(warnings), slot_seconds=slot)
