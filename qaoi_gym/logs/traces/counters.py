"""Work out which packets were lost from the frame counters of those that were received.

Packets between two received ones were lost. A counter that falls has wrapped around if it went from the top of its
range to the bottom, is a late or repeated packet if it fell only a little and then carries on from where it was, and
has otherwise restarted. If the device sends at a steady pace, the time that passed decides instead. Nothing is assumed
of the packets around a restart. A few counters that fit nowhere, in a run that carries on past them, are left out.
"""

from typing import NamedTuple

import numpy as np

from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.logs.traces.table import Column
from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import TooLargeError

MAX_PACKETS = 200_000_000  # in one file, lost ones included
_USUAL_WIDTHS = (8, 12, 16, 24, 32)  # the bits at which counters commonly wrap around
_REORDER_WINDOW = 8  # a packet arrives at most this many places late
_FEWEST_PACED = 5  # the fewest intervals from which a steady pace is inferred
_NEAR = 32  # the longest step between neighbours in one run
_LONGEST_STRAY_RUN = 3  # the most stray counters in a row that are left out
_MOST_STRAYS = 0.15  # with a larger share of strays, none is left out


class Received(NamedTuple):
    """The counter and the time in seconds of each row. In a sender's log, `delivered` tells which got through."""

    column: Column
    counters: np.ndarray
    times: np.ndarray | None
    delivered: np.ndarray | None = None


class Widths(NamedTuple):
    """The bits at which a counter wraps around: those that the user `stated`, or any that its format has `declared`."""

    stated: int | None
    declared: tuple[int, ...]

    @property
    def is_certain(self) -> bool:
        return self.stated is not None or len(self.declared) == 1

    def size_for(self, counters: np.ndarray) -> int:
        needed = int(counters.max()).bit_length()
        return 1 << (self.stated or next((bits for bits in self.declared or _USUAL_WIDTHS if bits >= needed), 62))


class _Session(NamedTuple):
    """What one device sent from one join to the next."""

    events: np.ndarray
    rows: int
    wraps: int
    restarts: int
    order: str
    packet_seconds: float | None
    warnings: list[str]
    longest_step: tuple[int, int]  # of the counter, and the row that it leads to


def count_losses(received: Received, sessions: list[np.ndarray], widths: Widths, room: int, whole: str) -> Log:
    """One device's delivery log, from the rows of each of its sessions.

    Messages call the log `whole`. It may hold at most `room` packets.
    """
    if received.times is not None:
        sessions = sorted(sessions, key=lambda rows: received.times[rows].min())  # type: ignore[index]
    found = []
    for rows in sessions:
        found.append(_read_session(received, rows, widths, room))
        room -= len(found[-1].events)
    events = np.concatenate([session.events for session in found])
    repeats = sum(session.rows for session in found) - events.sum()
    summary = (
        f"{events.sum():,} of {len(events):,} frames received; {repeats:,} repeat(s), "
        f"{sum(session.wraps for session in found):,} wrap-around(s), "
        f"{len(found) - 1 + sum(session.restarts for session in found):,} restart(s)"
    )
    longest = max(found, key=lambda session: len(session.events))
    notes = (longest.order, summary) if longest.order else (summary,)
    warnings = tuple(warning for session in found for warning in session.warnings)
    step, row = max(session.longest_step for session in found)
    if step > max(20, len(events) / 2):
        problem = f"follows a gap of {step - 1:,} packets, over half of {whole}, all counted as lost; check it"
        warnings += (received.column.message(row, problem),)
    return Log(events, notes=notes, warnings=warnings, packet_seconds=longest.packet_seconds)


def packet_seconds(numbers: np.ndarray, times: np.ndarray) -> float | None:
    """The usual time from one packet to the next, from the packets that have a time."""
    paces = _paces(numbers[~np.isnan(times)], times[~np.isnan(times)])
    if not len(paces):
        return None
    # The median passes over outages. It is 0 where the clock ticks more slowly than packets come.
    return float(abs(np.median(paces)) or abs(paces.mean())) or None


def is_one_run(counters: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the counter goes on by small steps, up or down, from a row of one group to a row of another."""
    steps = np.diff(counters)[groups[1:] != groups[:-1]]
    return bool(len(steps)) and any(np.mean((way > 0) & (way <= _NEAR)) >= 0.9 for way in (steps, -steps))


def _paces(numbers: np.ndarray, times: np.ndarray) -> np.ndarray:
    steps = np.diff(numbers)
    return np.diff(times)[steps > 0] / steps[steps > 0]


def _read_session(received: Received, rows: np.ndarray, widths: Widths, room: int) -> _Session:
    column = received.column
    bits = widths.stated
    if bits is not None and (highest := int(received.counters[rows].max())).bit_length() > bits:
        raise ReadError(
            f"{column.table.path}: counter {highest} needs more than --counter-bits {bits}; raise it", names_option=True
        )
    order, rows = _order_of_reception(received, rows, widths)
    rows, warnings = _without_strays(received, rows, widths.size_for(received.counters[rows]))
    times = None if received.times is None else received.times[rows]
    periods = _periods_passed(received.counters[rows], times)
    counters, wraps = _unwrap(received.counters[rows], widths, periods)
    restarts = _find_restarts(counters, periods, column, rows)
    if len(restarts) > max(5, len(counters) / 10):
        problem = "is one of many counters out of order; sort the rows by time, and name each device's --device-column"
        raise column.error(rows[restarts[0]], problem)
    starts = np.array([0, *restarts])
    lowest = np.minimum.reduceat(counters, starts)
    lengths = np.maximum.reduceat(counters, starts) - lowest + 1
    jumps = np.diff(counters, prepend=counters[0])
    if lengths.sum(dtype=float) > room:
        problem = f"makes the log longer than the limit of {MAX_PACKETS:,} packets; correct or remove the row"
        raise TooLargeError(column.message(rows[jumps.argmax()], problem))
    events = np.zeros(lengths.sum(), dtype=bool)
    places = counters + np.repeat(lengths.cumsum() - lengths - lowest, np.diff([*starts, len(counters)]))
    places = places if received.delivered is None else places[received.delivered[rows]]
    events[places] = True
    interval = None if times is None else packet_seconds(counters, times)
    longest_step = int(jumps.max()), int(rows[jumps.argmax()])
    return _Session(events, len(places), wraps, len(restarts), order, interval, warnings, longest_step)


def _order_of_reception(received: Received, rows: np.ndarray, widths: Widths) -> tuple[str, np.ndarray]:
    """The rows in file order, in its reverse, or by their times: whichever makes the counter fall least often."""
    counters = received.counters[rows]
    orders = {"": rows}
    falls = (np.diff(counters) < 0).sum()
    rises = (np.diff(counters) > 0).sum()
    if falls > 2 * rises:
        orders["newest row first"] = rows[::-1]
    if received.times is not None and falls and (np.diff(_unwrap(counters, widths, None)[0]) < 0).any():
        orders["rows sorted by time"] = rows[np.lexsort((counters, received.times[rows]))]
    return min(orders.items(), key=lambda order: (np.diff(received.counters[order[1]]) < 0).sum())


def _periods_passed(counters: np.ndarray, times: np.ndarray | None) -> np.ndarray | None:
    """The time since the previous row in packet intervals, or `None` if the device has no steady pace."""
    if times is None or len(paces := _paces(counters, times)) < _FEWEST_PACED or (pace := np.median(paces)) <= 0:
        return None
    return np.diff(times, prepend=times[0]) / pace if np.mean(np.abs(paces / pace - 1) < 0.25) >= 0.8 else None


def _without_strays(received: Received, rows: np.ndarray, size: int) -> tuple[np.ndarray, list[str]]:
    """The rows without the few counters that fit neither neighbour, and a warning if there were any."""
    counters = received.counters[rows]
    is_near = np.concatenate([[False], np.diff(counters) % size <= _NEAR // 2, [False]])  # to the row before
    is_stray = np.zeros(len(rows), dtype=bool)
    for first in (np.flatnonzero(~is_near[1:-2]) + 1).tolist():
        for end in range(first + 1, min(first + _LONGEST_STRAY_RUN + 1, len(rows))):
            before = counters[first - 1]
            own = counters[first:end]
            step = (counters[end] - counters[first - 1]) % size
            ahead = (own - before) % size
            is_far = (ahead > step + _REORDER_WINDOW) & (ahead < size - _REORDER_WINDOW)
            could_be_late = (counters[0] <= own) & (own < before) & (size > 256)
            if step <= _NEAR // 2 and (is_near[first - 1] or is_near[end + 1]) and (is_far & ~could_be_late).all():
                is_stray[first:end] = True
    if not is_stray.any() or is_stray.mean() > _MOST_STRAYS:
        return rows, []
    problem = (
        f"is the first of {is_stray.sum():,} counter(s) that fit neither neighbour and were left out; if they are "
        "another device's, name its --device-column"
    )
    return rows[~is_stray], [received.column.message(rows[is_stray.argmax()], problem)]


def _unwrap(counters: np.ndarray, widths: Widths, periods: np.ndarray | None) -> tuple[np.ndarray, int]:
    """The counters counted on past each wrap-around, and the number of those."""
    size = widths.size_for(counters)
    steps = np.diff(counters, prepend=counters[0])
    if periods is None:
        # A fall is a wrap only if the packets that it implies lost are a plausible run.
        reach = size // 2 if widths.stated else min(size // 4, max(_NEAR, 2 * int(steps[steps < size // 2].max())))
        turns = (steps + size <= reach).astype(np.int64)
    else:
        turns = np.clip(np.rint((periods - steps) / size), 0, MAX_PACKETS / size + 1).astype(np.int64)
        passed = steps + turns * float(size)
        # The longer the outage, the likelier it is that a restart matches its time by chance.
        slack = np.where(passed <= size // 2, 0.1 * passed, np.minimum(0.02 * passed, size / 16))
        turns = np.where(np.abs(periods - passed) <= 1.5 + slack, turns, 0)
        is_single_wrap = (turns == 1) & (steps < 0)
        if not (widths.is_certain or is_single_wrap.any()):
            turns[:] = 0  # nothing shows that the counter wraps at this size
    # A packet from before a wrap that comes after it is followed by one that carries on from the wrap.
    for late in np.flatnonzero((size - steps <= min(_REORDER_WINDOW, size // 4)) & (turns.cumsum() > 0)).tolist():
        coming = counters[late + 1 : late + 4]
        if periods is not None and periods[late] > _REORDER_WINDOW:
            continue
        if not len(coming) or ((coming > counters[late - 1]) & (coming < size // 2)).any():
            turns[late] = -1
            turns[late + 1 :][np.flatnonzero(coming < size // 2)[:1]] = 1  # which comes round again, whatever the time
    return counters + size * turns.cumsum(), int(turns.sum())


def _find_restarts(counters: np.ndarray, periods: np.ndarray | None, column: Column, rows: np.ndarray) -> list[int]:
    """The indices at which the counter starts again. A fall that is a late packet is no restart."""

    def follows(later: int, earlier: int) -> bool:
        return 0 <= earlier < later < len(counters) and 0 <= counters[later] - counters[earlier] <= _REORDER_WINDOW

    restarts: list[int] = []
    for index in (np.flatnonzero(np.diff(counters) < 0) + 1).tolist():
        start = restarts[-1] if restarts else 0
        highest = counters[max(start, index - _REORDER_WINDOW) : index].max()
        if periods is not None and periods[index] > _REORDER_WINDOW:
            restarts.append(index)  # too long after the last to be a late packet
        elif highest - counters[index] <= _REORDER_WINDOW:
            carries_on = index + 1 == len(counters) or counters[index + 1 : index + 4].max() > highest
            if not carries_on and counters[index] <= _REORDER_WINDOW:
                restarts.append(index)
        elif follows(index + 1, index - 1) and counters[index] >= counters[start]:
            continue  # a very late packet, or a repeat of an old one
        elif follows(index + 1, index - 1) or (index - 2 >= start and follows(index, index - 2)):
            problem = "fits neither neighbour; correct or remove the row, or name each device's --device-column"
            raise column.error(rows[index if follows(index + 1, index - 1) else index - 1], problem)
        else:
            restarts.append(index)
    return restarts
