"""The master LP of column generation: the best mix of the columns found so far.

It has a row for each budget and one for weights that sum to 1, so it is solved by the simplex method in rational
arithmetic. Late columns differ in the tenth digit and budgets may be tiny, which a floating-point solver's tolerances
would blur. Floats only suggest which columns to try.

Each budget may be overspent at a highest price, and its unspent part sold at a lowest. That keeps the prices between
the two, and makes every master feasible.
"""

import math
from fractions import Fraction

import numpy as np

_UNAFFORDABLE = 1e250  # the price of overspending where no highest one is given
_STEEPEST_PIVOTS = 60  # after which Bland's rule takes over, which cannot cycle


class Master:
    """The master LP, which is kept solved. A column is (objective, usage of each budget).

    `columns` has at least one. `highest` is the price at which each budget can be overspent.
    """

    def __init__(self, budgets: np.ndarray, columns: np.ndarray, highest: np.ndarray | None = None) -> None:
        count = len(budgets)
        self._count = count
        # A row of this matrix is a variable: its cost, its usage and its weight. Slacks come first, then overspending.
        self._variables = np.zeros((2 * count, count + 2))
        self._variables[:, 1:-1] = np.vstack([np.eye(count), -np.eye(count)])
        self._variables[count:, 0] = _UNAFFORDABLE if highest is None else highest
        self._extend(columns)
        first = [Fraction(entry) for entry in columns[0, 1:]]
        signs = [1 if used <= Fraction(budget) else -1 for used, budget in zip(first, budgets, strict=True)]
        self._basis = [*(row + count if sign < 0 else row for row, sign in enumerate(signs)), 2 * count]
        self._inverse = [[Fraction(0)] * (count + 1) for _ in range(count + 1)]
        for row, sign in enumerate(signs):
            self._inverse[row][row] = Fraction(sign)
            self._inverse[row][-1] = -sign * first[row]
        self._inverse[-1][-1] = Fraction(1)
        self._levels = [_dot(row, [*map(Fraction, budgets), Fraction(1)]) for row in self._inverse]
        self._optimise()

    @property
    def prices(self) -> np.ndarray:
        return np.array([float(-dual) for dual in self._duals[:-1]])

    @property
    def weights(self) -> dict[int, float]:
        """The positive weights, by the columns' order of arrival."""
        mixed = zip(self._basis, self._levels, strict=True)
        first = 2 * self._count
        return {variable - first: float(level) for variable, level in mixed if variable >= first and level > 0}

    @property
    def value(self) -> float:
        return float(_dot(self._basic_costs(), self._levels))

    @property
    def highest_cost(self) -> float:
        """The largest objective of any column."""
        return float(self._variables[2 * self._count :, 0].max())

    def add(self, column: np.ndarray) -> None:
        self._extend(column[None])
        self._optimise()

    def limit_prices(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        self._variables[: 2 * self._count, 0] = np.concatenate([-lowest, highest])
        self._optimise()

    def _extend(self, columns: np.ndarray) -> None:
        self._variables = np.vstack([self._variables, np.column_stack([columns, np.ones(len(columns))])])

    def _basic_costs(self) -> list[Fraction]:
        return [Fraction(self._variables[variable, 0]) for variable in self._basis]

    def _optimise(self) -> None:
        pivots = 0
        self._dropped = set[int]()  # each at most once, so that this ends
        while True:
            costs = self._basic_costs()
            self._duals = [_dot(costs, column) for column in zip(*self._inverse, strict=True)]
            if (entering := self._improving(steepest=pivots < _STEEPEST_PIVOTS)) is not None:
                self._pivot(entering)
                pivots += 1
            elif not self._drop_unused_overspending():
                return

    def _drop_unused_overspending(self) -> bool:
        """Swap an unaffordable overspend of 0 in the basis for its slack, and return whether there was one.

        It arises where a budget can just be kept, and would give that budget the price `_UNAFFORDABLE`.
        """
        for row, variable in enumerate(self._basis):
            if (
                self._variables[variable, 0] == _UNAFFORDABLE
                and self._levels[row] == 0
                and variable not in self._dropped
            ):
                self._dropped.add(variable)
                self._basis[row] = variable - self._count
                self._inverse[row] = [-entry for entry in self._inverse[row]]
                return True
        return False

    def _improving(self, steepest: bool) -> int | None:
        """A variable whose reduced cost is negative in exact arithmetic, or `None` at the optimum."""
        terms = self._variables * [1.0, *(float(-dual) for dual in self._duals)]
        reduced = terms.sum(axis=1)
        reduced[self._basis] = np.inf
        doubtful = np.flatnonzero(reduced <= 1e-13 * np.abs(terms).sum(axis=1))
        for variable in doubtful[np.argsort(reduced[doubtful])] if steepest else doubtful:
            cost, *column = map(Fraction, self._variables[variable])
            if cost < _dot(self._duals, column):
                return int(variable)
        return None

    def _pivot(self, entering: int) -> None:
        column = [Fraction(entry) for entry in self._variables[entering, 1:]]
        direction = [_dot(row, column) for row in self._inverse]
        ratios = ((self._levels[row] / step, self._basis[row], row) for row, step in enumerate(direction) if step > 0)
        _, _, pivot = min(ratios)
        self._inverse[pivot] = [entry / direction[pivot] for entry in self._inverse[pivot]]
        self._levels[pivot] /= direction[pivot]
        for row, step in enumerate(direction):
            if row != pivot and step:
                paired = zip(self._inverse[row], self._inverse[pivot], strict=True)
                self._inverse[row] = [entry - step * other for entry, other in paired]
                self._levels[row] -= step * self._levels[pivot]
        self._basis[pivot] = entering


def _dot(left: list[Fraction], right: "list[Fraction] | tuple[Fraction, ...]") -> Fraction:
    """The dot product of fractions. It reduces the result once, where `sum` would do so twice for each term."""
    numerator = 0
    denominator = 1
    for a, b in zip(left, right, strict=True):
        if top := a.numerator * b.numerator:
            bottom = a.denominator * b.denominator
            common = math.lcm(denominator, bottom)
            numerator = numerator * (common // denominator) + top * (common // bottom)
            denominator = common
    return Fraction(numerator, denominator)
