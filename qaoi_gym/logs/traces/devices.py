"""Count each device of a file apart, and pool them."""

import dataclasses

import numpy as np
import pyarrow.compute as pc

from qaoi_gym.logs.traces.columns import Fields
from qaoi_gym.logs.traces.counters import Received
from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.logs.traces.options import ReadOptions
from qaoi_gym.logs.traces.table import Column, as_text
from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import TooLargeError, unknown

MAX_DEVICES = 10_000
_MOST_WARNINGS = 5


def _groups(column: Column, index: int, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Some of the column's `rows`, by what another column holds beside them. The key of a missing value is ""."""
    encoded = pc.dictionary_encode(column.table.values(index).take(column.rows[rows]), null_encoding="encode")
    if len(encoded.dictionary) > MAX_DEVICES:
        raise TooLargeError(
            f"{column.table.path}: column {column.table.names[index]!r} names over {MAX_DEVICES:,} devices; "
            "name another --device-column, or none"
        )
    codes = encoded.indices.to_numpy()
    parts = np.split(rows[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])
    return dict(zip(pc.fill_null(as_text(encoded.dictionary), "").to_pylist(), parts, strict=True))


def _whole_groups(column: Column, index: int | None, rows: np.ndarray, what: str) -> dict[str, np.ndarray]:
    """As `_groups`, but if there are several groups, a row that belongs to none is refused."""
    found = {"": rows} if index is None else _groups(column, index, rows)
    if len(found) > 1 and "" in found:
        raise column.error(found[""][0], f"has no {what} beside it; fill it in, or give --device-column none")
    return found


def _stretches(addresses: dict[str, np.ndarray], times: np.ndarray | None) -> list[tuple[str, np.ndarray]]:
    """The rows in order of time, cut wherever the address changes."""
    rows = np.concatenate(list(addresses.values()))
    keys = list(addresses)
    owners = np.repeat(np.arange(len(keys)), list(map(len, addresses.values())))
    order = np.argsort(rows) if times is None else np.lexsort((rows, times[rows]))
    cuts = np.flatnonzero(np.diff(owners[order])) + 1
    return [(keys[owners[part[0]]], np.sort(rows[part])) for part in np.split(order, cuts)]


def _overlap_in_time(addresses: dict[str, np.ndarray], times: np.ndarray | None, counters: np.ndarray | None) -> bool:
    """Whether the addresses are in use side by side, and so are several devices'.

    An address that comes back with its counter started anew was given out again at a later join, and does not count.
    """
    spans = np.array(
        sorted((own.min(), own.max()) for own in (r if times is None else times[r] for r in addresses.values()))
    )
    if not (spans[1:, 0] < spans[:-1, 1]).any():
        return False
    if counters is None:
        return True
    last: dict[str, np.ndarray] = {}
    carries_on = []
    runs_back = []
    for name, rows in _stretches(addresses, times):
        if name in last:
            carries_on.append(counters[rows].min() >= last[name].max())
            runs_back.append(counters[rows].max() < last[name].min() and times is None)  # the newest row is first
        last[name] = counters[rows]
    return 2 * max(sum(carries_on), sum(runs_back)) > len(carries_on)


def sessions_of(received: Received, fields: Fields, rows: np.ndarray) -> list[np.ndarray]:
    """One device's rows, from each join to the next."""
    addresses = _whole_groups(received.column, fields.address, rows, "address")
    if len(addresses) == 1 or _overlap_in_time(addresses, received.times, received.counters):
        return list(addresses.values())
    return [own for _, own in _stretches(addresses, received.times)]


def rows_by_device(
    column: Column, fields: Fields, times: np.ndarray | None, options: ReadOptions, counters: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The column's entries for each device, or for the one that was asked for. With no devices the key is "".

    Where only addresses are given, they are several devices if they take turns, and else one that joined again.
    """
    rows = np.arange(len(column.rows))
    found = _whole_groups(column, fields.device, rows, "device")
    if fields.device is None:
        addresses = _whole_groups(column, fields.address, rows, "address")
        if len(addresses) == 1 or options.device is not None or _overlap_in_time(addresses, times, counters):
            found = addresses
    if options.device is None or "" in found:
        return dict(sorted(found.items()))
    wanted = options.device.strip()
    if (wanted := wanted if wanted in found else wanted.lower()) not in found:
        raise ReadError(
            f"{column.table.path}: --device: {unknown('device', options.device, sorted(found)[:50])}", names_option=True
        )
    return {wanted: found[wanted]}


def pooled(logs: dict[str, Log], column: Column) -> Log:
    """Join the devices' logs end to end, and keep each in `devices`."""
    path = str(column.table.path)
    own_warnings = [warning for log in logs.values() for warning in log.warnings]
    warnings = (*column.warnings, *own_warnings[:_MOST_WARNINGS])
    if len(logs) == 1:
        [(device, log)] = logs.items()
        notes = (*column.notes, *([f"device {device!r}"] if device else []), *log.notes)
        return dataclasses.replace(log, name=path, notes=notes, warnings=warnings, device=device)
    parts = tuple(dataclasses.replace(log, name=f"{path} ({name!r})", device=name) for name, log in logs.items())
    events = np.concatenate([part.events for part in parts])
    intervals = [part.packet_seconds for part in parts if part.packet_seconds]
    notes = (*column.notes, f"{len(parts):,} devices counted apart and pooled, {events.sum():,} of {len(events):,}")
    interval = float(np.median(intervals)) if intervals else None
    return Log(events, path, notes, warnings, parts[0].slot_seconds, interval, devices=parts)
