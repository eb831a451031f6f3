"""The arguments that say which logs to read, and how."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import qaoi_gym
from qaoi_bench.cli.arguments import Parser
from qaoi_bench.cli.output import note
from qaoi_bench.progress import report
from qaoi_gym import InputError, Logs, Scenario
from qaoi_gym.logs.traces.options import DATE_ORDERS, DECIMAL_MARKS, TIME_UNITS, ReadOptions
from qaoi_gym.model.logs import ROLES

_DEVICES_SHOWN = 200


def add_logs(parser: Parser) -> None:
    logs = parser.add_argument_group("logs", "Each is a file for all sources, or N=FILE for source N alone, from 1.")
    contents = ("a success column, or the received packets' frame counters", "event times", "request times")
    for role, content in zip(ROLES, contents, strict=True):
        logs.add_argument(f"--{role}", nargs="+", action="extend", default=[], metavar="FILE", help=content)
    logs.add_argument(
        "--slot", type=float, metavar="SECONDS", help="a slot's length (default: the scenario's slot_seconds, or 1)"
    )
    logs.add_argument("--timezone", metavar="ZONE", help="the zone of local times, such as Europe/Paris")
    logs.add_argument(
        "--device", metavar="NAME", help="read one device alone (default: count each apart, and pool them)"
    )
    logs.add_argument("--per-device", action="store_true", help="make a source of each device, in order of name")
    hints = parser.add_argument_group(
        "where a log is ambiguous", "A column is given by its name, or its number from 1."
    )
    hints.add_argument(
        "--pattern",
        action="append",
        metavar="REGEX",
        help="read any text log by its lines, with groups named time, outcome, counter or device; may be repeated",
    )
    hints.add_argument(
        "--success-values",
        nargs="+",
        action="extend",
        metavar="WORD",
        help="the words that mean a delivery, or '*' for any; every other row is a loss",
    )
    hints.add_argument(
        "--loss-values",
        nargs="+",
        action="extend",
        metavar="WORD",
        help="the words or numbers that stand for a loss, such as 0 or -1; any other value is a delivery",
    )
    hints.add_argument("--encoding", metavar="NAME", help="of text files, such as utf-8 (default: detected)")
    for name, holds in (
        ("success", "1/0 for each packet"),
        ("loss", "1 for each lost packet"),
        ("counter", "frame counters"),
        ("arrivals", "event times"),
        ("queries", "request times"),
        ("time", "a delivery log's times"),
        ("device", "device names, or none"),
        ("kind", "up or uplink for each packet, or none"),
    ):
        hints.add_argument(f"--{name}-column", metavar="NAME", help=f"the column of {holds}")
    hints.add_argument(
        "--counter-bits", type=int, metavar="N", help="the width at which the frame counter wraps around"
    )
    hints.add_argument("--time-unit", choices=TIME_UNITS, help="the unit of times that are plain numbers")
    hints.add_argument("--date-order", choices=DATE_ORDERS, help="whether the day, the month or the year comes first")
    hints.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    hints.add_argument("--decimal", choices=DECIMAL_MARKS, help="the decimal mark")


def read(arguments: Namespace, scenario: Scenario) -> Logs:
    files: dict[str, Any] = {role: {} for role in ROLES}
    for role in ROLES:
        for entry in getattr(arguments, role):
            numbered = None if Path(entry).exists() else re.fullmatch(r"(\d+)=(.+)", entry)
            source, path = (int(numbered[1]), numbered[2]) if numbered else (None, entry)
            if source in files[role]:
                raise InputError(f"--{role} has two files for the same source; say whose each is, as in 1={path}")
            files[role][source] = path
    report("reading the logs")
    options = {name: getattr(arguments, name) for name in vars(ReadOptions())}
    options["slot"] = scenario.slot_seconds if arguments.slot is None else arguments.slot
    logs = qaoi_gym.read_logs(**files, **{name: value for name, value in options.items() if value is not None})
    for role, _, log in logs:
        note(f"{role}: {log.name}: {'; '.join(log.notes)}")
        for part in log.devices[:_DEVICES_SHOWN]:
            note(f"  device {part.device!r}: {part.events.mean():.4f}; {'; '.join(part.notes)}")
        if len(log.devices) > _DEVICES_SHOWN:
            note(f"  and {len(log.devices) - _DEVICES_SHOWN:,} more devices")
    return logs


def listed(sources: tuple[int, ...]) -> str:
    if len(sources) > 2 and sources[-1] - sources[0] == len(sources) - 1:
        return f"{sources[0]} to {sources[-1]}"
    return ", ".join(map(str, sources))
