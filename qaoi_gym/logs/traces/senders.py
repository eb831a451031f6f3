"""Signs that a file with no column for devices holds several all the same."""

import shlex

import numpy as np
import pyarrow.compute as pc

from qaoi_gym.logs.traces import names
from qaoi_gym.logs.traces.columns import Fields
from qaoi_gym.logs.traces.counters import Received, is_one_run
from qaoi_gym.logs.traces.devices import MAX_DEVICES
from qaoi_gym.logs.traces.table import Column
from qaoi_gym.support.errors import InputError

_FEWEST_ROWS = 3  # of a device, on average
_FEWEST_SIGNS = 5  # repeats and falls of the counter, below which nothing is suspected
_SIGNS_A_ROW = 0.1  # the same, as a share of the rows


def _codes(column: Column, index: int) -> np.ndarray:
    return pc.dictionary_encode(column.beside(index), null_encoding="encode").indices.to_numpy()


def _could_name_devices(column: Column, index: int) -> bool:
    """Whether a column has a value in most rows, and several that each come again and again."""
    values = column.beside(index)
    is_mostly_filled = 2 * values.null_count < len(values)
    most_devices = min(MAX_DEVICES, len(values) / _FEWEST_ROWS)
    return is_mostly_filled and 1 < pc.count_distinct(values).as_py() <= most_devices


def with_sender(column: Column, fields: Fields, counters: np.ndarray | None) -> Fields:
    """Take a column such as `src` for the devices, unless one counter runs on across its values."""
    if fields.device is not None or fields.address is not None or fields.sender is None:
        return fields
    if _could_name_devices(column, fields.sender) and not (
        counters is not None and is_one_run(counters, _codes(column, fields.sender))
    ):
        return fields._replace(device=fields.sender)
    return fields


def warn_of_senders(column: Column, fields: Fields) -> None:
    """Warn of a column such as `src` with several values: event times cannot show if it names devices."""
    if fields.device is None and fields.sender is not None and _could_name_devices(column, fields.sender):
        name = column.table.names[fields.sender]
        column.warnings.append(
            f"{column.table.path} was read as one device's, though {name!r} has several values; say which it is with "
            f"--device-column {shlex.quote(name)} or --device-column none"
        )


def check_one_device(received: Received, rows: np.ndarray) -> None:
    """Refuse counters that repeat or fall all through a file: several devices would fill each other's gaps."""
    column = received.column
    table = received.column.table
    counters = received.counters[rows]
    if received.times is not None:
        by_time = np.lexsort((counters, received.times[rows]))
        rows = rows[by_time]
        counters = counters[by_time]
    elif (np.diff(counters) < 0).sum() > 2 * (np.diff(counters) > 0).sum():
        rows = rows[::-1]
        counters = counters[::-1]
    repeats = (np.diff(counters) == 0).sum()
    falls = (np.diff(counters) < 0).sum()
    if repeats + falls < max(_FEWEST_SIGNS, _SIGNS_A_ROW * len(rows)):
        return
    others = [index for index in range(len(table.names)) if len(table.sample(index))]
    table.load(*others)
    splitting = [
        index
        for index in others
        if _could_name_devices(column, index)
        and _count_non_rises(counters, _codes(column, index)[rows]) <= (repeats + falls) / 10
    ]
    suspects = [index for index in splitting if not names.tells_receptions_apart(table.names[index])]
    if suspects and len(suspects) == len(splitting):
        coarsest = min(suspects, key=lambda index: _codes(column, index).max())
        advice = f"--device-column {shlex.quote(table.names[coarsest])}"
    elif falls >= max(_FEWEST_SIGNS, 2 * _SIGNS_A_ROW * len(rows)):
        advice = "each device's --device-column"
    else:
        if not splitting and repeats > len(rows) / 4:
            column.warnings.append(
                f"{table.path}: {repeats:,} counters come again, and each was counted once; if they are several "
                "devices', name their --device-column"
            )
        return
    raise InputError(
        f"{table.path}: the counters in {column.name!r} repeat or fall all through the file, as several devices' "
        f"would; give {advice}, or --device-column none if it is one device's"
    )


def _count_non_rises(counters: np.ndarray, groups: np.ndarray) -> int:
    """How often the counter fails to rise within a group."""
    order = np.argsort(groups, kind="stable")
    return int(((np.diff(counters[order]) <= 0) & (np.diff(groups[order]) == 0)).sum())
