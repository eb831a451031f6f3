"""The letter's low-complexity policy: per-source policies and dynamic truncation."""

from typing import Any

import numpy as np

from baselines.grid import source_row
from baselines.roster import Roster, checked_source_table, source_table_shape, urgency
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.spaces import checked_states
from qaoi_gym.policies.base import Rule
from qaoi_gym.simulation.runs import forget, play
from qaoi_gym.support.compiling import helper, kernel, select
from qaoi_gym.support.streams import Stream, uniform


class TruncatedPolicy(StationaryPolicy):
    """Each source draws a wish from its own policy. The most urgent wish is granted, and the first among equals.

    `wishes` (distinct sources, states, 2) holds the probabilities of sending the buffer and of sampling.
    """

    def __init__(self, scenario: ScenarioLike, wishes: np.ndarray) -> None:
        super().__init__(scenario)
        self.wishes = checked_source_table("wishes", wishes, self.scenario)
        if self.wishes.min() < 0 or self.wishes.sum(axis=-1).max() > 1 + 1e-9:
            raise InputError("wishes must be probabilities that sum to at most 1 in each state")
        self._tables = (Roster.of(self.scenario), self.wishes.reshape(-1, 2))

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        return {"wishes": source_table_shape(scenario)}

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        states = checked_states(states, self.scenario)
        probabilities = np.zeros((len(states), self.scenario.num_actions))
        _fill_probabilities(self._tables, states, np.empty((2, self.scenario.num_sources)), probabilities)
        return probabilities

    def compiled_rule(self) -> Rule:
        return Rule(_play, self._tables)


@helper
def _wish(tables: Any, state: np.ndarray, source: int) -> tuple[float, float]:
    roster, wishes = tables
    row = roster.offsets.flat[source] + source_row(state, source, roster.max_age)
    return wishes.flat[2 * row], wishes.flat[2 * row + 1]


@kernel
def _fill_probabilities(tables: Any, states: np.ndarray, scratch: np.ndarray, probabilities: np.ndarray) -> None:
    roster, urgencies, silences = tables[0], scratch[0], scratch[1]
    for place in range(len(states)):
        state, probabilities[place, 0] = states[place], 1.0
        for source in range(len(state)):
            send, sample = _wish(tables, state, source)
            urgencies[source], silences[source] = urgency(roster, state, source), max(0.0, 1 - send - sample)
            probabilities[place, 0] *= silences[source]
        for source in range(len(state)):
            send, sample = _wish(tables, state, source)
            unopposed = 1.0
            for rival in range(len(state) if send + sample > 0 else 0):
                if urgencies[rival] > urgencies[source] or (urgencies[rival] == urgencies[source] and rival < source):
                    unopposed *= silences[rival]
            probabilities[place, roster.first_actions[source]] += unopposed * send
            probabilities[place, roster.first_actions[source] + roster.at_will[source]] += unopposed * sample


@helper
def _choose(tables: Any, state: np.ndarray, memory: np.ndarray, stream: Stream) -> tuple[int, Stream]:
    roster, action, highest = tables[0], 0, -1.0
    for source in range(len(state)):
        send, sample = _wish(tables, state, source)
        draw, stream = uniform(stream)
        claim = urgency(roster, state, source)
        wins = (draw < send + sample) & (claim > highest)
        action = select(wins, roster.first_actions.flat[source] + (draw >= send), action)
        highest = select(wins, claim, highest)
    return action, stream


@kernel
def _play(tables: Any, job: Any, tape: Any) -> None:
    play(_choose, forget, tables, job, tape)
