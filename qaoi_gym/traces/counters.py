"""Work out which packets were lost from the frame counters of those that were received."""

import contextlib

import numpy as np

from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError, TooLargeError
from qaoi_gym.traces.numerals import read_numbers
from qaoi_gym.traces.options import ReadOptions
from qaoi_gym.traces.table import Column
from qaoi_gym.traces.times import read_times

MAX_PACKETS = 200_000_000
_USUAL_WIDTHS = (8, 12, 16, 24, 32)
_REORDER_WINDOW = 8


def read_counters(column: Column, options: ReadOptions) -> Log:
    """Packets between two received ones were lost.

    A counter that falls has wrapped around if it went from the top of its range to the bottom, is a late or repeated
    packet if it fell only a little and then carries on from where it was, and has otherwise restarted. Nothing is
    assumed of the packets around a restart.
    """
    counters, fractions = read_numbers(column, options.decimal, whole=True)
    column.require((fractions == 0) & (counters >= 0), "is not a frame counter; name another --counter-column")
    rows = _order_of_reception(counters, column, options)
    counters, wraps = _unwrap(counters[rows], column, options.counter_bits)
    restarts = _find_restarts(counters, column, rows)
    if len(restarts) > max(5, len(counters) / 10):
        problem = "is one of many counters out of order; sort the rows by time, and give each device's log on its own"
        raise column.error(rows[restarts[0]], problem)
    starts = np.array([0, *restarts])
    lowest = np.minimum.reduceat(counters, starts)
    lengths = np.maximum.reduceat(counters, starts) - lowest + 1
    jumps = np.diff(counters, prepend=counters[0])
    if lengths.sum(dtype=float) > MAX_PACKETS:
        problem = f"makes the log longer than the limit of {MAX_PACKETS:,} packets; correct or remove the row"
        raise column.error(rows[jumps.argmax()], problem, TooLargeError)
    events = np.zeros(lengths.sum(), dtype=bool)
    events[counters + np.repeat(lengths.cumsum() - lengths - lowest, np.diff([*starts, len(counters)]))] = True
    if jumps.max() > max(20, len(events) / 2):
        problem = f"follows a gap of {jumps.max() - 1:,} packets, over half of the log, all counted as lost; check it"
        column.warnings.append(str(column.error(rows[jumps.argmax()], problem)))
    summary = (
        f"{events.sum():,} of {len(events):,} frames received; {len(counters) - events.sum():,} repeat(s), "
        f"{wraps:,} wrap-around(s), {len(restarts):,} restart(s)"
    )
    return Log(events, str(column.table.path), (*column.notes, summary), tuple(column.warnings))


def _order_of_reception(counters: np.ndarray, column: Column, options: ReadOptions) -> np.ndarray:
    """The rows in file order, in its reverse, or by the table's times: whichever makes the counter fall least often."""
    forward = np.arange(len(counters))
    falls, rises = (np.diff(counters) < 0).sum(), (np.diff(counters) > 0).sum()
    orders = {"": forward} | ({"newest row first": forward[::-1]} if falls > 2 * rises else {})
    if falls and (np.diff(_unwrap(counters, column, options.counter_bits)[0]) < 0).any():
        with contextlib.suppress(InputError):  # times are optional here
            times, seconds, nanos = read_times(column.table, None, "", options)
            if times.name != column.name and np.array_equal(times.rows, column.rows):
                orders[f"rows sorted by {times.name!r}"] = np.lexsort((counters, nanos, seconds))
    note = min(orders, key=lambda name: (np.diff(counters[orders[name]]) < 0).sum())
    column.notes += [note] * bool(note)
    return orders[note]


def _unwrap(counters: np.ndarray, column: Column, bits: int | None) -> tuple[np.ndarray, int]:
    needed = int(counters.max()).bit_length()
    if bits is not None and needed > bits:
        raise InputError(
            f"{column.table.path}: counter {counters.max()} needs more than --counter-bits {bits}; raise it"
        )
    size = 1 << (bits or next((width for width in _USUAL_WIDTHS if width >= needed), 62))
    steps = np.diff(counters, prepend=counters[0])
    # A fall is a wrap only if the packets that it implies lost are a plausible run; otherwise the device restarted.
    reach = size // 2 if bits else min(size // 4, max(32, 2 * int(steps[steps < size // 2].max())))
    wrapped = steps + size <= reach
    late = (size - steps <= min(_REORDER_WINDOW, size // 4)) & (wrapped.cumsum() > 0)
    turns = (wrapped.astype(np.int64) - late).cumsum()
    return counters + size * turns, int(turns[-1])


def _find_restarts(counters: np.ndarray, column: Column, rows: np.ndarray) -> list[int]:
    def follows(later: int, earlier: int) -> bool:
        return 0 <= earlier < later < len(counters) and 0 <= counters[later] - counters[earlier] <= _REORDER_WINDOW

    restarts: list[int] = []
    for place in (np.flatnonzero(np.diff(counters) < 0) + 1).tolist():
        start = restarts[-1] if restarts else 0
        highest = counters[max(start, place - _REORDER_WINDOW) : place].max()
        if highest - counters[place] <= _REORDER_WINDOW:
            carries_on = place + 1 == len(counters) or counters[place + 1 : place + 4].max() > highest
            if not carries_on and counters[place] <= _REORDER_WINDOW:
                restarts.append(place)
        elif follows(place + 1, place - 1) and counters[place] >= counters[start]:
            continue  # a very late packet, or a repeat of an old one
        elif follows(place + 1, place - 1) or (place - 2 >= start and follows(place, place - 2)):
            problem = "fits neither neighbour; correct or remove the row, or give each device's log on its own"
            raise column.error(rows[place if follows(place + 1, place - 1) else place - 1], problem)
        else:
            restarts.append(place)
    return restarts
