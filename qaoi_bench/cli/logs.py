"""`qaoi fit` and `qaoi replay`."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import qaoi_gym
from qaoi_bench import scoring
from qaoi_bench.cli.arguments import Parser, add_policies, add_simulation, command, load_scenario
from qaoi_bench.cli.output import labelled, note, say, table, with_interval
from qaoi_bench.cli.tables import usage_cells, usage_header
from qaoi_bench.policies import as_policy, quick_to_play, usual_policies
from qaoi_bench.progress import report, report_slots
from qaoi_bench.records import to_json
from qaoi_bench.sweeps.summary import percent
from qaoi_gym import Averages, Guard, InputError, Logs, Scenario
from qaoi_gym.internal import DATE_ORDERS, DECIMAL_MARKS, ROLES, TIME_UNITS, ReadOptions, check_writable, is_same_file


def add_commands(commands: Any) -> None:
    example = "qaoi fit --deliveries link.csv --queries 1=a.csv 2=b.csv --slot 0.5 --out mine.toml"
    fitting = command(commands, "fit", fit, example, scenario=False)
    fitting.add_argument(
        "--base",
        default="default",
        metavar="SCENARIO",
        help="gives the sources, the budgets and whatever no log tells (default: the preset default)",
    )
    fitting.add_argument("--out", metavar="SCENARIO.toml", help="write the fitted scenario")
    replaying = command(
        commands, "replay", replay, "qaoi replay mine.toml --deliveries link.csv --policy index --burst 10"
    )
    add_policies(replaying, "every built-in one")
    add_simulation(replaying, "slots to replay (default: the longest arrival or query log; shorter logs repeat)")
    for parser in (fitting, replaying):
        _add_logs(parser)


def _add_logs(parser: Parser) -> None:
    logs = parser.add_argument_group(
        "logs", "Each is a CSV file for all sources, or N=FILE for source N alone, from 1."
    )
    contents = ("a success column, or the received packets' frame counters", "event times", "request times")
    for role, content in zip(ROLES, contents, strict=True):
        logs.add_argument(f"--{role}", nargs="+", action="extend", default=[], metavar="FILE", help=content)
    logs.add_argument("--slot", type=float, default=1.0, metavar="SECONDS", help="the length of a slot (default: 1)")
    hints = parser.add_argument_group(
        "where a log is ambiguous", "A column is given by its name, or its number from 1."
    )
    for name, holds in (
        ("success", "1/0 for each packet"),
        ("counter", "frame counters"),
        ("arrivals", "event times"),
        ("queries", "request times"),
    ):
        hints.add_argument(f"--{name}-column", metavar="NAME", help=f"the column of {holds}")
    hints.add_argument(
        "--counter-bits", type=int, metavar="N", help="the width at which the frame counter wraps around"
    )
    hints.add_argument("--time-unit", choices=TIME_UNITS, help="the unit of times that are plain numbers")
    hints.add_argument("--date-order", choices=DATE_ORDERS, help="whether the day or the month comes first")
    hints.add_argument("--decimal", choices=DECIMAL_MARKS, help="the decimal mark")


def _read(arguments: Namespace) -> Logs:
    files: dict[str, Any] = {role: {} for role in ROLES}
    for role in ROLES:
        for entry in getattr(arguments, role):
            numbered = None if Path(entry).exists() else re.fullmatch(r"(\d+)=(.+)", entry)
            source, path = (int(numbered[1]), numbered[2]) if numbered else (None, entry)
            if source in files[role]:
                raise InputError(f"--{role} has two files for the same source; say whose each is, as in 1={path}")
            files[role][source] = path
    report("reading the logs")
    logs = qaoi_gym.read_logs(**files, **{name: getattr(arguments, name) for name in vars(ReadOptions())})
    for role, _, log in logs:
        note(f"{role}: {log.name}: {'; '.join(log.notes)}")
    return logs


def fit(arguments: Namespace) -> None:
    """Estimate a scenario from your own logs."""
    base, logs = Scenario.load(arguments.base), _read(arguments)
    if arguments.out:
        check_writable(arguments.out)
        if any(is_same_file(log.name, arguments.out) for _, _, log in logs):
            raise InputError(f"{arguments.out} is one of the logs; write the scenario to another file")
    result = qaoi_gym.fit(logs, base)
    lines = [["parameter", "sources", "estimate", "95% interval", "sample size"]]
    for one in result.estimates:
        interval = f"{one.low:.4g} to {one.high:.4g}"
        lines.append([one.field, _listed(one.sources), f"{one.value:.4g}", interval, f"{one.sample_size:,}"])
    kept = [f"{field} (source {_listed(sources)})" for field, sources in result.unchanged]
    kept += ["the sources' kinds and weights", "max_age", "discount", "both budgets"]
    (note if arguments.json else say)(
        f"{table(lines)}\n\nLeft at their defaults (from --base {arguments.base}): {', '.join(kept)}."
    )
    for warning in result.warnings:
        note(f"warning: {warning}")
    if arguments.out:
        result.scenario.save(arguments.out)
        note(f"wrote {arguments.out}")
    if arguments.json:
        say(to_json(result.scenario.to_dict()))


def _listed(sources: tuple[int, ...]) -> str:
    if len(sources) > 2 and sources[-1] - sources[0] == len(sources) - 1:
        return f"{sources[0]} to {sources[-1]}"
    return ", ".join(map(str, sources))


def replay(arguments: Namespace) -> None:
    """Run policies on your own logs, beside what the model predicts."""
    scenario, logs = load_scenario(arguments), _read(arguments)
    logs.assign(scenario)
    slots = logs.slots if arguments.slots is None else arguments.slots
    for role, _, log in logs:
        for warning in log.warnings:
            note(f"warning: {warning}")
        if len(log) < slots:
            note(f"{role}: {log.name} has {len(log):,} entries for {slots:,} slots, and starts again when it runs out")
    options: dict[str, Any] = {"slots": slots, "seed": arguments.seed, "progress": report_slots}
    lines, records = [["policy", "on", "QAoI", *usage_header(scenario), "overshoot", "guard's cost"]], []

    def show(label: str, where: str, averages: Averages, **extra: float) -> dict[str, Any]:
        over, cost = scoring.overshoot(averages, scenario), [f"{value:+.2%}" for value in extra.values()] or [""]
        usage = usage_cells(averages.usage, scenario)
        lines.append([label, where, with_interval(averages.qaoi, averages.qaoi_ci), *usage, percent(over), *cost])
        return scoring.record(averages) | {"overshoot": over} | extra

    for label, name in labelled(arguments.policy or usual_policies(scenario)).items():
        policy = quick_to_play(as_policy(name, scenario), scenario)
        guard = None if arguments.burst is None else Guard(policy, arguments.burst, scenario)
        predicted = scoring.evaluate(policy, scenario, seed=arguments.seed)
        replayed = qaoi_gym.replay(policy, logs, scenario, **options)
        record = {"policy": label, "predicted": show(label, "model", predicted), "replayed": show("", "logs", replayed)}
        if guard is not None:
            guarded = qaoi_gym.replay(guard, logs, scenario, **options)
            record["guarded"] = show("", "logs, guarded", guarded, guard_cost=scoring.guard_cost(guarded, replayed))
        records.append(record)
    if arguments.json:
        say(to_json({"slots": slots, "budgets": scenario.budgets, "burst": arguments.burst, "policies": records}))
        return
    say(table([line[: -1 if arguments.burst is None else None] for line in lines]))
    say(f"\nBudgets {scenario.budgets}; {slots:,} slots of logs. ± is a 95% interval.")
