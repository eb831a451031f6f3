"""A start for a solve over joint states: the relaxed LP's prices, and the sum of the sources' own values."""

import numpy as np

from baselines.lp.column_generation import Guess
from baselines.lp.relaxed import rough_optimum
from baselines.mdp.reduction import KeptAges, Reduction
from baselines.mdp.source_tables import budget_places, table_places
from qaoi_gym import Scenario
from qaoi_gym.model.budgets import SAMPLES

_GAP = 3e-4  # the relaxed prices are some percent off the exact ones anyway
_SCARCE = 5e-3  # samples are scarce if their budget is worth this share of the optimum


class RelaxedStart:
    """A rough solution of the relaxed LP, in which the sources have so many `kept` buffer ages.

    Raises:
        InfeasibleError: If not even the relaxed LP can keep the budgets.
    """

    def __init__(self, scenario: Scenario, kept: KeptAges | None = None) -> None:
        crowd, optimum = rough_optimum(scenario, _GAP, kept)
        weights = np.array([1, *optimum.prices])
        tolerance = _GAP * optimum.value
        prices = np.zeros(len(scenario.budgets))
        self._own = []
        for place, budgets in zip(table_places(scenario), budget_places(scenario), strict=True):
            part = crowd.parts[place]
            part.best(weights, tolerance)
            _, values = part.block.priced.solve(part.all_weights(weights), tolerance)
            self._own.append((part.block.model.reduction.pairs[0], values.states))
            prices[budgets] = part.all_weights(weights)[1:]
        self.guess = Guess(prices, optimum.value)
        self.samples_are_scarce = bool(prices[SAMPLES] * scenario.sampling_budget > _SCARCE * optimum.value)

    def values_over(self, reduction: Reduction) -> np.ndarray:
        """The sum of the sources' values in each kept state."""
        total = np.zeros((1, reduction.shape[1]))
        for index, (own_pairs, values) in enumerate(self._own):
            pairs = reduction.pairs[index]
            own = values[np.ix_(own_pairs.number(pairs.buffer_age, pairs.monitor_age), reduction.own_phases(index))]
            total = (total[:, None] + own).reshape(-1, reduction.shape[1])
        return total
