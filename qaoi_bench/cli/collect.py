"""`qaoi collect`."""

from argparse import Namespace

import qaoi_bench
from qaoi_bench.cli.arguments import Commands, add_policies, command, count, load_scenario
from qaoi_bench.cli.output import say
from qaoi_bench.files.records import to_json
from qaoi_gym import InputError
from qaoi_gym.envs.single import EPISODE_SLOTS


def add_commands(commands: Commands) -> None:
    parser = command(commands, "collect", collect, "qaoi collect tight --policy index --noise 0.1 --out data.npz")
    add_policies(parser, "index; several are a mix")
    parser.add_argument("--shares", type=float, nargs="+", metavar="S", help="each policy's share of the episodes")
    parser.add_argument("--steps", type=count, default=100_000, metavar="N", help="in all (default: 1e5)")
    parser.add_argument(
        "--episode-steps", type=count, default=EPISODE_SLOTS, metavar="N", help="of each episode (default: 1000)"
    )
    parser.add_argument("--noise", type=float, default=0.0, metavar="SHARE", help="of random actions (default: 0)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the random draws (default: 0)")
    parser.add_argument("--out", metavar="FILE", help="an .npz file to write")
    parser.add_argument("--minari", metavar="ID", help="a Minari data set to write, such as qaoi/tight-v0")


def collect(arguments: Namespace) -> None:
    """Write a data set for offline RL and off-policy evaluation."""
    if arguments.out is None and arguments.minari is None:
        raise InputError("there is nowhere to write; give --out, --minari or both")
    names = ("steps", "seed", "noise", "episode_steps", "shares", "out", "minari")
    options = {name: getattr(arguments, name) for name in names}
    data = qaoi_bench.collect(arguments.policy or ["index"], load_scenario(arguments), **options)
    episodes = int(data["timeouts"].sum())
    places = " and ".join(filter(None, (arguments.out, arguments.minari)))
    said = f"wrote {arguments.steps:,} steps in {episodes:,} episodes to {places}"
    say(to_json(options | {"episodes": episodes}) if arguments.json else said)
