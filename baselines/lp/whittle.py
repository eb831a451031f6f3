"""Whittle's index of a source's state: the price of a send at which idling there becomes best.

Each source is solved alone at rising prices. What an action gains over idling is piecewise linear in the price. So a
stretch of prices is halved while some gain changes its sign in it, and the crossing is interpolated in the last one.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baselines.lp.certified import scale_of
from baselines.mdp.limits import check_relaxed
from baselines.mdp.model import Model
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.source_tables import (
    distinct_sources,
    own_prices,
    source_row_numbers,
    source_rows,
    source_table_shape,
)
from qaoi_gym import Scenario
from qaoi_gym.internal import ScenarioLike, number

_COARSE, _FINE = 1.5, 1.01  # the ratios of neighbouring prices: everywhere, and round an index
_LOWEST = 1e-6  # of the least that a query can cost: indices below it share one stretch
_NOISE = 1e-7  # of a price: a smaller gain is a tie


@dataclass(frozen=True, eq=False)
class WhittleIndices:
    """`by_action` is a table for each distinct source of the price up to which each action beats idling.

    An action that loses to idling even when sends are free has its loss there, below 0. `not_indexable` lists the
    sources, from 0, with a state where idling is best at one price and not at a higher one. Such a state has the
    highest price at which it is served. Only the prices that were tried can show this, so an empty list is no proof.
    """

    scenario: Scenario
    by_action: np.ndarray
    not_indexable: tuple[int, ...]

    @property
    def by_state(self) -> np.ndarray:
        """The index in each row of the table."""
        return self.by_action.reshape(-1, 2).max(axis=-1).clip(0)

    def of(self, states: np.ndarray) -> np.ndarray:
        """Each source's index in states (..., sources, columns), as (..., sources). It is 0 where no send pays."""
        return self.by_state[source_row_numbers(self.scenario, states)]


def whittle_indices(scenario: ScenarioLike, *, sample_price: float = 0.0) -> WhittleIndices:
    """Compute every source's indices to 1%, with `sample_price` charged for each sample. Budgets play no part.

    It warns of a source that it finds not to be indexable.
    """
    scenario = Scenario.load(scenario)
    prices = np.zeros(len(scenario.budgets))
    prices[1] = number("sample_price", sample_price)
    return indices_at(scenario, prices, _FINE)


def indices_at(scenario: Scenario, prices: Sequence[float] | np.ndarray, ratio: float) -> WhittleIndices:
    """With each budget but the first at its price, and each index bracketed by two prices within `ratio`."""
    check_relaxed(scenario)
    table, rows, failed = np.zeros(source_table_shape(scenario)), source_rows(scenario), set()
    for place, source in enumerate(distinct_sources(scenario)):
        own = own_prices(scenario, source, prices)
        sweep = _Sweep(Scenario([source], scenario.max_age, scenario.discount, 1, 1), own[1:], ratio)
        crossings, is_indexable = sweep.run()
        table.reshape(-1, 2)[rows[place] : rows[place + 1], : crossings.shape[1]] = crossings
        if not is_indexable:
            failed.add(source)
    not_indexable = tuple(index for index, source in enumerate(scenario.sources) if source in failed)
    if not_indexable:
        warnings.warn(
            f"source {', '.join(str(index + 1) for index in not_indexable)} is not indexable: in some state a send "
            "pays at one price and not at a lower one. The highest such price stands in for Whittle's index; "
            "the index policy needs no indexability",
            stacklevel=3,
        )
    return WhittleIndices(scenario, table, not_indexable)


class _Point(NamedTuple):
    """`gains` (states, actions but idling) are over idling, after all prices. `pays` is where they are no tie."""

    price: float
    gains: np.ndarray
    pays: np.ndarray


class _Sweep:
    def __init__(self, scenario: Scenario, other_prices: Sequence[float], ratio: float) -> None:
        self._priced, self._other_prices, self._ratio = PricedProblem(Model(scenario)), other_prices, ratio
        self._unit = scale_of(scenario, 0.0)

    def run(self) -> tuple[np.ndarray, bool]:
        """Each action's last crossing, and whether no state went back from idling."""
        low = self._solve(0.0)
        crossings, has_idled, is_indexable = low.gains.clip(None, 0), np.zeros(len(low.gains), dtype=bool), True
        for high in self._rising(low):
            has_idled |= low.gains.max(axis=1) < -self._tie(low.price)
            is_indexable &= not (has_idled & high.pays.any(axis=1)).any()
            stops = low.pays & ~high.pays
            share = low.gains[stops] / np.maximum(low.gains[stops] - high.gains[stops], low.gains[stops])
            crossings[stops], low = low.price + share * (high.price - low.price), high
        return crossings, is_indexable

    def _rising(self, low: _Point) -> Iterator[_Point]:
        """The points above `low`, up to one where no send pays."""
        while low.pays.any():
            high = self._solve(max(low.price * _COARSE, _LOWEST * self._unit))
            yield from self._between(low, high)
            low = high

    def _between(self, low: _Point, high: _Point) -> Iterator[_Point]:
        if low.price > 0 and high.price > self._ratio * low.price and (low.pays != high.pays).any():
            middle = self._solve((low.price * high.price) ** 0.5)
            yield from self._between(low, middle)
            yield from self._between(middle, high)
        else:
            yield high

    def _solve(self, price: float) -> _Point:
        prices = np.array([1, price, *self._other_prices])
        _, values = self._priced.solve(prices, self._tie(price) / 1000)
        gains = (self._priced.savings(values) - self._priced.model.costs @ prices[1:])[:, 1:]
        return _Point(price, gains, gains > self._tie(price))

    def _tie(self, price: float) -> float:
        return _NOISE * (price + self._unit)
