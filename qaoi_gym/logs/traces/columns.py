"""Find out which column holds the times, the outcomes, the counters and the devices.

An option that names a column comes first, and then the fields of a known format. Otherwise a column is taken for a
purpose if both its name and its values fit it, and it is the only one. If there are several, the user is asked.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa

from qaoi_gym.logs.traces import names
from qaoi_gym.logs.traces.dates import CLOCK, MOMENT
from qaoi_gym.logs.traces.forms.lines import PatternTable
from qaoi_gym.logs.traces.known import KnownFormat, format_of
from qaoi_gym.logs.traces.options import ReadOptions
from qaoi_gym.logs.traces.table import NO, YES, Table, is_numeric, is_text, last_words, matches, words
from qaoi_gym.support.errors import InputError

BINARY_VALUE = r"[01][.,]?0*|true|false|yes|no|[ynft]"
COUNTER_NAME = r"(?:f.?cnt(?:.?up)?|frame.?counter|seq(?:uence)?(?:.?(?:no|nr|num|number|id))?)"
_OUTCOME_WORD = "|".join(word for word in YES + NO if not re.fullmatch(BINARY_VALUE, word))
_NUMBER = r"[-+]?[\d.,' ]*\d(e[-+]?\d+)?"
_UNIX_TIME = r"[12]\d{9}(\d{3}){0,3}([.,]\d*)?|[12]\.\d+e\+(9|12|15|18)"


class Fields(NamedTuple):
    """The indices of the columns with a known purpose, or `None`, and the file's format if it is a known one.

    `sender` is a column such as `src`, which may or may not name devices. `kind` tells packets from other events.
    """

    known: KnownFormat | None
    time: int | None
    counter: int | None
    device: int | None
    address: int | None
    sender: int | None
    kind: int | None

    def is_outside_payload(self, name: str) -> bool:
        return self.known is None or not self.known.is_in_payload(name)


def find_fields(table: Table, options: ReadOptions) -> Fields:
    """Find the columns with a known purpose."""
    if isinstance(table, PatternTable):
        return _of_pattern(table, options)
    known = format_of(table)
    row = known or KnownFormat("", "")
    declared = [row.find(table, fields) for fields in (row.time, row.counter, row.device, row.address, row.kind)]
    table.identifiers = {*declared[2], *declared[3]}
    table.case_always_matters = known is not None
    table.load(*(index for indices in declared for index in indices), *row.find(table, row.packets))
    time, counter, device, address, kind = (_fullest(table, indices) for indices in declared)

    def called(usual: str, is_excluded: Callable[[str], bool] = row.is_in_payload) -> int | None:
        spellings = [("".join(last_words(name)), "".join(words(name))) for name in table.names]
        found = (index for name in usual.split() for index, own in enumerate(spellings) if name in own)
        return next((i for i in found if not is_excluded(table.names[i]) and len(table.sample(i))), None)

    device = called(names.DEVICES) if device is None else device
    address = called(names.ADDRESSES) if address is None else address
    sender = called(names.SENDERS) if known is None else None
    kind = called(names.KINDS, names.is_in_payload) if known is None else kind
    if options.device_column == "none":
        device = None
        address = None
        sender = None
    elif options.device_column is not None:
        device = table.index_of(options.device_column, "--device-column")
    if options.kind_column is not None:
        kind = None if options.kind_column == "none" else table.index_of(options.kind_column, "--kind-column")
    if known is not None:
        table.notes.append(f"as {known.name} writes it")
        table.cut_short.clear()  # its lists are of the gateways that heard a packet
    table.identifiers |= {device, address, sender}
    return Fields(known, time, counter, device, address, sender, kind)


def _of_pattern(table: PatternTable, options: ReadOptions) -> Fields:
    if options.device_column not in (None, "none", "device"):
        raise InputError(f"{table.path}: --device-column: a pattern's devices are its group device; leave it out")
    device = None if options.device_column == "none" else table.group("device")
    table.identifiers = {device}
    table.case_always_matters = True
    return Fields(None, table.group("time"), table.group("counter"), device, None, None, None)


def _fullest(table: Table, indices: list[int]) -> int | None:
    """The earliest of the columns with the most values, if any has one."""
    counts = [table.filled(index).sum() for index in indices]
    return indices[counts.index(max(counts))] if any(counts) else None


def _share(sample: pa.Array, pattern: str) -> float:
    """The share of the sample's cells that match the pattern."""
    return float(matches(sample, pattern).mean()) if len(sample) else 0.0


def outcome_columns(table: Table) -> list[int]:
    """The columns whose name and values both suggest that they tell deliveries from losses."""
    found = []
    for index, name in enumerate(table.names):
        binary, worded = (_share(table.sample(index), pattern) for pattern in (BINARY_VALUE, _OUTCOME_WORD))
        is_alone = table.names == ["1"] and binary + worded > 0.8
        if is_alone or (binary + worded and names.tells_outcome(name)) or (worded and names.is_status(name)):
            found.append(index)
    return found


def counter_columns(table: Table) -> list[int]:
    """The columns that hold frame counters, by their name or by cells such as "seq 12"."""
    patterns = [r"\d.*" if names.is_counter(name) else None for name in table.names]
    return [
        index
        for index, pattern in enumerate(patterns)
        if _share(table.sample(index), "|".join(filter(None, (pattern, rf"{COUNTER_NAME}[ =:#]*\d+")))) > 0.5
    ]


def time_columns(table: Table, fields: Fields, named: str | None, option: str) -> list[int]:
    """The one column of event times, or a column of dates and one of times of day."""
    if named is not None:
        return [table.index_of(named, option)]
    if fields.time is not None:
        return [fields.time]
    samples = {index: table.sample(index) for index, name in enumerate(table.names) if fields.is_outside_payload(name)}

    def mostly(is_type: Callable[[pa.Array], bool], pattern: str) -> list[int]:
        filled = {index: own for index, own in samples.items() if len(own)}
        return [
            index for index, own in filled.items() if (_share(own, pattern) > 0.5 if is_text(own) else is_type(own))
        ]

    numeric = mostly(lambda own: is_numeric(own) or pa.types.is_decimal(own.type), _NUMBER)
    durations = mostly(lambda own: pa.types.is_duration(own.type), "")
    dated = mostly(lambda own: pa.types.is_timestamp(own.type) or pa.types.is_date(own.type), MOMENT)
    clocks = mostly(lambda own: pa.types.is_time(own.type), CLOCK)
    if clocks and not any(_share(samples[index], r".*\d:\d.*") > 0.5 for index in dated):
        if len(dated) == len(clocks) == 1:
            return dated + clocks
        raise InputError(
            f"{table.path}: column {table.names[clocks[0]]!r} holds times of day with no one date; join date and time "
            f"in one column, or name a column of whole times with {option}"
        )
    called = [index for index in numeric + durations if names.is_time(table.names[index])]
    epochs = [index for index in numeric if _share(samples[index], _UNIX_TIME) > 0.5]
    # A date can be nothing but a time. A number needs a name to say so, unless it has no header to contradict it.
    nameless = [i for i in numeric + durations if len(table.names) == 1 or (i in epochs and table.names[i].isdigit())]
    likely = sorted({*dated, *(set(called) & set(epochs))}) or called or nameless
    if len(likely) == 1:
        return likely
    raise InputError(
        f"{table.path}: {'several' if likely else 'none'} of the columns {table.listed(likely)} could be the event "
        f"time; name one with {option}"
    )
