"""The output of `ping` on Linux, macOS, BusyBox and Windows, as a table with a row for each request."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from qaoi_gym.support.errors import InputError, TooLargeError
from qaoi_gym.traces.counters import MAX_PACKETS
from qaoi_gym.traces.table import ArrayTable, Table

SIGN_OF_PING = r"^(?:PING6?[ (]\S+|Pinging \S+ .*of data|(?:\[[\d.]+\] )?\d+ bytes from .*seq=)"
_START = re.compile(r"^(?=PING6?[ (]|Pinging )", re.MULTILINE)
# An error from a router also has a sequence number, but not "bytes from" before it and a time after.
_REPLY = re.compile(r"bytes from [^\n]{1,300}?seq=(\d{1,9}) [^\n]{0,50}?time[=<]")
_ANY_REQUEST = re.compile(r"seq[= ](\d{1,9})")
_TOTAL = re.compile(r"^(\d{1,12}) packets transmitted(?:.*time (\d+)ms)?", re.MULTILINE)
_WINDOWS_LINE = re.compile(
    r"^(?:(Reply from .*time[=<])|Reply from|Request timed out|General failure|PING: transmit|Destination )",
    re.MULTILINE,
)
_COUNTS_FROM_ZERO = re.compile(r"PING6|PING .*\): \d+ data bytes")  # the headings of macOS and BusyBox
_WRAP = 1 << 16


def read_ping(path: Path, text: str) -> Table:
    runs, room = [], MAX_PACKETS // 10
    for run in _START.split(text):
        runs.append(_read_run(run, path, room))
        room -= len(runs[-1])
    received = np.concatenate(runs)
    if not len(received):
        raise InputError(f"{path} is the output of ping, with no line for any request; run it without -q")
    columns = {"received": pa.array(received)}
    total = _TOTAL.search(text)
    if total and total[2] and int(total[1]) > 1:
        interval = int(total[2]) / 1000 / (int(total[1]) - 1)
        columns["seconds"] = pa.array(np.round(np.arange(len(received)) * interval, 6))
    table = ArrayTable(path, columns)
    table.row_word = "request"
    table.notes.append("the output of ping")
    return table


def _read_run(text: str, path: Path, room: int) -> np.ndarray:
    """Whether each request was answered. Losses at the ends are known from the heading and the summary."""
    if text.startswith("Pinging"):
        return np.array([bool(reply) for reply in _WINDOWS_LINE.findall(text)], dtype=bool)
    replies, mentioned = (_unwrapped(pattern.findall(text)) for pattern in (_REPLY, _ANY_REQUEST))
    total = _TOTAL.search(text)
    if not len(mentioned) and not (total and re.search(r" 0 (packets )?received", text)):
        return np.zeros(0, dtype=bool)
    if text.startswith("PING"):
        first = int(mentioned.min(initial=0 if _COUNTS_FROM_ZERO.match(text) else 1))
    else:
        first, total = int(mentioned.min()) if len(mentioned) else 0, None
    count = max(int(mentioned.max(initial=first - 1)) + 1 - first, int(total[1]) if total else 0)
    if count > room:
        raise TooLargeError(f"{path} has over the limit of {MAX_PACKETS // 10:,} requests; pass a part of it")
    received = np.zeros(count, dtype=bool)
    received[replies - first] = True
    return received


def _unwrapped(numbers: list[str]) -> np.ndarray:
    values = np.array(numbers, dtype=np.int64)
    return np.unwrap(values, period=_WRAP) if len(values) else values
