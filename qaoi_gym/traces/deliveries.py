"""Turn a delivery log into one yes or no for each packet sent: from a success column, or from frame counters."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError
from qaoi_gym.traces import meanings
from qaoi_gym.traces.counters import MAX_PACKETS, Received, count_losses, packet_seconds
from qaoi_gym.traces.devices import by_address, pooled, rows_by_device
from qaoi_gym.traces.known import Fields, recognise
from qaoi_gym.traces.numerals import read_numbers
from qaoi_gym.traces.options import ReadOptions
from qaoi_gym.traces.table import NO, YES, Column, Table, flags
from qaoi_gym.traces.times import find_time_columns, read_times

_ZERO_FRACTION = r"^([01])[.,]0+$"
_PLAIN_YES_OR_NO = r"[01][.,]?0*|true|false|yes|no|[ynft]"


def read_deliveries(table: Table, options: ReadOptions) -> Log:
    return _Reader(table, recognise(table, "deliveries", options), options).read()


class _Reader:
    def __init__(self, table: Table, fields: Fields, options: ReadOptions) -> None:
        self.table, self.fields, self.options = table, fields, options

    def read(self) -> Log:
        table, options = self.table, self.options
        if options.counter_column is not None:
            return self._from_counters(table.index_of(options.counter_column, "--counter-column"))
        if options.success_column is not None:
            return self._from_outcomes(table.index_of(options.success_column, "--success-column"))
        if self.fields.counter is not None:
            return self._from_counters(self.fields.counter)
        outcomes, counters = ([], []) if self.fields.is_known else self._candidates()
        marks = [index for index in outcomes if not meanings.is_header_flag(table.names[index])]
        log = None
        if len(outcomes) == 1 and not counters:
            log = self._from_outcomes(outcomes[0])
        elif len(marks) == 1 and counters:
            log = self._from_marks_beside_counter(marks[0], counters[0])
        elif len(counters) == 1 and not marks:
            log = self._from_counter_beside_flags(counters[0], outcomes)
        if log is None:
            raise InputError(
                f"{table.path}: {'several' if outcomes + counters else 'none'} of the columns "
                f"{table.listed(outcomes + counters)} could tell which packets arrived; name a 1/0 column with "
                "--success-column, or the received packets' frame counter with --counter-column"
            )
        return log

    def _candidates(self) -> tuple[list[int], list[int]]:
        """The columns whose names and values both speak of outcomes, and those that speak of counters."""
        outcomes, counters = [], []
        for index, name in enumerate(self.table.names):
            cells = [re.sub(_ZERO_FRACTION, r"\1", cell) for cell in self.table.sampled(index)]
            answers = [cell for cell in cells if cell in YES + NO]
            is_worded = any(not re.fullmatch(_PLAIN_YES_OR_NO, cell) for cell in answers)
            is_alone = self.table.names == ["1"] and len(answers) > 0.8 * len(cells)
            if is_alone or (answers and meanings.tells_outcome(name)) or (is_worded and meanings.is_status(name)):
                outcomes.append(index)
            elif meanings.is_counter(name) and sum(cell[0].isdigit() for cell in cells) > len(cells) / 2:
                counters.append(index)
        return outcomes, counters

    def _from_marks_beside_counter(self, marks: int, counter: int) -> Log | None:
        """A receiver's own log marks every row as received, and its losses show only as gaps in the counter."""
        marked = self._from_outcomes(marks)
        return marked if not marked.events.all() or self._from_counters(counter).events.all() else None

    def _from_counter_beside_flags(self, counter: int, header_flags: list[int]) -> Log | None:
        """A flag such as `ack` tells outcomes in a sender's log, and nothing in a log of received packets."""
        table = self.table
        readings = [index for index, name in enumerate(table.names) if meanings.is_radio_reading(name)]
        if not header_flags or any(table.filled(index).all() for index in readings):
            counted = self._from_counters(counter)
            # A sender too may log a reading for every packet. Only gaps, or LoRaWAN's counter, rule that out.
            if not header_flags or not counted.events.all() or meanings.is_lorawan_counter(table.names[counter]):
                return counted
            return None
        has_gaps = not (counted := self._from_counters(counter)).events.all()
        if meanings.is_lorawan_counter(table.names[counter]):
            return counted if has_gaps else None
        return self._from_outcomes(header_flags[0]) if len(header_flags) == 1 and not has_gaps else None

    def _column_and_times(self, index: int) -> tuple[Column, np.ndarray | None]:
        """With the seconds beside each cell, or NaN. Times are optional here, unless their column was named."""
        table, named = self.table, self.options.time_column
        indices, times, problem = [], None, ""
        try:
            indices = find_time_columns(table, named, self.fields.time, "--time-column")
            table.load(index, *indices, self.fields.device, self.fields.address)
            times = None if index in indices else read_times(table, indices, self.options)
        except InputError as error:
            if named is not None:
                raise
            problem = f"the log was read without its times: {error}"
        column = Column(table, index)
        if indices and problem:
            column.warnings.append(problem)
        if times is None:
            return column, None
        seconds = np.full(len(table.cells(index)), np.nan)
        seconds[times.column.rows] = times.offsets()
        column.notes += [note for note in times.column.notes if note.startswith("local times")]
        column.warnings += [warning for warning in times.column.warnings if "--timezone" in warning]
        return column, seconds[column.rows]

    def _from_outcomes(self, index: int) -> Log:
        column, times = self._column_and_times(index)
        cells = pc.replace_substring_regex(column.cells, _ZERO_FRACTION, r"\1")
        yes, no = (flags(pc.is_in(cells, pa.array(known))) for known in (YES, NO))
        column.require(yes | no, "is not 1/0, true/false or yes/no; correct the row, or name another --success-column")
        if meanings.marks_losses(column.name) and column.matches(_PLAIN_YES_OR_NO).all():
            column.notes.append("its name says that a 1 is a loss")
            yes = no
        logs = {}
        for device, rows in rows_by_device(column, self.fields, _if_whole(times), self.options).items():
            interval = None if times is None else packet_seconds(np.arange(len(rows)), times[rows])
            logs[device] = Log(yes[rows], notes=(f"{len(rows):,} packets",), packet_seconds=interval)
        return pooled(logs, column)

    def _from_counters(self, index: int) -> Log:
        column, times = self._column_and_times(index)
        counters, fractions = read_numbers(column, self.options.decimal, whole=True)
        column.require((fractions == 0) & (counters >= 0), "is not a frame counter; name another --counter-column")
        received, logs, room = Received(column, counters, _if_whole(times)), {}, MAX_PACKETS
        for device, rows in rows_by_device(column, self.fields, received.times, self.options).items():
            sessions = list(by_address(column, self.fields, rows).values())
            logs[device] = count_losses(received, sessions, self.options.counter_bits, room)
            room -= len(logs[device])
        return pooled(logs, column)


def _if_whole(times: np.ndarray | None) -> np.ndarray | None:
    return None if times is None or np.isnan(times).any() else times
