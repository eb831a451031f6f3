"""The letter's low-complexity policy: each source's own policy from the weakly coupled LP, with dynamic truncation.

In each slot, source i in its state s draws a *wish*: the action a with probability x_i(s, a) / Σ_a x_i(s, a). Several
sources may wish to send. The channels go to those with the highest urgency

    h_i = weight_i × query_i × (monitor_age_i - buffer_age_i),

with no buffer age for a source that can sample, and the others idle. Ties go to the first source. The channels are
granted in that order, so the least urgent wishes give way to a capacity.
"""

from typing import NamedTuple

import numpy as np

from baselines.mdp.grid import source_row
from baselines.mdp.source_tables import (
    as_rows,
    checked_source_table,
    row_places,
    source_row_numbers,
    source_table_shape,
)
from baselines.policies.compiled import CompiledPolicy
from baselines.policies.urgency import urgency
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.compiled.lookups import count_actions, needs_no_laws
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.joint_actions import independent_outcomes
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.rules import Picks, Rule, Weakest, close_picks, offer, open_picks, policy_draw
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, kernel, select
from qaoi_gym.support.streams import Stream


class _Tables(NamedTuple):
    row_places: np.ndarray
    wishes: np.ndarray


@helper
def _wish(
    tables: _Tables, basics: Basics, law_tables: LawTables | None, state: np.ndarray, source: int, draw: float
) -> Weakest:
    """The action that the draw picks, with the source's urgency as its claim. Idling has the claim -inf."""
    own = basics.sources[source]
    row = source_row(tables.row_places, law_tables, state, source, basics.max_age)
    action = own.first_action
    total = tables.wishes[row, 0]
    for place in range(1, count_actions(law_tables, own)):
        action += draw >= total
        total += tables.wishes[row, place]
    return Weakest(action, select(draw < total, urgency(basics, law_tables, state, source), -np.inf))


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
        draw, stream = policy_draw(stream)
        if needs_no_laws(law_tables, source):
            wish = _wish(tables, basics, None, state, source, draw)
        else:
            wish = _wish(tables, basics, law_tables, state, source, draw)
        weakest = offer(law_tables, picks, weakest, wish.action, wish.claim)
    close_picks(law_tables, picks, weakest)
    return stream


@kernel
def _fill_urgencies(basics: Basics, law_tables: LawTables | None, states: np.ndarray, urgencies: np.ndarray) -> None:
    for row in range(len(states)):
        for source in range(states.shape[1]):
            urgencies[row, source] = urgency(basics, law_tables, states[row], source)


_KERNELS = rule_kernels(_choose)


class TruncatedPolicy(CompiledPolicy, StationaryPolicy):
    """Each source draws a wish from its own policy. The most urgent wishes get the channels.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        wishes: The probability of each action but idling, as a table for each distinct source.

    Raises:
        InputError: If the table has the wrong shape, or a state's probabilities sum to over 1.
    """

    act_kernel = _KERNELS.act

    def __init__(self, scenario: ScenarioLike, wishes: np.ndarray) -> None:
        super().__init__(scenario)
        self.wishes = checked_source_table("wishes", wishes, self.scenario)
        rows = as_rows(self.wishes)
        parts = np.array_split(rows, 1 + len(rows) // 1_000_000)
        if any(part.min() < 0 or (part @ np.ones(rows.shape[1])).max() > 1 + 1e-9 for part in parts):
            raise InputError("wishes must be probabilities that sum to at most 1 in each state")

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        return {"wishes": source_table_shape(scenario)}

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        states = self.scenario.state_layout.checked(states)
        layout = self.scenario.action_layout
        found = np.zeros((len(states), len(layout.joint)))
        urgencies = np.empty(states.shape[:2])
        _fill_urgencies(*self._system, states, urgencies)
        wishes = as_rows(self.wishes)[source_row_numbers(self.scenario, states)]
        resting = np.maximum(1 - wishes.sum(axis=2, keepdims=True), 0)
        for rows, wished, chances in independent_outcomes(np.concatenate([resting, wishes], axis=2)):
            ranks = np.argsort(np.where(wished > 0, -urgencies[rows], np.inf), axis=1, kind="stable")
            actions = np.take_along_axis(np.where(wished > 0, layout.first + wished - 1, 0), ranks, axis=1)
            granted = np.pad(actions, ((0, 0), (0, layout.channels)))[:, : layout.channels]
            np.add.at(found, (rows, layout.joint_index(granted, states[rows])), chances)
        return found

    def make_tables(self) -> _Tables:
        return _Tables(row_places(self.scenario), as_rows(self.wishes))

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
