"""The envs against CartPole, and the simulator against the vector env."""

from collections.abc import Callable, Iterator
from functools import partial

import gymnasium as gym
import numpy as np

import qaoi_bench
import qaoi_gym
from benchmarks.harness import Line, in_turns, isolated

COPIES = 4096
VECTOR_STEPS = 1001
SINGLE_STEPS = 20_000
POLICIES = ("optimal", "index", "truncated", "greedy")
VARY = {"transmission_budget": (0.2, 0.8), "sampling_budget": (0.05, 0.2), "success_prob": (0.4, 0.9)}
WIDE = ("Polled", "Fading", "Harvest", "Deadline")


def vector_work(name: str, copies: int = COPIES, **options: object) -> Callable[[], None]:
    envs = gym.make_vec(name, copies, **options)  # type: ignore[arg-type]
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(64)]

    def work() -> None:
        for step in range(VECTOR_STEPS):
            envs.step(actions[step % len(actions)])

    return work


def single_work(name: str) -> Callable[[], None]:
    env = gym.make(name)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(SINGLE_STEPS)]

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work


def env_rates(make: Callable[[str], Callable[[], None]], steps: int, names: list[str], rounds: int) -> list[float]:
    return [steps / time for time in in_turns([make(name) for name in names], rounds)]


def varied_times(copies: int) -> list[float]:
    return in_turns([vector_work("QAoI-Tight-v0", copies, vary=VARY), vector_work("QAoI-Tight-v0", copies)], 9)


def simulation_rates() -> list[float]:
    """Slots a second for each built-in policy, then the vector env's steps a second."""
    works: list[Callable] = [partial(qaoi_gym.simulate, qaoi_bench.as_policy(name, "default")) for name in POLICIES]
    slots = [work().slots for work in works]
    return list(np.divide([*slots, COPIES * VECTOR_STEPS], in_turns([*works, vector_work("QAoI-v0")], 9)))


def lines() -> Iterator[Line]:
    def against(work: str, rate: float, peer: str, peer_rate: float, megabytes: float) -> Line:
        shown = f"{rate / 1e6:.3g}M steps/s", f"{peer} {peer_rate / 1e6:.3g}M", f"{rate / peer_rate:.2f}×"
        return Line(work, *shown, megabytes)

    names = ["QAoI-v0", *(f"QAoI-{name}-v0" for name in WIDE), "CartPole-v1"]
    (rate, *wide_rates, peer_rate), megabytes = isolated(env_rates, vector_work, COPIES * VECTOR_STEPS, names, 9)
    yield against(f"vector env, {COPIES:,} copies", rate, "CartPole", peer_rate, megabytes)
    for name, rate in zip(WIDE, wide_rates, strict=True):
        yield against(f"vector env, {name.lower()}", rate, "CartPole", peer_rate, megabytes)
    for copies in (512, COPIES):
        times, megabytes = isolated(varied_times, copies)
        rate, peer_rate = (copies * VECTOR_STEPS / time for time in times)
        yield against(f"vector env with vary, {copies:,} copies", rate, "without", peer_rate, megabytes)
    crowds = ["QAoI-Crowd40x4-v0", "QAoI-Crowd40-v0"]
    (rate, peer_rate), megabytes = isolated(env_rates, vector_work, COPIES * VECTOR_STEPS, crowds, 5)
    yield against("vector env, crowd-40x4", rate, "crowd-40", peer_rate, megabytes)
    (rate, peer_rate), megabytes = isolated(env_rates, single_work, SINGLE_STEPS, ["QAoI-v0", "CartPole-v1"], 15)
    yield against("single env", rate, "CartPole", peer_rate, megabytes)
    (*rates, peer_rate), megabytes = isolated(simulation_rates)
    for name, rate in zip(POLICIES, rates, strict=True):
        yield against(f"simulating {name}", rate, "vector env", peer_rate, megabytes)
