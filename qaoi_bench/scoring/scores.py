"""A policy's score against the optimum."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

import baselines
import qaoi_gym
from baselines.lp.certified import scale_of
from baselines.mdp.occupancy import can_evaluate
from qaoi_bench.progress import report, report_slots
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.caveats import warn_if_slow, warn_of_memory
from qaoi_bench.scoring.policies import as_agent, quick_to_play, scenario_for
from qaoi_gym import Averages, Guard, InputError, NotConvergedError, Policy, Scenario
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.intake.players import ViewPolicy
from qaoi_gym.model.hidden_links import with_told_links
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import LikeliestAction, is_stationary
from qaoi_gym.policies.hidden_links import on_true_links
from qaoi_gym.simulation.estimates import UNCOMPILED_SLOTS, estimate, planned_lengths
from qaoi_gym.simulation.runs import compiled_form
from qaoi_gym.support.wrapper_stack import AnyEnv

_REFERENCE_KINDS = {"exact": "optimum", "bracket": "bracket", "relaxed": "relaxed bound"}  # by the method
_EXACT_MARGIN = 1e-6  # relative; how far rounding may put an exact score below the bound
_INTERVALS = 4  # 95% half-widths, since runs are few and their totals skewed
_UNSEEN_QUERIES = 20  # of the cheapest kind, which a simulation may miss by chance


@dataclass(frozen=True, kw_only=True)
class Score(Averages):
    """A policy's `Averages`, set against the best that any policy can do.

    Attributes:
        method: `exact`, `simulated`, or `extrapolated` from runs that were cut short.
        reference: The QAoI that the policy is compared with. If it is 0, `gap` and `regret` are absolute.
        reference_kind: `optimum`, `bracket` for a bracket's lower bound, `relaxed bound` where the exact problem is too
            large, or `bound on the hidden link`.
        gap: `(qaoi - reference) / abs(reference)`.
        overshoot: The largest relative excess over a budget, or 0. At a budget of 0 it is absolute.
        regret: The gap of `qaoi + prices · (usage - budgets)`, which overspending cannot make negative.
        budgets: The scenario's budgets, in the order of `usage`.
        prices: The reference's price of each budget.
        inputs: What the agent was given: one of the forms of `takes`, or `env` for the observations of an env's
            wrappers.
    """

    method: str
    reference: float
    reference_kind: str
    gap: float
    overshoot: float
    regret: float
    budgets: tuple[float, ...]
    prices: tuple[float, ...]
    inputs: str = field(default="states", compare=False)


def evaluate(
    policy: Any,
    scenario: ScenarioLike | None = None,
    *,
    simulate: bool = False,
    deterministic: bool = False,
    burst: float | Sequence[float] | None = None,
    seed: int = 0,
    slots: int | None = None,
    env: AnyEnv | None = None,
    takes: str | None = None,
    gives: str | None = None,
    against: str | None = None,
    hidden_link: bool = False,
    horizon: int | None = None,
) -> Score:
    """Score a policy against the optimum: exactly if it is stationary and the states fit, and else by simulation.

    Args:
        policy: Anything that `as_policy` takes, or an agent with memory together with its `env`.
        scenario: A `Scenario`, a preset's name or a path; by default that of `env`, or a `Policy`'s own.
        simulate: Simulate even where an exact score is possible. This also plays the wrappers that an exact score would
            skip.
        deterministic: Take the likeliest action in place of a draw.
        burst: Put the policy under a `Guard` with this burst.
        seed: The seed of a simulation.
        slots: About how many slots a simulation plays.
        env: `QAoI-v0` in the wrappers or the vector env that the agent was trained in; by default a model's own. Its
            time limit is lifted and its normalisers are frozen for the score, and it is left as it was. If it has
            `vary`, give the `scenario` too: the agent is then told its values.
        takes: A function's input: a batch of `states`, `observations` or `discrete_observations`, or one at a time,
            without the s.
        gives: A function's output: `actions`, `probabilities`, `logits`, or `values` of which the largest is taken.
        against: `optimum`, `bracket` or `bound`. By default the optimum if `baselines.fits_exactly`, on any machine,
            and else the bound.
        hidden_link: Score on the true good-or-bad links, which do not forget after their `memory`. The reference is
            then a lower bound for any policy on them.
        horizon: Cut each simulated run after so many slots. The score is then `extrapolated`.

    Returns:
        The policy's averages, gap, overshoot and regret.

    Raises:
        InputError: If the policy does not fit the scenario, or the keywords contradict each other.
        TooLargeError: If the scenario is too large to have a reference.
        NotConvergedError: If the score lies clearly below the reference, and overspending does not explain it.
    """
    scenario = scenario_for(policy, scenario, env)
    scoring = Scoring(scenario, simulate, deterministic, burst, seed, slots, against, hidden_link, horizon)
    scoring.check()
    agent = as_agent(policy, scenario, env, takes, gives)
    if simulate and burst is None and not hidden_link and agent is not policy and isinstance(agent, ViewPolicy):
        agent = agent.in_env or agent
    scoring.reference()  # if there is none, say so before anything is played
    return scoring.score(scoring.averages(agent), agent.inputs)


@dataclass(frozen=True)
class Scoring:
    """The keywords of `evaluate`, and its two steps: find a policy's averages, and compare them with the reference."""

    scenario: Scenario
    simulate: bool = False
    deterministic: bool = False
    burst: float | Sequence[float] | None = None
    seed: int = 0
    slots: int | None = None
    against: str | None = None
    hidden_link: bool = False
    horizon: int | None = None

    def check(self) -> None:
        """Refuse a scenario that is too large to have a reference, and warn if its links forget too soon."""
        solutions.check_reference(self._compared_in, self.against)
        if not self.hidden_link:
            warn_of_memory(self.scenario)

    def averages(self, agent: Policy | InEnv) -> Averages:
        """Evaluate the agent exactly where that is possible and allowed, and otherwise simulate it."""
        if isinstance(agent, InEnv):
            return self._played_in_env(agent)
        policy = likeliest(agent, self.scenario) if self.deterministic else agent
        scenario = self.scenario
        if self.burst is not None:
            policy = Guard(quick_to_play(policy, scenario), self.burst, scenario)
        if self.hidden_link:
            policy = on_true_links(policy, scenario)
            scenario = policy.scenario
        if not self.simulate and self.horizon is None and is_stationary(policy) and can_evaluate(policy, scenario):
            report("evaluating exactly")
            return baselines.evaluate_exact(policy, scenario)
        policy = quick_to_play(policy, scenario)
        if compiled_form(policy)[0] is None:
            self._warn_if_slow(policy)
        return qaoi_gym.simulate(
            policy,
            scenario,
            slots=self.slots,
            seed=self.seed,
            progress=report_slots,
            by_source=True,
            horizon=self.horizon,
        )

    def reference(self) -> baselines.Solution:
        return solutions.reference(self._compared_in, self.against)

    def score(self, averages: Averages, inputs: str) -> Score:
        best = self.reference()
        _check_against(best, averages)
        score = score_of(averages, best, inputs)
        if self.horizon is not None:
            score = replace(score, method="extrapolated")
        return replace(score, reference_kind="bound on the hidden link") if self.hidden_link else score

    @property
    def _compared_in(self) -> Scenario:
        return with_told_links(self.scenario) if self.hidden_link else self.scenario

    def _played_in_env(self, agent: InEnv) -> Averages:
        if self.burst is not None:
            raise InputError("a guard cannot be put between an agent and its wrappers; leave burst out")
        if self.hidden_link:
            raise InputError("an agent that is played in its env meets that env's link; leave hidden_link out")
        play = partial(replace(agent, deterministic=self.deterministic).play_runs, progress=report_slots)
        self._warn_if_slow(agent)
        return estimate(play, self.scenario, self._uncompiled_slots, self.seed, by_source=True, horizon=self.horizon)

    @property
    def _uncompiled_slots(self) -> int:
        return UNCOMPILED_SLOTS if self.slots is None else self.slots

    def _warn_if_slow(self, agent: Policy | InEnv) -> None:
        warn_if_slow(agent, planned_lengths(self.scenario, self._uncompiled_slots, self.seed, self.horizon))


def likeliest(policy: Policy, scenario: Scenario) -> Policy:
    """The policy that takes `policy`'s likeliest action in place of a draw."""
    can_list_actions = scenario.channels == 1 or baselines.fits_exactly(scenario)
    return LikeliestAction(policy) if is_stationary(policy) and can_list_actions else _NoDraws(policy)


def _check_against(best: baselines.Solution, averages: Averages) -> None:
    """Raise if a score is below the certified bound after its overspend is priced, since one of them is then wrong."""
    charged = averages.qaoi + np.maximum(np.subtract(averages.usage, best.scenario.budgets), 0) @ best.prices
    margin = _EXACT_MARGIN * best.size
    cause = "one of the two is wrong, so please report this scenario"
    if averages.slots is not None:
        half_widths = np.array([averages.transmissions_ci, averages.samples_ci, *(averages.own_usage_ci or ())])
        margin += _INTERVALS * (averages.qaoi_ci + half_widths @ best.prices)
        margin += _UNSEEN_QUERIES * scale_of(best.scenario, 0.0) / averages.slots
        cause = (
            "the likely cause is rare states, such as old ages, that make up much of the cost and that the "
            "simulation did not meet, so simulate more slots, or score a stationary policy exactly"
        )
    if charged < best.lower_bound - margin:
        raise NotConvergedError(
            f"{best.scenario.objective_name} {averages.qaoi:.6g} is below the certified bound {best.lower_bound:.6g}, "
            f"even after pricing its overspend; {cause}"
        )


def score_of(averages: Averages, best: baselines.Solution, inputs: str = "states") -> Score:
    """Compare averages with the reference solution `best`."""
    scenario = best.scenario
    excess = np.subtract(averages.usage, scenario.budgets)
    unit = abs(best.reference) or 1.0
    return Score(
        **vars(averages),
        method="exact" if averages.slots is None else "simulated",
        reference=best.reference,
        reference_kind=_REFERENCE_KINDS[best.method],
        gap=(averages.qaoi - best.reference) / unit,
        overshoot=overshoot(averages, scenario),
        regret=float(averages.qaoi + excess @ best.prices - best.reference) / unit,
        budgets=scenario.budgets,
        prices=best.prices,
        inputs=inputs,
    )


def relative_excess(usage: np.ndarray, budgets: Sequence[float]) -> np.ndarray:
    """How far usage is above each budget, as a share of the budget's size. At a budget of 0 it is absolute."""
    limits = np.array(budgets)
    return (usage - limits) / np.where(limits != 0, np.abs(limits), 1.0)


def overshoot(averages: Averages, scenario: Scenario) -> float:
    return max(0.0, float(relative_excess(np.array(averages.usage), scenario.budgets).max()))


def record(averages: Averages, by_source: bool = False) -> dict[str, Any]:
    """The fields of a score, for JSON. The reports on each source are long, and are left out unless asked for."""
    values = {one.name: getattr(averages, one.name) for one in fields(averages) if one.name != "sources"}
    return values | ({"sources": [vars(report) for report in averages.sources]} if by_source else {})


def guard_cost(guarded: Averages, free: Averages) -> float:
    """The QAoI that a guard adds, as a share."""
    return (guarded.qaoi - free.qaoi) / (abs(free.qaoi) or 1.0)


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
