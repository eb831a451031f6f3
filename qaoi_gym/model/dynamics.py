"""What happens in one slot: `transmit` once, then `advance_source` for each source.

Every env and simulator runs these two, through `advance` for one copy of the system or `advance_batch` for many. A
source has three laws, for its link, its buffer and its queries. Each is one function here, and each takes its chance
event from a log where a tape holds one.
"""

from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream, uniform

QUERY, BUFFER_AGE, MONITOR_AGE = range(3)  # columns of a state
SUCCESS, ARRIVAL, TURN_ON, STAY_ON, START_ON, WEIGHT = range(6)  # columns of Laws.sources
SERVED, SAMPLED = range(2)  # columns of Laws.actions
DELIVERY_LOG, ARRIVAL_LOG, QUERY_LOG = range(3)  # a source's logs in Tape.spans

SourceLaw = tuple[float, ...]  # one row of Laws.sources


class Laws(NamedTuple):
    """A scenario in the form that kernels read."""

    sources: np.ndarray  # float (sources, 6)
    actions: np.ndarray  # int (actions, 2): the source served, or -1, and whether it is sampled
    max_age: int
    discount: float
    transmission_budget: float
    sampling_budget: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Laws":
        sources = [
            (s.success_prob, s.arrival_rate or 0.0, 1 - s.query_stay_off, s.query_stay_on, s.query_prob, s.weight)
            for s in scenario.sources
        ]
        return cls(np.array(sources), action_table(scenario), scenario.max_age, scenario.discount, *scenario.budgets)


class Tape(NamedTuple):
    """Logs in the form that kernels read. Each copy of the system keeps its own 3 × sources cursors into them."""

    events: np.ndarray  # bool: all logs, end to end
    spans: np.ndarray  # int (sources, 3 logs, 3): a log's start, its length (0 if there is none) and its cursor


def action_table(scenario: Scenario) -> np.ndarray:
    rows = [(place, sampled) for place, source in enumerate(scenario.sources) for sampled in range(1 + source.at_will)]
    return np.array([(-1, 0), *rows])


def action_costs(scenario: Scenario) -> np.ndarray:
    """The (transmission, sample) cost of each action, as floats (actions, 2)."""
    actions = action_table(scenario)
    return np.column_stack([actions[:, SERVED] >= 0, actions[:, SAMPLED]]).astype(float)


def first_actions(scenario: Scenario) -> np.ndarray:
    """Each source's send or resend action. Sampling an at-will source is the action after it."""
    return np.flatnonzero(action_table(scenario)[:, SAMPLED] == 0)[1:]


@helper
def _happens(chance: float, draw: float, source: int, log: int, tape: Any, cursors: np.ndarray) -> bool:
    if tape is not None:
        start, length, cursor = tape.spans[source, log, 0], tape.spans[source, log, 1], tape.spans[source, log, 2]
        if length > 0:
            cursors[cursor] += 1
            return tape.events[start + (cursors[cursor] - 1) % length]
    return draw < chance


@helper
def _link_law(law: SourceLaw, source: int, draw: float, tape: Any, cursors: np.ndarray) -> bool:
    """Whether a packet sent now is delivered."""
    return _happens(law[SUCCESS], draw, source, DELIVERY_LOG, tape, cursors)


@helper
def _buffer_law(law: SourceLaw, source: int, age: int, draw: float, tape: Any, cursors: np.ndarray) -> int:
    """The next slot's buffer age, before the cap."""
    return select(_happens(law[ARRIVAL], draw, source, ARRIVAL_LOG, tape, cursors), 0, age + 1)


@helper
def _query_law(law: SourceLaw, source: int, query: int, draw: float, tape: Any, cursors: np.ndarray) -> bool:
    """The next slot's query flag."""
    return _happens(select(query != 0, law[STAY_ON], law[TURN_ON]), draw, source, QUERY_LOG, tape, cursors)


@helper
def _law_of(laws: Laws, source: int) -> SourceLaw:
    """One source's parameters by value, so that a loop keeps them in registers."""
    table, row = laws.sources.flat, 6 * source
    return table[row], table[row + 1], table[row + 2], table[row + 3], table[row + 4], table[row + 5]


@helper
def begin(state: np.ndarray, laws: Laws, stream: Stream, tape: Any, cursors: np.ndarray) -> Stream:
    """Put `state` (sources, 3) in the first slot: ages 0, and query flags from their stationary law."""
    for source in range(len(state)):
        law = _law_of(laws, source)
        draw, stream = uniform(stream)
        state[source, QUERY] = _happens(law[START_ON], draw, source, QUERY_LOG, tape, cursors)
        _buffer_law(law, source, 0, draw, tape, cursors)  # keeps an arrival log in step with the query log
        state[source, BUFFER_AGE] = state[source, MONITOR_AGE] = 0
    return stream


@helper
def transmit(action: int, laws: Laws, stream: Stream, tape: Any, cursors: np.ndarray) -> tuple[int, int, Stream]:
    """Return the source that is sampled and the source whose packet is delivered, each -1 if none, and the stream."""
    served, samples = laws.actions.flat[2 * action + SERVED], laws.actions.flat[2 * action + SAMPLED]
    draw, stream = uniform(stream)
    # An idle slot must not use up a logged delivery. Without logs, looking anyway spares a branch that predicts badly.
    source = max(served, 0)
    delivers = (tape is None or served >= 0) and _link_law(_law_of(laws, source), source, draw, tape, cursors)
    return select(samples != 0, served, -1), select(delivers, served, -1), stream


@helper
def advance_source(
    law: SourceLaw,
    source: int,
    state: tuple[int, int, int],
    sampled: int,
    delivered: int,
    max_age: int,
    stream: Stream,
    tape: Any,
    cursors: np.ndarray,
) -> tuple[float, tuple[int, int, int], Stream]:
    """Return the source's QAoI in the state in which the action was chosen, its next state, and the stream.

    Every slot takes the same number of draws, so two policies given one seed meet the same arrivals and queries.
    """
    query, buffer_age, monitor_age = state
    qaoi = law[WEIGHT] * (query * monitor_age)
    buffer_age = select(source == sampled, 0, buffer_age)
    monitor_age = select(source == delivered, buffer_age, monitor_age)
    draw, stream = uniform(stream)
    buffer_age = _buffer_law(law, source, buffer_age, draw, tape, cursors)
    draw, stream = uniform(stream)
    query = _query_law(law, source, query, draw, tape, cursors)
    return qaoi, (query, min(buffer_age, max_age), min(monitor_age + 1, max_age)), stream


@helper
def advance(
    state: np.ndarray, action: int, laws: Laws, stream: Stream, tape: Any, cursors: np.ndarray
) -> tuple[float, Stream]:
    """Move one copy's `state` (sources, 3) on by a slot. Return the slot's QAoI and the stream."""
    sampled, delivered, stream = transmit(action, laws, stream, tape, cursors)
    total, entries = 0.0, state.flat
    for source in range(len(state)):
        row = 3 * source
        now = entries[row], entries[row + 1], entries[row + 2]
        qaoi, (entries[row], entries[row + 1], entries[row + 2]), stream = advance_source(
            _law_of(laws, source), source, now, sampled, delivered, laws.max_age, stream, tape, cursors
        )
        total += qaoi
    return total, stream


@helper
def advance_batch(
    states: np.ndarray,
    actions: np.ndarray,
    laws: Laws,
    streams: np.ndarray,
    tape: Any,
    cursors: np.ndarray,
    scratch: np.ndarray,
    totals: np.ndarray,
) -> None:
    """`advance` for `states` (3, sources, copies), with the QAoI put in `totals`.

    In this layout the compiler can tell the three fields apart, and vectorises the loop over copies.
    """
    sampled, delivered = scratch[0], scratch[1]
    for copy in range(len(actions)):
        sampled[copy], delivered[copy], streams[copy] = transmit(
            actions[copy], laws, streams[copy], tape, cursors[copy]
        )
        totals[copy] = 0.0
    for source in range(states.shape[1]):
        law, queries, buffers, monitors = _law_of(laws, source), states[0, source], states[1, source], states[2, source]
        for copy in range(len(actions)):
            now = queries[copy], buffers[copy], monitors[copy]
            qaoi, (queries[copy], buffers[copy], monitors[copy]), streams[copy] = advance_source(
                law, source, now, sampled[copy], delivered[copy], laws.max_age, streams[copy], tape, cursors[copy]
            )
            totals[copy] += qaoi
