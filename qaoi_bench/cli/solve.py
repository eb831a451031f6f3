"""`qaoi solve`."""

from argparse import Namespace
from typing import Any

from baselines import BracketedSolution, PricedSolution, Solution, fits_exactly, solve_priced, state_count
from baselines.lp.bracket import DEFAULT_GAP
from baselines.lp.solutions import RelaxedSolution
from qaoi_bench.cli.arguments import Commands, add_by_source, command, load_scenario
from qaoi_bench.cli.output import note, say, table
from qaoi_bench.cli.structure import shown_indices, shown_thresholds
from qaoi_bench.cli.tables import in_real_units, source_table, total_cost_line, warn_of_cap, warn_of_discount
from qaoi_bench.files.policy_files import save_policy
from qaoi_bench.files.policy_tables import write_policy_csv
from qaoi_bench.files.records import to_json
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.caveats import ends, needs_bracket
from qaoi_gym import InputError, Scenario
from qaoi_gym.support.storage import check_writable, is_same_file

_FIELDS = ("method", "qaoi", "lower_bound", "transmissions", "samples", "prices", "rounds", "own_usage")
_PRICED_FIELDS = ("value", "lower_bound", "qaoi", "usage", "prices")


def add_commands(commands: Commands) -> None:
    parser = command(commands, "solve", solve, "qaoi solve tight --out optimal.npz")
    parser.add_argument(
        "--method",
        choices=("exact", "bracket", "relaxed"),
        help="bracket takes about three sources or high caps, and gives a lower bound and a policy close to it; "
        "relaxed takes many sources, and gives a lower bound and the truncated policy "
        "(default: exact, if --max-age auto leaves it small enough)",
    )
    parser.add_argument(
        "--gap", type=float, metavar="G", help=f"with --method bracket, its relative width (default: {DEFAULT_GAP:g})"
    )
    add_by_source(parser)
    parser.add_argument("--index", action="store_true", help="with --method relaxed, store the index policy instead")
    parser.add_argument("--out", metavar="PATH", help="store the policy; a name ending in .csv gives a table")
    parser.add_argument("--csv", metavar="PATH", help="also write the policy as a CSV table")
    parser.add_argument(
        "--prices",
        type=prices,
        nargs="+",
        metavar="P",
        help="drop the budgets, and minimise QAoI + prices · usage; one price for each cost",
    )
    parser.add_argument(
        "--thresholds", action="store_true", help="show from which age each source sends (one source, or relaxed)"
    )
    parser.add_argument("--whittle", action="store_true", help="show each source's Whittle indices")


def prices(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def solve(arguments: Namespace) -> None:
    """Solve a scenario's LP, with a certified lower bound."""
    paths = [path for path in (arguments.out, arguments.csv) if path]
    if arguments.index and not (arguments.method == "relaxed" and paths):
        raise InputError("--index stores a policy of the relaxed solution; add --method relaxed and --out")
    if arguments.gap is not None and arguments.method != "bracket":
        raise InputError("--gap is the width of a bracket; add --method bracket, or leave --gap out")
    for path in paths:
        check_writable(path)
        if is_same_file(path, arguments.scenario):
            raise InputError(f"{path} is the scenario file itself; write the policy to another file")
    scenario = load_scenario(arguments)
    solution = _solution(scenario, arguments)
    policy = solutions.index(scenario) if arguments.index else solution.policy
    for path in paths:
        (write_policy_csv if path == arguments.csv or path.lower().endswith(".csv") else save_policy)(policy, path)
        note(f"wrote {path}")
    reports = {"the relaxed solution" if isinstance(solution, RelaxedSolution) else "the optimum": solution.sources}
    warn_of_cap(reports, scenario)
    record, text = _priced(solution) if isinstance(solution, PricedSolution) else _constrained(solution)
    parts = [text, *([source_table(reports, scenario)] if arguments.by_source else [])]
    if arguments.by_source:
        record["sources"] = [vars(report) for report in solution.sources]
    if arguments.thresholds:
        record["thresholds"], text = shown_thresholds(solution)
        parts.append(text)
    if arguments.whittle:
        record["whittle_indices"], text = shown_indices(scenario)
        parts.append(text)
    if not arguments.prices:
        warn_of_discount(scenario)
    say(to_json(record | {"max_age": scenario.max_age}) if arguments.json else "\n\n".join(parts))


def _solution(scenario: Scenario, arguments: Namespace) -> Solution | PricedSolution:
    if arguments.prices:
        if arguments.method in ("bracket", "relaxed"):
            raise InputError(
                f"--prices solves over joint states; leave --method {arguments.method} out, or give one source"
            )
        return solve_priced(scenario, [price for part in arguments.prices for price in part])
    if arguments.method == "bracket":
        return solutions.bracket(scenario, DEFAULT_GAP if arguments.gap is None else arguments.gap)
    needs_relaxed = (arguments.max_age == "auto" and not fits_exactly(scenario)) or (
        arguments.thresholds and scenario.num_sources > 1
    )
    is_relaxed = arguments.method == "relaxed" or (arguments.method is None and needs_relaxed)
    if is_relaxed and arguments.method is None and not arguments.thresholds and needs_bracket(scenario):
        note("the exact problem is too large, so this is the relaxed bound; --method bracket would fit, and is closer")
    return solutions.relaxed(scenario) if is_relaxed else solutions.exact(scenario)


def _constrained(solution: Solution) -> tuple[dict[str, Any], str]:
    scenario = solution.scenario
    head = f"{scenario.objective_name} {solution.qaoi:.7f}: {_claim(solution)}"
    figures = zip(scenario.cost_names, solution.usage, scenario.budgets, solution.prices, strict=True)
    lines = [(name, f"{used:.6f}", f"{budget:g}", f"{price:.4f}") for name, used, budget, price in figures]
    record = {name: getattr(solution, name) for name in _FIELDS} | {"budgets": scenario.budgets}
    if isinstance(solution, BracketedSolution):
        record |= {"width": solution.width, "buffer_ages": solution.policy.buffer_ages.tolist()}
    if ends(scenario):
        record["total_cost"] = solution.qaoi / (1 - scenario.discount)
    notes = in_real_units(scenario) + total_cost_line(scenario, solution.qaoi)
    return record, f"{head}\n\n{table([('cost', 'usage', 'budget', 'price'), *lines])}{notes}"


def _claim(solution: Solution) -> str:
    """What a solution's QAoI is, and what is proved of it."""
    bound = f"certified to be at least {solution.lower_bound:.7f}"
    if isinstance(solution, BracketedSolution):
        return f"that of the bracket's policy. The optimum is {bound}, which is within {solution.width:.1e} of it"
    if solution.method == "exact":
        return f"the optimum over {state_count(solution.scenario):,} states, {bound}"
    return f"the relaxed bound, {bound}"


def _priced(solution: PricedSolution) -> tuple[dict[str, Any], str]:
    head = (
        f"{solution.scenario.objective_name} + prices · usage {solution.value:.7f}: the optimum with no budgets, "
        "certified to be at least "
        f"{solution.lower_bound:.7f}. Its {solution.scenario.objective_name} is {solution.qaoi:.7f}."
    )
    figures = zip(solution.scenario.cost_names, solution.usage, solution.prices, strict=True)
    lines = [(name, f"{used:.6f}", f"{price:g}") for name, used, price in figures]
    record = {"method": "priced"} | {name: getattr(solution, name) for name in _PRICED_FIELDS}
    return record, f"{head}\n\n{table([('cost', 'usage', 'price'), *lines])}"
