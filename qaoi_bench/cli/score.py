"""`qaoi evaluate` and `qaoi compare`."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from qaoi_bench import scoring
from qaoi_bench.cli.arguments import POLICY_HELP, add_policies, add_simulation, command
from qaoi_bench.cli.output import labelled, say, table, with_interval
from qaoi_bench.policies import as_policy, usual_policies
from qaoi_bench.records import to_json
from qaoi_bench.scoring import Score
from qaoi_bench.solutions import REFERENCES
from qaoi_bench.sweeps.summary import percent
from qaoi_gym import Scenario

Row = tuple[str, Score]


def add_commands(commands: Any) -> None:
    one = command(commands, "evaluate", evaluate, "qaoi evaluate tight --policy index --burst 5")
    one.add_argument("--policy", required=True, help=POLICY_HELP)
    many = command(commands, "compare", compare, "qaoi compare default --policy optimal greedy runs/ppo")
    add_policies(many, "every built-in one")
    for parser in (one, many):
        parser.add_argument("--simulate", action="store_true", help="simulate even where exact evaluation is possible")
        parser.add_argument("--deterministic", action="store_true", help="take the likeliest action in place of a draw")
        parser.add_argument(
            "--against", choices=REFERENCES, help="the reference (default: the optimum, up to 10 million states)"
        )
        add_simulation(parser, "about how many slots to simulate (default: 2e7 if compiled, else 2e6)")


def evaluate(arguments: Namespace) -> None:
    """Score one policy against the optimum."""
    scores, records = _score(arguments, Scenario.load(arguments.scenario), [arguments.policy])
    say(to_json(records[0]) if arguments.json else score_table(scores))


def compare(arguments: Namespace) -> None:
    """Score several policies in one table."""
    scenario = Scenario.load(arguments.scenario)
    scores, records = _score(arguments, scenario, arguments.policy or usual_policies(scenario))
    say(to_json({"scores": records}) if arguments.json else score_table(scores))


def _score(arguments: Namespace, scenario: Scenario, names: list[str]) -> tuple[list[Row], list[dict[str, Any]]]:
    """The table's rows and the JSON records. With a guard, a record is the guarded score with the other inside it."""
    options = {name: getattr(arguments, name) for name in ("simulate", "deterministic", "seed", "slots", "against")}
    scores, records = [], []
    for label, policy in {label: as_policy(name, scenario) for label, name in labelled(names).items()}.items():
        guarded = (
            None if arguments.burst is None else scoring.evaluate(policy, scenario, burst=arguments.burst, **options)
        )
        free = scoring.evaluate(policy, scenario, **options)
        scores.append((label, free))
        records.append({"policy": label, **asdict(guarded or free)})
        if guarded is not None:
            cost = scoring.guard_cost(guarded, free)
            scores.append((f"  guarded ({cost:+.2%} QAoI)", guarded))
            records[-1] |= {"burst": arguments.burst, "guard_cost": cost, "unguarded": asdict(free)}
    return scores, records


def score_table(scores: list[Row]) -> str:
    first = scores[0][1]
    costs = [f"{name} (≤ {budget:g})" for name, budget in zip(("transmissions", "samples"), first.budgets, strict=True)]
    lines = [["policy", "QAoI", *costs, "gap", "overshoot", "regret", "scored"]]
    for label, score in scores:
        averages = (with_interval(score.qaoi, score.qaoi_ci), f"{score.transmissions:.4f}", f"{score.samples:.4f}")
        lines.append([label, *averages, *map(percent, (score.gap, score.overshoot, score.regret)), score.method])
    footer = f"Gap and regret are against the {first.reference_kind}, {first.reference:.4f}"
    footer += "." if first.reference_kind == "optimum" else ", which lies below the optimum."
    return f"{table(lines)}\n\n{footer}" + " ± is a 95% interval." * any(s.method != "exact" for _, s in scores)
