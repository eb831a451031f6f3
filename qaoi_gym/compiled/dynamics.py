"""What happens in one slot, for kernels: each channel transmits, and then each source advances.

`slot.py` says the same in plain Python. A source advances in stages: its ages and query flag by arithmetic, then each
chain that it has, then its logs. `advance` runs them for one copy of the system, and `envs.stepping` runs each stage
for many. Every slot takes the same number of draws, so two policies given one seed meet the same arrivals and queries.

The *base* helpers play the letter's model, with no laws. Where a condition depends on a random draw, the helpers use
`select` or multiply by it, because a mispredicted branch costs more than the rest of a slot.
"""

from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.compiled.lookups import (
    chain_state,
    chance_in,
    chance_of,
    fits_capacities,
    is_allowed,
    last_entry,
    moved,
    must_act,
    next_entry,
    penalty,
    read_slot_logs,
    start_chain,
    take_new_packet,
    value_at,
)
from qaoi_gym.compiled.tables import NONE, Basics, LawTables
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.chain import DELIVERED, IDLE, LOST
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream, uniform

# An *event* is what a source did in a slot: `IDLE`, `LOST` or `DELIVERED`, plus these bits.
IN_FLIGHT_BIT = 4  # the outcome is that of a packet that was sent in an earlier slot
SAMPLED_BIT = 8  # a sample was taken before the send
OUTCOME_MASK = IN_FLIGHT_BIT - 1  # `event & OUTCOME_MASK` is the event without them
_UNCLAIMED = -1  # in place of an event, while a slot's actions are settled


class BaseSource(NamedTuple):
    """The parameters of a source of the letter, by value, so that a loop keeps them in registers."""

    arrival: float
    turn_on: float
    stay_on: float
    weight: float
    max_age: int


@helper
def base_source(basics: Basics, source: int) -> BaseSource:
    own = basics.sources[source]
    return BaseSource(own.arrival, own.turn_on, own.stay_on, own.weight, basics.max_age)


@helper
def advance_base(
    source: BaseSource, query: int, buffer_age: int, monitor_age: int, event: int, stream: Stream
) -> tuple[float, int, int, int, Stream]:
    """Move one source's query flag and ages on by a slot.

    Return the QAoI of the state in which the action was chosen, the three next values, and the stream.
    """
    qaoi = source.weight * (query * monitor_age)
    buffer_age = select(event >= SAMPLED_BIT, 0, buffer_age)
    monitor_age = select(event & OUTCOME_MASK == DELIVERED, buffer_age, monitor_age)
    draw, stream = uniform(stream)
    buffer_age = select(draw < source.arrival, 0, min(buffer_age + 1, source.max_age))
    draw, stream = uniform(stream)
    query = draw < select(query != 0, source.stay_on, source.turn_on)
    return qaoi, query, buffer_age, min(monitor_age + 1, source.max_age), stream


@helper
def transmit_base(action: int, basics: Basics, stream: Stream) -> tuple[int, int, Stream]:
    """Send on a link with no states. Return the source that is served, its event, and the stream.

    Idling serves source 0 with the event `IDLE`.
    """
    own = basics.actions[np.uint64(action)]
    source = max(own.source, 0)
    draw, stream = uniform(stream)
    outcome = select(draw < own.success, DELIVERED, LOST)
    return source, select(action > 0, outcome, IDLE) + SAMPLED_BIT * own.samples, stream


@helper
def _begin_laws(
    law_tables: LawTables | None, source: int, state: np.ndarray, draw: float, stream: Stream, cursors: np.ndarray
) -> Stream:
    if law_tables is not None:
        laws = law_tables.laws[source]
        if laws.queries.first != NONE:
            start_chain(law_tables, laws.queries, state, draw)
            state[QUERY] = chance_in(law_tables, laws.queries, state, 0.0) > 0
        if laws.link.first != NONE:
            draw, stream = uniform(stream)
            start_chain(law_tables, laws.link, state, draw)
        if laws.battery.first != NONE:
            draw, stream = uniform(stream)
            start_chain(law_tables, laws.battery, state, draw)
        if laws.process.first != NONE:
            draw, stream = uniform(stream)
            start_chain(law_tables, laws.process, state, draw)
            state[MONITOR_AGE] = chain_state(law_tables, laws.process, state).age
        if laws.arrival_log.length:
            next_entry(law_tables, laws.arrival_log, cursors)  # keeps it in step with the query log
        read_slot_logs(law_tables, laws, state, cursors)
    return stream


@helper
def begin(
    state: np.ndarray, basics: Basics, law_tables: LawTables | None, stream: Stream, cursors: np.ndarray
) -> Stream:
    """Put `state` (sources, columns) in the first slot: ages 0, and each law at its start."""
    for source in range(len(state)):
        draw, stream = uniform(stream)
        state[source, QUERY] = draw < basics.sources[source].start_on
        state[source, BUFFER_AGE] = 0
        state[source, MONITOR_AGE] = 0
        stream = _begin_laws(law_tables, source, state[source], draw, stream, cursors)
    return stream


@helper
def settle(
    actions: np.ndarray, state: np.ndarray, basics: Basics, law_tables: LawTables | None, events: np.ndarray
) -> None:
    """Replace the actions by those that take effect, as `ActionLayout.carried_out` does.

    `events` has an entry for each source to work in. Any that is written is left `IDLE`.
    """
    if law_tables is not None:
        if len(actions) > 1:
            _drop_repeats(actions, basics, events)
        for channel in range(len(actions)):
            actions[channel] *= is_allowed(law_tables, state, basics.actions[np.uint64(actions[channel])])
        if law_tables.loads.shape[1]:
            for channel in range(len(actions)):
                if actions[channel] and not fits_capacities(law_tables, actions[:channel], actions[channel]):
                    actions[channel] = 0
        if must_act(law_tables, state):
            _fill_idle_channels(actions, state, basics, law_tables, events)


@helper
def _mark_served(actions: np.ndarray, basics: Basics, marks: np.ndarray, mark: int) -> None:
    for action in actions:
        if action > 0:
            marks[basics.actions[np.uint64(action)].source] = mark


@helper
def _drop_repeats(actions: np.ndarray, basics: Basics, marks: np.ndarray) -> None:
    """Replace by idling each action whose source an earlier channel has named, masked or not."""
    _mark_served(actions, basics, marks, _UNCLAIMED)
    for channel in range(len(actions)):
        if actions[channel] > 0:
            source = basics.actions[np.uint64(actions[channel])].source
            actions[channel] *= marks[source] == _UNCLAIMED
            marks[source] = IDLE


@helper
def _fill_idle_channels(
    actions: np.ndarray, state: np.ndarray, basics: Basics, law_tables: LawTables, marks: np.ndarray
) -> None:
    """Give each idle channel to the lowest-numbered source that is not served, with its first allowed action."""
    for source in range(len(state)):
        marks[source] = _UNCLAIMED
    _mark_served(actions, basics, marks, IDLE)
    channel = 0
    for source in range(len(state)):
        while channel < len(actions) and actions[channel] > 0:
            channel += 1
        if marks[source] == _UNCLAIMED and channel < len(actions):
            actions[channel] = basics.sources[source].first_action
            while not is_allowed(law_tables, state, basics.actions[actions[channel]]):
                actions[channel] += 1
        marks[source] = IDLE


@helper
def transmit(
    action: int, state: np.ndarray, basics: Basics, law_tables: LawTables, stream: Stream, cursors: np.ndarray
) -> tuple[int, int, Stream]:
    """Send on any link, as `transmit_base` does. The action must have been through `settle`.

    A custom source's state is left as the row of its action in its tables. A battery is left with all but the last unit
    of the charge taken, since its chain takes that one.
    """
    own = basics.actions[np.uint64(action)]
    source: Any = np.uint64(max(own.source, 0))
    laws = law_tables.laws[source]
    if laws.sends_simply:
        return transmit_base(action, basics, stream)
    draw, stream = uniform(stream)
    take_new_packet(law_tables, laws.link, state[source], own.samples != 0)
    take_new_packet(law_tables, laws.battery, state[source], own.samples != 0)
    if own.charge > 1:
        state[source, laws.battery.column] -= own.charge - 1
    if own.shift:
        state[source, laws.process.column] += own.shift
    delivers = draw < chance_of(law_tables, own, laws.link, state[source, np.uint64(laws.link.column)])
    if laws.delivery_log.length and action > 0:
        if laws.link_by_slot:
            delivers = last_entry(law_tables, laws.delivery_log, cursors)
        else:
            delivers = next_entry(law_tables, laws.delivery_log, cursors)
    outcome = select(action > 0, select(delivers, DELIVERED, LOST), IDLE)
    return max(own.source, 0), outcome + SAMPLED_BIT * own.samples, stream


@helper
def charge(action: int, basics: Basics, law_tables: LawTables | None, costs: np.ndarray, weight: float) -> None:
    """Add an action's costs, times `weight`, to a cost vector."""
    own = basics.actions[np.uint64(action)]
    costs[TRANSMISSIONS] += weight * min(action, 1)
    costs[SAMPLES] += weight * own.samples
    charge_further(own, law_tables, costs, weight)


@helper
def charge_further(action: np.record, law_tables: LawTables | None, costs: np.ndarray, weight: float) -> None:
    """Add an action's fixed uses of the budgets past the first two, times `weight`, to a cost vector."""
    if law_tables is not None:  # noqa: SIM102 (numba drops a branch only if this is its whole condition)
        if len(law_tables.uses):
            # An action with no uses takes a round too, and adds 0: the processor could not guess which ones do.
            for place in range(action.first_use, max(action.end_use, action.first_use + 1)):
                use = law_tables.uses[np.uint64(min(place, len(law_tables.uses) - 1))]
                counts = (place < action.end_use) & (use.curve == NONE)
                costs[np.uint64(use.budget)] += weight * use.amount * counts


@helper
def charge_row(law_tables: LawTables, laws: np.record, state: np.ndarray, costs: np.ndarray, weight: float) -> float:
    """Add a custom source's uses to a cost vector, and return its cost. Call it after `transmit`."""
    row = state[laws.process.column]
    for use in law_tables.uses[laws.first_use : laws.end_use]:
        costs[use.budget] += weight * law_tables.curves[use.curve + row]
    return law_tables.curves[laws.costs + row]


@helper
def late_cost(laws: np.record, state: np.ndarray) -> float:
    """The slot's cost under the source's `late_share`."""
    return laws.late_cost * (state[QUERY] * (state[MONITOR_AGE] > laws.deadline))


@helper
def penalised_qaoi(basics: Basics, law_tables: LawTables, source: int, state: np.ndarray) -> float:
    return basics.sources[source].weight * state[QUERY] * penalty(law_tables, source, state[MONITOR_AGE])


@helper
def with_arrival_law(
    own: BaseSource, law_tables: LawTables, laws: np.record, state: np.ndarray, event: int, cursors: Any
) -> BaseSource:
    """The source with this slot's chance of an arrival, from its law or its log."""
    arrival = value_at(law_tables, laws.arrivals, select(event >= SAMPLED_BIT, 0, state[BUFFER_AGE]), own.arrival)
    if laws.arrival_log.length:
        arrival = 1.0 if next_entry(law_tables, laws.arrival_log, cursors) else 0.0
    return BaseSource(arrival, own.turn_on, own.stay_on, own.weight, own.max_age)


@helper
def advance_ages(own: BaseSource, state: np.ndarray, event: int, stream: Stream) -> tuple[float, Stream]:
    """Apply `advance_base` to one source's `state` in place. Return the QAoI and the stream."""
    qaoi, state[QUERY], state[BUFFER_AGE], state[MONITOR_AGE], stream = advance_base(
        own, state[QUERY], state[BUFFER_AGE], state[MONITOR_AGE], event, stream
    )
    return qaoi, stream


@helper
def with_flight(
    law_tables: LawTables, link: np.record, state: np.ndarray, event: int, stream: Stream
) -> tuple[int, Stream]:
    """The source's event, replaced by the outcome of its packet in flight if it has one, and the stream."""
    draw, stream = uniform(stream)
    now = chain_state(law_tables, link, state)
    return select(now.in_flight != 0, IN_FLIGHT_BIT + select(draw < now.chance, DELIVERED, LOST), event), stream


@helper
def outcome_for(chain: np.record, event: int) -> int:
    """The outcome that moves this chain. A packet in flight moves the link alone, and other chains see idling."""
    return select((event & IN_FLIGHT_BIT != 0) & (chain.has_flights == 0), IDLE, event & OUTCOME_MASK)


@helper
def advance_process(
    law_tables: LawTables, process: np.record, before: int, state: np.ndarray, event: int, stream: Stream
) -> Stream:
    """Replace the ages that `advance_ages` gave by those of a process that was in the state `before`."""
    state[process.column], stream = moved(law_tables, process.first, before, event & OUTCOME_MASK, stream)
    state[MONITOR_AGE] = chain_state(law_tables, process, state).age
    state[BUFFER_AGE] = 0
    return stream


@helper
def _advance_with_laws(
    source: int,
    state: np.ndarray,
    event: int,
    basics: Basics,
    law_tables: LawTables,
    stream: Stream,
    cursors: np.ndarray,
) -> Stream:
    """Move one source with laws on by a slot, in place, and return the stream."""
    laws = law_tables.laws[source]
    own = with_arrival_law(base_source(basics, source), law_tables, laws, state, event, cursors)
    if laws.process.first == NONE:
        _, stream = advance_ages(own, state, event, stream)
        has_arrived = state[BUFFER_AGE] == 0
    else:
        before = state[laws.process.column]
        has_arrived = False
        _, stream = advance_ages(own, state, event, stream)
        stream = advance_process(law_tables, laws.process, before, state, event, stream)
    for chain in (laws.queries, laws.link, laws.battery):
        if chain.is_drawn:
            column = np.uint64(chain.column)
            state[column], stream = moved(law_tables, chain.first, state[column], outcome_for(chain, event), stream)
            take_new_packet(law_tables, chain, state, has_arrived)
    state[QUERY] = chance_in(law_tables, laws.queries, state, float(state[QUERY])) > 0
    read_slot_logs(law_tables, laws, state, cursors)
    return stream


class System(NamedTuple):
    """One copy of the system. `events` has an entry for each source, and keeps what it did in the last slot."""

    state: np.ndarray
    events: np.ndarray
    cursors: np.ndarray


@helper
def advance(
    system: System,
    actions: np.ndarray,
    basics: Basics,
    law_tables: LawTables | None,
    stream: Stream,
    costs: np.ndarray,
    weight: float,
) -> tuple[float, Stream]:
    """Play settled `actions` (channels,). Add `weight` times the costs to `costs`; return the QAoI and the stream."""
    state = system.state
    total = 0.0
    if law_tables is None:
        charge(actions[0], basics, law_tables, costs, weight)
        served, event, stream = transmit_base(actions[0], basics, stream)
        for source in range(len(state)):
            own_event = select(source == served, event, IDLE)
            qaoi, stream = advance_ages(base_source(basics, source), state[source], own_event, stream)
            total += qaoi
    else:
        for source in range(len(state)):
            system.events[source] = IDLE
        for action in actions:
            charge(action, basics, law_tables, costs, weight)
            served, event, stream = transmit(action, state, basics, law_tables, stream, system.cursors)
            system.events[np.uint64(served)] |= event
        for source in range(len(state)):
            laws = law_tables.laws[source]
            event = system.events[source]
            if laws.late_index != NONE:
                costs[laws.late_index] += weight * late_cost(laws, state[source])
            total += penalised_qaoi(basics, law_tables, source, state[source])
            if laws.moves_as_base:
                _, stream = advance_ages(base_source(basics, source), state[source], event, stream)
                continue
            if laws.costs != NONE:
                total += charge_row(law_tables, laws, state[source], costs, weight)
            if laws.link.has_flights:
                event, stream = with_flight(law_tables, laws.link, state[source], event, stream)
                system.events[source] = event
            stream = _advance_with_laws(source, state[source], event, basics, law_tables, stream, system.cursors)
    return total, stream
