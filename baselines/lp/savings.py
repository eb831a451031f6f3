"""What serving a source saves against idling, at given prices: the tables of the index policy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.lp.certified import scale_of
from baselines.lp.clock import without_clock
from baselines.mdp.model import Model
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.source_tables import alone, distinct_sources, own_prices, source_parts, source_table_shape
from baselines.mdp.unbuffered import in_table_order
from qaoi_gym import Scenario

_LATE_STEP = 0.3  # the rise in a late share's price from which a slope is taken, relative to it or to the QAoI


class Savings(NamedTuple):
    """What each action saves against idling, and how fast that grows with the price of the `late` share."""

    values: np.ndarray
    late: np.ndarray | None


def source_savings(priced: PricedProblem, prices: np.ndarray, tolerance: float, scale: float) -> Savings:
    """One source's savings, as (states, its actions but idling).

    `scale` is a QAoI that is worth a notable change of plan.
    """
    level, values = priced.solve(prices, tolerance)
    at_prices = without_clock(priced.model, priced.savings(values)[:, 1:])
    if priced.model.scenario.sources[0].late_share is None:
        return Savings(at_prices, None)
    late = len(priced.model.scenario.budgets)  # the source's last budget
    step = _LATE_STEP * max(prices[late], level, scale)
    _, raised = priced.solve(prices + step * np.eye(len(prices))[late], 1e-6 * step)
    return Savings(at_prices, (without_clock(priced.model, priced.savings(raised)[:, 1:]) - at_prices) / step)


class SavingsTables:
    """A scenario's per-source tables, filled one distinct source at a time."""

    def __init__(self, scenario: Scenario) -> None:
        shape = source_table_shape(scenario)
        self._scenario = scenario
        self._sources = list(distinct_sources(scenario))
        self.values = np.zeros(shape)
        self.late = np.zeros(shape) if any(budget.is_lateness for budget in scenario.budget_list) else None
        self._parts = [source_parts(table, scenario) for table in (self.values, self.late) if table is not None]

    def fill(self, place: int, savings: Savings) -> None:
        for parts, own in zip(self._parts, savings, strict=False):
            if own is not None:
                parts[place][...] = in_table_order(own, self._sources[place], self._scenario)


def savings_when_busy(
    scenario: Scenario, prices: Sequence[float], clock_prices: np.ndarray, qaoi: float, busy: np.ndarray
) -> SavingsTables:
    """The savings if each distinct source expects to find the channel taken in a later slot, with its chance `busy`.

    On a free and reliable channel a source loses nothing by waiting until the last slot. This gives it cause not to.
    """
    tables = SavingsTables(scenario)
    scale = scale_of(scenario, qaoi) / scenario.num_sources
    each = zip(distinct_sources(scenario), own_prices(scenario, prices), busy, strict=True)
    for place, (source, own, chance) in enumerate(each):
        priced = PricedProblem(Model(alone(source, scenario), len(clock_prices) or 1), chance)
        tables.fill(place, source_savings(priced, np.array([1, *own, *clock_prices]), 1e-8 * scale, 1e-6 * scale))
    return tables
