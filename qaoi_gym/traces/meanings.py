"""What a column's name says about the packets. A name with a word that we do not know says nothing."""

import re

from qaoi_gym.traces.table import last_words, words

_SUCCESS = frozenset(words("success successful succeeded received delivered ok okay ack acked acknowledged"))
_LOSS = frozenset(words("lost loss fail failed failure dropped drop error errors missed missing timeout nack"))
_NEGATION = frozenset(words("not no non un free less without"))
_STATUS = frozenset(words("status result outcome"))
_HEADER_FLAGS = frozenset(words("ack crc adr confirmed"))
_OF_PACKETS = frozenset(
    words("packet packets pkt frame message msg uplink up link delivery transmission tx rx send is was has flag")
)
_COUNTER = frozenset(words("seq seqno seqnum seqnumber seqnr seqid sequence fcnt fcntup cnt counter framecounter sn"))
_OF_COUNTERS = _OF_PACKETS | frozenset(words("f no nr num number id icmp"))
_RADIO = frozenset(words("rssi snr lsnr lqi"))
_PREFIX = re.compile(r"^(not|no|un)(?=lost|loss|error|received|delivered|ack|success)")
_SUFFIX = re.compile(r"(error|loss)(free|less)$")


def _words(name: str) -> list[str]:
    """With a negation that is joined to a word set apart."""
    return [part for word in last_words(name) for part in _SUFFIX.sub(r"\1 \2", _PREFIX.sub(r"\1 ", word)).split()]


def tells_outcome(name: str) -> bool:
    own = set(_words(name))
    return bool(own & (_SUCCESS | _LOSS)) and own <= _SUCCESS | _LOSS | _NEGATION | _STATUS | _OF_PACKETS | {"crc"}


def is_status(name: str) -> bool:
    """Such a column's words can be read, but its 0 could be either outcome."""
    own = set(_words(name))
    return bool(own & _STATUS) and own <= _STATUS | _OF_PACKETS


def is_header_flag(name: str) -> bool:
    """Whether a packet that was received could carry it."""
    return bool(set(_words(name)) & _HEADER_FLAGS)


def marks_losses(name: str) -> bool:
    own = _words(name)
    return bool(set(own) & _LOSS) != (bool(set(own) & _NEGATION) and bool(set(own) & (_SUCCESS | _LOSS)))


def is_counter(name: str) -> bool:
    own = set(last_words(name))
    return (own == {"frame"} or bool(own & _COUNTER)) and own <= _COUNTER | _OF_COUNTERS and "tcp" not in words(name)


def is_lorawan_counter(name: str) -> bool:
    return "fcnt" in "".join(last_words(name))


def is_radio_reading(name: str) -> bool:
    return bool(set(words(name)) & _RADIO)
