"""Turn a delivery log into one yes or no for each packet sent: from a success column, or from frame counters."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from qaoi_gym.logs.traces import doubts, names
from qaoi_gym.logs.traces import outcomes as outcomes_of
from qaoi_gym.logs.traces.columns import (
    COUNTER_NAME,
    counter_columns,
    find_fields,
    outcome_columns,
    time_columns,
)
from qaoi_gym.logs.traces.counters import MAX_PACKETS, Received, Widths, count_losses, packet_seconds
from qaoi_gym.logs.traces.devices import pooled, rows_by_device, sessions_of
from qaoi_gym.logs.traces.forms.lines import PatternTable
from qaoi_gym.logs.traces.kinds import keep_packets
from qaoi_gym.logs.traces.numerals import read_numbers
from qaoi_gym.logs.traces.options import ReadOptions
from qaoi_gym.logs.traces.senders import check_one_device, with_sender
from qaoi_gym.logs.traces.table import Column, Table, is_text, matches
from qaoi_gym.logs.traces.times import read_times
from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError

_LABEL = rf"(?:{COUNTER_NAME}[ =:#]*|#)"


def read_deliveries(table: Table, options: ReadOptions) -> Log:
    reader = _Reader(table, options)
    log = reader.read()
    is_perfect = bool(log.events.all())
    found = list(doubts.of_unread_lines(table, log, is_perfect))
    if options.device is None:
        found += doubts.of_summaries(table, log)
    if is_perfect and reader.fields.known is None:
        found += doubts.of_perfect_link(table, reader.used | {reader.fields.device, reader.fields.address})
    return replace(log, warnings=(*log.warnings, *found))


class _Reader:
    """Chooses the column that tells the deliveries, and reads it. `used` collects the columns that were read."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table = table
        self.fields = find_fields(table, options)
        self.options = options
        self.used: set[int | None] = set()
        keep_packets(table, self.fields, "deliveries", options)

    def read(self) -> Log:
        table = self.table
        options = self.options
        if isinstance(table, PatternTable):
            return self._from_groups(table.group("outcome"), table.group("counter"))
        if options.counter_column is not None:
            return self._from_counters(table.index_of(options.counter_column, "--counter-column"))
        if options.success_column is not None:
            return self._from_outcomes(table.index_of(options.success_column, "--success-column"))
        if options.loss_column is not None:
            return self._from_outcomes(table.index_of(options.loss_column, "--loss-column"))
        if options.success_words:
            return self._from_outcomes(outcomes_of.column_with(table, options))
        if self.fields.counter is not None:
            return self._from_counters(self.fields.counter)
        outcomes = [] if self.fields.known else outcome_columns(table)
        counters = [] if self.fields.known else [index for index in counter_columns(table) if index not in outcomes]
        marks = [index for index in outcomes if not names.is_header_flag(table.names[index])]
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

    def _from_groups(self, outcome: int | None, counter: int | None) -> Log:
        """Read a pattern's groups. With both, a counter that no line has is lost, and a retry counts once."""
        for name in set(self.options.named_columns("deliveries")) - set(self.table.names):
            raise InputError(f"{self.table.path} is read by the groups of --pattern, so it has no column {name!r}")
        if outcome is None and self.options.success_words:
            raise InputError(
                f"{self.options.words_option} has no effect, since the --pattern has no group outcome; add one"
            )
        if counter is None:
            return self._from_outcomes(outcome or 0)
        if outcome is None:
            return self._from_counters(counter)
        column, is_delivered = self._outcomes(outcome)
        self.table.keep(np.isin(np.arange(len(self.table.values(outcome))), column.rows))
        self.table.notes += column.loss_notes
        self.table.warnings = column.warnings
        return self._from_counters(counter, is_delivered[self.table.filled(counter)[column.rows]])

    def _outcomes(self, index: int) -> tuple[Column, np.ndarray]:
        self.used.add(index)
        if self.options.success_words:
            outcomes_of.count_empty_cells(self.table, index)
        column = Column(self.table, index)
        return column, outcomes_of.delivered(column, self.options)

    def _from_marks_beside_counter(self, marks: int, counter: int) -> Log | None:
        """Read the outcome column, or return `None` if it is in doubt.

        A receiver's own log marks every row as received, and its losses show only as gaps in the counter.
        """
        marked = self._from_outcomes(marks)
        return marked if not marked.events.all() or self._from_counters(counter).events.all() else None

    def _from_counter_beside_flags(self, counter: int, header_flags: list[int]) -> Log | None:
        """Read the counter or a flag such as `ack`, or return `None` if that is in doubt.

        Such a flag tells outcomes in a sender's log, and nothing in a log of received packets.
        """
        table = self.table
        readings = [index for index, name in enumerate(table.names) if names.is_radio_reading(name)]
        if not header_flags or any(table.filled(index).all() for index in readings):
            counted = self._from_counters(counter)
            # A sender too may log a reading for every packet. Only gaps, or LoRaWAN's counter, rule that out.
            if not header_flags or not counted.events.all() or names.is_lorawan_counter(table.names[counter]):
                return counted
            return None
        has_gaps = not (counted := self._from_counters(counter)).events.all()
        if names.is_lorawan_counter(table.names[counter]):
            return counted if has_gaps else None
        return self._from_outcomes(header_flags[0]) if len(header_flags) == 1 and not has_gaps else None

    def _column_and_times(self, index: int) -> tuple[Column, np.ndarray | None]:
        """A column and the time of each of its cells, or NaN. Times are optional unless they were named."""
        table = self.table
        named = self.options.time_column
        indices = []
        times = None
        problem = ""
        try:
            indices = time_columns(table, self.fields, named, "--time-column")
            table.load(index, *indices, self.fields.device, self.fields.address)
            times = None if index in indices else read_times(table, indices, self.options)
        except InputError as error:
            if named is not None:
                raise
            problem = f"the log was read without its times: {error}"
        self.used |= {index, *indices}
        column = Column(table, index)
        if indices and problem:
            column.warnings.append(problem)
        if times is None:
            return column, None
        seconds = np.full(len(table.values(index)), np.nan)
        seconds[times.column.rows] = times.offsets()
        column.notes += times.column.zone_notes
        column.warnings += times.column.clock_warnings
        return column, seconds[column.rows]

    def _from_outcomes(self, index: int) -> Log:
        if self.options.success_words:
            outcomes_of.count_empty_cells(self.table, index)
        column, times = self._column_and_times(index)
        yes = outcomes_of.delivered(column, self.options)
        logs = {}
        fields = with_sender(column, self.fields, None)
        for device, rows in rows_by_device(column, fields, _if_complete(times), self.options).items():
            interval = None if times is None else packet_seconds(np.arange(len(rows)), times[rows])
            logs[device] = Log(yes[rows], notes=(f"{len(rows):,} packets",), packet_seconds=interval)
        log = pooled(logs, column)
        return replace(log, warnings=(*log.warnings, *doubts.of_totals(self.table, index, log)))

    def _from_counters(self, index: int, delivered: np.ndarray | None = None) -> Log:
        self._take_off_labels(index)
        column, times = self._column_and_times(index)
        counters, fractions = read_numbers(column, self.options.decimal, whole=True)
        column.require((fractions == 0) & (counters >= 0), "is not a frame counter; name another --counter-column")
        received = Received(column, counters, _if_complete(times), delivered)
        logs = {}
        room = MAX_PACKETS
        fields = with_sender(column, self.fields, counters)
        declared = fields.known.counter_bits if fields.known and index == fields.counter else ()
        widths = Widths(self.options.counter_bits, declared)
        devices = rows_by_device(column, fields, received.times, self.options, counters)
        self.used.add(fields.device)
        for device, rows in devices.items():
            sessions = sessions_of(received, fields, rows)
            if not device and self.options.device_column is None:
                check_one_device(received, max(sessions, key=len))
            whole = f"the log of device {device!r}" if len(devices) > 1 else "the log"
            try:
                logs[device] = count_losses(received, sessions, widths, room, whole)
            except InputError as error:
                if len(devices) > 1:
                    error.args = (f"{error} (that is in {whole}; --device reads another alone)",)
                raise
            room -= len(logs[device])
        return pooled(logs, column)

    def _take_off_labels(self, index: int) -> None:
        """Reduce cells such as "seq 12" to their number. Any other cell among them becomes missing."""
        cells = self.table.values(index)
        if is_text(cells) and (is_labelled := matches(cells, rf"{_LABEL}\d+")).mean() > 0.5:
            self.table.loaded[index] = pc.if_else(
                is_labelled, pc.replace_substring_regex(cells, f"^{_LABEL}", ""), None
            )


def _if_complete(times: np.ndarray | None) -> np.ndarray | None:
    return None if times is None or np.isnan(times).any() else times
