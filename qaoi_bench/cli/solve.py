"""`qaoi solve`."""

from argparse import Namespace

from baselines import fits_exactly, state_count
from qaoi_bench import solutions
from qaoi_bench.cli.arguments import Commands, add_by_source, command, load_scenario
from qaoi_bench.cli.output import note, say, table
from qaoi_bench.cli.tables import in_real_units, source_table, warn_of_cap, warn_of_discount
from qaoi_bench.policy_files import save_policy
from qaoi_bench.policy_tables import write_policy_csv
from qaoi_bench.records import to_json
from qaoi_gym import InputError
from qaoi_gym.internal import check_writable, is_same_file

_FIELDS = ("method", "qaoi", "lower_bound", "transmissions", "samples", "prices", "rounds", "own_usage")


def add_commands(commands: Commands) -> None:
    parser = command(commands, "solve", solve, "qaoi solve tight --out optimal.npz")
    parser.add_argument(
        "--method",
        choices=("exact", "relaxed"),
        help="relaxed takes many sources, and gives a lower bound and the truncated policy "
        "(default: exact, if --max-age auto leaves it small enough)",
    )
    add_by_source(parser)
    parser.add_argument("--index", action="store_true", help="with --method relaxed, store the index policy instead")
    parser.add_argument("--out", metavar="PATH", help="store the policy; a name ending in .csv gives a table")
    parser.add_argument("--csv", metavar="PATH", help="also write the policy as a CSV table")


def solve(arguments: Namespace) -> None:
    """Solve a scenario's LP, with a certified lower bound."""
    paths = [path for path in (arguments.out, arguments.csv) if path]
    if arguments.index and not (arguments.method == "relaxed" and paths):
        raise InputError("--index stores a policy of the relaxed solution; add --method relaxed and --out")
    for path in paths:
        check_writable(path)
        if is_same_file(path, arguments.scenario):
            raise InputError(f"{path} is the scenario file itself; write the policy to another file")
    scenario = load_scenario(arguments)
    falls_back = arguments.method is None and arguments.max_age == "auto" and not fits_exactly(scenario)
    solution = solutions.relaxed(scenario) if falls_back or arguments.method == "relaxed" else solutions.exact(scenario)
    policy = solutions.index(scenario) if arguments.index else solution.policy
    for path in paths:
        (write_policy_csv if path == arguments.csv or path.lower().endswith(".csv") else save_policy)(policy, path)
        note(f"wrote {path}")
    reports = {"the optimum" if solution.method == "exact" else "the relaxed solution": solution.sources}
    warn_of_cap(reports, scenario)
    warn_of_discount(scenario)
    if arguments.json:
        more = {"budgets": scenario.budgets, "max_age": scenario.max_age}
        more |= {"sources": [vars(report) for report in solution.sources]} if arguments.by_source else {}
        say(to_json({name: getattr(solution, name) for name in _FIELDS} | more))
        return
    what = f"optimum over {state_count(scenario):,} states" if solution.method == "exact" else "relaxed bound"
    say(f"QAoI {solution.qaoi:.7f}: the {what}, certified to be at least {solution.lower_bound:.7f}\n")
    figures = zip(scenario.cost_names, solution.usage, scenario.budgets, solution.prices, strict=True)
    lines = [(name, f"{used:.6f}", f"{budget:g}", f"{price:.4f}") for name, used, budget, price in figures]
    say(table([("cost", "usage", "budget", "price"), *lines]) + in_real_units(scenario))
    if arguments.by_source:
        say(f"\n{source_table(reports, scenario)}")
