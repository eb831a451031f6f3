"""The limits of a slot as the relaxed LP holds them: on average.

A capacity is then a budget. `exactly` holds the mean transmissions at `channels`. The LP is convex, so if its optimum
with at most so many leaves some unused, the optimum with exactly so many is the one with at least so many.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from qaoi_gym import Level, Scenario, Source

ALL_USED = 1e-10  # a smaller share of the channels is left unused only by rounding


def on_average(scenario: Scenario) -> Scenario:
    """The scenario with the same budgets, in the same order, and no limit in a slot but at most `channels` actions."""
    return replace(scenario, resources=scenario.resource_budgets, capacities=None, exactly=False)


def with_least_transmissions(scenario: Scenario) -> tuple[Scenario, int]:
    """The scenario with at least `channels` transmissions on average, and the index of the budget that says so."""
    name = "unsent"
    while name in scenario.resource_budgets:
        name += "_"
    changed = {source: _giving_back(source, name) for source in set(scenario.sources)}
    count = scenario.num_sources
    at_least = replace(
        on_average(scenario),
        sources=[changed[source] for source in scenario.sources],
        channels=count,
        transmission_budget=count,
        resources=scenario.resource_budgets | {name: -scenario.channels},
    )
    return at_least, at_least.cost_names.index(name)


def as_exactly(solution: Any, scenario: Scenario, added: int) -> Any:
    """A solution of `with_least_transmissions`, whose `added` budget becomes a negative price of the channel."""
    return replace(
        solution,
        transmissions=float(scenario.channels),
        own_usage=tuple(np.delete(solution.own_usage, added - 2).tolist()),
        prices=(0.0 - solution.prices[added], *np.delete(solution.prices, added)[1:].tolist()),
    )


def _giving_back(source: Source, name: str) -> Source:
    """The source, with each action but resting using -1 of the resource."""
    if source.moves is not None:
        return source.replace(uses={**(source.uses or {}), name: [0] + [-1] * (source.moves.actions - 1)})
    levels = source.levels or (Level(),)
    return source.replace(levels=[replace(level, uses={**(level.uses or {}), name: -1}) for level in levels])
