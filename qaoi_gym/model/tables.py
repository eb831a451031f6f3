"""A scenario in the form that kernels read.

`Basics` holds the letter's model. `LawTables` holds the laws, the sources' own budgets and any logs. A kernel is given
`None` for it where there are none of those and one channel, and is then compiled without that code.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numba.types import NoneType

from qaoi_gym.model.chain import EVENTS, Chain, Row
from qaoi_gym.model.logs import Logs
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.source import CHAIN_COLUMNS, Source
from qaoi_gym.model.states import MAX_LAW_TABLE, MONITOR_AGE
from qaoi_gym.support.errors import whole_number

NONE = -1  # in place of an index


def record(**fields: Any) -> np.dtype:
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


SOURCE = record(
    success=float,
    arrival=float,
    turn_on=float,
    stay_on=float,
    start_on=float,
    weight=float,
    first_action=int,
    at_will=int,  # it has a second action
    only_samples=int,
)
ACTION = record(source=np.int32, samples=np.int32)
CHAIN = record(
    first=int,  # its first row in the chain tables
    size=int,
    column=int,
    is_drawn=int,  # it is there, and does not follow a log
    takes_packets=int,  # a new packet can move it
    has_flights=int,
)
CURVE = record(first=int, last=int)  # values by age, of which the last holds from there on
LOG = record(first=int, length=int, cursor=int)  # a length of 0 means that there is no log
SOURCE_LAWS = record(
    **dict.fromkeys(CHAIN_COLUMNS, CHAIN),
    arrivals=CURVE,
    penalty=CURVE,
    delivery_log=LOG,
    arrival_log=LOG,
    query_log=LOG,
    late_cost=float,  # of one late query
    deadline=np.int32,
    duty_index=np.int32,  # in a cost vector
    late_index=np.int32,
    is_plain=bool,  # it moves as the letter's sources do
    link_by_slot=bool,  # its delivery log has an entry for each slot, and not for each packet
)
CHAIN_STATE = record(
    chance=float,
    next_chance=float,  # the mean chance one idle slot later
    start_below=float,  # the cumulative probability of starting here
    on_new_packet=np.int32,
    age=np.int32,  # of a process
    in_flight=np.int32,
    if_logged=np.int32,  # the next state if a log holds a 1
    if_not_logged=np.int32,
)
MOVE = record(below=float, target=int)  # taken by a draw below `below` that no earlier move takes


class Basics(NamedTuple):
    sources: np.ndarray
    actions: np.ndarray
    budgets: np.ndarray
    max_age: int
    discount: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Basics":
        layout, sources = scenario.action_layout, np.zeros(scenario.num_sources, SOURCE)
        sources["success"] = [source.success_prob or 0.0 for source in scenario.sources]
        sources["arrival"] = [source.arrival_rate or 0.0 for source in scenario.sources]
        flags = [(0, 0) if source.chain("queries") else source.flag_chances for source in scenario.sources]
        sources["turn_on"], sources["stay_on"] = np.transpose(flags)
        sources["start_on"] = [source.query_prob for source in scenario.sources]
        sources["weight"] = [source.weight for source in scenario.sources]
        sources["first_action"], sources["at_will"] = layout.first, [source.at_will for source in scenario.sources]
        sources["only_samples"] = [source.is_tracked for source in scenario.sources]
        actions = np.zeros(layout.count, ACTION)
        actions["source"], actions["samples"] = layout.served, layout.samples
        return cls(sources, actions, np.array(scenario.budgets), scenario.max_age, scenario.discount)


class LawTables(NamedTuple):
    laws: np.ndarray  # (sources,)
    chain_states: np.ndarray  # the states of all distinct chains, end to end
    moves: np.ndarray  # (chain states, events, most next states)
    curves: np.ndarray  # arrival chances and penalties, end to end
    logged: np.ndarray  # all logs, end to end

    @classmethod
    def of(cls, scenario: Scenario, logs: Logs | None = None) -> "LawTables":
        laws = np.zeros(scenario.num_sources, SOURCE_LAWS)
        chains, curves = _place_chains(scenario, laws), _place_curves(scenario, laws)
        laws["duty_index"] = laws["late_index"] = NONE
        for index, budget in enumerate(scenario.budget_list):
            if budget.source is not None:
                laws["duty_index" if budget.key == "duty_cycle" else "late_index"][budget.source] = index
        for row, source in zip(laws, scenario.sources, strict=True):
            row["is_plain"] = source.replace(duty_cycle=None, deadline=None, late_share=None, penalty=None).is_letters
            if source.late_share is not None:
                row["deadline"], row["late_cost"] = source.deadline, 1 / source.query_prob
        logged = np.zeros(0, dtype=bool) if logs is None else _place_logs(scenario, logs, laws)
        return cls(laws, *_chain_tables(chains), curves, logged)

    @classmethod
    def if_needed(cls, scenario: Scenario, logs: Logs | None = None) -> "LawTables | None":
        return None if logs is None and scenario.is_letters else cls.of(scenario, logs)


def _place_chains(scenario: Scenario, laws: np.ndarray) -> list[Chain]:
    layout, rows = scenario.state_layout, 0
    placed: dict[int, tuple[int, Chain]] = {}
    for law in CHAIN_COLUMNS:
        laws[law] = (NONE, 1, NONE, False, False, False)
        for index, source in enumerate(scenario.sources):
            # A built-in process keeps its state in the monitor age.
            chain = source.process_chain(scenario.max_age) if law == "process" else source.chain(law)
            column = layout.column_of[law] if source.chain_size(law) else MONITOR_AGE
            if chain is not None:
                if id(chain) not in placed:
                    placed[id(chain)], rows = (rows, chain), rows + len(chain)
                takes_packets = chain.on_new_packet != tuple(range(len(chain)))
                laws[law][index] = placed[id(chain)][0], len(chain), column, True, takes_packets, bool(chain.in_flight)
    return [chain for _, chain in placed.values()]


def _chain_tables(chains: list[Chain]) -> tuple[np.ndarray, np.ndarray]:
    count = sum(map(len, chains))
    width = max((len(row) for chain in chains for rows in chain.moves for row in rows), default=1)
    whole_number("the size of the laws' tables (states × next states)", count * width, 0, MAX_LAW_TABLE)
    states, moves = np.zeros(count, CHAIN_STATE), np.zeros((count, len(EVENTS), width), MOVE)
    moves["below"] = np.inf
    first = 0
    for chain in chains:
        own = states[first : first + len(chain)]
        own["on_new_packet"], own["age"], own["in_flight"] = chain.on_new_packet, chain.ages or 0, chain.in_flight or 0
        own["start_below"] = np.cumsum(chain.start)
        own["start_below"][np.flatnonzero(chain.start)[-1] :] = np.inf
        if chain.chances:
            own["chance"] = chain.chances
            own["next_chance"] = [sum(chain.chances[to] * chance for to, chance in row) for row in chain.on_idle]
            own["if_logged"], own["if_not_logged"] = (_followers(chain, logged) for logged in (True, False))
        for event, rows in enumerate(chain.moves):
            for state, row in enumerate(rows):
                _fill_moves(moves[first + state, event], row)
        first += len(chain)
    return states, moves


def _fill_moves(moves: np.ndarray, row: Row) -> None:
    targets, chances = zip(*(move for move in row if move[1] > 0), strict=True)
    moves["target"][: len(targets)] = targets
    moves["below"][: len(targets) - 1] = np.cumsum(chances[:-1])


def _followers(chain: Chain, logged: bool) -> list[int]:
    """Where each state goes when a log, which may contradict the law, tells if the next state has a high chance."""
    middle = (min(chain.chances) + max(chain.chances)) / 2
    fits = [(chance > middle) == logged for chance in chain.chances]
    fallback = fits.index(True) if True in fits else 0
    return [max(((chance, to) for to, chance in row if fits[to]), default=(0, fallback))[1] for row in chain.on_idle]


def _place_curves(scenario: Scenario, laws: np.ndarray) -> np.ndarray:
    placed: dict[Any, tuple[int, int]] = {None: (NONE, NONE)}
    curves, size = [np.zeros(0)], 0
    for name in ("arrivals", "penalty"):
        for index, source in enumerate(scenario.sources):
            law = getattr(source, name)
            if law not in placed:
                curves.append(_curve(source, name, scenario.max_age))
                placed[law] = size, len(curves[-1]) - 1
                size = whole_number("the size of the laws' tables over ages", size + len(curves[-1]), 0, MAX_LAW_TABLE)
            laws[name][index] = placed[law]
    return np.concatenate(curves)


def _curve(source: Source, name: str, max_age: int) -> np.ndarray:
    if name == "arrivals":
        return np.array(source.arrival_chances)
    return source.penalty_at(np.arange(min(max_age, source.penalty.flat_from) + 1))


def _place_logs(scenario: Scenario, logs: Logs, laws: np.ndarray) -> np.ndarray:
    tape = logs.tape(scenario)
    for name, spans in zip(("delivery_log", "arrival_log", "query_log"), tape.spans.swapaxes(0, 1), strict=True):
        laws[name]["first"], laws[name]["length"], laws[name]["cursor"] = spans.T
        laws["is_plain"] &= laws[name]["length"] == 0
    laws["queries"]["is_drawn"] &= laws["query_log"]["length"] == 0
    for row, source in zip(laws, scenario.sources, strict=True):
        if row["delivery_log"]["length"] and logs.moves_with_slots(source):
            chain = source.chain("link")
            row["link_by_slot"], row["link"]["is_drawn"] = True, chain is not None and chain.reacts
    return tape.events


def named_law_tables(fields: tuple) -> LawTables | None:
    """numba takes a plain tuple from Python faster than a named one, so kernels that are called often name it here."""
    return None if fields is None else LawTables(*fields)


@overload(named_law_tables)
def _named_law_tables_by_type(fields):  # type: ignore[no-untyped-def]  # numba wants the same signature in both
    return (lambda fields: None) if isinstance(fields, NoneType) else (lambda fields: LawTables(*fields))
