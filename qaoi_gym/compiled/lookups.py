"""What kernels read from a scenario's `LawTables`: a chain's state and its next one, a curve's value, a log's entry."""

from typing import Any

import numpy as np

from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import LawTables
from qaoi_gym.model.joint_actions import FULL_LOAD
from qaoi_gym.model.states import QUERY
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream, uniform


@helper
def chain_state(law_tables: LawTables, chain: np.record, state: np.ndarray) -> np.record:
    """The record of the state that one of a source's chains is in."""
    return law_tables.chain_states[np.uint64(chain.first + state[np.uint64(chain.column)])]


@helper
def chance_in(law_tables: LawTables, chain: np.record, state: np.ndarray, default: float) -> float:
    """The chance of one of a source's chains in that source's `state`."""
    return default if chain.first == NONE else chain_state(law_tables, chain, state).chance


@helper
def value_at(law_tables: LawTables, curve: np.record, age: int, default: float) -> float:
    """A curve's value at an age, or `default` if the source has no such curve."""
    return default if curve.first == NONE else law_tables.curves[np.uint64(curve.first + min(age, curve.last))]


@helper
def can_send(law_tables: LawTables | None, state: np.ndarray, source: int) -> bool:
    """Whether the source has charge, and no packet in flight."""
    if law_tables is None:
        return True
    laws = law_tables.laws[source]
    if laws.link.has_flights and chain_state(law_tables, laws.link, state[source]).in_flight:
        return False
    return chance_in(law_tables, laws.battery, state[source], 1.0) > 0


@helper
def is_allowed(law_tables: LawTables | None, state: np.ndarray, action: np.record) -> bool:
    """Whether an action other than idling is not masked."""
    source: Any = np.uint64(max(action.source, 0))
    allowed = True
    if law_tables is not None:
        laws = law_tables.laws[source]
        if laws.has_masks:
            allowed = can_send(law_tables, state, source)
            if action.charge > 1:
                allowed &= state[source, laws.battery.column] >= action.charge
            if action.shift:
                row = laws.process.first + action.shift + state[source, laws.process.column]
                allowed &= law_tables.chain_states[row].chance > 0
    return allowed


@helper
def must_act(law_tables: LawTables | None, state: np.ndarray) -> bool:
    """Whether the slot may leave no channel idle: under `exactly`, or where a source that is alone may not rest."""
    if law_tables is None:
        return False
    laws = law_tables.laws[0]
    if laws.may_forbid_rest:
        return chain_state(law_tables, laws.process, state[0]).chance == 0
    return laws.fills_channels


@helper
def fits_capacities(law_tables: LawTables | None, granted: np.ndarray, action: int) -> bool:
    """Whether the capacities have room for the action, beside those that are `granted`."""
    fits = True
    if law_tables is not None:
        for capacity in range(law_tables.loads.shape[1]):
            load = 0.0
            for other in granted:
                load += law_tables.loads[other, capacity]
            fits &= load + law_tables.loads[action, capacity] <= FULL_LOAD
    return fits


@helper
def count_actions(law_tables: LawTables | None, source: np.record) -> int:
    """The length of a loop over `nth_action`. Without laws it is always 2, so that the loop is unrolled."""
    if law_tables is None:
        return 2
    return source.last_action + 1 - source.first_action


@helper
def nth_action(law_tables: LawTables | None, source: np.record, place: int) -> int:
    """The source's action at `place`. Without laws, a source that cannot sample has its send at both places."""
    if law_tables is None:
        return source.first_action + place * source.can_sample
    return source.first_action + place


@helper
def takes_sample(law_tables: LawTables | None, action: np.record, place: int) -> bool:
    """Whether `nth_action` at `place` samples. Without laws the compiler can tell that from `place` alone."""
    if law_tables is None:
        return place > 0
    return action.samples != 0


@helper
def needs_no_laws(law_tables: LawTables | None, source: int) -> bool:
    """Whether a policy may treat this source as one of the letter's, which is quicker."""
    if law_tables is None:
        return True
    return law_tables.laws[source].needs_no_laws


@helper
def chance_of(law_tables: LawTables, action: np.record, link: np.record, link_state: int) -> float:
    """The chance that the action's packet is delivered."""
    if link.first == NONE:
        return action.success
    if action.first_chance != NONE:
        return law_tables.curves[action.first_chance + link_state]
    return law_tables.chain_states[np.uint64(link.first + link_state)].chance


@helper
def used(law_tables: LawTables, use: np.record, state: np.ndarray, source: int, shift: int) -> float:
    """How much of a budget the source uses in its state. `shift` is that of its action, or 0 for resting."""
    if use.curve == NONE:
        return use.amount
    return law_tables.curves[use.curve + shift + state[source, law_tables.laws[source].process.column]]


@helper
def extra_use(law_tables: LawTables, use: np.record, state: np.ndarray, action: np.record) -> float:
    """How much more of a budget the action uses than resting would."""
    if use.curve == NONE:
        return use.amount
    return used(law_tables, use, state, action.source, action.shift) - used(law_tables, use, state, action.source, 0)


@helper
def penalty(law_tables: LawTables | None, source: int, age: int) -> float:
    """The cost of a query at this age, before the weight."""
    if law_tables is None:
        return float(age)
    return value_at(law_tables, law_tables.laws[source].penalty, age, float(age))


@helper
def next_entry(law_tables: LawTables, log: np.record, cursors: np.ndarray) -> bool:
    """Move the log's cursor on, and return its entry there."""
    cursors[log.cursor] += 1
    return last_entry(law_tables, log, cursors)


@helper
def last_entry(law_tables: LawTables, log: np.record, cursors: np.ndarray) -> bool:
    """The entry that `next_entry` last gave. A log repeats when it runs out."""
    return law_tables.logged[log.first + (cursors[log.cursor] - 1) % log.length]


@helper
def moved(law_tables: LawTables, first: int, state: int, outcome: int, stream: Stream) -> tuple[int, Stream]:
    """Draw the next state of the chain whose first row is `first`. Return it and the stream."""
    moves = law_tables.moves.flat
    width = law_tables.moves.shape[2]
    row = np.uint64(((first + state) * law_tables.moves.shape[1] + outcome) * width)
    taken = row
    draw, stream = uniform(stream)
    for index in range(np.uint64(width - 1)):
        taken += np.uint64(draw >= moves[row + index].below)
    return moves[taken].target, stream


@helper
def _follow_log(law_tables: LawTables, chain: np.record, state: np.ndarray, entry: bool) -> None:
    now = law_tables.chain_states[chain.first + state[chain.column]]
    state[chain.column] = now.if_logged if entry else now.if_not_logged


@helper
def take_new_packet(law_tables: LawTables, chain: np.record, state: np.ndarray, happened: bool) -> None:
    """Make the chain's jump for a new packet, if one `happened`."""
    if chain.takes_packets:
        now = state[chain.column]
        state[chain.column] = select(happened, law_tables.chain_states[chain.first + now].on_new_packet, now)


@helper
def start_chain(law_tables: LawTables, chain: np.record, state: np.ndarray, draw: float) -> None:
    """Put the chain in its first state, chosen by a uniform `draw`."""
    first = 0
    while draw >= law_tables.chain_states[chain.first + first].start_below:
        first += 1
    state[chain.column] = first


@helper
def read_slot_logs(law_tables: LawTables, laws: np.record, state: np.ndarray, cursors: np.ndarray) -> None:
    """Take the coming slot's query and link from their logs, where there are any."""
    if laws.query_log.length:
        state[QUERY] = next_entry(law_tables, laws.query_log, cursors)
        if laws.queries.first != NONE:
            _follow_log(law_tables, laws.queries, state, state[QUERY] != 0)
    if laws.link_by_slot:
        good = next_entry(law_tables, laws.delivery_log, cursors)
        if laws.link.first != NONE and not laws.link.is_drawn:
            _follow_log(law_tables, laws.link, state, good)
