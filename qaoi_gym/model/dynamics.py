"""What happens in one slot, for kernels: each channel transmits, and then each source advances.

`slot.py` says the same in plain Python. A source advances in stages: its ages and query flag by arithmetic, then each
chain that it has, then its logs. `advance` runs them for one copy of the system, and `envs.stepping` runs each stage
for many. Every slot takes the same number of draws, so two policies given one seed meet the same arrivals and queries.
"""

from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.model.chain import DELIVERED, IDLE, LOST
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.model.tables import NONE, Basics, Wide
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream, uniform

SAMPLED = 4  # added to an event
OUTCOME = SAMPLED - 1  # the mask that takes it out again
TRANSMISSIONS, SAMPLES = range(2)  # the first entries of a cost vector


class PlainSource(NamedTuple):
    """A source's parameters by value, so that a loop keeps them in registers."""

    arrival: float
    turn_on: float
    stay_on: float
    weight: float
    max_age: int


@helper
def plain_source(basics: Basics, source: int) -> PlainSource:
    own = basics.sources[source]
    return PlainSource(own.arrival, own.turn_on, own.stay_on, own.weight, basics.max_age)


@helper
def advance_plain(
    source: PlainSource, query: int, buffer_age: int, monitor_age: int, event: int, stream: Stream
) -> tuple[float, int, int, int, Stream]:
    """Return the QAoI of the state in which the action was chosen, the next state's three columns, and the stream."""
    qaoi = source.weight * (query * monitor_age)
    buffer_age = select(event >= SAMPLED, 0, buffer_age)
    monitor_age = select(event & OUTCOME == DELIVERED, buffer_age, monitor_age)
    draw, stream = uniform(stream)
    buffer_age = select(draw < source.arrival, 0, min(buffer_age + 1, source.max_age))
    draw, stream = uniform(stream)
    query = draw < select(query != 0, source.stay_on, source.turn_on)
    return qaoi, query, buffer_age, min(monitor_age + 1, source.max_age), stream


@helper
def transmit_plain(action: int, basics: Basics, stream: Stream) -> tuple[int, int, Stream]:
    """Return the source that is served, its event, and the stream. Idling serves source 0 with the event `IDLE`."""
    own = basics.actions[np.uint64(action)]
    source = max(own.source, 0)
    draw, stream = uniform(stream)
    outcome = select(draw < basics.sources[source].success, DELIVERED, LOST)
    return source, select(action > 0, outcome, IDLE) + SAMPLED * own.samples, stream


@helper
def chance_in(wide: Wide, chain: Any, state: np.ndarray, default: float) -> float:
    """The chance of one of a source's chains in that source's `state`."""
    return (
        default
        if chain.first == NONE
        else wide.chain_states[np.uint64(chain.first + state[np.uint64(chain.column)])].chance
    )


@helper
def value_at(wide: Wide, curve: Any, age: int, default: float) -> float:
    return default if curve.first == NONE else wide.curves[np.uint64(curve.first + min(age, curve.last))]


@helper
def can_send(wide: Wide | None, state: np.ndarray, source: int) -> bool:
    if wide is None:
        return True
    return chance_in(wide, wide.laws[source].battery, state[source], 1.0) > 0


@helper
def penalty(wide: Wide | None, source: int, age: int) -> float:
    if wide is None:
        return float(age)
    return value_at(wide, wide.laws[source].penalty, age, float(age))


@helper
def _next_entry(wide: Wide, log: Any, cursors: np.ndarray) -> bool:
    cursors[log.cursor] += 1
    return _last_entry(wide, log, cursors)


@helper
def _last_entry(wide: Wide, log: Any, cursors: np.ndarray) -> bool:
    return wide.logged[log.first + (cursors[log.cursor] - 1) % log.length]


@helper
def moved(wide: Wide, first: int, state: int, outcome: int, stream: Stream) -> tuple[int, Stream]:
    """The next state of the chain whose first row is `first`, and the stream."""
    moves, width = wide.moves.flat, wide.moves.shape[2]
    row = taken = np.uint64(((first + state) * wide.moves.shape[1] + outcome) * width)
    draw, stream = uniform(stream)
    for index in range(np.uint64(width - 1)):
        taken += np.uint64(draw >= moves[row + index].below)
    return moves[taken].target, stream


@helper
def _follow_log(wide: Wide, chain: Any, state: np.ndarray, entry: bool) -> None:
    now = wide.chain_states[chain.first + state[chain.column]]
    state[chain.column] = now.if_logged if entry else now.if_not_logged


@helper
def take_new_packet(wide: Wide, chain: Any, state: np.ndarray, happened: bool) -> None:
    if chain.takes_packets:
        now = state[chain.column]
        state[chain.column] = select(happened, wide.chain_states[chain.first + now].on_new_packet, now)


@helper
def _start(wide: Wide, chain: Any, state: np.ndarray, draw: float) -> None:
    first = 0
    while draw >= wide.chain_states[chain.first + first].start_below:
        first += 1
    state[chain.column] = first


@helper
def _begin_laws(wide: Wide | None, source: int, state: np.ndarray, draw: float, stream: Stream, cursors: Any) -> Stream:
    if wide is not None:
        laws = wide.laws[source]
        if laws.queries.first != NONE:
            _start(wide, laws.queries, state, draw)
            state[QUERY] = chance_in(wide, laws.queries, state, 0.0) > 0
        if laws.link.first != NONE:
            draw, stream = uniform(stream)
            _start(wide, laws.link, state, draw)
        if laws.battery.first != NONE:
            draw, stream = uniform(stream)
            _start(wide, laws.battery, state, draw)
        if laws.arrival_log.length:
            _next_entry(wide, laws.arrival_log, cursors)  # keeps it in step with the query log
        read_slot_logs(wide, laws, state, cursors)
    return stream


@helper
def read_slot_logs(wide: Wide, laws: Any, state: np.ndarray, cursors: np.ndarray) -> None:
    """Take the coming slot's query and link from their logs, where there are any."""
    if laws.query_log.length:
        state[QUERY] = _next_entry(wide, laws.query_log, cursors)
        if laws.queries.first != NONE:
            _follow_log(wide, laws.queries, state, state[QUERY] != 0)
    if laws.link_by_slot:
        good = _next_entry(wide, laws.delivery_log, cursors)
        if laws.link.first != NONE and not laws.link.is_drawn:
            _follow_log(wide, laws.link, state, good)


@helper
def begin(state: np.ndarray, basics: Basics, wide: Wide | None, stream: Stream, cursors: np.ndarray) -> Stream:
    """Put `state` (sources, columns) in the first slot: ages 0, and each law at its start."""
    for source in range(len(state)):
        draw, stream = uniform(stream)
        state[source, QUERY] = draw < basics.sources[source].start_on
        state[source, BUFFER_AGE] = state[source, MONITOR_AGE] = 0
        stream = _begin_laws(wide, source, state[source], draw, stream, cursors)
    return stream


@helper
def settle(actions: np.ndarray, state: np.ndarray, basics: Basics, wide: Wide | None) -> None:
    """Replace by idling an action on a source that an earlier channel serves, or whose battery is empty."""
    if wide is not None:
        for channel in range(len(actions)):
            source = basics.actions[actions[channel]].source
            allowed = can_send(wide, state, max(source, 0))
            for earlier in range(channel):
                allowed &= basics.actions[actions[earlier]].source != source
            actions[channel] *= allowed


@helper
def transmit(
    action: int, state: np.ndarray, basics: Basics, wide: Wide, stream: Stream, cursors: np.ndarray
) -> tuple[int, int, Stream]:
    """`transmit_plain` for a settled action on any source."""
    own = basics.actions[np.uint64(action)]
    source = max(own.source, 0)
    laws = wide.laws[source]
    draw, stream = uniform(stream)
    take_new_packet(wide, laws.link, state[source], own.samples != 0)
    take_new_packet(wide, laws.battery, state[source], own.samples != 0)
    delivers = draw < chance_in(wide, laws.link, state[source], basics.sources[source].success)
    if laws.delivery_log.length and action > 0:
        by_slot = laws.link_by_slot
        delivers = (
            _last_entry(wide, laws.delivery_log, cursors) if by_slot else _next_entry(wide, laws.delivery_log, cursors)
        )
    return source, select(action > 0, select(delivers, DELIVERED, LOST), IDLE) + SAMPLED * own.samples, stream


@helper
def charge(action: int, basics: Basics, wide: Wide | None, costs: np.ndarray, weight: float) -> None:
    """Add a settled action's costs, times `weight`, to a cost vector."""
    own = basics.actions[np.uint64(action)]
    costs[TRANSMISSIONS] += weight * min(action, 1)
    costs[SAMPLES] += weight * own.samples
    if wide is not None:
        duty_index = wide.laws[max(own.source, 0)].duty_index
        costs[max(duty_index, 0)] += weight * ((action > 0) & (duty_index != NONE))


@helper
def late_cost(laws: Any, state: np.ndarray) -> float:
    return laws.late_cost * (state[QUERY] * (state[MONITOR_AGE] > laws.deadline))


@helper
def wide_qaoi(basics: Basics, wide: Wide, source: int, state: np.ndarray) -> float:
    return basics.sources[source].weight * state[QUERY] * penalty(wide, source, state[MONITOR_AGE])


@helper
def with_arrival_law(
    own: PlainSource, wide: Wide, laws: Any, state: np.ndarray, event: int, cursors: Any
) -> PlainSource:
    """The source with this slot's chance of an arrival, from its law or its log."""
    arrival = value_at(wide, laws.arrivals, select(event >= SAMPLED, 0, state[BUFFER_AGE]), own.arrival)
    if laws.arrival_log.length:
        arrival = 1.0 if _next_entry(wide, laws.arrival_log, cursors) else 0.0
    return PlainSource(arrival, own.turn_on, own.stay_on, own.weight, own.max_age)


@helper
def advance_ages(own: PlainSource, state: np.ndarray, event: int, stream: Stream) -> tuple[float, Stream]:
    """`advance_plain` on one source's `state` (columns,)."""
    qaoi, state[QUERY], state[BUFFER_AGE], state[MONITOR_AGE], stream = advance_plain(
        own, state[QUERY], state[BUFFER_AGE], state[MONITOR_AGE], event, stream
    )
    return qaoi, stream


@helper
def _advance_with_laws(
    source: int, state: np.ndarray, event: int, basics: Basics, wide: Wide, stream: Stream, cursors: np.ndarray
) -> Stream:
    laws = wide.laws[source]
    own = with_arrival_law(plain_source(basics, source), wide, laws, state, event, cursors)
    _, stream = advance_ages(own, state, event, stream)
    for chain in (laws.queries, laws.link, laws.battery):
        if chain.is_drawn:
            state[chain.column], stream = moved(wide, chain.first, state[chain.column], event & OUTCOME, stream)
            take_new_packet(wide, chain, state, state[BUFFER_AGE] == 0)
    state[QUERY] = chance_in(wide, laws.queries, state, float(state[QUERY])) > 0
    read_slot_logs(wide, laws, state, cursors)
    return stream


class System(NamedTuple):
    """One copy of the system. `events` has an entry for each source, and keeps what it did in the last slot."""

    state: np.ndarray
    events: np.ndarray
    cursors: np.ndarray


@helper
def advance(
    system: System, actions: np.ndarray, basics: Basics, wide: Wide | None, stream: Stream, costs: Any, weight: float
) -> tuple[float, Stream]:
    """Play settled `actions` (channels,). Add `weight` times the costs to `costs`; return the QAoI and the stream."""
    state, total = system.state, 0.0
    if wide is None:
        charge(actions[0], basics, wide, costs, weight)
        served, event, stream = transmit_plain(actions[0], basics, stream)
        for source in range(len(state)):
            own_event = select(source == served, event, IDLE)
            qaoi, stream = advance_ages(plain_source(basics, source), state[source], own_event, stream)
            total += qaoi
    else:
        for source in range(len(state)):
            system.events[source] = IDLE
        for action in actions:
            charge(action, basics, wide, costs, weight)
            served, event, stream = transmit(action, state, basics, wide, stream, system.cursors)
            system.events[served] |= event
        for source in range(len(state)):
            laws, event = wide.laws[source], system.events[source]
            if laws.is_plain:
                qaoi, stream = advance_ages(plain_source(basics, source), state[source], event, stream)
            else:
                if laws.late_index != NONE:
                    costs[laws.late_index] += weight * late_cost(laws, state[source])
                qaoi = wide_qaoi(basics, wide, source, state[source])
                stream = _advance_with_laws(source, state[source], event, basics, wide, stream, system.cursors)
            total += qaoi
    return total, stream
