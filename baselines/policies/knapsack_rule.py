"""The index policy's rule under capacities: a greedy answer to each slot's knapsack problem.

Each source starts with its best action at the prices. While the slot is over a capacity or the channels, the source
that loses least for the room that it frees steps down. Then, while there is room, the one that gains most for the room
that it takes steps up. Room that a slot leaves is lost, so a capacity's price counts only for the start.
"""

from typing import NamedTuple

import numpy as np

from baselines.mdp.grid import source_row
from baselines.policies.index_rule import LOW, IndexTables, claim_of, drawn_price
from qaoi_gym import Scenario
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.budgets import TRANSMISSIONS
from qaoi_gym.model.joint_actions import FULL_LOAD
from qaoi_gym.policies.rules import Picks, policy_draw
from qaoi_gym.support.compiling import helper
from qaoi_gym.support.streams import Stream

_NO_LOAD = 1e-12  # stands for a step that takes no further room
_PADDING = 16  # entries after a scratch array, so that no two threads share a cache line


def held_by_capacity(scenario: Scenario) -> np.ndarray:
    """Whether each budget is kept by its capacity alone."""
    is_held = np.zeros(len(scenario.budgets), dtype=bool)
    for place, capacity in zip(
        scenario.action_layout.capacity_places, (scenario.capacities or {}).values(), strict=True
    ):
        is_held[place] = scenario.budgets[place] == capacity
    return is_held


class KnapsackTables(NamedTuple):
    priced: IndexTables
    loads: np.ndarray  # (actions, the capacities and then the channels)
    room_prices: np.ndarray  # what each action pays for the capacities that need no price
    worths: np.ndarray  # this and the rest are scratch: what each action gains, with its room free
    chosen: np.ndarray  # each source's action, or 0
    taken: np.ndarray  # of each capacity and of the channels

    @classmethod
    def of(cls, index: IndexTables, scenario: Scenario) -> "KnapsackTables":
        layout = scenario.action_layout
        loads = np.column_stack([layout.loads, np.minimum(np.arange(layout.count), 1) / scenario.channels])
        prices = np.where(held_by_capacity(scenario), index.price_draws[:, LOW], 0.0)
        room_prices = layout.loads @ (prices[layout.capacity_places] * list(layout.capacities.values()))
        worths, taken = (np.zeros(size + _PADDING)[:size] for size in loads.shape)
        return cls(index, loads, room_prices, worths, np.zeros(scenario.num_sources + _PADDING, np.int64), taken)


@helper
def _switch(tables: KnapsackTables, source: int, action: int) -> None:
    for limit in range(len(tables.taken)):
        tables.taken[limit] += tables.loads[action, limit] - tables.loads[tables.chosen[source], limit]
    tables.chosen[source] = action


@helper
def _step_merit(tables: KnapsackTables, now: int, action: int, is_over: bool) -> float:
    """The gain of a source's switch for the room that it frees or takes, or minus infinity if it is of no use."""
    gain = tables.worths[action] - tables.worths[now]
    room = 0.0
    for limit in range(len(tables.taken)):
        added = tables.loads[action, limit] - tables.loads[now, limit]
        if added > 0 and (is_over or tables.taken[limit] + added > FULL_LOAD):
            return -np.inf
        if is_over and tables.taken[limit] > FULL_LOAD:
            room -= added
        elif not is_over and limit < len(tables.taken) - 1:
            room += max(added, 0.0)
    if is_over:
        return gain / room if room > 0 else -np.inf
    return gain / (room + _NO_LOAD) if gain > 0 else -np.inf


@helper
def _take_best_step(tables: KnapsackTables, basics: Basics) -> bool:
    """Make the best switch of one source's action, and return whether there was one."""
    is_over = False
    for load in tables.taken:
        is_over |= load > FULL_LOAD
    best_merit = -np.inf
    best_source = 0
    best_action = 0
    for source in range(len(basics.sources)):
        own = basics.sources[source]
        for number in range(own.first_action - 1, own.last_action + 1):
            action = number if number >= own.first_action else 0
            merit = _step_merit(tables, tables.chosen[source], action, is_over)
            if merit > best_merit:
                best_merit = merit
                best_source = source
                best_action = action
    if best_merit > -np.inf:
        _switch(tables, best_source, best_action)
    return best_merit > -np.inf


@helper
def choose_within_capacities(
    tables: KnapsackTables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    send_draw, stream = policy_draw(stream)
    sample_draw, stream = policy_draw(stream)
    own_draw, stream = policy_draw(stream)
    send_price = drawn_price(tables.priced, TRANSMISSIONS, send_draw)
    for limit in range(len(tables.taken)):
        tables.taken[limit] = 0.0
    for source in range(len(state)):
        own = basics.sources[source]
        row = source_row(tables.priced.row_places, law_tables, state, source, basics.max_age)
        tables.chosen[source] = 0
        highest = 0.0
        for action in range(own.first_action, own.last_action + 1):
            entry = row, action - own.first_action
            claim = claim_of(
                tables.priced, law_tables, state, source, basics.actions[action], entry, (sample_draw, own_draw)
            )
            tables.worths[action] = claim - send_price + tables.room_prices[action]
            if claim - send_price > highest:
                highest = claim - send_price
                _switch(tables, source, action)
    while _take_best_step(tables, basics):
        pass
    channel = 0
    for source in range(len(state)):
        if tables.chosen[source] > 0:
            picks.actions[channel] = tables.chosen[source]
            channel += 1
    for idle in range(channel, len(picks.actions)):
        picks.actions[idle] = 0
    return stream
