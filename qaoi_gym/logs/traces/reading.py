"""Read log files."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qaoi_gym.logs.traces.options import ReadOptions
from qaoi_gym.model.logs import ROLES, Log, Logs, by_source
from qaoi_gym.support.errors import InputError, unknown
from qaoi_gym.support.storage import PathLike

if TYPE_CHECKING:
    from qaoi_gym.logs.traces.table import Table

LogFiles = PathLike | Mapping[Any, PathLike] | None


def read_logs(
    *, deliveries: LogFiles = None, arrivals: LogFiles = None, queries: LogFiles = None, **options: Any
) -> Logs:
    """Read log files. `docs/log-files.md` lists the forms that they can have.

    Each of the three is one file for all sources, or a mapping from source number to file.

    Args:
        deliveries: A log of the packets that were sent, or of those that were received, with their frame counters.
        arrivals: A log of the times at which new packets arrived.
        queries: A log of the times of the queries.
        **options: The fields of `ReadOptions`, such as `slot` (in seconds) and `success_column`.

    Returns:
        The events, for `fit`, `replay` or an env.

    Raises:
        InputError: If a file cannot be read or is ambiguous, or an option is unknown or has no effect.
        TooLargeError: If a file is past a limit.
    """
    for name in options.keys() - vars(ReadOptions()).keys():
        raise unknown("option", name, vars(ReadOptions()))
    how = ReadOptions(**options)
    found = {}
    used: set[object] = set()
    for role, files in zip(ROLES, (deliveries, arrivals, queries), strict=True):
        found[role] = {key: _read(Path(path), role, how, used) for key, path in by_source(role, files).items()}
    if unused := [pattern for pattern in how.patterns if pattern not in used]:
        raise InputError(
            f"--pattern {unused[0].pattern!r} has no effect: no line of a text log fits it, or a delivery log needs "
            "its group outcome or counter, and any other its group time; correct it, or leave it out"
        )
    if how.success_words and not found["deliveries"]:
        raise InputError(f"{how.words_option} has no effect, since there is no delivery log; leave it out")
    if "slot" in options or found["arrivals"] or found["queries"]:
        found["deliveries"] = {key: replace(log, slot_seconds=how.slot) for key, log in found["deliveries"].items()}
    logs = Logs(found["deliveries"], found["arrivals"], found["queries"])
    _check_used(how, [log for _, _, log in logs], used)
    return _by_device(logs) if how.per_device else logs


def _read(path: Path, role: str, options: ReadOptions, used: set[object]) -> Log:
    """Read one file, and add to `used` the pattern and the names of the options that had an effect on it."""
    # These load Arrow, which `import qaoi_gym` should not wait for.
    from qaoi_gym.logs.traces.deliveries import read_deliveries
    from qaoi_gym.logs.traces.doubts import refuse_if_mostly_unread
    from qaoi_gym.logs.traces.events import read_events
    from qaoi_gym.logs.traces.forms.files import read_file

    def read(table: "Table") -> Log:
        log = read_deliveries(table, options) if role == "deliveries" else read_events(table, role, options)
        refuse_if_mostly_unread(table)
        used.update({*table.used_options, getattr(table, "pattern", None)})
        return log

    return read_file(path, role, options, read)


def _check_used(options: ReadOptions, logs: list[Log], used: set[object]) -> None:
    """Refuse an option that had no effect on any log."""
    if (options.device is not None or options.per_device) and not any(log.device or log.devices for log in logs):
        raise InputError("no log names its devices; give their column with --device-column")
    if options.timezone is not None and "timezone" not in used:
        raise InputError("timezone has no effect, since no log has local dates and times that were read; leave it out")
    if options.encoding is not None and "encoding" not in used:
        raise InputError("encoding has no effect, since no log is a text file; leave it out")
    if options.sheet is not None and "sheet" not in used:
        raise InputError("sheet has no effect, since no log is a workbook; leave it out")


def _by_device(logs: Logs) -> Logs:
    """Give each device its own source number. A file that names no devices serves all sources."""
    if any(key is not None for _, key, _ in logs):
        raise InputError("per_device numbers the sources itself; give one file of each kind, with no source number")
    names = sorted({part.device for _, _, log in logs for part in log.parts if part.device})
    found: dict[str, Any] = {role: {} for role in ROLES}
    for role, _, log in logs:
        for index, part in enumerate(log.parts):
            if log.devices:  # what was said of the whole file is said once
                notes, warnings = (log.notes[:-1], log.warnings) if index == 0 else ((), ())
                part = replace(part, notes=notes + part.notes, warnings=warnings, slot_seconds=log.slot_seconds)
            found[role][names.index(part.device) + 1 if part.device else None] = part
    return Logs(**found, devices=tuple(names))
