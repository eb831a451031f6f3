"""`qaoi solve`."""

from argparse import Namespace
from typing import Any

from baselines import state_count
from qaoi_bench import solutions
from qaoi_bench.cli.arguments import command
from qaoi_bench.cli.output import note, say, table
from qaoi_bench.policy_files import save_policy
from qaoi_bench.policy_tables import write_policy_csv
from qaoi_bench.records import to_json
from qaoi_gym import InputError, Scenario
from qaoi_gym.support.storage import check_writable, is_same_file

_FIELDS = ("method", "qaoi", "lower_bound", "transmissions", "samples", "prices", "rounds")


def add_commands(commands: Any) -> None:
    parser = command(commands, "solve", solve, "qaoi solve tight --out optimal.npz")
    parser.add_argument(
        "--method",
        choices=("exact", "relaxed"),
        default="exact",
        help="relaxed takes many sources, and gives a lower bound and the truncated policy (default: exact)",
    )
    parser.add_argument("--index", action="store_true", help="with --method relaxed, store the index policy instead")
    parser.add_argument("--out", metavar="PATH", help="store the policy; a name ending in .csv gives a table")
    parser.add_argument("--csv", metavar="PATH", help="also write the policy as a CSV table")


def solve(arguments: Namespace) -> None:
    """Solve a scenario's LP, with a certified lower bound."""
    scenario = Scenario.load(arguments.scenario)
    paths = [path for path in (arguments.out, arguments.csv) if path]
    if arguments.index and not (arguments.method == "relaxed" and paths):
        raise InputError("--index stores a policy of the relaxed solution; add --method relaxed and --out")
    for path in paths:
        check_writable(path)
        if is_same_file(path, arguments.scenario):
            raise InputError(f"{path} is the scenario file itself; write the policy to another file")
    solution = solutions.exact(scenario) if arguments.method == "exact" else solutions.relaxed(scenario)
    policy = solutions.index(scenario) if arguments.index else solution.policy
    for path in paths:
        (write_policy_csv if path == arguments.csv or path.lower().endswith(".csv") else save_policy)(policy, path)
        note(f"wrote {path}")
    if arguments.json:
        say(to_json({name: getattr(solution, name) for name in _FIELDS} | {"budgets": scenario.budgets}))
        return
    what = f"optimum over {state_count(scenario):,} states" if solution.method == "exact" else "relaxed bound"
    say(f"QAoI {solution.qaoi:.7f}: the {what}, certified to be at least {solution.lower_bound:.7f}\n")
    costs = ("transmissions", "samples")
    figures = zip(costs, (solution.transmissions, solution.samples), scenario.budgets, solution.prices, strict=True)
    say(
        table(
            [("cost", "usage", "budget", "price"), *((n, f"{u:.6f}", f"{b:g}", f"{p:.4f}") for n, u, b, p in figures)]
        )
    )
