"""What a column's name says. A name with a word that we do not know says nothing of outcomes or counters."""

import re

from qaoi_gym.logs.traces.table import last_words, words

_SUCCESS = frozenset(words("success successful succeeded received delivered ok okay ack acked acknowledged"))
_WAS_LOST = frozenset(words("lost failed dropped missed missing"))
_LOSS = _WAS_LOST | frozenset(words("loss fail failure drop error errors timeout nack"))
_NEGATION = frozenset(words("not no non un free less without"))
_STATUS = frozenset(words("status result outcome"))
_HEADER_FLAGS = frozenset(words("ack crc adr confirmed"))
_OF_PACKETS = frozenset(
    words("packet packets pkt frame message msg uplink up link delivery transmission tx rx send is was has flag")
)
_COUNTER = frozenset(
    words("seq seqn seqno seqnum seqnumber seqnr seqid sequence fcnt fcntup cnt counter framecounter sn")
)
_OF_COUNTERS = _OF_PACKETS | frozenset(words("f no nr num number id icmp"))
_RADIO = frozenset(words("rssi snr lsnr lqi"))
_OF_RECEPTIONS = _RADIO | frozenset(
    words("gateway gateways gw gwid hotspot receiver rx bs antenna channel freq frequency retry retries attempt via")
)
_TIME = frozenset(words("time times timestamp timestamps date datetime ts t epoch unix utc at when seconds zeit"))
_DURATION = frozenset(words("response air airtime duration rtt latency delay delta timeout processing"))
_PAYLOAD = frozenset(words("payload decoded object data values measurements readings fields"))
_PREFIX = re.compile(r"^(not|no|un)(?=lost|loss|error|received|delivered|ack|success)")
_SUFFIX = re.compile(r"(error|loss)(free|less)$")

# Whole names, in order of preference.
DEVICES = (
    "deveui deviceeui deviceid devid enddeviceid devicename device nodeid nodename node moteid mote sensorid "
    "sensorname senderid sender imei eui entityid"
)
SENDERS = (
    "src srcid srcaddr srcaddress srcnode srcmac source sourceid sourceaddress sourcenode from fromid fromnode origin "
    "originator sendername transmitter txid txnode mac macaddr macaddress addr address serial serialnumber "
    "hardwareserial sensor tag tagid meter meterid unitid beacon dev"
)
"""These may name a device, or something else."""
ADDRESSES = "devaddr deviceaddress deviceaddr devaddress"
KINDS = "type event eventtype category messagetype mtype ftype direction"


def _words(name: str) -> set[str]:
    """The words of a name, with a negation that is joined to a word set apart."""
    return {part for word in last_words(name) for part in _SUFFIX.sub(r"\1 \2", _PREFIX.sub(r"\1 ", word)).split()}


def tells_outcome(name: str) -> bool:
    """Whether the name says that the column tells deliveries from losses."""
    own = _words(name)
    return bool(own & (_SUCCESS | _LOSS)) and own <= _SUCCESS | _LOSS | _NEGATION | _STATUS | _OF_PACKETS | {"crc"}


def is_status(name: str) -> bool:
    """Whether the name is like `status`. Words in such a column can be read, but a 0 could be either outcome."""
    own = _words(name)
    return bool(own & _STATUS) and own <= _STATUS | _OF_PACKETS


def is_header_flag(name: str) -> bool:
    """Whether the name is that of a flag in a packet's header, such as `ack`, and so perhaps no outcome."""
    return bool(_words(name) & _HEADER_FLAGS)


def marks_losses(name: str) -> bool | None:
    """Whether a 1 is a loss, or `None` if the name speaks of losses and does not tell."""
    own = _words(name)
    losses = own & _LOSS
    successes = own & _SUCCESS - {"ack"}
    is_negated = bool(own & _NEGATION)
    if not losses:
        return tells_outcome(name) and is_negated
    if successes:  # as in received_without_error or ok_before_timeout
        return None if tells_outcome(name) and not is_negated else False
    return not is_negated if tells_outcome(name) or losses & _WAS_LOST else None


def is_counter(name: str) -> bool:
    own = set(last_words(name))
    return (own == {"frame"} or bool(own & _COUNTER)) and own <= _COUNTER | _OF_COUNTERS and "tcp" not in words(name)


def is_lorawan_counter(name: str) -> bool:
    return "fcnt" in "".join(last_words(name))


def is_time(name: str) -> bool:
    return bool(_TIME & set(words(name))) and not _DURATION & set(last_words(name))


def is_radio_reading(name: str) -> bool:
    return bool(set(words(name)) & _RADIO)


def tells_receptions_apart(name: str) -> bool:
    """Whether the column may differ between two receptions of one packet, as a gateway does."""
    return bool(set(words(name)) & _OF_RECEPTIONS)


def is_in_payload(name: str) -> bool:
    """Whether a nested field lies in what looks like a sensor's own data."""
    return bool(set(words(name)[: -len(last_words(name))]) & _PAYLOAD)
