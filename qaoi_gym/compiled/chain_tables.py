"""A scenario's chains, and its custom sources' moves, in the form that kernels read."""

from typing import Any

import numpy as np

from qaoi_gym.compiled.records import CHAIN_STATE, MOVE, NONE
from qaoi_gym.model.chain import EVENTS, Chain
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.source import CHAIN_COLUMNS, Source, moves_of
from qaoi_gym.model.states import MAX_LAW_TABLE, MONITOR_AGE
from qaoi_gym.support.errors import whole_number


def place_chains(scenario: Scenario, laws: np.ndarray) -> list[Chain | Source]:
    """Give each distinct chain its rows in the chain tables, and note them in each source's record in `laws`.

    Return the chains in that order. A custom source is listed itself, in place of a chain.
    """
    layout = scenario.state_layout
    rows = 0
    placed: dict[int, tuple[int, Chain | Source]] = {}
    for law in CHAIN_COLUMNS:
        laws[law] = (NONE, 1, NONE, False, False, False)
        for index, source in enumerate(scenario.sources):
            # A built-in process keeps its state in the monitor age.
            chain = source.process_chain(scenario.max_age) if law == "process" else source.chain(law)
            column = layout.column_of[law] if source.chain_size(law) else MONITOR_AGE
            owner = source if chain is None and source.chain_size(law) else chain
            if owner is None:
                continue
            if id(owner) not in placed:
                placed[id(owner)] = rows, owner
                rows += _count_rows(owner)
            first_row = placed[id(owner)][0]
            size = len(chain) if chain else source.chain_size(law)
            takes_packets = chain is not None and chain.on_new_packet != tuple(range(len(chain)))
            has_flights = bool(chain and chain.in_flight)
            laws[law][index] = first_row, size, column, True, takes_packets, has_flights
    return [owner for _, owner in placed.values()]


def _count_rows(owner: Chain | Source) -> int:
    return len(owner) if isinstance(owner, Chain) else int(moves_of(owner).matrix.shape[0])


def _width(owner: Chain | Source) -> int:
    """The most next states that any row has."""
    if isinstance(owner, Chain):
        return max(len(row) for rows in owner.moves for row in rows)
    return int(np.diff(moves_of(owner).matrix.indptr).max())


def chain_tables(owners: list[Chain | Source]) -> tuple[np.ndarray, np.ndarray]:
    """The records of all states of these chains, and their moves as (states, events, next states)."""
    ends = np.cumsum([0, *map(_count_rows, owners)])
    width = max(map(_width, owners), default=1)
    whole_number("the size of the laws' tables (states × next states)", ends[-1] * width, 0, MAX_LAW_TABLE)
    states = np.zeros(ends[-1], CHAIN_STATE)
    moves = np.zeros((ends[-1], len(EVENTS), width), MOVE)
    moves["below"] = np.inf
    for owner, first, end in zip(owners, ends, ends[1:], strict=False):
        if isinstance(owner, Chain):
            _fill_chain(states[first:end], moves[first:end], owner)
        else:
            _fill_custom(states[first:end], moves[first:end], owner)
    return states, moves


def _fill_start(states: np.ndarray, start: Any) -> None:
    states["start_below"][: len(start)] = np.cumsum(start)
    states["start_below"][np.flatnonzero(start)[-1] :] = np.inf


def _fill_chain(states: np.ndarray, moves: np.ndarray, chain: Chain) -> None:
    states["on_new_packet"] = chain.on_new_packet
    states["age"] = chain.ages or 0
    states["in_flight"] = chain.in_flight or 0
    _fill_start(states, chain.start)
    if chain.chances:
        states["chance"] = chain.chances
        states["next_chance"] = [sum(chain.chances[to] * chance for to, chance in row) for row in chain.on_idle]
        states["if_logged"] = _followers(chain, logged=True)
        states["if_not_logged"] = _followers(chain, logged=False)
    for event, rows in enumerate(chain.moves):
        for state, row in enumerate(rows):
            targets, chances = zip(*(move for move in row if move[1] > 0), strict=True)
            moves[state, event]["target"][: len(targets)] = targets
            moves[state, event]["below"][: len(targets) - 1] = np.cumsum(chances[:-1])


def _fill_custom(states: np.ndarray, moves: np.ndarray, source: Source) -> None:
    """Fill in a custom source's rows: one for each action and state, with the same moves for every event."""
    matrix = moves_of(source).matrix
    tables = source.arm.tables
    assert tables is not None
    states["chance"] = tables.allowed.ravel()
    _fill_start(states, tables.start)
    widths = np.diff(matrix.indptr)[:, None]
    places = np.arange(moves.shape[2])
    chances, targets = np.zeros((2, len(states), len(places)))
    chances[places < widths] = matrix.data
    targets[places < widths] = matrix.indices
    moves["below"] = np.where(places < widths - 1, chances.cumsum(axis=1), np.inf)[:, None]
    moves["target"] = targets[:, None]


def _followers(chain: Chain, logged: bool) -> list[int]:
    """For each state, the likeliest next state that agrees with a log's entry.

    The entry `logged` tells whether the next state is one with a high chance. A log may contradict the law, and then
    any state that agrees with it is taken.
    """
    middle = (min(chain.chances) + max(chain.chances)) / 2
    fits = [(chance > middle) == logged for chance in chain.chances]
    fallback = fits.index(True) if True in fits else 0
    return [max(((chance, to) for to, chance in row if fits[to]), default=(0, fallback))[1] for row in chain.on_idle]
