"""Many small custom sources as copies of one, since a block for each would spend its time in Python.

A *pool* has the states of all its members side by side, and starts in each member's with that member's share. The
relaxed LP only adds up the sources' averages, so one copy of the pool for each member gives the same LP.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy

from baselines.lp.negative_costs import as_weighted
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy
from baselines.mdp.source_tables import alone, distinct_sources, source_parts, source_table_shape
from qaoi_gym import Scenario, Source, SourceReport
from qaoi_gym.model.source import moves_of

_FEWEST_MEMBERS = 16  # fewer are solved quickly enough one by one
_MOST_MEMBER_STATES = 500  # a larger source spends its time in the kernels anyway
_MOST_POOL_STATES = 50_000  # a larger pool would be solved more slowly than its parts


class Place(NamedTuple):
    """Where a member lies in its pool, and its share of the pool's copies."""

    pool: Source
    states: slice
    share: float


class Pooled:
    """A scenario with a pool in place of each member. A pool's costs count from each member's `least_cost`."""

    def __init__(self, original: Scenario) -> None:
        self._original = original
        self._places = dict[Source, Place]()
        counts = distinct_sources(original)
        for members in _groups(original):
            shares = np.array([counts[member] for member in members]) / sum(counts[member] for member in members)
            pool = _side_by_side(members, shares)
            ends = np.cumsum([moves_of(member).states for member in members])
            for member, end, share in zip(members, ends.tolist(), shares.tolist(), strict=True):
                self._places[member] = Place(pool, slice(end - moves_of(member).states, end), share)
        sources = [self._place(source).pool for source in original.sources]
        self.scenario = original.replace(sources=sources) if self._places else original

    def split_table(self, table: np.ndarray) -> np.ndarray:
        """A per-source table of `scenario` as one of the original."""
        split = np.zeros(source_table_shape(self._original))
        parts = dict(zip(distinct_sources(self.scenario), source_parts(table, self.scenario), strict=True))
        for source, own in zip(distinct_sources(self._original), source_parts(split, self._original), strict=True):
            own[...] = parts[self._place(source).pool][self._place(source).states]
        return split

    def split_reports(self, reports: tuple[SourceReport, ...], wishes: np.ndarray) -> tuple[SourceReport, ...]:
        """Each member's report, from its part of the pool's occupancy measure under the policy `wishes`."""
        parts = dict(zip(distinct_sources(self.scenario), source_parts(wishes, self.scenario), strict=True))
        pools = {place.pool for place in self._places.values()}
        taken = {pool: own_occupancy(pool, self.scenario, parts[pool]) for pool in pools}
        own = {
            member: SourceReport.of_custom(member, taken[place.pool][:, place.states] / place.share)
            for member, place in self._places.items()
        }
        return tuple(own.get(source, report) for source, report in zip(self._original.sources, reports, strict=True))

    def _place(self, source: Source) -> Place:
        return self._places.get(source) or Place(source, slice(None), 1.0)


def own_occupancy(source: Source, scenario: Scenario, wishes: np.ndarray) -> np.ndarray:
    """A custom source's share of slots with each action in each state, under its own `wishes` (states, actions)."""
    table = np.column_stack([np.maximum(1 - wishes.sum(axis=1), 0), wishes])
    occupancy = Occupancy(Model(alone(source, scenario), signed=True), table[None])
    return occupancy.visits[0] * occupancy.policy[0].T


def _groups(scenario: Scenario) -> list[list[Source]]:
    """The members of each pool. They have the same number of actions, and no budget of their own."""
    owners = {scenario.sources[budget.source] for budget in scenario.budget_list if budget.source is not None}
    groups = defaultdict(list)
    states = 0
    for source in distinct_sources(scenario):
        if source.moves is not None and source.moves.states <= _MOST_MEMBER_STATES and source not in owners:
            states += source.moves.states
            groups[source.moves.actions, states // _MOST_POOL_STATES].append(source)
    return [members for members in groups.values() if len(members) >= _FEWEST_MEMBERS]


def _side_by_side(members: list[Source], shares: np.ndarray) -> Source:
    """The pool of these members, which starts in each with its share."""
    tables = [member.arm.tables for member in members if member.arm.tables is not None]
    sizes = np.array([len(own.start) for own in tables])
    actions = np.arange(moves_of(members[0]).actions)
    moves = scipy.sparse.block_diag([moves_of(member).matrix for member in members], format="csr")
    rows = [(len(actions) * np.cumsum(sizes) - (len(actions) - action) * sizes) for action in actions]
    within = np.concatenate([np.arange(size) for size in sizes])
    costs = np.hstack([np.where(own.allowed, own.costs - own.least_cost, 0.0) for own in tables])
    names = dict.fromkeys(name for own in tables for name in own.uses)
    return Source(
        "custom",
        moves=[moves[np.repeat(first, sizes) + within] for first in rows],
        uses={name: np.hstack([own.uses.get(name, np.zeros(own.costs.shape)) for own in tables]) for name in names},
        allowed=np.hstack([own.allowed for own in tables]),
        start=np.concatenate([share * own.start for share, own in zip(shares, tables, strict=True)]),
        **as_weighted(costs),
    )
