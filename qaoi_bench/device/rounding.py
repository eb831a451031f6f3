"""The index policy as decision trees whose answers and prices are whole numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from baselines.mdp.source_tables import as_rows, distinct_sources, source_rows, source_table_shape
from baselines.policies.index import IndexPolicy
from baselines.policies.index_rule import HIGH_CHANCE
from qaoi_bench.device.examples import features_of
from qaoi_bench.device.trees import Tree
from qaoi_gym import Scenario

CHANCE_STEPS = 1 << 16
PRICE_STEPS = 1 << 12  # in one step of a saving
_SAVING_STEPS = 1 << 28  # up to the largest
_LATE_PRICE_STEPS = 1 << 10
# These two caps keep every sum inside an int64.
_HIGHEST_PRICE = 2.0**59
_HIGHEST_LATE_PRICE = 2.0**30


@dataclass(frozen=True)
class Rounded:
    """The index policy as a decision tree for each distinct source, with whole numbers.

    `answers` lists in order the answers that the leaves give, and `savings` and `late_savings` have a row for each.
    `prices` has (low, high, chance of high in `CHANCE_STEPS`) for each budget, and is the price of the most that one
    action uses.
    """

    scenario: Scenario
    trees: Sequence[Tree]
    answers: np.ndarray
    savings: np.ndarray
    late_savings: np.ndarray | None
    prices: np.ndarray

    def policy(self) -> IndexPolicy:
        """A policy that decides just as the device does, since it holds the very numbers that the device looks up."""
        scenario = self.scenario
        sizes = np.diff(source_rows(self.scenario))
        given = [
            tree.answers(features_of(source, scenario, np.arange(size)))
            for source, tree, size in zip(distinct_sources(scenario), self.trees, sizes, strict=True)
        ]
        rows = np.searchsorted(self.answers, np.concatenate(given)).reshape(source_table_shape(scenario)[:-1])
        late = None if self.late_savings is None else self.late_savings[rows]
        draws = self.prices / [1, 1, CHANCE_STEPS]
        draws[:, :HIGH_CHANCE] /= scenario.action_layout.units[:, None]
        savings = PRICE_STEPS * self.savings[rows]
        return IndexPolicy(scenario, savings, draws, late)


def rounded(policy: IndexPolicy, trees: Sequence[Tree]) -> Rounded:
    answers = np.unique([node.answer for tree in trees for node in tree.in_order() if node.size == 1])
    late = None
    late_step = 1.0
    least_step = 0.0
    if policy.late_savings is not None:
        late, late_step = _in_steps(policy.late_savings, answers, 0.0)
        # Where only a late share is at stake, the plain savings are all but 0, and its price must set their step.
        is_late = [budget.is_lateness for budget in policy.scenario.budget_list]
        if late.any():
            least_step = late_step * policy.price_draws[is_late, :HIGH_CHANCE].max() / _LATE_PRICE_STEPS
    savings, step = _in_steps(policy.savings, answers, least_step)
    prices = np.empty(policy.price_draws.shape, dtype=np.int64)
    budgets = policy.scenario.budget_list
    most_used = policy.scenario.action_layout.units
    for row, draws, budget, used in zip(prices, policy.price_draws, budgets, most_used, strict=True):
        unit = step / PRICE_STEPS / used
        highest = _HIGHEST_PRICE
        if budget.is_lateness:
            unit = unit / late_step
            highest = _HIGHEST_LATE_PRICE
        row[:HIGH_CHANCE] = np.rint(np.minimum(draws[:HIGH_CHANCE], highest * unit) / unit)
        row[HIGH_CHANCE] = round(draws[HIGH_CHANCE] * CHANCE_STEPS)
    return Rounded(policy.scenario, trees, answers, savings, late, prices)


def _in_steps(table: np.ndarray, answers: np.ndarray, least_step: float) -> tuple[np.ndarray, float]:
    values = as_rows(table)[answers]
    step = max(float(np.abs(values).max()) / _SAVING_STEPS, least_step) or 1.0
    return np.rint(values / step).astype(np.int64), step
