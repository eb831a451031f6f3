"""Column generation for the letter's two LPs.

A problem is a list of independent blocks that share the two budgets: one block of all sources for the exact LP, and one
for each distinct source for the relaxed LP. Each round solves every block at the master's prices and adds the summed
averages of the resulting policy as a column. The master's value is an upper bound, and the priced optimum less
`prices · budgets` is a lower bound. The method stops when they are within 1e-8 of each other, relatively, and fails
if rounding keeps them more than 1e-7 apart.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from baselines.master import Master
from baselines.model import Model
from baselines.occupancy import averages, occupancy
from baselines.pricing import PricedProblem
from qaoi_gym import NotConvergedError, Scenario
from qaoi_gym.policies.base import one_hot
from qaoi_gym.support.machine import threads

GapProgress = Callable[[int, float], None]  # the round, and the relative gap between the bounds
Result = TypeVar("Result")

_WANTED_GAP, _ALLOWED_GAP = 1e-8, 1e-7
_NEGLIGIBLE = 1e-13  # of the largest QAoI that a slot can have: an optimum of 0 has no relative gap
_GAP_SHARE = 0.1  # of the current gap, to which a round solves the priced problem
_MAX_ROUNDS, _MAX_IDLE_ROUNDS = 500, 12
_UNVISITED = 1e-18
_THREADED_STATES = 10_000  # below this, a sweep is too short to pay for handing over the interpreter lock


@dataclass(frozen=True)
class Optimum:
    averages: np.ndarray
    lower_bound: float
    prices: np.ndarray
    rounds: int
    blocks: Sequence["Block"]


class Block:
    """One independent part of the problem, which stands for `count` identical ones."""

    def __init__(self, scenario: Scenario, count: int = 1) -> None:
        self.model, self.count = Model(scenario), count
        self.problem = PricedProblem(self.model)
        self.policies = [self.problem.actions.copy()]
        self.columns = [averages(self.model, self.policies[0])]
        self.table = np.empty(0)

    def add_column(self, prices: np.ndarray, tolerance: float) -> float:
        """Add the best policy at these prices, and return the lower bound on its priced value."""
        bound = self.problem.solve(prices, tolerance)
        actions = self.problem.actions
        known = next((place for place, seen in enumerate(self.policies) if np.array_equal(seen, actions)), None)
        self.policies.append(actions.copy() if known is None else self.policies[known])
        self.columns.append(averages(self.model, actions) if known is None else self.columns[known])
        return bound

    def mix(self, weights: dict[int, float], prices: np.ndarray, tolerance: float) -> None:
        """Set `table` to the policy whose occupancy is the mix of the columns' occupancies.

        States that the mix never visits get the best action at `prices`, since truncation and real logs do reach them.
        """
        self.problem.solve(prices, tolerance)
        num_actions = len(self.model.costs)
        table = one_hot(self.problem.actions, num_actions) * _UNVISITED
        for column, weight in weights.items():
            visits = weight * occupancy(self.model, self.policies[column])
            for action in range(num_actions):
                table[..., action] += visits * (self.policies[column] == action)
        self.table = table / table.sum(axis=-1, keepdims=True)


def generate_columns(blocks: Sequence[Block], scenario: Scenario, progress: GapProgress | None) -> Optimum:
    budgets, counts = np.array(scenario.budgets), np.array([block.count for block in blocks])
    negligible = _NEGLIGIBLE * scenario.max_age * sum(source.weight for source in scenario.sources)

    def column(place: int) -> np.ndarray:
        return counts @ np.array([block.columns[place] for block in blocks])

    def for_each(work: Callable[..., Result], *arguments: object) -> list[Result]:
        if len(blocks) == 1 or blocks[0].problem.actions.size < _THREADED_STATES:
            return [work(block, *arguments) for block in blocks]
        with ThreadPoolExecutor(threads()) as pool:
            return list(pool.map(lambda block: work(block, *arguments), blocks))

    def with_bans(prices: np.ndarray) -> np.ndarray:
        return np.where(budgets > 0, prices, np.inf)

    master = Master(scenario.budgets, column(0)[0])
    lower, best_prices, rounds, idle_rounds = 0.0, np.zeros(2), 0, 0
    gap = master.value
    while rounds == 0 or gap > _WANTED_GAP * master.value + negligible / 10:
        prices = master.prices
        bounds = for_each(Block.add_column, with_bans(prices), _GAP_SHARE * gap / counts.sum())
        if (bound := counts @ bounds - prices @ budgets) > lower:
            lower, best_prices = bound, prices
        master.add(column(-1))
        rounds, idle_rounds = rounds + 1, (idle_rounds + 1) * (master.value - lower >= gap)
        gap = master.value - lower
        if progress is not None:
            progress(rounds, max(gap, 0.0) / (master.value or 1.0))
        if rounds >= _MAX_ROUNDS or idle_rounds >= _MAX_IDLE_ROUNDS:
            break
    if not abs(gap) <= _ALLOWED_GAP * master.value + negligible:
        raise NotConvergedError(
            f"after {rounds} rounds the optimum is only known to lie between {lower:.9g} and {master.value:.9g}; "
            "use a discount further from 1, such as 0.99999"
        )
    for_each(
        Block.mix, master.weights, with_bans(best_prices), (_WANTED_GAP * master.value + negligible) / counts.sum()
    )
    mixed = sum(weight * column(place) for place, weight in master.weights.items())
    mixed = np.minimum(mixed, [np.inf, *budgets])  # the exact mix keeps the budgets; its rounded sum may not
    return Optimum(mixed, min(float(lower), mixed[0]), _finite_prices(blocks, best_prices, budgets), rounds, blocks)


def _finite_prices(blocks: Sequence[Block], prices: np.ndarray, budgets: np.ndarray) -> np.ndarray:
    """Give a budget of 0 the lowest price at which no state would spend it."""
    if budgets.all():
        return prices
    prices, cost = prices * (budgets > 0), int(np.argmin(budgets > 0))
    highest = 0.0
    for block in blocks:
        gains, banned = block.problem.savings() - block.model.costs @ prices, block.model.costs[:, cost] > 0
        if banned.any():
            highest = max(highest, (gains[:, banned].max(axis=1) - gains[:, ~banned].max(axis=1)).max())
    prices[cost] = highest
    return prices
