"""PPO-Lagrangian against stable-baselines3's PPO on `default`, each with the settings that it was tuned to."""

import statistics
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import baselines
import qaoi_bench
from benchmarks.harness import Line, isolated, seconds
from qaoi_gym import Scenario

MISS = 0.01
SEEDS = (51, 52, 53)
LENGTHS = (100_000, 150_000, 200_000, 300_000, 450_000, 700_000, 1_000_000)
CROWD = Scenario.load("crowd-10")


class Race(NamedTuple):
    steps: int
    seconds: float
    miss: float

    def __str__(self) -> str:
        return f"{'' if self.miss <= MISS else 'over '}{self.seconds:.1f} s ({self.steps:,} steps, {self.miss:.2%})"


def race(agent: str, scenario: str = "default") -> Race:
    """The shortest whole run whose mean miss is at most 1%, or else the longest. Only the training is timed."""
    for steps in LENGTHS:
        times = []
        misses = []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as folder:
                run = qaoi_bench.train(scenario, folder, agent=agent, seed=seed, steps=steps, curve=False)
                score = qaoi_bench.evaluate(folder, scenario)
            times.append(run.seconds or 0.0)
            misses.append(max(score.gap, score.regret) + score.overshoot)
            if sum(misses) > MISS * len(SEEDS) and steps < LENGTHS[-1]:
                break
        else:
            break
    return Race(steps, statistics.median(times), statistics.mean(misses))


def scoring() -> float:
    from agents.training.catalogue import make_agent

    policy = qaoi_bench.as_policy(make_agent("ppo-lagrangian", CROWD, 0).learn(100_000), CROWD)
    qaoi_bench.evaluate(policy, CROWD.replace(discount=0.9), slots=1)
    return seconds(lambda: qaoi_bench.evaluate(policy, slots=1))


def price_search(changes: dict[str, float]) -> float:
    baselines.index_policy(CROWD)
    relaxed = baselines.solve_relaxed(CROWD.replace(**changes))
    return seconds(lambda: baselines.index_policy(relaxed))


def lines() -> Iterator[Line]:
    (own, megabytes), (peer, _) = (isolated(race, name) for name in ("ppo-lagrangian", "ppo"))
    ratio = f"{'' if peer.miss <= MISS else 'over '}{peer.seconds / own.seconds:.1f}×"
    yield Line("PPO-Lagrangian, time to a miss of 1%", str(own), f"stock PPO {peer}", ratio, megabytes)
    taken, megabytes = isolated(scoring)
    yield Line("scoring a network on crowd-10, 16 runs", f"{taken:.1f} s", "", "", megabytes)
    sticky = {"query_stay_on": 0.9999, "query_stay_off": 0.9999}
    tiny = {"transmission_budget": 0.02, "sampling_budget": 0.005, "max_age": 400}
    for name, changes in (("sticky queries", sticky), ("tiny budgets", tiny)):
        taken, megabytes = isolated(price_search, changes)
        yield Line(f"index prices on crowd-10, {name}", f"{taken:.1f} s", "", "", megabytes)
