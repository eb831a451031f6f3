"""`qaoi sweep` and `qaoi reproduce`."""

import tomllib
from argparse import Namespace
from typing import Any

import qaoi_bench
from qaoi_bench.cli.arguments import Commands, add_cells, add_max_age, command, count
from qaoi_bench.cli.output import note, say, table
from qaoi_bench.files.plain_text import without_controls
from qaoi_bench.files.records import to_json
from qaoi_bench.letter import FIGURES, claims
from qaoi_bench.scoring.policies import BUILT_IN, FIRST_FOUR
from qaoi_bench.sweeps.running import Results
from qaoi_bench.sweeps.summary import leaderboard, percent
from qaoi_bench.training.runs import AGENTS
from qaoi_gym import InputError

_MOST_WARNINGS = 5

_ALL = [name for name in (*BUILT_IN, *AGENTS) if name != "bracket"]  # which stands in for the optimum


def add_commands(commands: Commands) -> None:
    example = "qaoi sweep default tight --set success_prob=0.4,0.8 --policy index dqn --seeds 0 1 --out runs/sweep"
    grid = command(commands, "sweep", sweep, example, scenario=False)
    grid.add_argument("scenarios", nargs="+", metavar="SCENARIO", help="presets or TOML files")
    grid.add_argument(
        "--set",
        type=setting,
        action="append",
        default=[],
        metavar="KEY=V,V,...",
        help="a scenario key and its values; a source's key, such as link.stay_good, is set on each that has it, "
        "and sources.2.weight on one; a law is written as in a file, 'penalty={power=1},{power=2}'; may be repeated",
    )
    grid.add_argument(
        "--policy",
        "--agent",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"any of {', '.join([*BUILT_IN, *AGENTS])}, or all, which leaves bracket out (default: the first four)",
    )
    grid.add_argument("--seeds", type=int, nargs="+", default=[0], metavar="N", help="the seeds to run (default: 0)")
    grid.add_argument("--steps", type=count, metavar="N", help="each agent's env steps (default: as in qaoi train)")
    letter = command(commands, "reproduce", reproduce, "qaoi reproduce --out runs/letter", scenario=False)
    letter.add_argument(
        "--figure", nargs="+", choices=FIGURES, default=list(FIGURES), help="which (default: all three)"
    )
    letter.add_argument("--max-age", type=int, metavar="N", help="a lower cap on ages than the letter's, for a preview")
    add_max_age(grid)
    for parser in (grid, letter):
        add_cells(parser)


def setting(text: str) -> tuple[str, list[Any]]:
    key, values = text.split("=", 1)
    if values.lstrip().startswith(("{", "[")):  # laws or lists, as a scenario file has them
        return key.strip(), tomllib.loads(f"values = [{values}]")["values"]
    return key.strip(), [_value(value.strip()) for value in values.split(",")]


def _value(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text.isdigit():
        return int(text)
    return text if text.isalpha() else float(text)


def sweep(arguments: Namespace) -> int:
    """Score scenarios × parameter values × policies or agents × seeds."""
    parameters = dict(arguments.set)
    if len(parameters) < len(arguments.set):
        raise InputError("--set names one key twice; give all of its values in one list")
    policies = arguments.policy or list(FIRST_FOUR)
    results = qaoi_bench.sweep(
        arguments.scenarios,
        arguments.out,
        policies=_ALL if policies == ["all"] else policies,
        parameters=parameters,
        **{
            name: getattr(arguments, name)
            for name in ("seeds", "steps", "workers", "scheduler", "redo_stale", "max_age", "plot_format")
        },
    )
    say(to_json(vars(results)) if arguments.json else table(leaderboard(results.done, list(parameters))))
    return close(results, arguments.out)


def reproduce(arguments: Namespace) -> int:
    """Make the letter's three result figures, each as CSV, PNG and PDF."""
    options = {
        name: getattr(arguments, name) for name in ("max_age", "workers", "scheduler", "redo_stale", "plot_format")
    }
    results = qaoi_bench.reproduce(arguments.out, figures=arguments.figure, **options)
    found = claims(results.done)
    spread = ("least", "median", "greatest")
    lines = [
        [row["figure"], row["quantity"], *(percent(row[name]) for name in spread), row["greatest_at"]] for row in found
    ]
    say(
        to_json({"claims": found})
        if arguments.json
        else table([["figure", "quantity", *spread, "greatest at"], *lines])
    )
    return close(results, arguments.out)


def close(results: Results, folder: str) -> int:
    """Print the cells' warnings and errors, and return the command's exit code."""
    noted = [row for row in results.rows if row["message"]]
    warned = [row for row in noted if row["status"] == "done"]
    for row in [*warned[:_MOST_WARNINGS], *(row for row in noted if row["status"] != "done")]:
        where = without_controls(", ".join(f"{label} {row[label]}" for label in list(row)[: list(row).index("status")]))
        note(f"{'warning' if row['status'] == 'done' else row['status']}: {where}: {row['message']}")
    if len(warned) > _MOST_WARNINGS:
        note(f"warning: {len(warned) - _MOST_WARNINGS} more cells have a warning, in the column message of the results")
    if traces := [row["traceback"] for row in results.failed if "traceback" in row]:
        note(f"The first of these errors; the column traceback of the results has each:\n{traces[0].rstrip()}")
    earlier = f", and kept {len(results.kept)} from an earlier command" if results.kept else ""
    note(f"ran {results.computed} of {len(results.rows)} cells{earlier}; the results are in {folder}")
    if results.failed:
        note(f"qaoi: error: {len(results.failed)} cell(s) failed; the same command tries only those again")
    return int(bool(results.failed))
