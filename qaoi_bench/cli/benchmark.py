"""`qaoi benchmark`."""

import ast
import contextlib
import json
import textwrap
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import qaoi_bench
from qaoi_bench.cli.arguments import Commands, add_cells, command
from qaoi_bench.cli.latex import add_latex, check_latex, show_latex
from qaoi_bench.cli.output import say, table
from qaoi_bench.cli.sweep import close
from qaoi_bench.files.records import to_json
from qaoi_bench.suite.entrants import REFERENCES
from qaoi_bench.suite.tables import BY_TASK_NOTE, MEANINGS, footnote, standings_table, task_table
from qaoi_bench.suite.tasks import KNOWLEDGE, SEEDS, SUITES, TRACKS
from qaoi_bench.training.runs import AGENTS
from qaoi_gym import InputError

_NOTE_WIDTH = 120


def add_commands(commands: Commands) -> None:
    example = "qaoi benchmark --agent my_agent.py:train --num-envs 256 --out runs/mine"
    parser = command(commands, "benchmark", benchmark, example, scenario=False)
    parser.add_argument(
        "--agent",
        nargs="+",
        required=True,
        metavar="AGENT",
        help=f"module:function or file.py:function, called with (env, budgets, seed, steps); "
        f"or {', '.join(AGENTS)}, or all of those; ppo-lagrangian-uncalibrated and its like; "
        f"or {', '.join(REFERENCES)}, or references for those",
    )
    parser.add_argument(
        "--suite", choices=SUITES, default="exact", help="crowds are scored against the bound (default: exact)"
    )
    parser.add_argument("--track", choices=TRACKS, default="1M", help="the step limit (default: 1M)")
    parser.add_argument("--tasks", nargs="+", metavar="TASK", help="only these tasks of the suite")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=SEEDS, metavar="N", help="the seeds (default: 31 to 35)"
    )
    parser.add_argument("--name", help="your agent's name in the tables (default: that of its file or function)")
    parser.add_argument(
        "--num-envs", type=int, metavar="N", help="hand over a vector env of N copies, not a single env"
    )
    parser.add_argument("--knows", choices=KNOWLEDGE, help="what your agent knows of a task (default: nothing)")
    parser.add_argument(
        "--agent-args",
        type=keyword,
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="keywords for your function, or settings of one of our agents, as in lr=3e-4 layers=[64,64]",
    )
    add_cells(parser)
    add_latex(parser)


def keyword(text: str) -> tuple[str, Any]:
    """The value is read as JSON or as a Python literal, and is otherwise text."""
    key, value = text.split("=", 1)
    for read in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError):
            return key, read(value)
    return key, value


def benchmark(arguments: Namespace) -> int:
    """Run an algorithm on the fixed suite, and set it beside ours."""
    check_latex(arguments)
    groups = {"all": AGENTS, "references": REFERENCES}
    agents = [name for given in arguments.agent for name in groups.get(given, [given])]
    names = ("suite", "track", "tasks", "seeds", "name", "num_envs", "workers", "scheduler", "redo_stale", "knows")
    options = {name: getattr(arguments, name) for name in (*names, "plot_format")}
    options["agent_args"] = dict(arguments.agent_args)
    if len(options["agent_args"]) < len(arguments.agent_args):
        raise InputError("--agent-args names one key twice; keep one")
    results = qaoi_bench.benchmark(agents, arguments.out, **options)
    tables = [standings_table(results.standings), task_table(results.standings)]
    is_shown = show_latex(tables, arguments, [footnote(results.standings), BY_TASK_NOTE])
    if arguments.json:
        standings = [asdict(standing) for standing in results.standings]
        say(to_json({"standings": standings, "meanings": MEANINGS, "rows": results.rows, "kept": results.kept}))
    elif not is_shown:
        say(table(tables[0]))
        say(f"\n{textwrap.fill(footnote(results.standings), _NOTE_WIDTH, break_on_hyphens=False)}")
    return close(results, arguments.out)
