"""PPO-Lagrangian against stable-baselines3's PPO on `default`, with the same batch, inputs, network and updates."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import baselines
import qaoi_bench
from benchmarks.harness import Line, isolated, seconds
from qaoi_gym import Scenario

REGRET, STEPS = 0.01, 1_048_576
CROWD = Scenario.load("crowd-10")


def race(agent: str) -> tuple[float, float]:
    """Steps a second, and the seconds of training until the regret first falls to 1%, with one thread.

    Scoring is not timed, and the models are thrown away.
    """
    from agents.training.callbacks import BetweenRollouts
    from agents.training.catalogue import default_settings, make_agent, one_thread

    same = {"n_steps": 8} | ({"calibration_share": 0} if agent == "ppo-lagrangian" else {})
    model = make_agent(agent, Scenario.load("default"), 0, settings=default_settings(agent) | same)
    trained, scored_at, reached, since = 0.0, 0.0, np.inf, time.perf_counter()

    def watch(_: Any, finished: bool) -> None:
        nonlocal trained, scored_at, reached, since
        trained += time.perf_counter() - since
        if reached == np.inf and trained > 1.1 * scored_at + 0.2:
            scored_at, reached = trained, trained if qaoi_bench.evaluate(model, "default").regret <= REGRET else np.inf
        since = time.perf_counter()

    with one_thread():
        model.learn(STEPS, BetweenRollouts(watch))
    return model.num_timesteps / trained, reached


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
    ((rate, reached), megabytes), ((peer_rate, peer_reached), _) = (
        isolated(race, name) for name in ("ppo-lagrangian", "ppo")
    )
    shown = f"{rate:,.0f} steps/s", f"stock PPO {peer_rate:,.0f}", f"{rate / peer_rate:.1f}×"
    yield Line("PPO-Lagrangian training", *shown, megabytes)
    shown = f"{reached:.1f} s", f"stock PPO {peer_reached:.1f} s", f"{peer_reached / reached:.1f}×"
    yield Line("time to 1% regret", *shown, megabytes)
    taken, megabytes = isolated(scoring)
    yield Line("scoring a network on crowd-10, 16 runs", f"{taken:.1f} s", "", "", megabytes)
    sticky, tiny = (
        {"query_stay_on": 0.9999, "query_stay_off": 0.9999},
        {"transmission_budget": 0.02, "sampling_budget": 0.005, "max_age": 400},
    )
    for name, changes in (("sticky queries", sticky), ("tiny budgets", tiny)):
        taken, megabytes = isolated(price_search, changes)
        yield Line(f"index prices on crowd-10, {name}", f"{taken:.1f} s", "", "", megabytes)
