"""A block: sources that are solved jointly. The exact LP has one, and the relaxed LP one for each distinct source."""

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from baselines.lp.column_generation import Column, Guess, Problem, generate_columns
from baselines.lp.feasibility import make_feasible
from baselines.mdp.model import Model, counted_budgets
from baselines.mdp.occupancy import Occupancy
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.reduction import Reduction
from baselines.mdp.reports import source_reports
from qaoi_gym import InfeasibleError, SourceReport
from qaoi_gym.model.budgets import Budget

_UNSEEN = 1e-10  # of any average: what the actions given to unvisited states may change
_TINY = 1e-300


class PackedPolicy(NamedTuple):
    """A compressed action table, and a warm start for evaluating it."""

    packed: bytes
    carry: np.ndarray


class Evaluated(NamedTuple):
    """A compressed action table, its exact averages, and the carry of its occupancy measure."""

    packed: bytes
    averages: np.ndarray
    carry: np.ndarray


class Block:
    """The oracle over a model's deterministic policies. A column's recipe is {number of a policy: its weight}."""

    def __init__(self, reduction: Reduction, clock: int = 1) -> None:
        self.model = Model(reduction, clock)
        self.priced = PricedProblem(self.model)
        self.columns: list[Column] = []
        self._numbers: dict[bytes, int] = {}  # by the compressed actions, so that many policies fit
        self._carries: list[np.ndarray] = []
        self._column_of(self.priced.actions)  # idling, where that is allowed

    def best(self, weights: np.ndarray, tolerance: float) -> tuple[float, Column]:
        bound, _ = self.priced.solve(weights, tolerance)
        return bound, self._column_of(self.priced.actions)

    def recombined(self, weights: np.ndarray) -> None:
        return None

    def table(self, recipe: dict[int, float]) -> tuple[np.ndarray, tuple[SourceReport, ...]]:
        """The policy whose occupancy measure is the recipe's mix, as a table, and its sources' reports.

        States that the mix never visits get the actions of the last solve, since truncation and real logs do reach
        them.
        """
        model = self.model
        packed = list(self._numbers)
        states = np.arange(self.priced.actions.size)
        total = np.zeros(model.shape)
        table = np.zeros((len(states), model.joint_count))
        least_share = 1.0
        for number, weight in recipe.items():
            actions = _unpacked(packed[number], model)
            occupancy = Occupancy(model, actions, self._carries[number])
            visits = weight * occupancy.visits
            least_share = min(least_share, weight * occupancy.least_share)
            table[states, actions.ravel()] += visits.ravel()
            total += visits
        unvisited = max(_UNSEEN * (1 - model.scenario.discount) * least_share / len(states), _TINY)
        is_unvisited = total.ravel() <= unvisited
        table[is_unvisited] = 0
        table[is_unvisited, self.priced.actions.ravel()[is_unvisited]] = 1
        table /= np.where(is_unvisited, 1.0, total.ravel())[:, None]
        by_state = table.reshape(*model.shape, -1)
        return by_state, source_reports(model, total, by_state, least_share)

    def evaluated(self, policy: PackedPolicy) -> Evaluated:
        """Evaluate a policy exactly. Several threads may call this at once."""
        actions = _unpacked(policy.packed, self.model)
        occupancy = Occupancy(self.model.for_thread(), actions, policy.carry.astype(float))
        return Evaluated(policy.packed, occupancy.averages(), occupancy.carry)

    def keep(self, policy: Evaluated) -> None:
        """Add the policy's column, unless it is there already."""
        if policy.packed not in self._numbers:
            self._numbers[policy.packed] = len(self.columns)
            self.columns.append(Column(policy.averages, {len(self.columns): 1.0}))
            self._carries.append(policy.carry)

    def _column_of(self, actions: np.ndarray) -> Column:
        if (packed := packed_actions(actions)) not in self._numbers:
            # Idling ends at the cap, far from where any other policy spends its time.
            occupancy = Occupancy(self.model, actions, self._carries[-1] if len(self._carries) > 1 else None)
            self.keep(Evaluated(packed, occupancy.averages(), occupancy.carry))
        return self.columns[self._numbers[packed]]


def packed_actions(actions: np.ndarray) -> bytes:
    return zlib.compress(actions.tobytes(), 1)


def _unpacked(packed: bytes, model: Model) -> np.ndarray:
    return np.frombuffer(zlib.decompress(packed), model.action_type).reshape(model.shape).copy()


def mixed_recipe(mix: list[tuple[float, dict[int, float]]]) -> dict[int, float]:
    """The recipe of a weighted mix of recipes."""
    recipe: dict[int, float] = {}
    for weight, parts in mix:
        for number, share in parts.items():
            recipe[number] = recipe.get(number, 0.0) + weight * share
    return recipe


class OwnBudgets:
    """One source's block with its own budgets kept inside, so that a crowd sees only the shared ones.

    Each answer is itself a column generation, over all the policies that the block has met. `shared` are the places in
    the block's averages of what a crowd adds up: the QAoI, the shared budgets and the sends at each time on the clock.
    """

    def __init__(self, block: Block, budgets: list[Budget]) -> None:
        """Find a start that keeps the source's own `budgets`, which are given as the whole scenario has them."""
        own = {place: budget for place, budget in enumerate(budgets, 1) if budget.source is not None}
        self.block = block
        self.prices = np.zeros(len(own))
        self._value = 0.0  # of the last answer
        self.own = np.array(list(own), dtype=int)
        count = len(block.columns[0].averages)
        self.shared = np.delete(np.arange(count), self.own)
        least_uses = block.model.scenario.action_layout.least_uses[self.own - 1]
        self._problem = Problem(block, np.zeros(count), self.own, counted_budgets(block.model.scenario)[self.own - 1])
        self.names = [budget.setting for budget in own.values()]
        bans = [f"{budget.key} = 0" for budget in budgets if budget.source is None and not budget.limit]
        try:
            self._problem = make_feasible(self._problem, list(block.columns), self.names, least_uses, bans)
        except InfeasibleError as error:
            raise InfeasibleError(f"{error}, even if that source is served in every slot", error.loosened) from None

    def first_column(self) -> Column:
        """A column that keeps the source's own budgets."""
        return self.best(np.eye(len(self.shared))[1], np.inf)[1] if self.names else self.block.columns[0]

    def all_weights(self, weights: np.ndarray) -> np.ndarray:
        """The crowd's weights with the last prices of the source's own budgets, in the block's order."""
        return self._joined(weights, self.prices)

    def _joined(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        weights = np.empty(len(shared) + len(own))
        weights[self.shared] = shared
        weights[self.own] = own
        return weights

    def best(self, weights: np.ndarray, tolerance: float) -> tuple[float, Column]:
        if not self.names:
            return self.block.best(weights, tolerance)
        problem = replace(self._problem, objective=self._joined(weights, np.zeros(len(self.own))))
        scale = min(float((problem.objective * column.averages).sum()) for column in self.block.columns)
        guess = Guess(self.prices, scale or self._value) if self.prices.any() else None
        optimum = generate_columns(
            problem, list(self.block.columns), lambda value: min(tolerance, max(value, scale)), guess
        )
        self.prices = optimum.prices
        self._value = optimum.value
        recipe = mixed_recipe([(weight, column.recipe) for weight, column in optimum.mix])
        return optimum.lower_bound, Column(optimum.averages, recipe)
