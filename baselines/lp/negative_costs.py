"""The certificate where costs can be negative: relative to the mean absolute cost that the solution meets.

The solvers count costs from the least in any state. A reward that is rare, or out of reach, makes that far larger than
anything that a policy meets, and rounding then hides the optimum. Such a problem is solved again with *levelled* costs,
under which every policy that keeps the budgets has the same mean:

- A reward that no such policy can meet is left out.
- A reward that comes by chance is replaced by its expectation. For any h, the cost c + discount × P h - h has the mean
  of c less (1 - discount) × h(start) (Ng, Harada and Russell, 1999). Here h is from a few steps of value iteration.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
import scipy

from baselines.lp.certified import ALLOWED_GAP
from baselines.mdp.model import counted_budgets
from qaoi_gym import NotConvergedError, Scenario
from qaoi_gym.model.arms import StateTables
from qaoi_gym.model.budgets import TRANSMISSIONS
from qaoi_gym.model.levels import MOST_USE
from qaoi_gym.model.source import moves_of

_LEVELLED_SOLVES = 3  # each aims at the size that the one before found
_ROUNDING = 1e-14  # of the least cost, in a result that was counted from it
_STEPS = 50  # of value iteration, so a reward is spread over so many slots before it
_WORTHWHILE = 10  # the factor by which that must shrink the largest reward


class Bracketed(Protocol):
    """A solution whose optimum lies in a range."""

    @property
    def size(self) -> float:
        """The mean absolute cost that it meets."""

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest that the optimum can be."""


Solved = TypeVar("Solved", bound=Bracketed)


def solve_to_size(
    scenario: Scenario,
    solve: Callable[[Scenario, float | None], Solved],
    carry_over: Callable[[Solved, Solved], Solved],
    keeps_budgets: bool = True,
) -> Solved:
    """Solve until the bounds are within 1e-7 of the solution's size.

    Args:
        scenario: The scenario to solve.
        solve: Solves a scenario. If it is given a size, it aims at that, and does not judge its own gap.
        carry_over: Makes a solution of `scenario` from one with levelled costs, and the first one that was found.
        keeps_budgets: Whether a budget of 0 rules actions out.

    Raises:
        NotConvergedError: If levelled costs do not get there either.
    """
    if scenario.least_cost == 0:
        return solve(scenario, None)
    first = solve(scenario, np.inf)
    solution = first
    if is_certified(*first.bounds, size_unit(scenario, first.size), scenario):
        return first
    equivalent = levelled(scenario, keeps_budgets)
    for _ in range(_LEVELLED_SOLVES):
        solution = carry_over(solve(equivalent, size_unit(scenario, solution.size)), first)
        if is_certified(*solution.bounds, size_unit(scenario, solution.size), equivalent):
            return solution
    low, high = solution.bounds
    raise NotConvergedError(
        f"the optimum is only known to lie near {low:.9g} to {high:.9g}, because rounding hides it behind a cost of "
        f"{scenario.least_cost:.3g} that is seldom met; shrink that reward, or use a discount further from 1"
    )


def is_certified(low: float, high: float, size: float, solved: Scenario) -> bool:
    return abs(high - low) + _ROUNDING * abs(solved.least_cost) <= ALLOWED_GAP * size


def size_unit(scenario: Scenario, size: float) -> float:
    """The size itself or, for a solution that meets no cost at all, the smallest that there is."""
    if size > 0:
        return size
    costs = np.concatenate([arm.tables.costs.ravel() for arm in set(scenario.action_layout.arms) if arm.tables])
    return float(np.abs(costs[costs != 0]).min())


def levelled(scenario: Scenario, keeps_budgets: bool = True) -> Scenario:
    """The scenario with levelled costs."""
    is_zero = (counted_budgets(scenario) == 0) & keeps_budgets
    zero_budgets = {budget.resource for budget, zero in zip(scenario.budget_list, is_zero, strict=True) if zero}
    changed = {}
    for source in set(scenario.sources):
        if (tables := source.arm.tables) is not None and tables.least_cost < 0:
            is_usable = tables.allowed.copy()
            if is_zero[TRANSMISSIONS] or (keeps_budgets and source.duty_cycle == 0):
                is_usable[1:] = False
            for uses in (tables.uses[name] for name in zero_budgets & tables.uses.keys()):
                is_usable &= uses <= uses[tables.allowed].min(initial=0.0)
            costs = _levelled_costs(tables, moves_of(source).matrix, is_usable, scenario.discount)
            changed[source] = source.replace(**as_weighted(costs))
    return scenario.replace(sources=[changed.get(source, source) for source in scenario.sources])


def as_weighted(costs: np.ndarray) -> dict:
    """A source's `weight` and `costs` whose product is these, since each has a limit."""
    weight = 2.0 ** np.ceil(np.log2(max(np.abs(costs).max() / MOST_USE, 1.0)))
    return {"weight": weight, "costs": costs / weight}


def _levelled_costs(
    tables: StateTables, moves: "scipy.sparse.csr_array", is_usable: np.ndarray, discount: float
) -> np.ndarray:
    is_met = is_usable & _can_be_reached(moves, is_usable, tables.start)
    best = tables.costs
    values = np.zeros(len(tables.start))
    for _ in range(_STEPS):
        backed_up = tables.costs + discount * (moves @ values).reshape(tables.costs.shape)
        shaped = backed_up - values + (1 - discount) * (tables.start @ values)
        if _WORTHWHILE * _least(shaped, is_met) > _least(best, is_met):
            best = shaped
        values = np.where(is_met.any(axis=0), backed_up.min(axis=0, where=is_met, initial=np.inf), 0.0)
    return np.maximum(best, _least(best, is_met))


def _least(costs: np.ndarray, is_met: np.ndarray) -> float:
    return float(costs.min(where=is_met, initial=0.0))


def _can_be_reached(moves: "scipy.sparse.csr_array", is_usable: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Whether the usable actions can lead to each state."""
    count = len(start)
    rows = np.flatnonzero(is_usable)
    by_state = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows % count, rows)), (count, is_usable.size))
    graph = scipy.sparse.csr_matrix(by_state @ moves)
    distances = scipy.sparse.csgraph.dijkstra(graph, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    return np.isfinite(distances)
