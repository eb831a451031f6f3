"""`qaoi evaluate` and `qaoi compare`."""

from argparse import Namespace
from typing import Any

from qaoi_bench.cli.arguments import (
    POLICY_HELP,
    Commands,
    add_by_source,
    add_policies,
    add_simulation,
    command,
    load_scenario,
)
from qaoi_bench.cli.latex import add_latex, check_latex, show_latex
from qaoi_bench.cli.output import labelled, say
from qaoi_bench.cli.tables import (
    reference_reports,
    score_lines,
    score_table,
    source_lines,
    source_table,
    warn_of_cap,
    warn_of_discount,
)
from qaoi_bench.files.records import to_json
from qaoi_bench.scoring import comparison
from qaoi_bench.scoring import scores as scoring
from qaoi_bench.scoring.policies import usual_policies
from qaoi_bench.scoring.solutions import REFERENCES
from qaoi_gym import Scenario

_OPTIONS = ("simulate", "deterministic", "burst", "seed", "slots", "against", "hidden_link")


def add_commands(commands: Commands) -> None:
    one = command(commands, "evaluate", evaluate, "qaoi evaluate tight --policy index --burst 5")
    one.add_argument("--policy", required=True, help=POLICY_HELP)
    many = command(commands, "compare", compare, "qaoi compare default --policy optimal greedy runs/ppo")
    add_policies(many, "every built-in one but whittle, timer and bracket")
    for parser in (one, many):
        parser.add_argument("--simulate", action="store_true", help="simulate even where exact evaluation is possible")
        parser.add_argument("--deterministic", action="store_true", help="take the likeliest action in place of a draw")
        parser.add_argument(
            "--against",
            choices=REFERENCES,
            help="the reference (default: the optimum, or past 10 million states the bound)",
        )
        parser.add_argument(
            "--hidden-link", action="store_true", help="score on the true links, which do not forget after `memory`"
        )
        add_by_source(parser)
        add_latex(parser)
        add_simulation(parser, "about how many slots to simulate (default: 2e7 if compiled, else 2e6)")


def evaluate(arguments: Namespace) -> None:
    """Score one policy against the optimum."""
    records = _score(arguments, load_scenario(arguments), [arguments.policy])
    if arguments.json:
        say(to_json(records[0]))


def compare(arguments: Namespace) -> None:
    """Score several policies in one table."""
    scenario = load_scenario(arguments)
    records = _score(arguments, scenario, arguments.policy or usual_policies(scenario))
    if arguments.json:
        say(to_json({"scores": records}))


def _score(arguments: Namespace, scenario: Scenario, names: list[str]) -> list[dict[str, Any]]:
    """Show the tables, and return the JSON records. With a guard, a record is the guarded score and holds both."""
    check_latex(arguments)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    labels = labelled(names)
    scores = []
    records = []
    found = comparison.compare(scenario, labels, **options)
    for label in labels:
        free = found[label]
        guarded = found.get(label + comparison.GUARDED)
        scores.append((label, free))
        records.append(
            {"policy": label, "max_age": scenario.max_age, **scoring.record(guarded or free, arguments.by_source)}
        )
        if guarded is not None:
            cost = scoring.guard_cost(guarded, free)
            scores.append((f"  guarded ({cost:+.2%} {scenario.objective_name})", guarded))
            records[-1] |= {"burst": arguments.burst, "guard_cost": cost, "unguarded": scoring.record(free)}
    reports = {label: score.sources for label, score in found.items()}
    tables = [score_lines(scores, scenario), *([source_lines(reports, scenario)] if arguments.by_source else [])]
    if not show_latex(tables, arguments) and not arguments.json:
        say(score_table(scores, scenario) + (f"\n\n{source_table(reports, scenario)}" if arguments.by_source else ""))
    warn_of_cap(reports if arguments.policy else reference_reports(scenario, arguments.against), scenario)
    warn_of_discount(scenario)
    return records
