"""Count each device of a file apart, and pool them."""

import dataclasses

import numpy as np
import pyarrow.compute as pc

from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError, TooLargeError, unknown
from qaoi_gym.traces.known import Fields
from qaoi_gym.traces.options import ReadOptions
from qaoi_gym.traces.table import MISSING, Column

MAX_DEVICES = 10_000
_MOST_WARNINGS = 5


def _groups(column: Column, index: int, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Some of the column's `rows`, by what another column holds beside them."""
    encoded = pc.dictionary_encode(column.table.cells(index).take(column.rows[rows]))
    if len(encoded.dictionary) > MAX_DEVICES:
        raise TooLargeError(
            f"{column.table.path}: column {column.table.names[index]!r} names over {MAX_DEVICES:,} devices; "
            "name another --device-column, or none"
        )
    codes = encoded.indices.to_numpy()
    parts = np.split(rows[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])
    return dict(zip(encoded.dictionary.to_pylist(), parts, strict=True))


def by_address(column: Column, fields: Fields, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each device address. If some have none, addresses cannot tell where one session ends."""
    found = {} if fields.address is None else _groups(column, fields.address, rows)
    if len(found) > 1 and (nameless := [own for name, own in found.items() if name in MISSING]):
        raise column.error(nameless[0][0], "has no address beside it; fill it in, or give --device-column none")
    return found if found and not found.keys() & set(MISSING) else {"": rows}


def rows_by_device(
    column: Column, fields: Fields, times: np.ndarray | None, options: ReadOptions
) -> dict[str, np.ndarray]:
    """The column's entries for each device, or for the one that was asked for. With no devices the key is "".

    Where only addresses are given, they are several devices if they take turns, and else one that joined again.
    """
    found = {"": np.arange(len(column.rows))}
    if fields.device is not None:
        found = _groups(column, fields.device, found[""])
        if len(found) > 1 and (nameless := [rows for name, rows in found.items() if name in MISSING]):
            raise column.error(nameless[0][0], "has no device beside it; fill it in, or give --device-column none")
    else:
        addresses = by_address(column, fields, found[""])
        order = found[""] if times is None else times
        spans = np.array(sorted((order[rows].min(), order[rows].max()) for rows in addresses.values()))
        if len(addresses) == 1 or options.device is not None or (spans[1:, 0] < spans[:-1, 1]).any():
            found = addresses
    if options.device is None or "" in found:
        return dict(sorted(found.items()))
    if (wanted := options.device.strip().lower()) not in found:
        raise InputError(f"{column.table.path}: --device: {unknown('device', options.device, sorted(found)[:50])}")
    return {wanted: found[wanted]}


def pooled(logs: dict[str, Log], column: Column) -> Log:
    """The devices' logs end to end, with each kept in `devices`."""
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
