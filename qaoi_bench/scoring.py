"""A policy's score against the optimum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

import baselines
import qaoi_gym
from qaoi_bench import solutions
from qaoi_bench.policies import as_agent, quick_to_play
from qaoi_bench.progress import report, report_slots
from qaoi_gym import Averages, Guard, InputError, Policy, Scenario, SourceReport
from qaoi_gym.internal import (
    CAP_MATTERS,
    UNCOMPILED_SLOTS,
    InEnv,
    LikeliestAction,
    ScenarioLike,
    estimate,
    is_stationary,
    scenario_inside,
)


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
    budgets: tuple[float, ...]
    prices: tuple[float, ...]
    inputs: str = field(default="states", compare=False)
    """What the agent was given: one of the forms of `takes`, or `env` for what an env's wrappers showed."""


def evaluate(
    policy: Any,
    scenario: ScenarioLike | None = None,
    *,
    simulate: bool = False,
    deterministic: bool = False,
    burst: float | Sequence[float] | None = None,
    seed: int = 0,
    slots: int | None = None,
    env: Any = None,
    takes: str | None = None,
    gives: str | None = None,
    against: str | None = None,
) -> Score:
    """Score anything that `as_policy` takes: exactly if it is stationary and the states fit, and else by simulation.

    - `scenario`: by default that of `env`, or a `Policy`'s own.
    - `env`: `QAoI-v0` in the wrappers or the vector env that the agent was trained in; by default a model's own. Its
      time limit is lifted and its normalisers are frozen for the score, and it is left as it was.
    - `takes`: a function's input, `states`, `observations` or `discrete_observations`; or one at a time, without the s.
    - `gives`: a function's output, `actions`, `probabilities`, `logits`, or `values` of which the largest is taken.
    - `deterministic` takes the likeliest action in place of a draw. `burst` puts the policy under a `Guard`.
    - `against`: `optimum` or `bound`. By default the optimum if `baselines.fits_exactly`, on any machine.
    - `seed` and `slots` go to `qaoi_gym.simulate`.
    """
    if scenario is None and env is None and not isinstance(policy, Policy):
        raise InputError("scenario is missing; say which scenario to score the policy on")
    if scenario is None:
        scenario = policy.scenario if env is None else scenario_inside(env)
    scenario = Scenario.load(scenario)
    agent = as_agent(policy, scenario, env, takes, gives)
    best = solutions.reference(scenario, against)  # if the scenario is too large to have one, say so before simulating
    if isinstance(agent, InEnv):
        if burst is not None:
            raise InputError("a guard cannot be put between an agent and its wrappers; leave burst out")
        play = partial(replace(agent, deterministic=deterministic).play_runs, progress=report_slots)
        return score_of(
            estimate(play, scenario, UNCOMPILED_SLOTS if slots is None else slots, seed, by_source=True),
            best,
            agent.inputs,
        )
    played: Policy = agent
    if deterministic:
        is_listed = scenario.channels == 1 or baselines.fits_exactly(scenario)  # its joint actions
        played = LikeliestAction(played) if is_stationary(played) and is_listed else _NoDraws(played)
    if is_stationary(played) and not simulate and burst is None and baselines.fits_exactly(scenario):
        report("evaluating exactly")
        return score_of(baselines.evaluate_exact(played, scenario), best, agent.inputs)
    played = quick_to_play(played, scenario)
    if burst is not None:
        played = Guard(played, burst, scenario)
    averages = qaoi_gym.simulate(played, scenario, slots=slots, seed=seed, progress=report_slots, by_source=True)
    return score_of(averages, best, agent.inputs)


def score_of(averages: Averages, best: baselines.Solution, inputs: str = "states") -> Score:
    scenario = best.scenario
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
        inputs=inputs,
    )


def relative_excess(usage: np.ndarray, budgets: Sequence[float]) -> np.ndarray:
    """At a budget of 0 it is absolute."""
    limits = np.array(budgets)
    return (usage - limits) / np.where(limits > 0, limits, 1.0)


def overshoot(averages: Averages, scenario: Scenario) -> float:
    return max(0.0, float(relative_excess(np.array(averages.usage), scenario.budgets).max()))


def record(averages: Averages, by_source: bool = False) -> dict[str, Any]:
    """Its fields for JSON. The reports on each source are long, and are left out unless asked for."""
    values = {one.name: getattr(averages, one.name) for one in fields(averages) if one.name != "sources"}
    return values | ({"sources": [vars(report) for report in averages.sources]} if by_source else {})


def cap_warning(reports: Mapping[str, Sequence[SourceReport]], scenario: Scenario) -> str:
    """What to say if, under any of the named policies, the age cap hides part of the QAoI; or else ""."""
    worst = {
        name: max((one.capped_share, -index) for index, one in enumerate(own)) for name, own in reports.items() if own
    }
    found = [
        f"{share:.1%} of source {1 - index}'s under {name}"
        for name, (share, index) in worst.items()
        if share > CAP_MATTERS
    ]
    if not found:
        return ""
    return (
        f"queries meet max_age {scenario.max_age}, so the true QAoI is higher ({'; '.join(found)}); "
        "raise it with --max-age N or --max-age auto"
    )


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
