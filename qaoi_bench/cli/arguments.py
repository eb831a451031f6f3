"""The arguments that several commands share."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn, Protocol

from qaoi_bench.cli.output import note, say
from qaoi_bench.plots.style import FORMATS
from qaoi_bench.scoring.caveats import warn_of_memory
from qaoi_bench.scoring.policies import BUILT_IN
from qaoi_bench.scoring.solutions import with_max_age
from qaoi_gym import PRESETS, Scenario

POLICY_HELP = f"{', '.join(BUILT_IN)}, or the path of a policy file or training run"


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # An abbreviation that works today could become ambiguous with a later flag.
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        note(f"{self.prog}: error: {message}; see {self.prog} --help")
        self.exit(2)

    def print_help(self, file: Any = None) -> None:
        if file is None:
            say(self.format_help().rstrip())
        else:
            super().print_help(file)


class Commands(Protocol):
    """What `add_subparsers` returns."""

    def add_parser(self, name: str, *, help: str, description: str | None, epilog: str | None = None) -> Parser: ...


def command(
    commands: Commands, name: str, run: Callable[..., int | None], example: str, *, scenario: bool = True
) -> Parser:
    """Add a command whose help is the docstring of `run`."""
    summary = (run.__doc__ or "").partition("\n")[0]
    parser = commands.add_parser(name, help=summary, description=run.__doc__, epilog=f"Example: {example}")
    parser.set_defaults(run=run)
    if scenario:
        parser.add_argument("scenario", metavar="SCENARIO", help=f"a TOML file, or a preset: {', '.join(PRESETS)}")
        add_max_age(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object on standard output")
    return parser


def add_max_age(parser: Parser) -> None:
    parser.add_argument(
        "--max-age", type=age_cap, metavar="N|auto", help="another cap on ages; auto finds one that no longer matters"
    )


def age_cap(text: str) -> int | str:
    return text if text == "auto" else count(text)


def capped(scenario: Scenario, arguments: argparse.Namespace) -> Scenario:
    scenario = with_max_age(scenario, arguments.max_age)
    if arguments.max_age == "auto":
        note(f"using max_age {scenario.max_age}")
    return scenario


def load_scenario(arguments: argparse.Namespace) -> Scenario:
    scenario = capped(Scenario.load(arguments.scenario), arguments)
    if not getattr(arguments, "hidden_link", False):
        warn_of_memory(scenario)
    return scenario


def add_by_source(parser: Parser) -> None:
    parser.add_argument("--by-source", action="store_true", help="also show each source's ages, quantiles and usage")


def add_cells(parser: Parser) -> None:
    """The arguments of a command that runs cells."""
    parser.set_defaults(after_stop="; the finished cells are kept, so the same command does only the rest")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for cells, tables and plots")
    parser.add_argument("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address instead")
    parser.add_argument(
        "--redo-stale", action="store_true", help="run kept cells again if versions or agent settings have changed"
    )
    add_plot_format(parser)


def add_plot_format(parser: Parser) -> None:
    parser.add_argument("--plot-format", choices=FORMATS, default="png", help="of the plots (default: png)")


def count(text: str) -> int:
    """A whole number, which may be written as 2e6 or 2_000_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def add_policies(parser: Parser, default: str) -> None:
    parser.add_argument(
        "--policy", nargs="+", action="extend", metavar="POLICY", help=f"{POLICY_HELP} (default: {default})"
    )


def add_simulation(parser: Parser, slots_help: str) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the random draws (default: 0)")
    parser.add_argument("--slots", type=count, metavar="N", help=slots_help)
    parser.add_argument(
        "--burst",
        type=burst,
        metavar="N[,N]",
        help="also run under a hard guard, which holds every window to budget × length + N actions; "
        "two numbers set transmissions and samples apart, and more each further budget",
    )


def burst(text: str) -> float | list[float]:
    sizes = [float(part) for part in text.split(",")]
    return sizes[0] if len(sizes) == 1 else sizes
