"""The problem with prices in place of budgets, solved with a certificate."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from baselines.lp.certified import ALLOWED_GAP, scale_of, wanted_gap
from baselines.lp.negative_costs import solve_to_size
from baselines.mdp.limits import check_exact, fewer_states
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy, evaluate_exact
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.reduction import Reduction
from baselines.mdp.reports import source_reports
from baselines.policies.table import TablePolicy
from qaoi_gym import NotConvergedError, Scenario, SourceReport
from qaoi_gym.model.budgets import SAMPLES
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import one_hot
from qaoi_gym.simulation.reports import mean_absolute_cost
from qaoi_gym.support.errors import numbers

_MOST_ROUNDS = 20  # each sets the next one's tolerance by the value that it found


@dataclass(frozen=True)
class PricedSolution:
    """The optimum of the problem with prices in place of budgets.

    Attributes:
        scenario: The scenario that was solved.
        prices: The price of each cost.
        value: The least `qaoi + prices · usage`, which `policy` reaches.
        lower_bound: A certified bound, within 1e-7 of `size` below `value`.
        qaoi: The policy's QAoI.
        usage: The mean of each cost, in the order of `scenario.cost_names`.
        policy: An optimal policy, which is deterministic.
        sources: A report for each source.
    """

    scenario: Scenario
    prices: tuple[float, ...]
    value: float
    lower_bound: float
    qaoi: float
    usage: tuple[float, ...]
    policy: TablePolicy
    sources: tuple[SourceReport, ...] = field(default=(), repr=False)

    @property
    def size(self) -> float:
        """The mean absolute cost that the policy meets, and the absolute price of its usage."""
        return max(mean_absolute_cost(self.sources), abs(self.qaoi)) + float(np.abs(self.usage) @ self.prices)

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest that the optimum can be."""
        return self.lower_bound, self.value


def solve_priced(scenario: ScenarioLike, prices: Sequence[float] | np.ndarray) -> PricedSolution:
    """Minimise `qaoi + prices · usage` over joint states. The budgets play no part, not even one of 0.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        prices: The price of each cost, in the order of `scenario.cost_names`.

    Returns:
        The optimum, its certified lower bound and a deterministic policy.

    Raises:
        TooLargeError: If the joint states pass the exact solver's limit.
        NotConvergedError: If the bounds stay over 1e-7 apart.
    """
    scenario = Scenario.load(scenario)
    weights = np.append(1.0, numbers("prices", prices, len(scenario.budgets)))
    check_exact(scenario)
    return solve_to_size(scenario, partial(_solve, weights=weights), _with_true_costs, keeps_budgets=False)


def _solve(scenario: Scenario, size: float | None, weights: np.ndarray) -> PricedSolution:
    """With a `size`, the gap is also brought within its share of that, and is left for the caller to judge."""
    reduction = Reduction(scenario) if weights[1 + SAMPLES] else Reduction.for_free_samples(scenario)
    model = Model(reduction)
    priced = PricedProblem(model, keeps_bans=False)
    least = np.append(scenario.least_cost, scenario.action_layout.least_uses)
    floor = float(weights @ least)
    value = float(weights @ Occupancy(model, priced.actions).averages())
    bound = 0.0
    for _ in range(_MOST_ROUNDS):
        tolerance = wanted_gap(min(scale_of(scenario, value), size or np.inf)) / 10
        bound = max(bound, priced.solve(weights, tolerance)[0])
        occupancy = Occupancy(model, priced.actions)
        earlier = value
        value = float(weights @ occupancy.averages())
        if value - bound <= wanted_gap(min(value, size or np.inf)) or value >= earlier:
            break
    if size is None and not abs(value - bound) <= ALLOWED_GAP * min(value, bound):
        raise NotConvergedError(
            f"the priced optimum is only known to lie between {bound + floor:.9g} and {value + floor:.9g}; "
            f"use a discount further from 1, flatten the highest costs, or {fewer_states(scenario)}"
        )
    table = one_hot(priced.actions, model.joint_count)
    qaoi, *usage = (occupancy.averages() + least).tolist()
    reports = source_reports(model, occupancy.visits, table, occupancy.least_share)
    policy = TablePolicy.spread_from(reduction, table)
    bound = value - abs(value - bound)
    prices = tuple(weights[1:].tolist())
    return PricedSolution(scenario, prices, value + floor, bound + floor, qaoi, tuple(usage), policy, reports)


def _with_true_costs(found: PricedSolution, first: PricedSolution) -> PricedSolution:
    """Turn the solution under levelled costs into one of the scenario that `first` is for."""
    policy = TablePolicy(first.scenario, found.policy.table)
    return replace(found, scenario=first.scenario, policy=policy, sources=evaluate_exact(policy).sources)
