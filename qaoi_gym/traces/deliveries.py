"""Turn a delivery log into one yes or no for each packet sent: from a success column, or from frame counters."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError
from qaoi_gym.traces.counters import read_counters
from qaoi_gym.traces.layout import NO, YES
from qaoi_gym.traces.options import ReadOptions
from qaoi_gym.traces.table import Column, Table, flags, words

_SUCCESS_WORDS = {
    "success",
    "successful",
    "succeeded",
    "received",
    "delivered",
    "ok",
    "ack",
    "acked",
    "status",
    "result",
}
_LOSS_WORDS = {
    "lost",
    "loss",
    "fail",
    "failed",
    "failure",
    "dropped",
    "drop",
    "error",
    "missed",
    "timeout",
    "not",
    "nack",
}
_COUNTER_WORDS = {"seq", "seqno", "seqnum", "seqnumber", "sequence", "fcnt", "fcntup", "cnt", "counter", "frame", "sn"}
_ZERO_FRACTION = r"^([01])[.,]0+$"


def read_deliveries(table: Table, options: ReadOptions) -> Log:
    if options.counter_column is not None:
        return read_counters(table.column(table.place_of(options.counter_column, "--counter-column")), options)
    if options.success_column is not None:
        return _from_outcomes(table.column(table.place_of(options.success_column, "--success-column")))

    def called(places: list[int], vocabulary: set[str]) -> list[int]:
        return [place for place in places if vocabulary & set(words(table.names[place]))]

    samples = [
        [re.sub(_ZERO_FRACTION, r"\1", cell) for cell in table.sampled(place)] for place in range(len(table.names))
    ]
    binary = [place for place, cells in enumerate(samples) if sum(c in YES + NO for c in cells) > 0.8 * len(cells)]
    counted = [place for place, cells in enumerate(samples) if sum(c[0].isdigit() for c in cells) > len(cells) / 2]
    counters = called(counted, _COUNTER_WORDS)
    outcomes = called(binary, _SUCCESS_WORDS | _LOSS_WORDS) or [
        place for place in called(list(range(len(samples))), _SUCCESS_WORDS) if set(samples[place]) & set(YES + NO)
    ]
    if outcomes and counters and len(outcomes) == 1 and not set(samples[outcomes[0]]) & set(NO):
        # A receiver's own log marks every row as received, and its losses show only as gaps in the counter.
        marked, gaps = _from_outcomes(table.column(outcomes[0])), None
        if marked.events.all():
            gaps = read_counters(table.column(counters[0]), options)
        if gaps is None or gaps.events.all():
            return marked
        likely = outcomes + counters
    else:
        likely = outcomes or counters + [place for place in binary if place not in counters]
    if len(likely) == 1:
        column = table.column(likely[0])
        return read_counters(column, options) if likely[0] in counters and not outcomes else _from_outcomes(column)
    listed = ", ".join(repr(table.names[place]) for place in likely or range(len(samples)))
    raise InputError(
        f"{table.path}: {'several' if likely else 'none'} of the columns {listed} could tell which packets arrived; "
        "name a 1/0 column with --success-column, or the received packets' frame counter with --counter-column"
    )


def _from_outcomes(column: Column) -> Log:
    cells = pc.replace_substring_regex(column.cells, _ZERO_FRACTION, r"\1")
    yes, no = (flags(pc.is_in(cells, pa.array(known))) for known in (YES, NO))
    column.require(yes | no, "is not 1/0, true/false or yes/no; correct the row, or name another --success-column")
    if _LOSS_WORDS & set(words(column.name)) and column.matches(r"[01][.,]?0*|true|false|yes|no|[ynft]").all():
        column.notes.append("its name says that a 1 is a loss")
        yes = no
    return Log(yes, str(column.table.path), (*column.notes, f"{len(yes):,} packets"), tuple(column.warnings))
