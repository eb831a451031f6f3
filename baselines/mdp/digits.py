"""One chain of one source, as a digit of a phase's number."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import scipy

from baselines.mdp.grid import CHAIN_LAWS
from qaoi_gym import Chain, Source
from qaoi_gym.model.source import moves_of

_STEADY = 1e-14  # the relative change in a state's share below which a chain counts as stationary


@dataclass(frozen=True, eq=False)
class Digit:
    """A chain as a matrix of the distinct rows by which it can move.

    `landings` (events, states) is the row of `matrix` that applies. A custom source's events are its actions.
    """

    source: int
    law: str
    matrix: scipy.sparse.csr_array
    landings: np.ndarray
    renewed: np.ndarray  # the state after a new packet
    start: np.ndarray
    keeps_its_law: bool

    @property
    def size(self) -> int:
        return len(self.start)

    @classmethod
    def of(cls, source: int, law: str, chain: Chain) -> Digit:
        same_moves = len(set(chain.moves)) == 1
        rows = list(chain.on_idle if same_moves else dict.fromkeys(itertools.chain(*chain.moves)))
        numbers = {row: number for number, row in enumerate(rows)}
        landings = [range(len(chain)) if same_moves else [numbers[row] for row in own] for own in chain.moves]
        entries = [(chance, number, target) for number, row in enumerate(rows) for target, chance in row if chance]
        chances, *places = zip(*entries, strict=True)
        matrix = scipy.sparse.csr_array((chances, places), shape=(len(rows), len(chain)))
        is_steady = law != "process" and _keeps_its_law(chain)
        return cls(
            source, law, matrix, np.array(landings), np.array(chain.on_new_packet), np.array(chain.start), is_steady
        )


def digits_of(index: int, source: Source, max_age: int) -> list[Digit]:
    """The digits of the source with this index, in the order of `CHAIN_LAWS`."""
    if (tables := source.arm.tables) is not None:
        landings = np.arange(tables.costs.size).reshape(tables.costs.shape)
        return [Digit(index, "process", moves_of(source).matrix, landings, landings[0], tables.start, False)]
    chains = {law: _law_chain(source, law, max_age) for law in CHAIN_LAWS}
    return [Digit.of(index, law, chain) for law, chain in chains.items() if chain is not None]


def _law_chain(source: Source, law: str, max_age: int) -> Chain | None:
    """The chain of one law, or `None`. The letter's query flag becomes a chain of two states."""
    if law == "process":
        return source.process_chain(max_age)
    if law != "queries" or source.chain(law) is not None or not source.has_flag:
        return source.chain(law)
    turn_on, stay_on = source.flag_chances
    unasked = (1 - stay_on) / ((1 - stay_on) + turn_on)  # subtracting from 1 would lose a small share's digits
    return Chain([0, 1], [[1 - turn_on, turn_on], [1 - stay_on, stay_on]], start=[unasked, source.query_prob])


def _keeps_its_law(chain: Chain) -> bool:
    """Whether each state's share stays as it starts, to its last digits: a rare state may hold most of the cost."""
    if chain.reacts:
        return False
    moved = np.zeros(len(chain))
    for share, row in zip(chain.start, chain.on_idle, strict=True):
        for target, chance in row:
            moved[target] += share * chance
    return bool((np.abs(moved - chain.start) <= _STEADY * moved).all())
