"""The export formats that are recognised by their fields. A new one is a row of `KNOWN_FORMATS`."""

import re
from dataclasses import dataclass

from qaoi_gym.logs.traces.table import Table, words

UPLINK = r"uplink|(?:un)?confirmed.?(?:data.?)?up(?:link)?"
_LORAWAN_BITS = (16, 32)


@dataclass(frozen=True)
class KnownFormat:
    """One export format. Each text lists fields by the end of their path, in order of preference."""

    name: str
    sign: str  # a file with any of these is of this kind, where a+b asks for both
    time: str = ""
    counter: str = ""
    counter_bits: tuple[int, ...] = ()  # the widths at which it can wrap around
    device: str = ""
    address: str = ""
    kind: str = ""  # of event
    packet_kinds: str = f"up|{UPLINK}"  # a pattern
    payload: str = ""  # words under which the sensor or its owner writes, and nothing is ours to read
    packets: str = ""  # a row with none of these is some other event
    not_if: str = ""  # and so is a row in which one of these is true
    zero_if: str = ""  # a row with one of these and no counter has the counter 0
    counter_named_by: str = ""  # in a table with a row for each field, the column that names the field

    def is_in_payload(self, name: str) -> bool:
        return bool(set(words(name)[:-1]) & set(self.payload.split()))

    def find(self, table: Table, fields: str) -> list[int]:
        """The columns of those fields that the table has. Of several paths to one field, the shortest is taken."""
        found = []
        for field in fields.split():
            # The same field is devEUI in one export and dev_eui in another.
            ending = re.compile(r"(?:^|\.|_(?=\w+_))" + "[._]?".join(re.findall("_?[a-z0-9]", field.lower())) + "$")
            paths = [
                n for n, name in enumerate(table.names) if ending.search(name.lower()) and not self.is_in_payload(name)
            ]
            if paths:
                found.append(min(paths, key=lambda index: len(table.names[index])))
        return found


def _tshark(counter: str, bits: int, **fields: str) -> KnownFormat:
    return KnownFormat("tshark", counter, _TSHARK_TIMES, counter, (bits,), **fields)


_TSHARK_TIMES = "frame.time_epoch frame.time_utc frame.time frame.time_relative"
KNOWN_FORMATS = (
    KnownFormat(
        "The Things Stack",
        sign="uplink_message uplink_message.f_cnt",
        time="uplink_message.received_at received_at time",
        counter="uplink_message.f_cnt",
        counter_bits=_LORAWAN_BITS,
        device="end_device_ids.device_id end_device_ids.dev_eui",
        address="end_device_ids.dev_addr",
        payload="decoded normalized attributes",
        packets="uplink_message uplink_message.f_cnt uplink_message.f_port",
        not_if="simulated",
        zero_if="uplink_message uplink_message.f_port",
    ),
    KnownFormat(
        "ChirpStack",
        sign="deviceInfo.devEui rxInfo+fCnt rxInfo+fPort rxInfo+devEUI",
        time="time publishedAt rxInfo.time",
        counter="fCnt",
        counter_bits=_LORAWAN_BITS,
        device="deviceInfo.devEui devEUI",
        address="devAddr",
        kind="event type mType fType",
        payload="object objectjson tags variables",
        packets="rxInfo fPort",
        zero_if="fPort",
    ),
    KnownFormat(
        "Helium",
        sign="hotspots+reported_at hotspots+fcnt reported_at+fcnt+dev_eui reported_at+fcnt+devaddr",
        time="reported_at",
        counter="fcnt",
        counter_bits=_LORAWAN_BITS,
        device="dev_eui device_id",
        address="devaddr",
        kind="type category",
        payload="decoded labels",
    ),
    _tshark(
        "lorawan.fhdr.fcnt",
        16,
        address="lorawan.fhdr.devaddr",
        kind="lorawan.mhdr.ftype lorawan.mhdr.mtype",
        packet_kinds="2|4",
    ),
    _tshark("wpan.seq_no", 8, device="wpan.src64 wpan.src16", kind="wpan.frame_type", packet_kinds="(0x)?0*[13]"),
    _tshark("rtp.seq", 16, device="rtp.ssrc"),
    KnownFormat(
        "tshark",
        "frame.time_epoch frame.time_utc frame.time_relative frame.time+frame.number",
        _TSHARK_TIMES,
        device="wpan.src64 wpan.src16 rtp.ssrc",
    ),
    KnownFormat("InfluxDB", sign="_field+_value", time="_time", counter="_value", counter_named_by="_field"),
)


def format_of(table: Table) -> KnownFormat | None:
    """The table's known format, if any. An empty counter is no sign of one: tshark writes any field asked for."""
    for known in KNOWN_FORMATS:
        for sign in known.sign.split():
            found = known.find(table, sign.replace("+", " "))
            if len(found) == len(sign.split("+")) and (sign != known.counter or table.filled(found[0]).any()):
                return known
    return None
