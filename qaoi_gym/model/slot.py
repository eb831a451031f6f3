"""One source's slot in plain Python: the specification that tests hold the kernels and the transition model to.

Sources are independent, given what is done to each. With several channels, the first that names a source counts.
`ActionLayout.carried_out` says what the limits of a slot then make of the actions.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qaoi_gym.model.chain import DELIVERED, IDLE, LOST, Chain
from qaoi_gym.model.levels import Level
from qaoi_gym.model.source import Source


class State(NamedTuple):
    """One source's state. A column whose law the source lacks stays at 0."""

    query: int
    buffer_age: int
    monitor_age: int
    query_state: int = 0
    link_state: int = 0
    battery: int = 0
    process_state: int = 0


class Slot(NamedTuple):
    """The costs of one source's slot, and the probability of each next state."""

    qaoi: float
    transmissions: int
    samples: float
    late: float  # the cost that `late_share` bounds
    next_states: dict[State, float]
    uses: dict[str, float]  # of each resource


def play_slot(source: Source, max_age: int, state: State, sends: bool, samples: bool, level: int = 0) -> Slot:
    """Play one slot of one source. `level` counts from 0, and for a custom source it is the action less 1."""
    if source.moves is not None:
        return _custom_slot(source, state, 1 + level if sends else 0)
    chosen_level = source.levels[level] if source.levels else Level()
    link = source.chain("link") or Chain([source.success_prob or 0.0])
    battery = source.chain("battery") or Chain([1])
    qaoi = source.weight * state.query * source.penalty_at(np.array(state.monitor_age))
    is_late = source.deadline is not None and state.query and state.monitor_age > source.deadline
    late = 1 / source.query_prob if is_late and source.late_share is not None else 0.0
    in_flight = link.in_flight is not None and link.in_flight[state.link_state]
    if (
        in_flight
        or not battery.chances[state.battery]
        or (chosen_level.charge > 1 and state.battery < chosen_level.charge)
    ):
        sends = False
        samples = False
    uses: dict[str, float] = defaultdict(float)
    if sends:
        uses |= chosen_level.uses or {}
        state = state._replace(
            battery=state.battery - (chosen_level.charge - 1)
        )  # the last unit goes with the battery's move
    if samples:
        state = _with_new_packet(state, link, battery)
        for name, amount in (source.sample_uses or {}).items():
            uses[name] += amount
    success = _success(chosen_level, link, state.link_state)
    arrival = source.arrival_chances[min(state.buffer_age, len(source.arrival_chances) - 1)]
    next_states: dict[State, float] = defaultdict(float)
    events = [(DELIVERED, success), (LOST, 1 - success)] if sends or in_flight else [(IDLE, 1.0)]
    for event, event_chance in events:
        # Given the event, the ages, the queries, the link and the battery move independently.
        for aged_move, query_move, link_move, battery_move in itertools.product(
            _ages(source, max_age, state, event),
            _queries(source, state),
            link.moves[event][state.link_state],
            battery.moves[IDLE if in_flight else event][state.battery],
        ):
            aged, aged_chance = aged_move
            query, query_state, query_chance = query_move
            link_state, link_chance = link_move
            charge, charge_chance = battery_move
            moved = aged._replace(query=query, query_state=query_state, link_state=link_state, battery=charge)
            chance = event_chance * aged_chance * query_chance * link_chance * charge_chance
            next_states[moved] += chance * (1 - arrival)
            next_states[_with_new_packet(moved, link, battery)] += chance * arrival
    return Slot(float(qaoi), int(sends), int(samples), float(late), dict(next_states), dict(uses))


def _success(level: Level, link: Chain, link_state: int) -> float:
    """The chance of a delivery: the level's own, if it has one, and else the link's."""
    own = level.success_good if link_state else level.success_bad
    return next(
        (chance for chance in (own, level.success_prob) if chance is not None),
        (level.chances or link.chances)[link_state],
    )


def _custom_slot(source: Source, state: State, action: int) -> Slot:
    assert source.moves is not None and source.costs is not None
    now = state.process_state
    if source.allowed is not None and not source.allowed[action][now]:
        action = next(other for other, allowed in enumerate(source.allowed) if allowed[now])
    uses = {name: table[action][now] for name, table in (source.uses or {}).items()}
    next_states = {state._replace(process_state=target): chance for target, chance in source.moves.row(action, now)}
    return Slot(
        source.weight * source.costs[action][now], min(action, 1), uses.pop("samples", 0), 0.0, next_states, uses
    )


def _ages(source: Source, max_age: int, state: State, event: int) -> Iterator[tuple[State, float]]:
    """Each possible pair of next ages, set in `state`, with its probability."""
    if (process := source.process_chain(max_age)) is None:
        monitor_age = min((state.buffer_age if event == DELIVERED else state.monitor_age) + 1, max_age)
        yield state._replace(buffer_age=min(state.buffer_age + 1, max_age), monitor_age=monitor_age), 1.0
        return
    assert process.ages is not None
    is_own = source.chain("process") is not None
    for target, chance in process.moves[event][state.process_state if is_own else state.monitor_age]:
        yield state._replace(monitor_age=process.ages[target], process_state=target if is_own else 0), chance


def _with_new_packet(state: State, link: Chain, battery: Chain) -> State:
    assert link.on_new_packet and battery.on_new_packet
    link_state = link.on_new_packet[state.link_state]
    charge = battery.on_new_packet[state.battery]
    return state._replace(buffer_age=0, link_state=link_state, battery=charge)


def _queries(source: Source, state: State) -> Iterator[tuple[int, int, float]]:
    """The next query flag, the next state of its chain, and their probability."""
    if (chain := source.chain("queries")) is not None:
        yield from ((int(chain.chances[to]), to, chance) for to, chance in chain.on_idle[state.query_state])
    else:
        chance = source.flag_chances[state.query]
        yield from ((1, 0, chance), (0, 0, 1 - chance))
