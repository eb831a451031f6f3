"""The top of a solve: column generation to the certificate, and prices for the budgets that forbid an action.

The bounds are brought within 1e-8 of each other, relative to the optimum, or within 5e-8 after a rough search, where
each further round is costly. The solve fails if they stay over 1e-7 apart. Costs count from the scenario's least, so
none is negative, and an optimum of 0 is certified by a policy that costs exactly nothing. Where the scenario has
negative costs, `negative_costs` judges the gap instead.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from baselines.lp import column_generation
from baselines.lp.column_generation import Column, GapProgress, Guess, Optimum, Problem, generate_columns
from baselines.mdp.limits import fewer_states
from baselines.mdp.pricing import PricedProblem
from qaoi_gym import NotConvergedError, Scenario
from qaoi_gym.model.keys import Default

_WANTED_GAP = 1e-8  # between the bounds, relative to the optimum
_ENOUGH_GAP = 5e-8  # the same after a rough search
ALLOWED_GAP = 1e-7  # a solve that ends with a wider gap fails
_SENSITIVE = 1e4  # an optimum that magnifies a change in the budgets this much is blamed on them
_NEAR_ONE = 1e-5  # a smaller 1 - discount is blamed for a failure


def scale_of(scenario: Scenario, value: float) -> float:
    """The size that a tolerance on `value` is relative to: `value`, or at 0 the least positive cost."""
    if value > 0:
        return value
    ages = np.arange(scenario.max_age + 1)
    parts = []
    for source in set(scenario.sources):
        tables = source.arm.tables
        own = source.weight * source.penalty_at(ages) if tables is None else tables.costs - tables.least_cost
        parts.append(own.ravel())
    costs = np.concatenate(parts)
    return float(costs[costs > 0].min()) if (costs > 0).any() else 1.0


def wanted_gap(value: float) -> float:
    return _WANTED_GAP * value


def final_tolerance(scenario: Scenario, optimum: Optimum, size: float | None) -> float:
    """The tolerance of the last priced solve, which gives the savings and the actions of unvisited states."""
    return _WANTED_GAP * min(scale_of(scenario, optimum.value), size or np.inf)


def solve_certified(
    problem: Problem,
    columns: list[Column],
    scenario: Scenario,
    guess: Guess | None,
    progress: GapProgress | None,
    size: float | None,
    earlier: Optimum | None = None,
) -> Optimum:
    """Generate columns until the bounds meet, and raise if they do not.

    With a `size`, the gap is also brought within that share of it, and is left for the caller to judge.
    """
    gap = _WANTED_GAP if earlier is None else _ENOUGH_GAP
    optimum = generate_columns(
        problem, columns, lambda value: gap * min(value, size or np.inf), guess, progress, earlier
    )
    if size is None and not abs(optimum.value - optimum.lower_bound) <= ALLOWED_GAP * min(
        optimum.value, optimum.lower_bound
    ):
        raise NotConvergedError(
            f"after {optimum.rounds} rounds the optimum is only known to lie between "
            f"{optimum.lower_bound + scenario.least_cost:.9g} and {optimum.value + scenario.least_cost:.9g}, "
            f"because {_cause(optimum, scenario)}"
        )
    return optimum


def _cause(optimum: Optimum, scenario: Scenario) -> str:
    """The likeliest reason that the bounds did not meet, with its fix."""
    if optimum.rounds >= column_generation.MAX_ROUNDS:
        return f"the rounds ran out; use fewer budgets of the sources' own, or {fewer_states(scenario)}"
    if optimum.budgets_worth > _SENSITIVE * optimum.value:
        return "it depends on the last digits of a budget; move that budget by a thousandth"
    if 1 - scenario.discount < 0.99 * _NEAR_ONE:
        return f"rounding adds up over {1 / (1 - scenario.discount):.0e} slots; use a discount such as 0.99999"
    fix = "lower max_age, or flatten the penalty at high ages" if scenario.has_ages else "lower the highest costs"
    return f"rounding hides the cheap states behind the costly ones; {fix}"


def ban_prices(priced: PricedProblem, savings: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """`prices`, with each budget of 0 given the lowest at which no state would spend it.

    `savings` is (states, actions), with or without the times on a clock.
    """
    if not priced.banned.any():
        return prices
    model = priced.model
    savings = savings.reshape(model.shape[0], -1, model.joint_count)
    uses = model.extra_spending()[:: model.shape[1] // savings.shape[1], :, 1 : 1 + len(prices)]
    banned = np.flatnonzero(priced.banned & uses.any(axis=(0, 1)))
    prices = prices.copy()
    spends = uses[..., banned] > 0
    prices[banned] = 0
    for order, budget in enumerate(banned):
        gains = savings - uses @ prices
        leads = gains - np.where(spends.any(axis=2), -np.inf, gains).max(axis=2, keepdims=True)
        first_banned = spends[..., order] & ~spends[..., :order].any(axis=2)
        prices[budget] = (leads[:, first_banned] / uses[first_banned, budget]).max(initial=0.0)
    return prices


def warn_of_default_budgets(scenario: Scenario, usage: Sequence[float], prices: Sequence[float]) -> None:
    """Warn where one of the letter's budgets, which the user never set, holds back a problem of another kind."""
    if scenario.has_ages and scenario.channels == 1:
        return
    for budget, used, price in zip(scenario.budget_list, usage, prices, strict=True):
        if isinstance(budget.limit, Default) and price > 0 and used >= (1 - ALLOWED_GAP) * budget.limit:
            warnings.warn(
                f"{budget.key} is not set, and its default of {budget.limit:g} a slot limits the result; set "
                f"{budget.key} = {scenario.channels} or use Scenario.custom to lift it, or set it to keep it",
                stacklevel=3,
            )
