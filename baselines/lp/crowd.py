"""The relaxed LP's oracle: blocks that share nothing but some budgets, and the channel on any clock.

Each block keeps the columns that it has offered. Picking each block's best among them needs no solve, and doing so
until nothing more is gained is the same as a master with a convexity row for each block. A block is not solved again
if an earlier bound, at prices no higher, already shows its best column to be good enough.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from baselines.lp.blocks import Block, OwnBudgets, mixed_recipe
from baselines.lp.column_generation import Column
from baselines.mdp.reduction import KeptAges, Reduction
from baselines.mdp.source_tables import alone, budget_places, distinct_sources, first_sources
from baselines.mdp.threads import thread_pool
from baselines.mdp.unbuffered import tabled_ages
from qaoi_gym import Scenario
from qaoi_gym.support.machine import threads

Result = TypeVar("Result")
_THREADED_PAIRS = 5_000  # below this, a pass is too short to pay for handing over the interpreter lock


class Crowd:
    """The oracle over all distinct sources. A column's recipe is the number of one offered column for each block.

    The blocks have the buffer ages of the sources' own tables, unless `kept` gives their number for each source.
    """

    def __init__(self, scenario: Scenario, clock: int, kept: KeptAges | None = None) -> None:
        distinct = distinct_sources(scenario)
        places = budget_places(scenario)
        budgets = [[scenario.budget_list[place] for place in places[first]] for first in first_sources(scenario)]
        self.counts = np.array(list(distinct.values()))
        sources = list(distinct)
        if kept is None:
            own_ages = [tabled_ages(source, scenario) for source in sources]
        else:
            own_ages = [kept[first] for first in first_sources(scenario)]
        reductions = [Reduction(alone(one, scenario), [ages]) for one, ages in zip(sources, own_ages, strict=True)]
        self._threaded = len(sources) > 1 and max(one.shape[0] for one in reductions) >= _THREADED_PAIRS
        self.parts = self.for_each(
            lambda index: OwnBudgets(Block(reductions[index], clock), budgets[index]), range(len(sources))
        )
        self._offers = [[column] for column in self.for_each(lambda index: self.parts[index].first_column())]
        self._averages = self._latest()  # (blocks, offers, what the crowd adds up)
        self._bounds: list[tuple[np.ndarray, np.ndarray]] = []  # each round's weights, and each block's bound

    def for_each(self, work: Callable[[int], Result], blocks: Iterable[int] | None = None) -> list[Result]:
        """Do the work for each of these blocks, by default all, on several threads if that pays."""
        indices = list(range(len(self.parts)) if blocks is None else blocks)
        if not self._threaded or len(indices) < 2:
            return [work(index) for index in indices]
        with thread_pool(threads()) as pool:
            return list(pool.map(work, indices))

    def best(self, weights: np.ndarray, tolerance: float) -> tuple[float, Column]:
        each = tolerance / self.counts.sum()
        bounds = np.zeros(len(self.parts))
        for earlier, proved in self._bounds:
            if (earlier <= weights).all():
                bounds = np.maximum(bounds, proved)
        unsettled = np.flatnonzero((self._averages * weights).sum(axis=2).min(axis=1) - bounds > each).tolist()
        solved = self.for_each(lambda index: self.parts[index].best(weights, each), unsettled)
        answers = dict(zip(unsettled, solved, strict=True))
        for index, offers in enumerate(self._offers):
            bound, column = answers.get(index, (0.0, offers[-1]))
            bounds[index] = max(bounds[index], bound)
            offers.append(column)
        self._averages = np.concatenate([self._averages, self._latest()], axis=1)
        self._bounds.append((weights, bounds))
        return float((self.counts * bounds).sum()), self.recombined(weights)

    def _latest(self) -> np.ndarray:
        """The shared averages of each block's latest offer, as (blocks, 1, averages)."""
        return np.array(
            [[offers[-1].averages[part.shared]] for part, offers in zip(self.parts, self._offers, strict=True)]
        )

    def recombined(self, weights: np.ndarray) -> Column:
        picks = np.einsum("boc,c->bo", self._averages, weights).argmin(axis=1)
        return Column(np.einsum("b,bc->c", self.counts, self._averages[np.arange(len(picks)), picks]), picks)

    def share_of(self, block: int, mix: list[tuple[float, Column]]) -> Column:
        """One block's part in a mix of the crowd's columns."""
        own = [(weight, self._offers[block][column.recipe[block]]) for weight, column in mix]
        averages = np.sum([weight * offer.averages for weight, offer in own], axis=0)
        return Column(averages, mixed_recipe([(weight, offer.recipe) for weight, offer in own]))
