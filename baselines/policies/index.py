"""The index policy: serve the sources that gain most from the slot."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.mdp.source_tables import as_rows, checked_source_table, row_places, source_table_shape
from baselines.policies.compiled import CompiledPolicy
from baselines.policies.index_rule import HIGH_CHANCE, IndexTables, choose_by_index
from baselines.policies.knapsack_rule import KnapsackTables, choose_within_capacities
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.rules import (
    NO_DRAWS,
    Rule,
)
from qaoi_gym.simulation.rule_kernels import rule_kernels

_KERNELS = rule_kernels(choose_by_index)
_KNAPSACK_KERNELS = rule_kernels(choose_within_capacities)


class IndexPolicy(CompiledPolicy, StationaryPolicy):
    """Take the actions whose savings most exceed their prices, and idle where none does.

    Build it with `index_policy`. With fixed prices, usage would move in steps and miss the budgets, so each slot draws
    each price from two close values. The budgets past the first two share one uniform draw.

    It never breaks a limit of a slot. Under `exactly` the highest savings get the channels whatever their price, and
    under capacities it fills each slot greedily.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        savings: What each action saves against idling, as in a `RelaxedSolution`.
        price_draws: For each budget, its low price, its high price and the chance of the high one.
        late_savings: What is added to the savings for each unit of a late share's price, if a source has one.

    Raises:
        InputError: If an array has the wrong shape or values.
    """

    act_kernel = _KERNELS.act
    late_savings: np.ndarray | None = None

    def __init__(
        self,
        scenario: ScenarioLike,
        savings: np.ndarray,
        price_draws: np.ndarray,
        late_savings: np.ndarray | None = None,
    ) -> None:
        super().__init__(scenario)
        self.savings = checked_source_table("savings", savings, self.scenario)
        self.price_draws = self._checked_draws(price_draws)
        if _has_late_share(self.scenario):
            self.late_savings = checked_source_table("late_savings", late_savings, self.scenario)  # type: ignore[arg-type]

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        shapes = {"savings": source_table_shape(scenario), "price_draws": (len(scenario.budgets), 3)}
        return shapes | ({"late_savings": shapes["savings"]} if _has_late_share(scenario) else {})

    def at_prices(self, price_draws: np.ndarray) -> "IndexPolicy":
        """Make a copy with other prices.

        Args:
            price_draws: As for the constructor.

        Returns:
            A policy that shares this one's savings.
        """
        other = copy.copy(self)
        other.price_draws = self._checked_draws(price_draws)
        other._tables = self._tables._replace(price_draws=other.price_draws)
        other._system = self._system
        return other

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        layout = self.scenario.action_layout
        chances = self.price_draws[:, HIGH_CHANCE]
        states = self.scenario.state_layout.checked(states)
        found = np.zeros((len(states), len(layout.joint)))
        row_starts = np.arange(0, found.size, len(layout.joint))
        groups = [_stretches(part) for part in (chances[:1], chances[1:2], chances[2:])]
        for stretches in itertools.product(*groups):
            fixed = self.price_draws.copy()
            fixed[:, HIGH_CHANCE] = np.concatenate([is_high for _, is_high in stretches])
            actions = self._apply_rule(self._tables._replace(price_draws=fixed), states, None, NO_DRAWS)
            found.ravel()[row_starts + layout.joint_index(actions)] += math.prod(length for length, _ in stretches)
        return found

    def make_tables(self) -> IndexTables:
        late = np.zeros((0, 2)) if self.late_savings is None else as_rows(self.late_savings)
        return IndexTables(row_places(self.scenario), as_rows(self.savings), late, self.price_draws)

    def compiled_rule(self) -> Rule:
        if not self.scenario.capacities:
            return Rule(_KERNELS.play, self._tables)
        tables = KnapsackTables.of(self._tables, self.scenario)
        return Rule(_KNAPSACK_KERNELS.play, tables, lambda shared: KnapsackTables.of(shared.priced, self.scenario))

    def _kernel_for(self, tables: IndexTables) -> tuple[Callable[..., None], Any]:
        if not self.scenario.capacities:
            return super()._kernel_for(tables)
        return _KNAPSACK_KERNELS.act, KnapsackTables.of(tables, self.scenario)

    def _checked_draws(self, price_draws: np.ndarray) -> np.ndarray:
        draws = np.array(price_draws, dtype=float)
        if draws.shape != (len(self.scenario.budgets), 3) or not (draws >= 0).all() or draws[:, HIGH_CHANCE].max() > 1:
            raise InputError("price_draws must hold (low, high, chance of high) for each budget's price")
        return draws


def _has_late_share(scenario: Scenario) -> bool:
    return any(budget.is_lateness for budget in scenario.budget_list)


def _stretches(chances: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Cut the range of one uniform draw where any price changes. Return each length, and the prices high there."""
    return [(high - low, low < chances) for low, high in itertools.pairwise(np.unique([0.0, 1.0, *chances]))]
