"""Three tasks with a far-off reward that are in no suite. The agents' exploration was tuned on these.

Run `python -m benchmarks.exploration --agent ppo-lagrangian --seeds 1 2` to print each run's miss.
"""

import argparse
import itertools
import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

from qaoi_gym import Scenario, Source


def river() -> Scenario:
    """Two swimmers. Each rest drifts a swimmer back towards a bank that pays a little. A crossing pays much more."""
    length = 12
    moves = np.zeros((2, length, length))
    for state in range(length):
        back = max(state - 1, 0)
        moves[0, state, back] = 1
        np.add.at(moves[1, state], [back, state, min(state + 1, length - 1)], [0.1, 0.4, 0.5])
    moves[:, -1] = np.eye(length)[0]
    costs = np.zeros((2, length))
    costs[0, 0] = -20
    costs[:, -1] = -8000
    return Scenario.custom([Source("custom", moves=moves, costs=costs)] * 2, transmission_budget=0.8)


def safe() -> Scenario:
    """Two safes with three dials each. Seven right turns in a row open one, and leaving it shut earns a pittance."""
    code = (3, 1, 1, 2, 3, 2, 1)
    moves = np.zeros((4, len(code) + 1, len(code) + 1))
    moves[:, :, 0] = 1
    for state, dial in enumerate(code):
        moves[dial, state, [0, state + 1]] = 0.03, 0.97
    costs = np.zeros(moves.shape[:2])
    costs[0, 0] = -0.0002
    costs[:, -1] = -0.02
    return Scenario.custom([Source("custom", moves=moves, costs=costs)] * 2, transmission_budget=0.6)


def kiln() -> Scenario:
    """Three kilns, each fired and left to cool by a fixed plan. A wrong step slips back, and only the end pays."""
    plan = (1, 1, 0, 0, 1, 1, 0, 1, 0)
    moves = np.zeros((2, len(plan), len(plan)))
    for state, right in enumerate(plan):
        np.add.at(moves[right, state], [state, (state + 1) % len(plan)], [0.8, 0.2])
        np.add.at(moves[1 - right, state], [state, max(state - 2, 0)], [0.5, 0.5])
    costs = np.zeros(moves.shape[:2])
    costs[0, -1] = -1
    return Scenario.custom([Source("custom", moves=moves, costs=costs)] * 3, transmission_budget=0.85)


TASKS = {"river": river, "safe": safe, "kiln": kiln}


def miss_of(task: str, agent: str, seed: int, steps: int, settings: dict[str, Any]) -> float:
    """The miss of one run, as the leaderboard counts it."""
    from agents.training.catalogue import default_settings, make_agent
    from qaoi_bench import evaluate

    scenario = TASKS[task]()
    model = make_agent(agent, scenario, seed, settings=default_settings(agent, scenario) | settings).learn(steps)
    score = evaluate(model, scenario)
    return max(score.gap, score.regret) + score.overshoot


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.exploration", description=__doc__)
    parser.add_argument("--agent", default="ppo-lagrangian")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--settings", type=json.loads, default={}, help='JSON, as in {"novelty": 0}')
    given = parser.parse_args()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        runs = {
            (task, seed): pool.submit(miss_of, task, given.agent, seed, given.steps, given.settings)
            for task, seed in itertools.product(TASKS, given.seeds)
        }
        for task in TASKS:
            print(task, *(f"{runs[task, seed].result():.2%}" for seed in given.seeds), flush=True)


if __name__ == "__main__":
    main()
