"""A policy's score against the optimum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import baselines
import qaoi_gym
from qaoi_bench import solutions
from qaoi_bench.policies import as_policy, quick_to_play
from qaoi_bench.progress import report, report_slots
from qaoi_gym import Averages, Guard, InputError, Policy, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import LikeliestAction


@dataclass(frozen=True, kw_only=True)
class Score(Averages):
    """A policy's averages, set against the best possible.

    `method` is `exact` or `simulated`. `reference` is the `optimum`, or the `relaxed bound` where the exact problem is
    too large; `reference_kind` says which. At a reference of 0, `gap` and `regret` are absolute.
    """

    method: str
    reference: float
    reference_kind: str
    gap: float
    """qaoi / reference - 1."""
    overshoot: float
    """The largest relative excess over a budget, or 0. At a budget of 0 it is absolute."""
    regret: float
    """(qaoi + prices · (usage - budgets)) / reference - 1, which overspending cannot make negative."""
    budgets: tuple[float, float]
    prices: tuple[float, float]


def evaluate(
    policy: Any,
    scenario: ScenarioLike | None = None,
    *,
    simulate: bool = False,
    deterministic: bool = False,
    burst: float | Sequence[float] | None = None,
    seed: int = 0,
    slots: int | None = None,
) -> Score:
    """Score anything that `as_policy` takes: exactly if it is stationary and the states fit, and else by simulation.

    `deterministic` takes the likeliest action in place of a draw. `burst` puts the policy under a `Guard`. `seed` and
    `slots` go to `qaoi_gym.simulate`. A `Policy` is scored on its own scenario if none is given.
    """
    if scenario is None and not isinstance(policy, Policy):
        raise InputError("scenario is missing; say which scenario to score the policy on")
    scenario = policy.scenario if scenario is None else Scenario.load(scenario)
    policy = as_policy(policy, scenario)
    if deterministic:
        policy = LikeliestAction(policy) if isinstance(policy, StationaryPolicy) else _NoDraws(policy)
    exactly = not simulate and burst is None and baselines.fits_exactly(scenario)
    if exactly and isinstance(policy, StationaryPolicy):
        report("evaluating exactly")
        return score_of(baselines.evaluate_exact(policy, scenario), scenario)
    policy = quick_to_play(policy, scenario)
    played = policy if burst is None else Guard(policy, burst, scenario)
    solutions.reference(scenario)  # if the scenario is too large to have one, say so before simulating
    return score_of(qaoi_gym.simulate(played, scenario, slots=slots, seed=seed, progress=report_slots), scenario)


def score_of(averages: Averages, scenario: Scenario) -> Score:
    best = solutions.reference(scenario)
    excess, unit = np.subtract(averages.usage, scenario.budgets), best.qaoi or 1.0
    return Score(
        **vars(averages),
        method="exact" if averages.slots is None else "simulated",
        reference=best.qaoi,
        reference_kind="optimum" if best.method == "exact" else "relaxed bound",
        gap=(averages.qaoi - best.qaoi) / unit,
        overshoot=overshoot(averages, scenario),
        regret=float(averages.qaoi + excess @ best.prices - best.qaoi) / unit,
        budgets=scenario.budgets,
        prices=best.prices,
    )


def overshoot(averages: Averages, scenario: Scenario) -> float:
    pairs = zip(averages.usage, scenario.budgets, strict=True)
    return max(0.0, *((used - budget) / (budget or 1.0) for used, budget in pairs))


def guard_cost(guarded: Averages, free: Averages) -> float:
    """The QAoI that a guard adds, as a share."""
    return (guarded.qaoi - free.qaoi) / (free.qaoi or 1.0)


class _NoDraws(Policy):
    """A policy with memory, asked for its likeliest action."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.scenario)
        self._policy = policy

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        return self._policy.act(states, memory, None)

    def initial_memory(self, batch: int) -> np.ndarray:
        return self._policy.initial_memory(batch)

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:
        self._policy.remember(memory, actions)
