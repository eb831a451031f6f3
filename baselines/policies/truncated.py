"""The letter's low-complexity policy: per-source policies and dynamic truncation."""

from typing import NamedTuple

import numpy as np

from baselines.mdp.grid import source_row
from baselines.mdp.source_tables import SAMPLE, SEND, checked_source_table, first_rows, source_table_shape
from baselines.policies.compiled import CompiledPolicy
from baselines.policies.urgency import urgency
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.internal import ScenarioLike
from qaoi_gym.kernels import (
    Basics,
    LawTables,
    Picks,
    Rule,
    Stream,
    close_picks,
    helper,
    kernel,
    offer,
    open_picks,
    policy_draw,
    rule_kernels,
    select,
)


class _Tables(NamedTuple):
    first_rows: np.ndarray
    wishes: np.ndarray


@helper
def _wish(
    tables: _Tables, basics: Basics, law_tables: LawTables | None, state: np.ndarray, source: int
) -> tuple[float, float]:
    row = np.uint64(tables.first_rows[source] + source_row(law_tables, state, source, basics.max_age))
    return tables.wishes[row, SEND], tables.wishes[row, SAMPLE]


@helper
def _choose(
    tables: _Tables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    weakest = open_picks(law_tables, picks, -np.inf)
    for source in range(len(state)):
        send, sample = _wish(tables, basics, law_tables, state, source)
        draw, stream = policy_draw(stream)
        claim = select(draw < send + sample, urgency(basics, law_tables, state, source), -np.inf)
        weakest = offer(law_tables, picks, weakest, basics.sources[source].first_action + (draw >= send), claim)
    close_picks(law_tables, picks, weakest)
    return stream


@helper
def _set_chance(basics: Basics, actions: np.ndarray, wishes: np.ndarray, urgencies: np.ndarray) -> float:
    """The chance of a joint action: its sources wish for it, and no source that would have taken a channel wishes."""
    chance, weakest, lowest = 1.0, 0, np.inf
    for action in actions:
        own = basics.actions[action]
        if action > 0:
            chance *= wishes[own.source, action - basics.sources[own.source].first_action]
            weakest, lowest = (
                (own.source, urgencies[own.source]) if urgencies[own.source] <= lowest else (weakest, lowest)
            )
    has_room = actions[-1] == 0
    for rival in range(len(urgencies) if chance > 0 else 0):
        outranks = has_room or urgencies[rival] > lowest or (urgencies[rival] == lowest and rival < weakest)
        for action in actions:
            outranks &= basics.actions[action].source != rival
        if outranks:
            chance *= max(0.0, 1 - wishes[rival, SEND] - wishes[rival, SAMPLE])
    return chance


@kernel
def _fill_probabilities(
    tables: _Tables,
    basics: Basics,
    law_tables: LawTables | None,
    states: np.ndarray,
    joint: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
    found: np.ndarray,
) -> None:
    wishes, urgencies = scratch
    for row in range(len(states)):
        for source in range(states.shape[1]):
            wishes[source, SEND], wishes[source, SAMPLE] = _wish(tables, basics, law_tables, states[row], source)
            urgencies[source] = urgency(basics, law_tables, states[row], source)
        for index in range(len(joint)):
            found[row, index] = _set_chance(basics, joint[index], wishes, urgencies)


_KERNELS = rule_kernels(_choose)


class TruncatedPolicy(CompiledPolicy, StationaryPolicy):
    """Each source draws a wish from its own policy. The most urgent wishes get the channels, the first among equals.

    `wishes` holds the probabilities of sending the buffer and of sampling, as a table for each distinct source.
    """

    act_kernel = _KERNELS.act

    def __init__(self, scenario: ScenarioLike, wishes: np.ndarray) -> None:
        super().__init__(scenario)
        self.wishes = checked_source_table("wishes", wishes, self.scenario)
        rows = self.wishes.reshape(-1, 2)
        parts = np.array_split(rows, 1 + len(rows) // 1_000_000)
        if any(part.min() < 0 or (part[:, SEND] + part[:, SAMPLE]).max() > 1 + 1e-9 for part in parts):
            raise InputError("wishes must be probabilities that sum to at most 1 in each state")

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        return {"wishes": source_table_shape(scenario)}

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        states, joint = self.scenario.state_layout.checked(states), self.scenario.action_layout.joint
        found, scratch = (
            np.empty((len(states), len(joint))),
            (np.empty((states.shape[1], 2)), np.empty(states.shape[1])),
        )
        _fill_probabilities(self._tables, *self._system, states, joint, scratch, found)
        return found

    def make_tables(self) -> _Tables:
        return _Tables(first_rows(self.scenario), self.wishes.reshape(-1, 2))

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
