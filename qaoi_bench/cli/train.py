"""`qaoi train`."""

from argparse import Namespace

from qaoi_bench.cli.arguments import Commands, add_plot_format, command, count, load_scenario
from qaoi_bench.cli.output import note, say
from qaoi_bench.cli.tables import reference_reports, score_table, warn_of_cap
from qaoi_bench.files.policy_files import load_policy
from qaoi_bench.files.records import to_json
from qaoi_bench.scoring import scores as scoring
from qaoi_bench.scoring.comparison import compare
from qaoi_bench.training import runs as training
from qaoi_gym import InputError


def add_commands(commands: Commands) -> None:
    parser = command(commands, "train", train, "qaoi train tight --out runs/ppo --seed 1")
    parser.set_defaults(after_stop="; run the command again with --resume to carry on")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the checkpoint, policy and plot")
    parser.add_argument(
        "--agent",
        choices=training.AGENTS,
        help="ppo and dqn are stable-baselines3's own, under dual ascent (default: ppo-lagrangian)",
    )
    parser.add_argument("--seed", type=int, metavar="N", help="the seed of the run (default: 0)")
    parser.add_argument(
        "--steps",
        type=count,
        metavar="N",
        help="env steps (default: 5e6, or 1e7 with --vary; 5e5 for ppo and dqn)",
    )
    parser.add_argument(
        "--vary",
        type=key_range,
        nargs="+",
        action="extend",
        metavar="KEY=LOW:HIGH",
        help="train one agent for a whole range of a scenario's key, as in transmission_budget=0.2:0.8",
    )
    parser.add_argument("--resume", action="store_true", help="carry on from the checkpoint in DIR, if there is one")
    parser.add_argument("--overwrite", action="store_true", help="replace the run that is in DIR")
    parser.add_argument("--compare", action="store_true", help="put the built-in policies in the closing table")
    add_plot_format(parser)


def key_range(text: str) -> tuple[str, tuple[float, float]]:
    key, ends = text.split("=")
    low, high = map(float, ends.split(":"))
    return key, (low, high)


def train(arguments: Namespace) -> None:
    """Train an agent, and score the policy that it ends with."""
    options = {
        name: getattr(arguments, name) for name in ("agent", "seed", "steps", "resume", "overwrite", "plot_format")
    }
    options["vary"] = arguments.vary and dict(arguments.vary)
    if arguments.vary and len(options["vary"]) < len(arguments.vary):
        raise InputError("--vary names one key twice; keep one")
    run = training.train(load_scenario(arguments), arguments.out, **options)
    note(f"{arguments.out} holds the finished run: {training.POLICY_FILE}, {training.CURVE_FILE} and more")
    if (scenario := run.scored_on) != run.scenario:
        note("the scenario lies outside the ranges of --vary, so the scores are for their middle")
    score = scoring.evaluate(load_policy(arguments.out), scenario)
    others = list(compare(scenario).items()) if arguments.compare else []
    scores = [*others, (training.AGENTS[run.agent], score)]
    warn_of_cap(reference_reports(scenario) | {training.AGENTS[run.agent]: score.sources}, scenario)
    if arguments.json:
        facts = {name: value for name, value in vars(run).items() if name != "scenario"}
        beside = {"scores": [{"policy": name, **scoring.record(other)} for name, other in others]} if others else {}
        say(to_json(facts | scoring.record(score) | beside))
        return
    say(score_table(scores, scenario))
    learned, prices = (", ".join(f"{value:.3f}" for value in pair) for pair in (run.multipliers or (), score.prices))
    say(f"{run.steps_taken:,} steps in {run.seconds:.0f} s. Learned multipliers ({learned}); LP prices ({prices}).")
