"""`qaoi benchmark`."""

from argparse import Namespace
from dataclasses import asdict

import qaoi_bench
from qaoi_bench.cli.arguments import Commands, add_cells, command
from qaoi_bench.cli.output import say, table
from qaoi_bench.cli.sweep import close
from qaoi_bench.records import to_json
from qaoi_bench.suite.entrants import REFERENCES
from qaoi_bench.suite.reports import standings_table
from qaoi_bench.suite.tasks import KNOWLEDGE, SEEDS, SUITES, TRACKS
from qaoi_bench.training import AGENTS


def add_commands(commands: Commands) -> None:
    example = "qaoi benchmark --agent my_agent.py:train --num-envs 256 --out runs/mine"
    parser = command(commands, "benchmark", benchmark, example, scenario=False)
    parser.add_argument(
        "--agent",
        nargs="+",
        required=True,
        metavar="AGENT",
        help=f"module:function or file.py:function, called with (env, budgets, seed, steps); "
        f"or {', '.join(AGENTS)}, or all of those; or {', '.join(REFERENCES)}, or references for those",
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
    add_cells(parser)


def benchmark(arguments: Namespace) -> int:
    """Run an algorithm on the fixed suite, and set it beside ours."""
    groups = {"all": AGENTS, "references": REFERENCES}
    agents = [name for given in arguments.agent for name in groups.get(given, [given])]
    names = ("suite", "track", "tasks", "seeds", "name", "num_envs", "workers", "scheduler", "redo_stale", "knows")
    results = qaoi_bench.benchmark(agents, arguments.out, **{name: getattr(arguments, name) for name in names})
    if arguments.json:
        say(to_json({"standings": [asdict(standing) for standing in results.standings], "rows": results.rows}))
    else:
        say(table(standings_table(results.standings)))
        say("\nRanked by the miss, the mean of the larger of gap and overshoot. Brackets are 95% intervals.")
    return close(results, arguments.out)
