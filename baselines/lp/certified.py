"""The top of a solve: column generation to the certificate, and prices for the budgets that forbid an action.

The bounds are brought within 1e-8 of each other, relatively. The solve fails if rounding keeps them over 1e-7 apart.
"""

from collections.abc import Sequence

import numpy as np

from baselines.lp.column_generation import Column, GapProgress, Guess, Optimum, Problem, generate_columns
from qaoi_gym import NotConvergedError, Scenario

_WANTED_GAP, _ALLOWED_GAP = 1e-8, 1e-7
_NEGLIGIBLE = 1e-13  # of the largest QAoI that a slot can have: an optimum of 0 has no relative gap


def _negligible(scenario: Scenario) -> float:
    ages = np.arange(scenario.max_age + 1)
    largest = {source: source.weight * source.penalty_at(ages).max() for source in set(scenario.sources)}
    return _NEGLIGIBLE * float(sum(largest[source] for source in scenario.sources))


def final_tolerance(scenario: Scenario, optimum: Optimum) -> float:
    return _WANTED_GAP * optimum.value + _negligible(scenario)


def solve_certified(
    problem: Problem, columns: list[Column], scenario: Scenario, guess: Guess | None, progress: GapProgress | None
) -> Optimum:
    negligible = _negligible(scenario)
    optimum = generate_columns(problem, columns, lambda value: _WANTED_GAP * value + negligible / 10, guess, progress)
    if not abs(optimum.value - optimum.lower_bound) <= _ALLOWED_GAP * optimum.value + negligible:
        raise NotConvergedError(
            f"after {optimum.rounds} rounds the optimum is only known to lie between {optimum.lower_bound:.9g} and "
            f"{optimum.value:.9g}; use a discount further from 1, such as 0.99999"
        )
    return optimum


def ban_prices(savings: np.ndarray, costs: np.ndarray, prices: np.ndarray, budgets: Sequence[float]) -> np.ndarray:
    """`prices`, with each budget of 0 given the lowest at which no state would spend it.

    `savings` is (states, actions), and `costs` (actions, budgets).
    """
    banned = (np.array(budgets) == 0) & costs.any(axis=0)
    prices, spends = np.where(banned, 0.0, prices), costs[:, banned] > 0
    for order, cost in enumerate(np.flatnonzero(banned)):
        gains = savings - (costs * prices).sum(axis=1)
        first_banned = spends[:, order] & ~spends[:, :order].any(axis=1)
        if first_banned.any():
            lead = gains[:, first_banned].max(axis=1) - gains[:, ~spends.any(axis=1)].max(axis=1)
            prices[cost] = max(0.0, lead.max())
    return prices
