"""The `qaoi` command. It alone prints, shows progress and sets exit codes."""

import os
import sys
import warnings
from collections.abc import Sequence

import qaoi_gym
from qaoi_bench.cli import benchmark, collect, export, fit, plot, replay, score, solve, sweep, train
from qaoi_bench.cli.activity import showing_progress
from qaoi_bench.cli.arguments import Parser
from qaoi_bench.cli.interrupts import INTERRUPTED, second_interrupt_exits
from qaoi_bench.cli.output import note
from qaoi_bench.workers import collect_garbage_rarely


def build_parser() -> Parser:
    parser = Parser(
        prog="qaoi",
        description="Solve, learn and score schedules that keep the query age of information (QAoI) low under a "
        "transmission budget and a sampling budget.",
        epilog="Start with: qaoi compare default. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"qaoi-gym {qaoi_gym.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (solve, score, train, sweep, benchmark, collect, fit, replay, export, plot):
        module.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, with 1 after an error, with 2 after a mistake in the arguments, or with 130 after Ctrl-C."""
    if argv is not None:  # the process is the caller's, and so are its signals and its garbage collector
        return _run(argv)
    collect_garbage_rarely()
    with second_interrupt_exits():
        return _run(sys.argv[1:])


def _run(argv: Sequence[str]) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), showing_progress():
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            return arguments.run(arguments) or 0
    except KeyboardInterrupt:
        note(f"qaoi: stopped{getattr(arguments, 'after_stop', '')}")
        return INTERRUPTED
    except BrokenPipeError:  # whoever was reading has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (qaoi_gym.InputError, qaoi_gym.NotConvergedError, ModuleNotFoundError, OSError) as error:
        note(f"qaoi: error: {' '.join(str(error).split())}")
    except MemoryError:
        note("qaoi: error: out of memory; use fewer states or sources, or a shorter log")
    return 1
