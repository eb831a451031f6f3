"""The transition model, in the factored form that the solvers sweep over.

A slot splits in two. First the action *jumps* to another cell: sampling zeroes a buffer age, and a delivery lowers a
monitor age to the buffer age. Then time *drifts*, the same way whatever was done: ages grow, packets arrive and query
flags move. Both are products over sources, so no matrix over joint states is ever built.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from baselines.grid import pair_number, pairs, table_shape
from qaoi_gym import Scenario, Source
from qaoi_gym.model.dynamics import action_costs

FAILED, DELIVERED = range(2)


class Chain(NamedTuple):
    """The model as kernels read it. The compiler knows a tuple's length, and unrolls the loops over sources."""

    jumps: np.ndarray  # (cells, actions, 2): the cell after a failed and after a delivered send
    success: np.ndarray  # (actions,)
    drifts: np.ndarray  # (cells, outcomes): the next slot's cell for each combination of arrivals
    drift_probs: np.ndarray  # (outcomes,)
    query_laws: tuple[tuple[float, float], ...]  # each source's chance of a query after none, and after one
    qaoi: np.ndarray  # (cells, patterns)
    discount: float


def query_law(source: Source) -> tuple[float, float]:
    return 1 - source.query_stay_off, source.query_stay_on


def buffer_law(source: Source, buffer_age: np.ndarray, max_age: int) -> list[tuple[float, np.ndarray]]:
    """The next slot's possible buffer ages, each with its probability."""
    rate = source.arrival_rate or 0.0
    outcomes = [(1 - rate, np.minimum(buffer_age + 1, max_age)), (rate, np.zeros_like(buffer_age))]
    return [(chance, ages) for chance, ages in outcomes if chance > 0]


def link_law(source: Source, buffer_age: np.ndarray, monitor_age: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of the source's actions, the age pairs after a failed and after a delivered send, as (2, pairs) each."""
    sent = [buffer_age, np.zeros_like(buffer_age)][: 1 + source.at_will]
    return [(np.array([age, age]), np.array([monitor_age, age])) for age in sent]


class Model:
    """The joint chain of a scenario's sources. The caller checks its size first."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.shape = table_shape(scenario)
        self.costs = action_costs(scenario)
        self.start_cell = self.shape[0] - 1
        self.start_patterns = reduce(np.kron, [np.array([1 - s.query_prob, s.query_prob]) for s in scenario.sources])
        cap, cells = scenario.max_age, np.arange(self.shape[0])
        buffer_age, monitor_age = pairs(cap)
        jumps = np.empty((len(cells), scenario.num_actions, 2), dtype=np.uint32)
        jumps[:, 0] = cells[:, None]
        success, drifts, drift_probs = [0.0], np.zeros((len(cells), 1), dtype=np.uint32), np.ones(1)
        qaoi = np.zeros(self.shape)
        for place, source in enumerate(scenario.sources):
            later = scenario.num_sources - 1 - place
            stride = len(buffer_age) ** later
            pair = cells // stride % len(buffer_age)
            for ages in link_law(source, buffer_age, monitor_age):
                jumps[:, len(success)] = (cells + (pair_number(*ages, cap)[:, pair] - pair) * stride).T
                success.append(source.success_prob)
            chances, buffers = zip(*buffer_law(source, buffer_age, cap), strict=True)
            moved = pair_number(np.array(buffers), np.minimum(monitor_age + 1, cap), cap).T[pair] * stride
            drifts = (drifts[:, :, None] + moved[:, None, :].astype(np.uint32)).reshape(len(cells), -1)
            drift_probs = np.outer(drift_probs, chances).ravel()
            qaoi += source.weight * np.outer(monitor_age[pair], np.arange(self.shape[1]) >> later & 1)
        laws = tuple(query_law(source) for source in scenario.sources)
        drifts = np.ascontiguousarray(drifts)
        self.chain = Chain(jumps, np.array(success), drifts, drift_probs, laws, qaoi, scenario.discount)

    @cached_property
    def carried(self) -> np.ndarray:
        """Where a sweep meets a link that runs against the order of cells, as flat indices into (2, cells, patterns).

        Layer 0 holds the cells that time drifts back up to, and layer 1 those that a delivery jumps up to. These are
        the only values that one sweep hands to the next. The start cell is among them so that mass can enter there.
        """
        cells, patterns = self.shape
        marked = np.zeros((2, cells), dtype=bool)
        drifts, jumps = self.chain.drifts, self.chain.jumps.reshape(cells, -1)
        marked[0, drifts[drifts >= np.arange(cells)[:, None]]] = True
        marked[1, jumps[jumps > np.arange(cells)[:, None]]] = True
        marked[0, self.start_cell] = True
        return (np.flatnonzero(marked)[:, None] * patterns + np.arange(patterns)).ravel()
