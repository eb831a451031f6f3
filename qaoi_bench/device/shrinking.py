"""Choose how far to prune the index policy's trees: until they cost next to nothing, or until they fit."""

import bisect
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.policies.index import IndexPolicy
from qaoi_bench.device.examples import examples_of
from qaoi_bench.device.figures import Comparison, Cost
from qaoi_bench.device.rounding import Rounded, rounded
from qaoi_bench.device.trees import grown, pruned
from qaoi_bench.progress import report

MAX_COST = 0.005
_LOSSES = (3e-3, 1.5e-3, 7e-4, 3e-4, 1e-4, 2e-5, 0.0)  # of the QAoI: what the examples may lose, in each trial
_NEGLIGIBLE = 1e-7  # of the QAoI, for one node
_NODE_COSTS = np.geomspace(1e6, _NEGLIGIBLE / 10, 600)  # of the QAoI
_MORE_EFFORT = 8


class Shrunk(NamedTuple):
    tables: Rounded
    cost: Cost


class Shrinker:
    """Grows the index policy's decision trees once, and then searches over how far to prune them."""

    def __init__(self, policy: IndexPolicy, burst: np.ndarray) -> None:
        report("measuring the index policy")
        self.policy = policy
        self._comparison = Comparison(policy, burst.tolist())
        self._scale = self._comparison.qaoi or 1.0
        report("fitting decision trees to the index policy")
        self._trees = [
            grown(examples, _NEGLIGIBLE * self._scale) for examples in examples_of(policy, burst, self._scale)
        ]

    def smallest(self) -> Shrunk:
        """The first tables, of ever larger ones, that are shown to cost at most `MAX_COST`."""
        least = self._loss(self._at(len(_NODE_COSTS) - 1))
        tried = []
        for step in dict.fromkeys(self._first_within(least + loss) for loss in _LOSSES):
            tried.append(found := self._measured(self._at(step)))
            if _is_cheap(found.cost):
                return found
        best = min(tried, key=lambda one: (not one.cost.is_in_time, one.cost.share))
        report("measuring the best tables for longer")
        cost = Comparison(self.policy, self._comparison.burst, _MORE_EFFORT).cost_of(best.tables.policy())
        if not _is_cheap(cost):
            late = "" if cost.is_in_time else ", and answer more queries late"
            warnings.warn(
                f"no tables were shown to cost under {MAX_COST:.1%} of QAoI; the best ones cost {cost.share:.2%} "
                f"±{cost.half_width:.2%}{late}",
                stacklevel=4,
            )
        return Shrunk(best.tables, cost)

    def best_that(self, fits: Callable[[Rounded], bool]) -> Shrunk | None:
        """The largest tables that fit, if any do."""
        too_large = self._first(lambda tables: not fits(tables))
        return self._measured(self._at(too_large - 1)) if too_large else None

    def _at(self, step: int) -> Rounded:
        return rounded(self.policy, [pruned(tree, _NODE_COSTS[step] * self._scale) for tree in self._trees])

    def _first(self, holds: Callable[[Rounded], bool]) -> int:
        """The first step, from the smallest tables up, from which on `holds` is true; or one past the last."""
        return bisect.bisect_left(range(len(_NODE_COSTS)), True, key=lambda step: holds(self._at(step)))

    def _first_within(self, loss: float) -> int:
        return self._first(lambda tables: self._loss(tables) <= loss)

    def _loss(self, tables: Rounded) -> float:
        return sum(tree.loss for tree in tables.trees) / self._scale

    def _measured(self, tables: Rounded) -> Shrunk:
        report(f"measuring trees of {sum(tree.size for tree in tables.trees):,} nodes")
        return Shrunk(tables, self._comparison.cost_of(tables.policy()))


def _is_cheap(cost: Cost) -> bool:
    return cost.share + cost.half_width <= MAX_COST and cost.is_in_time
