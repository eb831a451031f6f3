"""Read log files."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qaoi_gym.logs.traces.options import ReadOptions
from qaoi_gym.model.logs import ROLES, Log, Logs, by_source
from qaoi_gym.support.errors import InputError, unknown
from qaoi_gym.support.storage import PathLike

LogFiles = PathLike | Mapping[Any, PathLike] | None


def read_logs(
    *, deliveries: LogFiles = None, arrivals: LogFiles = None, queries: LogFiles = None, **options: Any
) -> Logs:
    """Read delivery, arrival and query logs. Each is one file for all sources, or a mapping from source number to file.

    `options` are the fields of `ReadOptions`, such as `slot` (in seconds) and `success_column`.
    """
    for name in options.keys() - vars(ReadOptions()).keys():
        raise unknown("option", name, vars(ReadOptions()))
    how = ReadOptions(**options)
    found = {}
    unused = how.patterns
    for role, files in zip(ROLES, (deliveries, arrivals, queries), strict=True):
        found[role] = {key: _read(Path(path), role, how, unused) for key, path in by_source(role, files).items()}
    if unused:
        raise InputError(
            f"--pattern {unused[0].pattern!r} has no effect: no line of a text log fits it, or a delivery log needs "
            "its group outcome or counter, and any other its group time; correct it, or leave it out"
        )
    if how.success_words and not found["deliveries"]:
        raise InputError("success_values has no effect, since there is no delivery log; leave it out")
    if "slot" in options or found["arrivals"] or found["queries"]:
        found["deliveries"] = {key: replace(log, slot_seconds=how.slot) for key, log in found["deliveries"].items()}
    logs = Logs(found["deliveries"], found["arrivals"], found["queries"])
    _check_used(how, [log for _, _, log in logs])
    return _by_device(logs) if how.per_device else logs


def _read(path: Path, role: str, options: ReadOptions, unused: list[re.Pattern[str]]) -> Log:
    """A pattern that it uses is taken out of `unused`."""
    # These load Arrow, which `import qaoi_gym` should not wait for.
    from qaoi_gym.logs.traces.deliveries import read_deliveries
    from qaoi_gym.logs.traces.events import read_events
    from qaoi_gym.logs.traces.forms.files import opened

    with opened(path, role, options) as table:
        unused[:] = [pattern for pattern in unused if pattern != getattr(table, "pattern", None)]
        return read_deliveries(table, options) if role == "deliveries" else read_events(table, role, options)


def _check_used(options: ReadOptions, logs: list[Log]) -> None:
    notes = [note for log in logs for note in log.notes]
    if (options.device is not None or options.per_device) and not any(log.device or log.devices for log in logs):
        raise InputError("no log names its devices; give their column with --device-column")
    if options.timezone is not None and not any(note.startswith("local times") for note in notes):
        raise InputError("timezone has no effect, since no log has local dates and times that were read; leave it out")
    if options.sheet is not None and not any(note.startswith("sheet") for note in notes):
        raise InputError("sheet has no effect, since no log is a workbook; leave it out")


def _by_device(logs: Logs) -> Logs:
    """A file that names no devices serves them all."""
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
