"""The output of `ping` on Linux, macOS, BusyBox and Windows, as a table with a row for each request.

Only what no translation changes is read: `seq=`, `ttl=`, `TTL=`, and the shape of the summary. The summary must agree
with the lines above it. A run in which it does not is left out, unless no run is whole.
"""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from qaoi_gym.logs.traces.counters import MAX_PACKETS
from qaoi_gym.logs.traces.dates import CLOCK, MOMENT
from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.logs.traces.table import ArrayTable, Table
from qaoi_gym.support.errors import InputError, TooLargeError

_STAMP = re.compile(
    rf"^(?:\[[^\]\n]{{1,60}}\]|(?:{MOMENT}|{CLOCK}|\d{{10}}(?:\.\d+)?)(?=[\s:|]|$))(?: ?[:|>-](?= |$))?[ \t]?",
    re.MULTILINE | re.IGNORECASE,
)
_HEADING = r"PING6?[ (]\S+"
# An error from a router also has a sequence number, but none of these after it.
_REPLY = re.compile(r"[sr]eq=(\d{1,9})\b[^\n]{0,50}?(?:ttl=|hlim=|time[=<])(?![^\n]*BAD CHECKSUM)")
_ANY_REQUEST = re.compile(r"(?:seq|icmp_req)[= ](\d{1,9})")
_TOTAL = re.compile(
    r"^(?:--- .* ---\n+|(?=\d+ packets trans))\D{0,40}(\d{1,12})\D+(\d{1,12})(?:.*?(\d+) ?ms$)?", re.MULTILINE
)
_EXPECTED = re.compile(rf"^(?:{_HEADING}|\W*$|\^C|--- )|seq[= ]\d|icmp_req|% |min/avg")
_COUNTS_FROM_ZERO = re.compile(r"PING6|PING .*\): \d+ data bytes")  # the headings of macOS and BusyBox
_WINDOWS_REPLY = r".*: .*[=<]\d.*"
_WINDOWS_TOTAL = r".* = (\d+)\D+= (\d+)\D+= (\d+)(?: ?\(.*|,)?"
_WINDOWS_SIGN = (
    r"Pinging \S+ .*of data"
    r"|.*: .*[=<]\d+ ?\S* TTL=\d+$"
    r"|[^,;\n]* [\da-f]*:[\da-f:%]+ ?: \S+ ?[=<]\d+ ?ms *$"  # IPv6 has no TTL
    rf"|    \S{_WINDOWS_TOTAL}$"
)
_UNIX_SIGN = rf"{_HEADING}|\d+ \S+ [^\n]{{1,300}}[ _]seq=\d+ (?:ttl|hlim|time)="
_WRAP = 1 << 16  # ping's sequence numbers have 16 bits
_LATEST = 1000  # a reply comes at most this many requests late
_MAX_REQUESTS = MAX_PACKETS // 10


def is_ping(head: str) -> bool:
    lines = _STAMP.sub("", head).split("\n")
    return any(re.match(f"{_UNIX_SIGN}|{_WINDOWS_SIGN}", line) for line in lines if len(line) < 400)


def read_ping(path: Path, text: str) -> Table:
    text = _STAMP.sub("", text)
    seconds = None
    unread = {}
    broken: list[ReadError] = []
    if re.search(rf"^{_HEADING}|seq[= ]\d", text, re.MULTILINE):
        runs = [np.zeros(0, dtype=bool)]
        room = _MAX_REQUESTS
        line = 1
        for run in re.split(f"^(?={_HEADING})", text, flags=re.MULTILINE):
            try:
                runs.append(_read_unix_run(run, path, line, room))
                room -= len(runs[-1])
            except ReadError as error:
                broken.append(error)
            line += run.count("\n")
        received = np.concatenate(runs)
        total = _TOTAL.search(text)
        unread = {n: line for n, line in enumerate(text.split("\n"), 1) if not _EXPECTED.search(line)}
        if total and total[3] and int(total[1]) > 1:
            seconds = np.round(np.arange(len(received)) * int(total[3]) / 1000 / (int(total[1]) - 1), 6)
    else:
        received = np.array(_read_windows(text, path, broken), dtype=bool)
    if broken and not len(received):
        raise ReadError(f"{broken[0]}; pass its whole output, unchanged", names_line=True)
    if not len(received):
        raise InputError(f"{path} is the output of ping, with no line for any request; run it without -q")
    columns = [received] if seconds is None else [received, seconds]
    table = ArrayTable(path, ["received", "time_s"][: len(columns)], list(map(pa.array, columns)))
    table.row_word = "request"
    table.unread = unread
    if broken:
        others = f", as were {len(broken) - 1:,} more" if len(broken) > 1 else ""
        table.warnings.append(f"{broken[0]}; that run was left out{others}")
    table.notes.append("the output of ping")
    return table


def _read_unix_run(text: str, path: Path, line: int, room: int) -> np.ndarray:
    """Whether each request was answered. Losses at the ends are known from the heading and the summary.

    The run starts on `line`.
    """
    mentions = list(_ANY_REQUEST.finditer(text))
    numbers = np.array([int(mention[1]) for mention in mentions], dtype=np.int64)
    numbers[1:] = numbers[:1] + ((np.diff(numbers) + _LATEST) % _WRAP - _LATEST).cumsum()
    reply_at = [reply.start(1) for reply in _REPLY.finditer(text)]
    replies = np.unique(numbers[np.isin([mention.start(1) for mention in mentions], reply_at)])
    total = _TOTAL.search(text) if re.match(_HEADING, text) else None  # with no heading, lines are missing above
    if not len(numbers) and not (total and int(total[2]) == 0):
        return np.zeros(0, dtype=bool)
    start = (0 if _COUNTS_FROM_ZERO.match(text) else 1) if re.match(_HEADING, text) else numbers[0]
    first = int(numbers.min(initial=start))
    count = int(numbers.max(initial=first - 1)) + 1 - first
    if total and (count > int(total[1]) or len(replies) != int(total[2])):
        raise _disagreement(path, line + text.count("\n", 0, total.start(1)), total[1], total[2], count, len(replies))
    if (count := int(total[1]) if total else count) > room:
        raise TooLargeError(f"{path} has over the limit of {_MAX_REQUESTS:,} requests; pass a part of it")
    received = np.zeros(count, dtype=bool)
    received[replies - first] = True
    return received


def _read_windows(text: str, path: Path, broken: list[ReadError]) -> list[bool]:
    """Whether each request was answered. Windows counts a router's error as received, and we do not.

    A run that disagrees with its summary is left out, and noted in `broken`.
    """
    received: list[bool] = []
    start = 0
    errors = 0
    has_heading = False
    is_running = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if total := re.fullmatch(_WINDOWS_TOTAL, line):
            sent = int(total[1])
            answered = int(total[2])
            own = received[start:]
            # The last request may have been under way when ping was stopped.
            if has_heading and not (len(own) <= sent <= len(own) + 1 and sum(own) <= answered <= sum(own) + errors):
                broken.append(_disagreement(path, number, total[1], total[2], len(own), sum(own)))
                del received[start:]
            has_heading = False
            is_running = False
        elif line.endswith((":", "\uff1a")):
            if re.search(r"(?<![\w.:])\d+(?![\w.:])", line):  # a heading gives the size of the data
                start = len(received)
                errors = 0
                has_heading = True
                is_running = True
        elif line and " = " not in line and not re.match(r"\^C|\w+-\w+$|.*\\.*>", line):  # Control-C, or a prompt
            is_reply = bool(re.fullmatch(_WINDOWS_REPLY, line))
            if is_running := is_running or is_reply:
                received.append(is_reply)
                if not is_reply and ": " in line:
                    errors += 1
    return received


def _disagreement(path: Path, line: int, sent: str, answered: str, requests: int, replies: int) -> ReadError:
    return ReadError(
        f"{path}, line {line}: ping's summary has {answered} of {sent} received, but its lines show {replies:,} of "
        f"{requests:,}",
        names_line=True,
    )
