"""Adjust the index policy's two prices until it meets the budgets.

Usage falls as a price rises, so each price is a root in one dimension: the sampling price in an outer search, and the
transmission price in an inner one. Usage is computed exactly where the joint model is small, and is otherwise simulated
with one seed throughout, so the work grows linearly with the number of sources.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from baselines.grid import state_count
from baselines.index import IndexPolicy
from baselines.model import Model
from baselines.occupancy import averages, tabulate
from baselines.solvers import RelaxedSolution, solve_relaxed
from qaoi_gym import NotConvergedError, Scenario, simulate
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.simulation.estimates import MIN_RUNS

_EXACT_STATES = 1_000_000
_GRID = 0.01  # the distance between a price's two values, relative to the price
_EXACT_TOLERANCE, _SIMULATED_TOLERANCE, _PROMISED = 1e-4, 1e-3, 5e-3
_ROUGH_DISCOUNT, _ROUGH_SLOTS = 0.9999, 300_000
_FIRST_SLOTS, _MAX_SOURCE_SLOTS = 3_200_000, 300_000_000
_SEED = 20_230_301  # unlike any that a user would score with
_MAX_STEPS, _MAX_CHECKS = 200, 8


class _Family:
    """A scenario's index policies, by their two prices. A price is given as a *place*: a number of grid steps."""

    def __init__(self, relaxed: RelaxedSolution) -> None:
        self.scenario, self._savings, prices = relaxed.scenario, relaxed.savings, np.array(relaxed.prices)
        self.budgets = np.array(self.scenario.budgets)
        self._spacing = _GRID * np.maximum(prices, 0.1 * relaxed.qaoi / self.scenario.num_sources or 1.0)
        self.start = prices / self._spacing

    def at(self, *places: float) -> IndexPolicy:
        steps, chances = np.divmod(places, 1)
        draws = np.column_stack([steps * self._spacing, (steps + 1) * self._spacing, chances])
        draws[self.budgets == 0] = np.finfo(float).max, np.finfo(float).max, 0
        return IndexPolicy(self.scenario, self._savings, draws)


def index_policy(problem: RelaxedSolution | ScenarioLike) -> IndexPolicy:
    """The index policy of a scenario, or of its relaxed solution. It keeps both budgets within 0.5%."""
    family = _Family(problem if isinstance(problem, RelaxedSolution) else solve_relaxed(problem))
    return family.at(*(_fit_exactly if state_count(family.scenario) <= _EXACT_STATES else _fit_by_simulation)(family))


def _fit_exactly(family: _Family) -> np.ndarray:
    model = Model(family.scenario)

    def usage_at(*places: float) -> np.ndarray:
        return averages(model, tabulate(family.at(*places), family.scenario))[1:]

    return _search(usage_at, family.budgets, family.start, _EXACT_TOLERANCE)


def _fit_by_simulation(family: _Family) -> np.ndarray:
    scenario, budgets = family.scenario, family.budgets

    def search(start: np.ndarray, targets: np.ndarray, slots: int, highest_discount: float) -> np.ndarray:
        played = scenario.replace(discount=min(scenario.discount, highest_discount))

        def usage_at(*places: float) -> np.ndarray:
            usage, half_widths = _usage(family.at(*places), played, slots, _SEED)
            return np.where(np.abs(usage - targets) <= half_widths / 2, targets, usage)  # noise is not worth chasing

        return _search(usage_at, targets, start, _SIMULATED_TOLERANCE)

    # Runs are shorter at a lower discount, so the search covers most of its way there.
    places, targets, slots = search(family.start, budgets, _ROUGH_SLOTS, _ROUGH_DISCOUNT), budgets, _FIRST_SLOTS
    for attempt in range(1, _MAX_CHECKS + 1):
        places = search(places, targets, slots, 1 - 2 * MIN_RUNS / slots)
        # The search may have fitted its own noise, so the promise is checked on other draws.
        ceiling = np.add(*_usage(family.at(*places), scenario, 2 * slots, _SEED + attempt))
        if (ceiling <= budgets * (1 + _PROMISED)).all():
            return places
        if 4 * slots * scenario.num_sources <= _MAX_SOURCE_SLOTS:
            slots *= 4
        else:  # simulation cannot place the usage this finely, so aim below the budgets
            targets = np.maximum(targets - np.maximum(ceiling - budgets, 0), 0)
    raise NotConvergedError("simulation could not show the index policy within its budgets; use the truncated policy")


def _usage(policy: IndexPolicy, scenario: Scenario, slots: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    result = simulate(policy, scenario, slots=slots, seed=seed)
    return np.array(result.usage), np.array([result.transmissions_ci, result.samples_ci])


def _search(
    usage_at: Callable[..., np.ndarray], budgets: np.ndarray, start: np.ndarray, tolerance: float
) -> np.ndarray:
    """The two prices, in grid steps, at which each budget is met, or is slack at a price of 0."""
    usage_at, latest = cache(usage_at), [float(start[0])]

    def excess(cost: int, *places: float) -> float:
        return float((usage_at(*places)[cost] - budgets[cost]) / (budgets[cost] or 1.0))

    @cache
    def send_price(sample_price: float) -> float:
        latest[0] = _root(lambda price: excess(0, price, sample_price), latest[0], tolerance)
        return latest[0]

    sample_price = _root(lambda price: excess(1, send_price(price), price), float(start[1]), tolerance)
    return np.array([send_price(sample_price), sample_price])


def _root(excess: Callable[[float], float], guess: float, tolerance: float) -> float:
    """A price of at least 0 where the falling function `excess` is within `tolerance` of 0, or else safely below 0."""
    over, under, stride, price = None, None, 1.0, guess
    for step in range(_MAX_STEPS):
        value = excess(price)
        if abs(value) <= tolerance or (price == 0 and value < 0):
            return price
        if value > 0:
            over = price, value
        else:
            under = price, value
        if over is None or under is None:
            price, stride = max(0.0, price + math.copysign(stride, value)), 2.5 * stride
        elif under[0] - over[0] < 1e-11 * max(1.0, under[0]):
            return under[0]
        else:
            # Interpolation is quick on the ramps of this staircase, and halving gets across its flat steps.
            share = over[1] / (over[1] - under[1]) if step % 3 else 0.5
            price = over[0] + share * (under[0] - over[0])
    raise NotConvergedError("the index policy's prices did not settle; use the truncated policy for this scenario")
