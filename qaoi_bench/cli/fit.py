"""`qaoi fit`."""

import json
from argparse import Namespace
from typing import Any

import qaoi_gym
from qaoi_bench.cli.arguments import Commands, add_max_age, capped, command
from qaoi_bench.cli.logs import add_logs, listed, read
from qaoi_bench.cli.output import note, say, table
from qaoi_bench.cli.tables import in_real_units
from qaoi_bench.files.records import to_json
from qaoi_gym import Fit, InputError, Scenario
from qaoi_gym.logs.fitting.fit import LAW_CHOICES
from qaoi_gym.model.keys import as_table
from qaoi_gym.support.storage import check_writable, is_same_file

_CHANCES_SHOWN = 8


def add_commands(commands: Commands) -> None:
    example = "qaoi fit --deliveries link.csv --queries 1=a.csv 2=b.csv --slot 0.5 --laws auto --out mine.toml"
    parser = command(commands, "fit", fit, example, scenario=False)
    parser.add_argument(
        "--base",
        default="default",
        metavar="SCENARIO",
        help="gives the sources, the budgets and whatever no log tells (default: the preset default)",
    )
    parser.add_argument(
        "--laws",
        choices=LAW_CHOICES,
        default="plain",
        help="auto gives each log the simplest law that predicts a held-out part of it as well as any (default: plain)",
    )
    add_max_age(parser)
    parser.add_argument("--out", metavar="SCENARIO.toml", help="write the fitted scenario")
    add_logs(parser)


def fit(arguments: Namespace) -> None:
    """Estimate a scenario from your own logs."""
    base = Scenario.load(arguments.base)
    logs = read(arguments, base)
    if arguments.out:
        check_writable(arguments.out)
        given = [entry for role in ("deliveries", "arrivals", "queries") for entry in getattr(arguments, role)]
        if any(is_same_file(path, arguments.out) for entry in given for path in (entry, entry.partition("=")[2])):
            raise InputError(f"{arguments.out} is one of the logs; write the scenario to another file")
    result = qaoi_gym.fit(logs, base, laws=arguments.laws)
    kept = [f"{field} (source {listed(sources)})" for field, sources in result.unchanged]
    kept += ["the sources' kinds and weights", *([] if arguments.max_age else ["max_age"]), "discount", "the budgets"]
    parts = [
        ", ".join(f"source {index + 1} is {name!r}" for index, name in enumerate(logs.devices)),
        _evidence(result),
        _laws(result),
        _estimates(result),
        f"Left at their defaults (from --base {arguments.base}): {', '.join(kept)}.{in_real_units(result.scenario)}",
    ]
    (note if arguments.json else say)("\n\n".join(filter(None, parts)))
    for warning in result.warnings:
        note(f"warning: {warning}")
    scenario = capped(result.scenario, arguments)
    if arguments.out:
        scenario.save(arguments.out)
        note(f"wrote {arguments.out}")
    if arguments.json:
        say(to_json(scenario.to_dict()))


def _estimates(result: Fit) -> str:
    lines = [["parameter", "sources", "estimate", "95% interval", "sample size"]]
    for one in result.estimates:
        interval = f"{one.low:.4g} to {one.high:.4g}"
        lines.append([one.field, listed(one.sources), f"{one.value:.4g}", interval, f"{one.sample_size:,}"])
    return table(lines) if result.estimates else ""


def _evidence(result: Fit) -> str:
    lines = [["log", "law", "held-out loss, bits", "error against the best", ""]]
    last = None
    for one in result.evidence:
        label = "" if last == (one.role, one.log) else f"{one.role}: {one.log}"
        last = (one.role, one.log)
        lines.append([label, one.law, f"{one.loss:.4f}", f"{one.error:.4f}", "chosen" if one.chosen else ""])
    return table(lines) if result.evidence else ""


def _laws(result: Fit) -> str:
    def shown(value: Any) -> str:
        is_long = isinstance(value, list | tuple) and len(value) > _CHANCES_SHOWN
        return f"[{len(value)} numbers]" if is_long else json.dumps(value)

    return "\n".join(
        f"source {listed(sources)}: {key} = {{ {', '.join(f'{k} = {shown(v)}' for k, v in as_table(law).items())} }}"
        for key, sources, law in result.laws
    )
