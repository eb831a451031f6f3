"""The exports that we know by their fields, and the usual names of columns. A new export is a row of `KNOWN`."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from qaoi_gym.support.errors import InputError
from qaoi_gym.traces.options import ReadOptions
from qaoi_gym.traces.table import Table, last_words, matches, words


@dataclass(frozen=True)
class Known:
    """Each entry lists fields, separated by spaces, in order of preference. A field matches the end of a path."""

    name: str
    sign: str  # a file with any of these is of this kind
    time: str = ""
    counter: str = ""
    device: str = ""
    address: str = ""
    packets: str = ""  # a row with none of these is some other event
    zero_if: str = ""  # a row with one of these and no counter has the counter 0
    counter_named_by: str = ""  # in a table with a row for each field, the column that names the field


KNOWN = (
    Known(
        "The Things Stack",
        sign="uplink_message uplink_message.f_cnt",
        time="uplink_message.received_at received_at time",
        counter="uplink_message.f_cnt",
        device="end_device_ids.device_id end_device_ids.dev_eui",
        address="end_device_ids.dev_addr",
        packets="uplink_message uplink_message.f_cnt uplink_message.f_port",
        zero_if="uplink_message uplink_message.f_port",
    ),
    Known(
        "ChirpStack",
        sign="deviceInfo.devEui rxInfo",
        time="time publishedAt rxInfo.time",
        counter="fCnt",
        device="deviceInfo.devEui devEUI",
        address="devAddr",
        packets="rxInfo fPort",
        zero_if="fPort",
    ),
    Known("Helium", sign="hotspots reported_at", time="reported_at", counter="fcnt", device="dev_eui device_id"),
    Known(
        "tshark",
        sign="frame.time_epoch frame.time frame.time_relative frame.number",
        time="frame.time_epoch frame.time_utc frame.time frame.time_relative",
        counter="lorawan.fhdr.fcnt wpan.seq_no rtp.seq",
        device="wpan.src64 wpan.src16 rtp.ssrc",
        address="lorawan.fhdr.devaddr",
    ),
    Known("InfluxDB", sign="_field", time="_time", counter="_value", counter_named_by="_field"),
)
_DEVICES = (
    "deveui deviceeui deviceid devid enddeviceid devicename device nodeid nodename node moteid mote sensorid "
    "sensorname senderid sender imei eui"
)
_ADDRESSES = "devaddr deviceaddress deviceaddr devaddress"
_KINDS = "type event eventtype category messagetype mtype direction"
_UPLINK = r"up|uplink|(?:un)?confirmed.?(?:data.?)?up(?:link)?"
COUNTER_NAME = r"(?:f.?cnt(?:.?up)?|frame.?counter|seq(?:uence)?(?:.?(?:no|nr|num|number|id))?)"


class Fields(NamedTuple):
    """The columns whose meaning is known. In a known export, no other column is guessed at."""

    time: int | None = None
    counter: int | None = None
    device: int | None = None
    address: int | None = None
    is_known: bool = False


def recognise(table: Table, role: str, options: ReadOptions) -> Fields:
    """Find the columns, and mark the rows that are no packets."""
    known = next((row for row in KNOWN if _find(table, row.sign)), Known("", ""))
    time, counter, device, address = (
        next(iter(_find(table, names)), None) for names in (known.time, known.counter, known.device, known.address)
    )
    device = _called(table, _DEVICES) if device is None else device
    address = _called(table, _ADDRESSES) if address is None else address
    if options.device_column == "none":
        device = address = None
    elif options.device_column is not None:
        device = table.index_of(options.device_column, "--device-column")
    kind = None if role == "queries" else _called(table, _KINDS)
    if known.name:
        table.notes.append(f"as {known.name} writes it")
        table.load(time, counter, device, address, kind, *_find(table, known.packets))
        _keep_packets(table, known, counter)
    if kind is not None and any(re.fullmatch(_UPLINK, cell) for cell in table.sampled(kind)):
        table.keep(matches(table.cells(kind), _UPLINK))
    is_named = options.counter_column is not None or options.success_column is not None
    for index in _find(table, known.counter_named_by) if role == "deliveries" and not is_named else ():
        if not (rows := matches(table.cells(index), COUNTER_NAME)).any():
            raise InputError(f"{table.path}: no field is a frame counter; export one field, and name its column")
        table.keep(rows)
    return Fields(time, counter, device, address, bool(known.name))


def _keep_packets(table: Table, known: Known, counter: int | None) -> None:
    if counter is not None and (signs := _find(table, known.packets)):
        left_out = ~table.filled(counter) & np.any([table.filled(i) for i in _find(table, known.zero_if)], axis=0)
        table.loaded[counter] = pc.if_else(left_out, "0", table.cells(counter))
        table.keep(table.filled(counter) & np.any([table.filled(index) for index in signs], axis=0))


def _find(table: Table, fields: str) -> list[int]:
    """The columns of those fields that the table has. Of several paths to one field, the shortest is taken."""
    found = []
    for field in fields.split():
        # The same field is devEUI in one export and dev_eui in another.
        ending = re.compile(r"(?:^|\.|_(?=\w+_))" + "[._]?".join(re.findall("_?[a-z0-9]", field.lower())) + "$")
        paths = [index for index, name in enumerate(table.names) if ending.search(name.lower())]
        if paths:
            found.append(min(paths, key=lambda index: len(table.names[index])))
    return found


def _called(table: Table, names: str) -> int | None:
    """The column with the earliest of the names."""
    own = ["".join(last_words(name)) for name in table.names]
    whole = ["".join(words(name)) for name in table.names]
    found = (index for name in names.split() for index in range(len(own)) if name in (own[index], whole[index]))
    return next((index for index in found if table.sampled(index)), None)
