"""Warnings that the log which was read may not be what the file means."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from qaoi_gym.logs.traces.table import Table, as_text
from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError

_MANY_LINES = 0.1  # a larger share of unread lines draws a warning
_USUAL_TITLES = 5  # so many lines may stand above even the shortest table
_MANY_ROWS = 0.5  # so does a larger share of rows that were taken for other events
_MOST_COLUMNS = 200  # the most that are searched for signs of losses
_MOST_DOUBTED = 3  # the most of those that are named in warnings
_THINGS = r"(?:(?:packets?|frames?|messages?|requests?) )?"
_COUNT_OF = r"(\d+) " + _THINGS + r"(?:{0})\b(?! ?[=:])|\b(?:{0}) ?[=:] ?(\d+)"  # "12 packets sent", or "sent = 12"
_SENT = _COUNT_OF.format("sent|transmitted")
_RECEIVED = _COUNT_OF.format("received|delivered|acked")
_BOTH = r"\b(?:xmt|sent|tx)/(?:rcv|received|rx)\S* ?[=:] ?(\d+)/(\d+)"


def refuse_if_mostly_unread(table: Table) -> None:
    """Refuse a text that has more lines of no known form than rows. The few rows are then seldom its data."""
    rows = max(int(table.filled(index).sum()) for index in table.loaded)
    if len(table.misfits) > max(rows, _USUAL_TITLES):
        raise InputError(
            f"{table.path}: {len(table.misfits):,} lines were not understood, from line {table.misfits[0]} on, and "
            f"only {rows:,} were; remove the lines that are no data"
        )


def of_unread_lines(table: Table, log: Log, is_perfect: bool) -> Iterator[str]:
    """Warn of many lines that were not read. If no packet was lost, any of them may be a loss."""
    rows = len(next(iter(table.loaded.values())))
    unread = {number: line for number, line in table.unread.items() if not _summary_in(line)}
    if len(unread) > max(_MANY_LINES * (rows + len(unread)), 0 if is_perfect else 5) or table.may_be_data:
        number = min(table.may_be_data or unread)
        yield (
            f"{table.path}: {len(unread):,} line(s) were not read, beside {rows:,} that were, such as line {number}, "
            f"{table.unread[number].strip()[:80]!r}; if they are data, say what they mean with --pattern"
        )
    if table.kept is not None and table.kept.mean() < 1 - _MANY_ROWS and not log.device:
        yield (
            f"{table.path}: {(~table.kept).sum():,} of {rows:,} rows were taken for other events and left out, the "
            f"first on {table.row_word} {table.line_of(int(table.kept.argmin()))}; check that none of them is a packet"
        )


def of_perfect_link(table: Table, used: set[int | None]) -> Iterator[str]:
    """Warn, of a log with no loss, that another column may tell the losses, as in a sender's log."""
    others = [index for index in range(len(table.names)) if index not in used and len(table.sample(index))]
    table.load(*others[:_MOST_COLUMNS])
    doubted = 0
    for index in others[:_MOST_COLUMNS]:
        cells = table.values(index) if table.kept is None else table.values(index).filter(table.kept)
        if 0 < cells.null_count < len(cells):
            sign = f"is empty in {cells.null_count:,} row(s)"
            words = "'*'"
        elif pc.count_distinct(cells).as_py() == 2 < len(cells):
            (usual, _), (other, _) = Counter(as_text(cells).to_pylist()).most_common()
            sign = f"is {usual[:40]!r} or {other[:40]!r}"
            words = f"{shlex.quote(usual[:40])} (or the other)"
        else:
            continue
        if (doubted := doubted + 1) <= _MOST_DOUBTED:
            yield (
                f"{table.path}: no packet was lost, yet column {table.names[index]!r} {sign}; if that tells the "
                f"losses, give --success-column {shlex.quote(table.names[index])} --success-values {words}"
            )


def of_summaries(table: Table, log: Log) -> Iterator[str]:
    """Warn if the file's own summary lines disagree with the log. They may count parts, or running totals."""
    stated = {number: counts for number, line in table.unread.items() if (counts := _summary_in(line))}
    found = [len(log), int(log.events.sum())]
    if stated and found not in (total := np.sum(list(stated.values()), axis=0).tolist(), stated[max(stated)]):
        yield (
            f"{table.path}, line {max(stated)}: the file's own summary has {total[1]:,} of {total[0]:,} received, but "
            f"{found[1]:,} of {found[0]:,} were read; say what its lines mean with --pattern"
        )


def of_totals(table: Table, index: int, log: Log) -> Iterator[str]:
    """Warn if a last row with the column's sum, count or mean disagrees with the log."""
    cell = table.totals[index].strip("%").replace(",", ".") if index < len(table.totals) else ""
    if re.fullmatch(r"\d+(\.\d+)?", cell):
        ones = int(log.events.sum())
        last_digit = 10.0 ** -len(cell.partition(".")[2])
        counts = np.array([ones, len(log) - ones, len(log)])
        shares = np.append(counts[:2], 100 * counts[:2]) / len(log)
        if float(cell) not in counts and np.abs(shares - float(cell)).min() > last_digit / 2:
            yield (
                f"{table.path}: its last row has {cell} under {table.names[index]!r}, but {ones:,} of {len(log):,} "
                "packets were read as received; check the rows above it"
            )


def _summary_in(line: str) -> list[int] | None:
    """The packets sent and received, if the line gives both."""
    line = line[:500].lower()
    if both := re.search(_BOTH, line):
        return [int(both[1]), int(both[2])]
    sent = re.search(_SENT, line)
    received = re.search(_RECEIVED, line)
    return [int(sent[1] or sent[2]), int(received[1] or received[2])] if sent and received else None
