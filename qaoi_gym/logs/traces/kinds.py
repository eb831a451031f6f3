"""Leave out the rows that are no packets: joins, acks, downlinks and other fields."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.logs.traces.columns import COUNTER_NAME, Fields, counter_columns
from qaoi_gym.logs.traces.counters import is_one_run
from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.logs.traces.known import UPLINK, KnownFormat
from qaoi_gym.logs.traces.options import ReadOptions
from qaoi_gym.logs.traces.table import Table, as_text, matches
from qaoi_gym.support.errors import InputError

_PROTOCOL_EVENTS = r"up|join.*|ack|txack|status|error|log|location|integration"


def keep_packets(table: Table, fields: Fields, role: str, options: ReadOptions) -> None:
    """Mark the table's rows that are packets, so that the others are left out."""
    known = fields.known
    for index in known.find(table, known.not_if) if known is not None else ():
        table.keep(~matches(table.values(index), "true|1"))
    if known is not None and fields.counter is not None:
        _keep_counted(table, known, fields.counter)
    if fields.kind is not None and (role != "queries" or options.kind_column is not None):
        _keep_uplinks(table, fields, fields.kind, options)
    if known is not None and role == "deliveries" and not options.named_columns(role):
        for index in known.find(table, known.counter_named_by):
            if not (rows := matches(table.values(index), COUNTER_NAME)).any():
                raise InputError(f"{table.path}: no field is a frame counter; export one field, and name its column")
            table.keep(rows)


def _keep_counted(table: Table, known: KnownFormat, counter: int) -> None:
    """Keep a known format's rows that are packets and have a counter. Some formats omit a counter of 0."""

    def has_any(fields: str) -> np.ndarray:
        return np.any([table.filled(index) for index in known.find(table, fields)], axis=0)

    if has_any(known.packets).any():
        counters = table.values(counter)
        table.loaded[counter] = pc.if_else(
            ~table.filled(counter) & has_any(known.zero_if), pa.scalar(0).cast(counters.type), counters
        )
        table.keep(table.filled(counter) & has_any(known.packets))


def _keep_uplinks(table: Table, fields: Fields, kind: int, options: ReadOptions) -> None:
    """Keep the rows whose column `kind` says that they are uplinks."""
    kinds = table.values(kind)
    name = table.names[kind]
    is_up = matches(kinds, fields.known.packet_kinds if fields.known else f"up|{UPLINK}")
    if not is_up.any() and options.kind_column is not None:
        raise ReadError(
            f"{table.path}: --kind-column: no row of {name!r} is up or uplink; name another, or none", names_option=True
        )
    if not is_up.any() or is_up.all():
        return
    is_protocol_event = matches(kinds, UPLINK).any() or (matches(kinds, _PROTOCOL_EVENTS) | ~table.filled(kind)).all()
    if fields.known is None and options.kind_column is None and not is_protocol_event:
        # A sensor too may report "up" and "down". Then the rows of both are numbered in one run.
        if _share_a_counter(table, fields, is_up, options):
            return
        table.warnings.append(
            f"{table.path}: {(~is_up).sum():,} row(s) whose {name!r} is not up were taken for other events and left "
            "out; if they are packets too, give --kind-column none"
        )
    table.keep(is_up)


def _share_a_counter(table: Table, fields: Fields, is_up: np.ndarray, options: ReadOptions) -> bool:
    """Whether the rows marked as up and the others are numbered by one counter, and so are all packets."""
    named = options.counter_column
    found = counter_columns(table) if named is None else [table.index_of(named, "--counter-column")]
    if len(found) != 1:
        return False
    digits = pc.extract_regex(as_text(table.values(found[0])), r"(?P<digits>\d{1,15})").field("digits")
    counters = pc.if_else(matches(digits, r"\d+"), digits, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    owner = fields.address if fields.device is None else fields.device
    order = np.arange(len(is_up)) if owner is None else pc.sort_indices(table.values(owner)).to_numpy()
    return is_one_run(counters[order], is_up[order])
