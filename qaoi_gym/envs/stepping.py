"""The kernels of a `Batch`. States are (columns, sources, copies), so that the loops over copies vectorise."""

from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.compiled import dynamics, lookups
from qaoi_gym.compiled.tables import NONE, Basics, LawTables, named_law_tables
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.chain import IDLE
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.support.compiling import helper, kernel
from qaoi_gym.support.streams import uniform

# The rows of the ledger, which holds each copy's discounted sums over its episode.
SLOT_WEIGHT = 0  # discount ** slot
TOTAL_WEIGHT = 1
SLOT = 2
SPENT = 3  # the first of one row for each cost

# The rows of an outcome's scalars.
REWARD = 0
QAOI = 1

# The rows of an outcome's vectors.
COSTS = 0
USAGE = 1
BUDGET_SLACK = 2
MULTIPLIERS = 3
VECTORS = range(4)

_TILE = 128  # copies whose observations stay in the processor's cache while they are written


class Copies(NamedTuple):
    """The arrays that a batch keeps between slots."""

    states: np.ndarray
    streams: np.ndarray
    cursors: np.ndarray  # (copies, cursors into the logs)
    ledger: np.ndarray  # (rows, copies), with discounted sums over the episode
    multipliers: np.ndarray
    events: np.ndarray  # (sources, copies), `IDLE` between slots
    units: np.ndarray  # (sources, columns): what an observation divides by


@kernel
def observe(states: np.ndarray, units: np.ndarray, observations: np.ndarray, spare: int) -> None:
    """Write each copy's observation. The last `spare` entries of each are left alone."""
    columns, sources, copies = states.shape
    shown = observations.flat
    width = np.uint64(columns * sources + spare)  # read from the shape, it would be vectorised only for a width of 1
    for first in range(0, copies, _TILE):
        last = min(first + _TILE, copies)
        for source in range(sources):
            for column in range(columns):
                values = states[column, source, first:last]
                unit = units[source, column]
                start = np.uint64(first) * width + np.uint64(columns * source + column)
                for copy in range(len(values)):
                    shown[start + np.uint64(copy) * width] = np.float32(values[copy]) / unit


@kernel
def restart(basic_fields: Any, law_fields: Any, copy_fields: Any, chosen: np.ndarray) -> None:
    """Begin a new episode in the chosen copies."""
    basics = Basics(*basic_fields)
    law_tables = named_law_tables(law_fields)
    copies = Copies(*copy_fields)
    for copy in range(len(chosen)):
        if chosen[copy]:
            state = copies.states[:, :, copy].T
            copies.streams[copy] = dynamics.begin(state, basics, law_tables, copies.streams[copy], copies.cursors[copy])
            for row in range(len(copies.ledger)):
                copies.ledger[row, copy] = 1.0 if row == SLOT_WEIGHT else 0.0


@kernel
def settle_all(basic_fields: Any, law_fields: Any, copy_fields: Any, actions: np.ndarray) -> None:
    """Settle each copy's actions in place. `step` needs that under limits, or for several channels with masks."""
    basics = Basics(*basic_fields)
    law_tables = named_law_tables(law_fields)
    copies = Copies(*copy_fields)
    for copy in range(len(actions)):
        dynamics.settle(actions[copy], copies.states[:, :, copy].T, basics, law_tables, copies.events[:, copy])


@helper
def _transmit_base(basics: Basics, copies: Copies, actions: np.ndarray, costs: np.ndarray, width: int) -> None:
    """`_transmit` for one channel with no link states and no masks. A cost vector has `width` entries."""
    streams = copies.streams
    events = copies.events
    entries = costs.flat
    for copy in range(len(streams)):
        action = actions.flat[copy]
        served, event, streams[copy] = dynamics.transmit_base(action, basics, streams[copy])
        events[np.uint64(served), copy] = event
        entries[width * copy + TRANSMISSIONS] = min(action, 1)
        entries[width * copy + SAMPLES] = basics.actions[np.uint64(action)].samples  # a bool would cost a branch


@helper
def _transmit(
    basics: Basics, law_tables: LawTables | None, copies: Copies, actions: np.ndarray, costs: np.ndarray
) -> None:
    """Carry out each copy's actions: set the sources' events, and write the costs."""
    if law_tables is None:
        _transmit_base(basics, copies, actions, costs, 2)
        return
    streams = copies.streams
    events = copies.events
    entries = costs.flat
    for index in range(costs.size):
        entries[index] = 0.0
    has_masks = False
    all_simple = True
    for laws in law_tables.laws:
        has_masks = has_masks | laws.has_masks
        all_simple = all_simple & laws.sends_simply
    if all_simple and not has_masks and actions.shape[1] == 1:
        _transmit_base(basics, copies, actions, costs, costs.shape[1])
        if len(law_tables.uses):
            for copy in range(len(streams)):
                dynamics.charge_further(basics.actions[np.uint64(actions[copy, 0])], law_tables, costs[copy], 1.0)
        return
    for copy in range(len(streams)):
        state = copies.states[:, :, copy].T
        stream = streams[copy]
        sends = 0
        samples = 0
        for channel in range(actions.shape[1]):
            action = actions[copy, channel]
            source: Any = np.uint64(max(basics.actions[np.uint64(action)].source, 0))
            if has_masks:
                action *= lookups.is_allowed(law_tables, state, basics.actions[np.uint64(action)])
            elif channel:
                action *= events[source, copy] == IDLE
            if all_simple:
                _, event, stream = dynamics.transmit_base(action, basics, stream)
            else:
                _, event, stream = dynamics.transmit(action, state, basics, law_tables, stream, copies.cursors[copy])
            events[source, copy] |= event
            sends = sends + (event != IDLE)
            samples = samples + (event >= dynamics.SAMPLED_BIT)
            dynamics.charge_further(basics.actions[np.uint64(action)], law_tables, costs[copy], 1.0)
        streams[copy] = stream
        costs[copy, TRANSMISSIONS] = sends
        costs[copy, SAMPLES] = samples


@helper
def _advance_ages(own: dynamics.BaseSource, copies: Copies, source: int, totals: np.ndarray) -> None:
    streams = copies.streams
    events = copies.events[source]
    queries = copies.states[QUERY, source]
    buffers = copies.states[BUFFER_AGE, source]
    monitors = copies.states[MONITOR_AGE, source]
    for copy in range(len(streams)):
        qaoi, queries[copy], buffers[copy], monitors[copy], streams[copy] = dynamics.advance_base(
            own, queries[copy], buffers[copy], monitors[copy], events[copy], streams[copy]
        )
        totals[copy] += qaoi


@helper
def _advance_chain(law_tables: LawTables, chain: np.record, copies: Copies, source: int, has_buffer: bool) -> None:
    values = copies.states[chain.column, source]
    events = copies.events[source]
    streams = copies.streams
    first = chain.first
    for copy in range(len(streams)):
        values[copy], streams[copy] = lookups.moved(
            law_tables, first, values[copy], dynamics.outcome_for(chain, events[copy]), streams[copy]
        )
    if chain.takes_packets and has_buffer:
        for copy in range(len(streams)):
            state = copies.states[:, source, copy]
            lookups.take_new_packet(law_tables, chain, state, state[BUFFER_AGE] == 0)


@helper
def _advance(
    basics: Basics, law_tables: LawTables | None, copies: Copies, source: int, totals: np.ndarray, costs: np.ndarray
) -> None:
    """Move one source on by a slot in every copy. Add its QAoI to `totals`, and its own costs to `costs`."""
    own = dynamics.base_source(basics, source)
    if law_tables is None:
        _advance_ages(own, copies, source, totals)
        return
    laws = law_tables.laws[source]
    states = copies.states[:, source]
    count = len(totals)
    if laws.late_index != NONE:
        for copy in range(count):
            costs[copy, np.uint64(laws.late_index)] = dynamics.late_cost(laws, states[:, copy])
    if laws.costs != NONE:
        for copy in range(count):
            totals[copy] += dynamics.charge_row(law_tables, laws, states[:, copy], costs[copy], 1.0)
    if laws.penalty.first != NONE:
        for copy in range(count):
            totals[copy] += dynamics.penalised_qaoi(basics, law_tables, source, states[:, copy])
        own = dynamics.BaseSource(own.arrival, own.turn_on, own.stay_on, 0.0, own.max_age)
    if laws.link.has_flights:
        for copy in range(count):
            copies.events[source, copy], copies.streams[copy] = dynamics.with_flight(
                law_tables, laws.link, states[:, copy], copies.events[source, copy], copies.streams[copy]
            )
    if laws.arrivals.first == NONE and not laws.arrival_log.length and laws.process.first == NONE:
        _advance_ages(own, copies, source, totals)
    else:
        for copy in range(count):
            state = states[:, copy]
            event = copies.events[source, copy]
            now = dynamics.with_arrival_law(own, law_tables, laws, state, event, copies.cursors[copy])
            before = state[laws.process.column]
            qaoi, stream = dynamics.advance_ages(now, state, event, copies.streams[copy])
            if laws.process.first != NONE:
                stream = dynamics.advance_process(law_tables, laws.process, before, state, event, stream)
            copies.streams[copy] = stream
            totals[copy] += qaoi
    for chain in (laws.queries, laws.link, laws.battery):
        if chain.is_drawn:
            _advance_chain(law_tables, chain, copies, source, laws.process.first == NONE)
    if laws.queries.is_drawn:
        for copy in range(count):
            states[QUERY, copy] = lookups.chance_in(law_tables, laws.queries, states[:, copy], 0.0) > 0
    if laws.query_log.length or laws.link_by_slot:
        for copy in range(count):
            lookups.read_slot_logs(law_tables, laws, states[:, copy], copies.cursors[copy])


@helper
def _enter_costs(basics: Basics, copies: Copies, scalars: np.ndarray, vectors: np.ndarray, width: int) -> None:
    """Enter the `width` costs in the ledger, and fill in the reward, usage, slack and multipliers."""
    ledger = copies.ledger
    count = len(copies.streams)
    weights = ledger[SLOT_WEIGHT]
    total = ledger[TOTAL_WEIGHT]
    slots = ledger[SLOT]
    rewards = scalars[REWARD]
    qaoi = scalars[QAOI]
    costs = vectors[COSTS].flat
    usage = vectors[USAGE].flat
    slack = vectors[BUDGET_SLACK].flat
    multipliers = vectors[MULTIPLIERS].flat
    for copy in range(count):
        total[copy] += weights[copy]
        rewards[copy] = 0.0
    for cost in range(width):
        spent = ledger[SPENT + cost]
        budget = basics.budgets[cost]
        multiplier = copies.multipliers[cost]
        for copy in range(count):
            spent[copy] += weights[copy] * costs[width * copy + cost]
            rewards[copy] += multiplier * (costs[width * copy + cost] - budget)
        for copy in range(count):
            usage[width * copy + cost] = spent[copy] / total[copy]
    for cost in range(width):
        budget = basics.budgets[cost]
        multiplier = copies.multipliers[cost]
        for copy in range(count):
            slack[width * copy + cost] = budget - usage[width * copy + cost]
            multipliers[width * copy + cost] = multiplier
    for copy in range(count):
        rewards[copy] = -(qaoi[copy] + rewards[copy])
        slots[copy] += 1
        weights[copy] = weights[copy] * basics.discount if weights[copy] > 1e-200 else 0.0  # subnormal floats are slow


@kernel
def step(
    basic_fields: Any,
    law_fields: Any,
    copy_fields: Any,
    actions: np.ndarray,
    slot_limit: float,
    stop_prob: float,
    observations: np.ndarray,
    scalars: np.ndarray,
    vectors: np.ndarray,
    truncated: np.ndarray,
) -> None:
    """Play one slot in every copy, and write the outcome into the last four arrays."""
    basics = Basics(*basic_fields)
    law_tables = named_law_tables(law_fields)
    copies = Copies(*copy_fields)
    totals = scalars[QAOI]
    streams = copies.streams
    _transmit(basics, law_tables, copies, actions, vectors[COSTS])
    for copy in range(len(streams)):
        totals[copy] = 0.0
    for source in range(len(basics.sources)):
        _advance(basics, law_tables, copies, source, totals, vectors[COSTS])
        events = copies.events[source]
        for copy in range(len(events)):
            events[copy] = IDLE
    if len(basics.budgets) == 2:  # the usual width, as a constant, lets the compiler vectorise
        _enter_costs(basics, copies, scalars, vectors, 2)
    else:
        _enter_costs(basics, copies, scalars, vectors, len(basics.budgets))
    observe(copies.states, copies.units, observations, 0)
    for copy in range(len(streams)):
        truncated[copy] = copies.ledger[SLOT, copy] >= slot_limit
    if stop_prob > 0:
        for copy in range(len(streams)):
            draw, streams[copy] = uniform(streams[copy])
            truncated[copy] |= draw < stop_prob
