"""Whittle's index of a source's state: the price of a send at which idling there becomes best.

Each source is solved alone at rising prices. What an action gains over idling is piecewise linear in the price. So a
stretch of prices is halved while some gain changes its sign in it, and the crossing is interpolated in the last one. A
custom source with two actions is left to `exact` instead.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from baselines import older_releases
from baselines.lp.certified import scale_of
from baselines.mdp.limits import check_relaxed, check_whittle
from baselines.mdp.model import Model
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.source_tables import (
    alone,
    as_rows,
    distinct_sources,
    own_prices,
    source_row_numbers,
    source_rows,
    source_table_shape,
)
from baselines.whittle.exact import TwoActionArm, exact_indices
from qaoi_gym import InputError, Scenario, Source
from qaoi_gym.model.budgets import SAMPLES
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import number

_COARSE = 1.5  # the ratio of neighbouring prices
_FINE = 1.01  # the same around an index
_LOWEST = 1e-6  # of the least that a query can cost: indices below it share one stretch
_DEEPEST = 1e12  # of that cost: no lower price is tried
_NOISE = 1e-7  # of a price: a smaller gain is a tie


@dataclass(frozen=True, eq=False)
class WhittleIndices:
    """The Whittle indices of a scenario's sources.

    Attributes:
        scenario: The scenario.
        by_action: For each distinct source, a table of the price up to which each action beats idling. That price is
            below 0 where an action must be paid for, and minus infinity where no pay is enough. A source that cannot
            act has the index 0.
        not_indexable: The sources, from 0, with a state where idling is best at one price and not at a higher one. Such
            a state has the highest price at which it is served. For a custom source with two actions this test is
            exact. For any other, only the prices that were tried can show it, so being left out is no proof.
    """

    scenario: Scenario
    by_action: np.ndarray
    not_indexable: tuple[int, ...]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(older_releases.policy_state(state))

    @property
    def by_state(self) -> np.ndarray:
        """The index in each row of the table."""
        return as_rows(self.by_action).max(axis=-1)

    def of(self, states: np.ndarray) -> np.ndarray:
        """Look up each source's index.

        Args:
            states: Integers (..., sources, columns).

        Returns:
            Floats (..., sources).
        """
        return self.by_state[source_row_numbers(self.scenario, states)]


def whittle_indices(scenario: ScenarioLike, *, sample_price: float = 0.0) -> WhittleIndices:
    """Compute every source's Whittle indices. Budgets play no part.

    They are exact for a custom source with two actions, and within 1% for any other. A source that is found not to be
    indexable draws a warning.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        sample_price: The charge for each sample.

    Returns:
        The indices, and the sources that are not indexable.

    Raises:
        InputError: If a source may not rest.
        TooLargeError: If a source has too many states.
    """
    scenario = Scenario.load(scenario)
    if not scenario.action_layout.can_idle and not scenario.exactly:
        raise InputError("Whittle's index compares acting with resting, which this source may not always do; allow it")
    prices = np.zeros(len(scenario.budgets))
    prices[SAMPLES] = number("sample_price", sample_price)
    return indices_at(scenario, prices, _FINE, signed=True)


def indices_at(
    scenario: Scenario, prices: Sequence[float] | np.ndarray, ratio: float, signed: bool = False
) -> WhittleIndices:
    """The indices with each budget but the first at its price, each bracketed by two prices within `ratio`.

    Unless `signed`, no price below 0 is tried, and an action that loses even when it is free has its loss there.
    """
    check_relaxed(scenario)
    for source in filter(_has_exact_indices, distinct_sources(scenario)):
        check_whittle(source)
    table = np.zeros(source_table_shape(scenario))
    failed = set()
    parts = np.split(as_rows(table), source_rows(scenario)[1:-1])
    for source, own, part in zip(distinct_sources(scenario), own_prices(scenario, prices), parts, strict=True):
        if not source.arm.actions:
            continue
        if _has_exact_indices(source):
            indices, is_indexable = exact_indices(_priced_arm(alone(source, scenario), own))
            crossings = indices[:, None]
        else:
            crossings, is_indexable = _PriceScan(alone(source, scenario), own[1:], ratio).run(signed)
        part[:] = crossings.min(axis=1, initial=0.0, keepdims=True)  # so an action that it lacks is never its best
        part[:, : crossings.shape[1]] = crossings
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


def _has_exact_indices(source: Source) -> bool:
    return source.moves is not None and source.moves.actions == 2


def _priced_arm(own: Scenario, prices: np.ndarray) -> TwoActionArm:
    """A custom source as dense arrays, with all its uses but the transmission priced into its costs."""
    (source,) = own.sources
    layout = own.action_layout
    assert source.arm.tables is not None and source.moves is not None
    costs = source.arm.tables.costs + layout.fixed_uses[:, 1:] @ prices[1:, None]
    costs = costs + sum(prices[use.budget] * use.by_state for use in layout.state_uses[0])
    moves = source.moves.matrix.toarray().reshape(2, source.moves.states, -1)
    return TwoActionArm(moves, costs, source.arm.tables.allowed[1], own.discount)


class _Point(NamedTuple):
    """The solution at one price: each action's gain over idling, and where that gain is above a tie."""

    price: float
    gains: np.ndarray
    pays: np.ndarray


class _PriceScan:
    """Solves one source at rising prices of a send, and finds where each action stops paying."""

    def __init__(self, scenario: Scenario, other_prices: np.ndarray, ratio: float) -> None:
        model = Model(scenario)
        self._priced = PricedProblem(model, keeps_bans=False)
        self._other_prices = other_prices
        self._ratio = ratio
        self._unit = scale_of(scenario, 0.0)
        self._spending = model.extra_spending()[:, 1:, 1:]
        self._allowed = np.tile(model.phases.carried_out[:, 1:] > 0, (model.shape[0], 1))

    def run(self, signed: bool) -> tuple[np.ndarray, bool]:
        """Each action's last crossing, and whether no state went back from idling."""
        low = self._solve(0.0)
        can_act = self._allowed.any(axis=1)
        while signed and (can_act & ~low.pays.any(axis=1)).any() and low.price > -_DEEPEST * self._unit:
            low = self._solve(min(low.price * _COARSE**4, -_LOWEST * self._unit))
        crossings = low.price + low.gains.clip(None, 0)
        has_idled = np.zeros(len(low.gains), dtype=bool)
        is_indexable = True
        for high in self._rising(low):
            has_idled |= low.gains.max(axis=1) < -self._tie(low.price)
            is_indexable &= not (has_idled & high.pays.any(axis=1)).any()
            stops = low.pays & ~high.pays
            share = low.gains[stops] / np.maximum(low.gains[stops] - high.gains[stops], low.gains[stops])
            crossings[stops] = low.price + share * (high.price - low.price)
            low = high
        crossings[np.abs(crossings) <= self._tie(0.0)] = 0
        lowest = crossings.min(axis=1, where=self._allowed, initial=0.0, keepdims=True)
        return np.where(self._allowed, crossings, lowest), is_indexable

    def _rising(self, low: _Point) -> Iterator[_Point]:
        """The points above `low`, up to one where no send pays."""
        least = _LOWEST * self._unit
        while low.pays.any() or low.price < 0:
            if low.price < 0:
                high = self._solve(low.price / _COARSE if low.price < -_COARSE * least else 0.0)
            else:
                high = self._solve(max(low.price * _COARSE, least))
            yield from self._between(low, high)
            low = high

    def _between(self, low: _Point, high: _Point) -> Iterator[_Point]:
        nearer, further = sorted((abs(low.price), abs(high.price)))
        if nearer > 0 and further > self._ratio * nearer and (low.pays != high.pays).any():
            middle = self._solve(np.sign(low.price) * (nearer * further) ** 0.5)
            yield from self._between(low, middle)
            yield from self._between(middle, high)
        else:
            yield high

    def _solve(self, price: float) -> _Point:
        prices = np.array([1, price, *self._other_prices])
        _, values = self._priced.solve(prices, self._tie(price) / 1000)
        savings = self._priced.savings(values)[:, 1:].reshape(-1, *self._spending.shape[:2])
        gains = (savings - self._spending @ prices[1:]).reshape(self._allowed.shape)
        gains = np.where(self._allowed, gains, -abs(price))
        return _Point(price, gains, gains > self._tie(price))

    def _tie(self, price: float) -> float:
        return _NOISE * (abs(price) + self._unit)
