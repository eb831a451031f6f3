"""`qaoi plot`."""

from argparse import Namespace

from qaoi_bench.cli.arguments import Commands, add_policies, command, load_scenario
from qaoi_bench.cli.output import labelled, say
from qaoi_bench.cli.tables import reference_reports, warn_of_cap
from qaoi_bench.files.records import to_json
from qaoi_bench.plots.ages import plot_ages
from qaoi_bench.plots.policy_maps import FAR_ENOUGH, plot_policies
from qaoi_bench.plots.style import numbers_path
from qaoi_bench.plots.tradeoff import plot_tradeoff


def add_commands(commands: Commands) -> None:
    summary = "Draw policies as action maps, the ages at queries, or the trade-off between QAoI and each budget."
    plots = commands.add_parser("plot", help=summary, description=summary).add_subparsers(metavar="PLOT", required=True)
    maps = command(plots, "policy", policy, "qaoi plot policy default --policy optimal runs/ppo --out maps.png")
    add_policies(maps, "optimal")
    maps.add_argument(
        "--buffer-ages",
        type=int,
        nargs="+",
        metavar="N",
        help="each source's (default: 0 for a random-arrival source, the monitor's age for an at-will one)",
    )
    maps.add_argument(
        "--up-to",
        type=int,
        default=FAR_ENOUGH,
        metavar="AGE",
        help="the oldest age shown (default: past where they act)",
    )
    maps.add_argument("--query-states", type=int, nargs="+", metavar="N", help="each source's, where not queried")
    for name in ("link-states", "batteries"):
        maps.add_argument(
            f"--{name}", type=int, nargs="+", metavar="N", help="each source's (default: as at the start)"
        )
    spread = command(plots, "ages", ages, "qaoi plot ages deadline --policy optimal greedy --out ages.png")
    add_policies(spread, "index and greedy")
    curve = command(plots, "tradeoff", tradeoff, "qaoi plot tradeoff tight --out tradeoff.png")
    curve.add_argument("--points", type=int, default=8, metavar="N", help="values of each budget (default: 8)")
    curve.add_argument("--policy", metavar="DIR", help="a run of qaoi train --vary, to draw beside the curve")
    for parser in (maps, spread, curve):
        parser.add_argument("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file")


def policy(arguments: Namespace) -> None:
    """Draw stationary policies of one or two sources as action maps over the ages."""
    policies = labelled(arguments.policy or ["optimal"])
    fixed = {"link_state": arguments.link_states, "battery": arguments.batteries, "query_state": arguments.query_states}
    laws = {name: given for name, given in fixed.items() if given}
    options = {"buffer_ages": arguments.buffer_ages, "up_to": arguments.up_to, "law_states": laws}
    plot_policies(policies, load_scenario(arguments), arguments.out, **options)
    _wrote(arguments)


def ages(arguments: Namespace) -> None:
    """Draw the distribution of each source's age at its queries."""
    scenario = load_scenario(arguments)
    scores = plot_ages(labelled(arguments.policy or ["index", "greedy"]), scenario, arguments.out)
    warn_of_cap({label: score.sources for label, score in scores.items()}, scenario)
    _wrote(arguments)


def tradeoff(arguments: Namespace) -> None:
    """Draw the best QAoI against each budget, with the prices as slopes."""
    scenario = load_scenario(arguments)
    plot_tradeoff(scenario, arguments.out, points=arguments.points, policy=arguments.policy)
    warn_of_cap(reference_reports(scenario), scenario)
    _wrote(arguments)


def _wrote(arguments: Namespace) -> None:
    picture = arguments.out
    numbers = str(numbers_path(arguments.out))
    say(to_json({"out": picture, "numbers": numbers}) if arguments.json else f"wrote {picture} and {numbers}")
