"""Column generation: minimise one linear function of a policy's averages, under bounds on some of the others.

A *column* is the averages of one way to act: its QAoI, then its usage of each budget. Each round asks an oracle for the
best column at the master's prices. The master's value is an upper bound, and the priced optimum less `prices · budgets`
is a lower bound. The method stops when they are close enough, or no longer move.

Unchecked, the master's prices swing widely, and each swing is a costly solve. So where the prices can be guessed, a
second master keeps them in a box round the best so far, which grows while the optimum lies outside it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from baselines.lp.master import Master

GapProgress = Callable[[int, float], None]  # the round, and the relative gap between the bounds

_GAP_SHARE = 0.3  # of the current gap, to which a round solves the priced problem
MAX_ROUNDS = 500  # far more than a solve that converges takes
_MAX_IDLE_ROUNDS = 12  # rounds in a row in which neither bound moves
_MAX_RECOMBINATIONS = 40  # the most columns that a round adds without a solve
_ROUNDING = float(np.finfo(float).eps)
_NOISE_WORTH = 1e10  # budgets that are worth so many times the costliest column are priced by rounding error
_LOOSENING = 1e-12  # of such budgets, relatively
_FIRST_RADIUS = 0.04  # of the box, relative to the guessed prices
_GROWTH = 2.5  # of the box, where the prices reach its edge
_FIRST_GAP = 0.01  # how far off a guessed optimum is taken to be, relatively


class Column(NamedTuple):
    """The averages of one way to act, and a `recipe` by which its oracle can play it."""

    averages: np.ndarray
    recipe: Any


class Oracle(Protocol):
    """Solves the priced problem. `weights` weigh a column's averages, and are at least 0."""

    def best(self, weights: np.ndarray, tolerance: float) -> tuple[float, Column]:
        """A lower bound on the weighted sum, and a column that is meant to be within `tolerance` of it."""

    def recombined(self, weights: np.ndarray) -> Column | None:
        """A good column that needs no solve, if the oracle can make one."""


@dataclass(frozen=True)
class Problem:
    """Minimise `objective · averages` with `averages[rows] <= budgets`. A budget can be overspent at its `fine`."""

    oracle: Oracle
    objective: np.ndarray
    rows: np.ndarray
    budgets: np.ndarray
    fines: np.ndarray | None = None
    is_loosened: bool = False

    def weights_at(self, prices: np.ndarray) -> np.ndarray:
        """The weights of the averages in the Lagrangian at these prices."""
        weights = self.objective.copy()
        weights[self.rows] += prices
        return weights

    def bound_at(self, prices: np.ndarray, priced_bound: float) -> float:
        """The lower bound that follows from one on the priced problem."""
        return priced_bound - float((prices * self.budgets).sum()) * (1 + _ROUNDING * (len(prices) + 2))

    def loosened(self) -> "Problem":
        """The problem with its budgets raised by more than their rounding error. Its lower bounds hold for this one."""
        return replace(self, budgets=self.budgets * (1 + _LOOSENING), is_loosened=True)

    def for_master(self, column: Column) -> np.ndarray:
        """The column's objective, and then its usage of each budget."""
        return np.array([(self.objective * column.averages).sum(), *column.averages[self.rows]])


@dataclass(frozen=True)
class Optimum:
    """The result of column generation.

    Attributes:
        value: The objective of the `mix`, which is an upper bound.
        lower_bound: The best bound that was proved.
        prices: The prices at which it was proved.
        rounds: The number of priced solves.
        mix: The columns in use, each with its weight.
        budgets_worth: The budgets at the mix's own prices: how fast its value falls as they all grow in proportion.
    """

    value: float
    lower_bound: float
    prices: np.ndarray
    rounds: int
    mix: list[tuple[float, Column]]
    budgets_worth: float

    @property
    def averages(self) -> np.ndarray:
        return np.sum([weight * column.averages for weight, column in self.mix], axis=0)


class Guess(NamedTuple):
    """Estimates of the optimal prices and of the optimum."""

    prices: np.ndarray
    value: float


class _Box:
    """A master whose prices stay near the best so far."""

    def __init__(self, problem: Problem, columns: np.ndarray, guess: Guess) -> None:
        self.master = Master(problem.budgets, columns)
        self.centre = guess.prices
        typical = 0.05 * guess.value / np.maximum(problem.budgets, 1e-3)
        self.radius = _FIRST_RADIUS * np.maximum(guess.prices, typical) + 1e-300
        self.move(guess.prices, grow=False)

    def move(self, centre: np.ndarray, grow: bool) -> bool:
        """Centre the box. With `grow`, widen it where the last prices lay on its edge, and tell whether any did."""
        prices = self.master.prices
        on_edge = grow & (np.abs(prices - self.centre) >= 0.999 * self.radius)
        self.centre = centre
        self.radius = np.where(on_edge, _GROWTH * self.radius, self.radius)
        self._limits = np.maximum(centre - self.radius, 0), centre + self.radius
        return bool(on_edge.any())

    def apply(self) -> None:
        self.master.limit_prices(*self._limits)


def generate_columns(
    problem: Problem,
    columns: list[Column],
    allowed_gap: Callable[[float], float],
    guess: Guess | None = None,
    progress: GapProgress | None = None,
    earlier: Optimum | None = None,
) -> Optimum:
    """Go on from `columns`, which gains the new ones, until the gap is at most `allowed_gap(value)`.

    Without fines, some mix of `columns` must keep the budgets. The caller judges the gap that was reached. An
    `earlier` search of the same problem lends its bound, and its count of rounds.
    """
    known = np.array([problem.for_master(column) for column in columns])
    master = Master(problem.budgets, known, problem.fines)
    box = None if guess is None else _Box(problem, known, guess)
    masters = [master] if box is None else [master, box.master]

    def add(column: Column) -> None:
        columns.append(column)
        for one in masters:
            one.add(problem.for_master(column))

    lower = 0.0
    best_prices = np.zeros(len(problem.budgets))
    rounds = 0
    idle_rounds = 0
    prices = master.prices if guess is None else guess.prices
    local_gap = master.value if guess is None else _FIRST_GAP * guess.value
    if earlier is not None:
        lower = earlier.lower_bound
        best_prices = earlier.prices
        rounds = earlier.rounds
        local_gap = min(local_gap, master.value - lower)

    last_round = rounds + MAX_ROUNDS

    def result() -> Optimum:
        mix = [(weight, columns[index]) for index, weight in master.weights.items()]
        return Optimum(master.value, lower, best_prices, rounds, mix, float(master.prices @ problem.budgets))

    if earlier is not None and master.value - lower <= allowed_gap(master.value):
        return result()
    while True:
        # Where columns meet a budget with equality, the exact master can put a huge price on their last digits.
        worth = master.prices @ problem.budgets
        if not problem.is_loosened and worth > _NOISE_WORTH * master.highest_cost > 0:
            return generate_columns(problem.loosened(), columns, allowed_gap, guess, progress, earlier)
        tolerance = max(_GAP_SHARE * local_gap, allowed_gap(min(master.value, 2 * lower)) / 4)
        bound, column = problem.oracle.best(problem.weights_at(prices), tolerance)
        bound = problem.bound_at(prices, bound)
        improved = bound > lower
        before = masters[-1].value
        if improved:
            lower = bound
            best_prices = prices
        grew = False
        if box is not None:
            may_grow = rounds > 0 and (improved or not lower or idle_rounds > 0)
            grew = box.move(best_prices if lower > 0 else prices, may_grow)
            box.apply()
        add(column)
        _recombine(problem, masters[-1], lower, add)
        rounds += 1
        moved = improved or grew or masters[-1].value < before
        idle_rounds = 0 if moved else idle_rounds + 1
        gap = master.value - lower
        if progress is not None:
            progress(rounds, max(gap, 0.0) / (master.value or 1.0))
        if gap <= allowed_gap(master.value) or rounds >= last_round or idle_rounds >= _MAX_IDLE_ROUNDS:
            return result()
        prices = masters[-1].prices
        local_gap = max(masters[-1].value - lower, 0.0)


def _recombine(problem: Problem, master: Master, lower: float, add: Callable[[Column], None]) -> None:
    """Add columns that need no solve, while they still close a real part of the gap."""
    for _ in range(_MAX_RECOMBINATIONS):
        prices = master.prices
        weights = problem.weights_at(prices)
        if (column := problem.oracle.recombined(weights)) is None:
            return
        gain = master.value - float((weights * column.averages).sum() - (prices * problem.budgets).sum())
        if gain <= max(0.02 * (master.value - lower), 1e-13 * abs(master.value)):
            return
        add(column)
