"""A block: sources that are solved jointly. The exact LP has one, and the relaxed LP one for each distinct source."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from baselines.lp.column_generation import Column, Guess, Problem, generate_columns
from baselines.lp.feasibility import make_feasible
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy, source_reports
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.warm_starts import WarmStarts
from qaoi_gym import InfeasibleError, Scenario, SourceReport
from qaoi_gym.internal import Budget, threads

SHARED = 3  # a column starts with the QAoI and the two shared budgets
_UNSEEN = 1e-10  # of any average: what the actions given to unvisited states may change
_EARLY, _DOUBT = 40.0, 0.3  # in tolerances
_USAGE_ERROR, _ROUGHEST, _LEAST_MASS = 0.1, 1e-2, 1e-2
_TINY = 1e-300


def budget_name(budget: Budget, source: int | None = None) -> str:
    """As `Scenario.replace` takes it. `source` is the number from 0 that the block's one source has in the scenario."""
    return (
        budget.key
        if budget.source is None
        else f"sources.{(budget.source if source is None else source) + 1}.{budget.key}"
    )


class Block:
    """The oracle over a model's deterministic policies. A column's recipe is {number of a policy: its weight}."""

    def __init__(self, scenario: Scenario, clock: int = 1) -> None:
        self.model = Model(scenario, clock)
        self.priced = PricedProblem(self.model)
        self.columns: list[Column] = []
        self._numbers: dict[bytes, int] = {}  # by the compressed actions, so that many policies fit
        self._carries: list[np.ndarray] = []
        self._column_of(self.priced.actions)  # idling

    def best(self, weights: np.ndarray, tolerance: float) -> tuple[float, Column]:
        bound, _ = self.priced.solve(weights, tolerance)
        return bound, self._column_of(self.priced.actions)

    def recombined(self, weights: np.ndarray) -> None:
        return None

    def table(self, recipe: dict[int, float]) -> tuple[np.ndarray, tuple[SourceReport, ...]]:
        """The policy whose occupancy is the mix of the policies' occupancies, and its reports.

        States that the mix never visits get the actions of the last solve, since truncation and real logs do reach
        them.
        """
        model, packed = self.model, list(self._numbers)
        states, total = np.arange(self.priced.actions.size), np.zeros(model.shape)
        table = np.zeros((len(states), len(model.costs)))
        least_share = 1.0
        for number, weight in recipe.items():
            actions = _unpacked(packed[number], model)
            occupancy = Occupancy(model, actions, self._carries[number])
            visits, least_share = weight * occupancy.visits, min(least_share, weight * occupancy.least_share)
            table[states, actions.ravel()] += visits.ravel()
            total += visits
        unvisited = max(_UNSEEN * (1 - model.scenario.discount) * least_share / len(states), _TINY)
        table[states, self.priced.actions.ravel()] += unvisited
        table /= total.reshape(-1, 1) + unvisited
        by_cell = table.reshape(*model.shape, -1)
        return by_cell, source_reports(model, total, by_cell, least_share)

    def add(self, policies: list[tuple[bytes, np.ndarray]]) -> None:
        """Evaluate packed policies, each from a carry near its own."""

        def evaluated(packed: bytes, carry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            occupancy = Occupancy(self.model.for_thread(), _unpacked(packed, self.model), carry.astype(float))
            return occupancy.averages(), occupancy.carry

        new = {packed: carry for packed, carry in policies if packed not in self._numbers}
        with ThreadPoolExecutor(threads()) as pool:
            for packed, (averages, carry) in zip(new, pool.map(evaluated, new, new.values()), strict=True):
                self._keep(packed, averages, carry)

    def _column_of(self, actions: np.ndarray) -> Column:
        if (packed := _packed(actions)) not in self._numbers:
            # Idling ends at the cap, far from where any other policy spends its time.
            occupancy = Occupancy(self.model, actions, self._carries[-1] if len(self._carries) > 1 else None)
            self._keep(packed, occupancy.averages(), occupancy.carry)
        return self.columns[self._numbers[packed]]

    def _keep(self, packed: bytes, averages: np.ndarray, carry: np.ndarray) -> None:
        self._numbers[packed] = len(self.columns)
        self.columns.append(Column(averages, {len(self.columns): 1.0}))
        self._carries.append(carry)


def _packed(actions: np.ndarray) -> bytes:
    return zlib.compress(actions.tobytes(), 1)


def _unpacked(packed: bytes, model: Model) -> np.ndarray:
    return np.frombuffer(zlib.decompress(packed), model.action_type).reshape(model.shape).copy()


class RoughBlock:
    """A block's oracle for a quick search. Its bounds and its columns are estimates, whose errors are of second order.

    A true bound must hold in every state, but a policy's average hangs only on those that it visits. So each solve
    stops early. Its values and a rough occupancy together give the priced average far more exactly than either, and an
    error in the usage counts only as far as the prices then move. A column's recipe is as `Block.add` takes it.
    """

    def __init__(self, block: Block, value: float) -> None:
        self._priced, self._value = block.priced, value
        self._warm_starts, self._residuals = WarmStarts(), np.empty(block.model.shape)

    def best(self, weights: np.ndarray, tolerance: float) -> tuple[float, Column]:
        priced, error = self._priced, tolerance / (self._value + _TINY)
        _, values = priced.solve(weights, _EARLY * tolerance, self._residuals)
        slot_error = float(np.clip(_USAGE_ERROR * error**0.5, _TINY, _ROUGHEST))
        occupancy = Occupancy(priced.model, priced.actions, self._warm_starts.guess(weights), slot_error, _LEAST_MASS)
        self._warm_starts.note(weights, occupancy.carry, slot_error)
        average, averages = priced.average(values, self._residuals, occupancy.visits), occupancy.averages()
        averages[0] = (average - weights[1:] @ averages[1:]) / weights[0]
        return average - _DOUBT * tolerance, Column(
            averages, (_packed(priced.actions), occupancy.carry.astype(np.float32))
        )

    def recombined(self, weights: np.ndarray) -> None:
        return None


def mixed_recipe(mix: list[tuple[float, dict[int, float]]]) -> dict[int, float]:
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

    def __init__(self, block: Block, source: int) -> None:
        self.block, own = block, block.model.scenario.budget_list[SHARED - 1 :]
        self.prices = np.zeros(len(own))
        places, self.own = np.arange(len(block.columns[0].averages)), SHARED + np.arange(len(own))
        self.shared = np.delete(places, self.own)
        self._problem = Problem(block, np.zeros(len(places)), self.own, np.array([b.limit for b in own]))
        self.names = [budget_name(budget, source) for budget in own]
        bans = [f"{b.key} = 0" for b in block.model.scenario.budget_list[: SHARED - 1] if not b.limit]
        try:
            self._problem = make_feasible(self._problem, list(block.columns), self.names, bans)
        except InfeasibleError as error:
            raise InfeasibleError(f"{error}, even if that source is served in every slot", error.loosened) from None

    def first_column(self) -> Column:
        """One that keeps the source's own budgets."""
        return self.best(np.eye(len(self.shared))[1], np.inf)[1] if self.names else self.block.columns[0]

    def all_weights(self, weights: np.ndarray) -> np.ndarray:
        """The crowd's weights with the last prices of the source's own budgets, in the block's order."""
        return np.insert(weights, SHARED, self.prices)

    def best(self, weights: np.ndarray, tolerance: float) -> tuple[float, Column]:
        if not self.names:
            return self.block.best(weights, tolerance)
        problem = replace(self._problem, objective=np.insert(weights, SHARED, np.zeros(len(self.names))))
        scale = min(float((problem.objective * column.averages).sum()) for column in self.block.columns)
        guess = Guess(self.prices, scale) if self.prices.any() else None
        optimum = generate_columns(
            problem, list(self.block.columns), lambda value: min(tolerance, max(value, scale)), guess
        )
        self.prices = optimum.prices
        recipe = mixed_recipe([(weight, column.recipe) for weight, column in optimum.mix])
        return optimum.lower_bound, Column(optimum.averages, recipe)
