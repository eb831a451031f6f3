"""A stationary policy given as a table over joint states."""

from functools import cached_property
from typing import Any

import numpy as np

from baselines.grid import joint_row, table_shape
from baselines.limits import check_exact
from qaoi_gym import Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.spaces import checked_states
from qaoi_gym.policies.base import Rule, checked_probabilities
from qaoi_gym.simulation.runs import forget, play
from qaoi_gym.support.compiling import helper, kernel
from qaoi_gym.support.streams import Stream, uniform


class TablePolicy(StationaryPolicy):
    """`table` holds action probabilities (cells, patterns, actions), in the order of `baselines.grid`."""

    def __init__(self, scenario: ScenarioLike, table: np.ndarray) -> None:
        super().__init__(scenario)
        self.table = checked_probabilities(table, (*table_shape(self.scenario), self.scenario.num_actions))
        self._rows = np.ascontiguousarray(self.table.reshape(-1, self.scenario.num_actions))

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        """The constructor's arrays, in order, with their shapes."""
        check_exact(scenario)
        return {"table": (*table_shape(scenario), scenario.num_actions)}

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        states = checked_states(states, self.scenario)
        rows = np.empty(len(states), dtype=np.int64)
        _find_rows(states, self.scenario.max_age, rows)
        return self._rows[rows]

    def compiled_rule(self) -> Rule:
        return Rule(_play, (self._thresholds, self.scenario.max_age))

    @cached_property
    def _thresholds(self) -> np.ndarray:
        cumulative = self._rows.cumsum(axis=1)
        return np.ascontiguousarray(cumulative[:, :-1] / cumulative[:, -1:])


@kernel
def _find_rows(states: np.ndarray, max_age: int, rows: np.ndarray) -> None:
    for place in range(len(states)):
        rows[place] = joint_row(states[place], max_age)


@helper
def _choose(tables: Any, state: np.ndarray, memory: np.ndarray, stream: Stream) -> tuple[int, Stream]:
    thresholds, max_age = tables
    draw, stream = uniform(stream)
    action, start = 0, joint_row(state, max_age) * thresholds.shape[1]
    for place in range(thresholds.shape[1]):
        action += draw >= thresholds.flat[start + place]
    return action, stream


@kernel
def _play(tables: Any, job: Any, tape: Any) -> None:
    play(_choose, forget, tables, job, tape)
