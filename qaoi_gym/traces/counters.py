"""Work out which packets were lost from the frame counters of those that were received.

Packets between two received ones were lost. A counter that falls has wrapped around if it went from the top of its
range to the bottom, is a late or repeated packet if it fell only a little and then carries on from where it was, and
has otherwise restarted. If the device sends at a steady pace, the time that passed decides instead. Nothing is assumed
of the packets around a restart.
"""

from typing import NamedTuple

import numpy as np

from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError, TooLargeError
from qaoi_gym.traces.table import Column

MAX_PACKETS = 200_000_000
_USUAL_WIDTHS = (8, 12, 16, 24, 32)
_REORDER_WINDOW = 8
_FEWEST_PACED = 5


class Received(NamedTuple):
    """The counter and the time, in seconds, of each of the column's cells."""

    column: Column
    counters: np.ndarray
    times: np.ndarray | None


class _Session(NamedTuple):
    events: np.ndarray
    wraps: int
    restarts: int
    order: str
    packet_seconds: float | None
    warning: str


def count_losses(received: Received, sessions: list[np.ndarray], bits: int | None, room: int) -> Log:
    """One device's log, from the rows of each address that it had. It may have `room` packets."""
    if received.times is not None:
        sessions = sorted(sessions, key=lambda rows: received.times[rows].min())  # type: ignore[index]
    found = []
    for rows in sessions:
        found.append(_read_session(received, rows, bits, room))
        room -= len(found[-1].events)
    events = np.concatenate([session.events for session in found])
    summary = (
        f"{events.sum():,} of {len(events):,} frames received; {sum(map(len, sessions)) - events.sum():,} repeat(s), "
        f"{sum(session.wraps for session in found):,} wrap-around(s), "
        f"{len(found) - 1 + sum(session.restarts for session in found):,} restart(s)"
    )
    longest = max(found, key=lambda session: len(session.events))
    notes = (longest.order, summary) if longest.order else (summary,)
    warnings = tuple(session.warning for session in found if session.warning)
    return Log(events, notes=notes, warnings=warnings, packet_seconds=longest.packet_seconds)


def packet_seconds(numbers: np.ndarray, times: np.ndarray) -> float | None:
    """The usual time from one packet to the next, from the packets that have a time."""
    paces = _paces(numbers[~np.isnan(times)], times[~np.isnan(times)])
    if not len(paces):
        return None
    # The median passes over outages. It is 0 where the clock ticks more slowly than packets come.
    return float(abs(np.median(paces)) or abs(paces.mean())) or None


def _paces(numbers: np.ndarray, times: np.ndarray) -> np.ndarray:
    steps = np.diff(numbers)
    return np.diff(times)[steps > 0] / steps[steps > 0]


def _read_session(received: Received, rows: np.ndarray, bits: int | None, room: int) -> _Session:
    column = received.column
    if bits is not None and (highest := int(received.counters[rows].max())).bit_length() > bits:
        raise InputError(f"{column.table.path}: counter {highest} needs more than --counter-bits {bits}; raise it")
    order, rows = _order_of_reception(received, rows, bits)
    times = None if received.times is None else received.times[rows]
    periods = _periods_passed(received.counters[rows], times)
    counters, wraps = _unwrap(received.counters[rows], bits, periods)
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
        raise column.error(rows[jumps.argmax()], problem, TooLargeError)
    events, warning = np.zeros(lengths.sum(), dtype=bool), ""
    events[counters + np.repeat(lengths.cumsum() - lengths - lowest, np.diff([*starts, len(counters)]))] = True
    if jumps.max() > max(20, len(events) / 2):
        problem = f"follows a gap of {jumps.max() - 1:,} packets, over half of the log, all counted as lost; check it"
        warning = str(column.error(rows[jumps.argmax()], problem))
    interval = None if times is None else packet_seconds(counters, times)
    return _Session(events, wraps, len(restarts), order, interval, warning)


def _order_of_reception(received: Received, rows: np.ndarray, bits: int | None) -> tuple[str, np.ndarray]:
    """The rows in file order, in its reverse, or by their times: whichever makes the counter fall least often."""
    counters, orders = received.counters[rows], {"": rows}
    falls, rises = (np.diff(counters) < 0).sum(), (np.diff(counters) > 0).sum()
    if falls > 2 * rises:
        orders["newest row first"] = rows[::-1]
    if received.times is not None and falls and (np.diff(_unwrap(counters, bits, None)[0]) < 0).any():
        orders["rows sorted by time"] = rows[np.lexsort((counters, received.times[rows]))]
    return min(orders.items(), key=lambda order: (np.diff(received.counters[order[1]]) < 0).sum())


def _periods_passed(counters: np.ndarray, times: np.ndarray | None) -> np.ndarray | None:
    """How many packets the time before each row is worth, if the device sends at a steady pace."""
    if times is None or len(paces := _paces(counters, times)) < _FEWEST_PACED or (pace := np.median(paces)) <= 0:
        return None
    return np.diff(times, prepend=times[0]) / pace if np.mean(np.abs(paces / pace - 1) < 0.25) >= 0.8 else None


def _unwrap(counters: np.ndarray, bits: int | None, periods: np.ndarray | None) -> tuple[np.ndarray, int]:
    needed = int(counters.max()).bit_length()
    size = 1 << (bits or next((width for width in _USUAL_WIDTHS if width >= needed), 62))
    steps = np.diff(counters, prepend=counters[0])
    if periods is None:
        # A fall is a wrap only if the packets that it implies lost are a plausible run.
        reach = size // 2 if bits else min(size // 4, max(32, 2 * int(steps[steps < size // 2].max())))
        wrapped = steps + size <= reach
    else:
        wrapped = (steps + size <= size // 2) & (np.abs(periods - (steps + size)) <= 1.5 + 0.1 * (steps + size))
    late = (size - steps <= min(_REORDER_WINDOW, size // 4)) & (wrapped.cumsum() > 0)
    if periods is not None:  # the packet after a late one comes round again, whatever the time
        wrapped[1:] |= late[:-1] & (steps[1:] < -size // 2)
    turns = (wrapped.astype(np.int64) - late).cumsum()
    return counters + size * turns, int(turns[-1])


def _find_restarts(counters: np.ndarray, periods: np.ndarray | None, column: Column, rows: np.ndarray) -> list[int]:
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
