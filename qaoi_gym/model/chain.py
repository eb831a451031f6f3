"""A law as data: a small Markov chain with a chance in each state, which may react to what its source did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qaoi_gym.model.keys import is_list, number_list
from qaoi_gym.support.errors import InputError, number, whole_number

# What a source did in a slot.
IDLE = 0
LOST = 1
DELIVERED = 2
EVENTS = range(3)
MAX_STATES = 100_000  # a row for each state is kept as Python tuples
_MAX_SOLVED_STATES = 2000  # the stationary law is found by a dense solve

Row = tuple[tuple[int, float], ...]  # the possible next states, each with its probability


@dataclass(frozen=True)
class Chain:
    """A source's `link`, `battery`, `queries` or `process` as a Markov chain, whose state the scheduler sees.

    States count from 0. After each slot the chain moves by `on_idle`, `on_lost` or `on_delivered`, according to what
    its source did. Each of those has an entry for each state: the next state, a list with every state's probability, or
    a list of [state, probability] pairs. Queries cannot react to what the source did.

    Args:
        chances: For a link, the chance that a send succeeds in each state. For a battery, 1 where a send is possible
            and else 0. For queries, 1 where the source is queried and else 0.
        on_idle: The moves after a slot with no send. By default the chain stays.
        on_lost: The moves after a lost packet, by default `on_idle`.
        on_delivered: The moves after a delivery, by default `on_idle`.
        on_new_packet: The state to jump to from each state when the buffer gets a new packet: by a sample, before it is
            sent, or by an arrival, after the move.
        start: A state, or a list with every state's probability. The default is state 0 for a process or a chain that
            reacts, and else the stationary law, which queries must start from.
        ages: For a process, in place of `chances`: the monitor age in each state.
        in_flight: For a link, 1 in each state where a packet is under way. There the link goes on sending by itself, at
            no cost, and its source can do nothing else.

    Raises:
        InputError: If an entry is missing or out of range, or probabilities do not sum to 1.
    """

    chances: Sequence[float] = ()
    on_idle: Any = None
    on_lost: Any = None
    on_delivered: Any = None
    on_new_packet: Sequence[int] | None = None
    start: Any = None
    ages: Sequence[int] | None = None
    in_flight: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.ages is None:
            chances = number_list("chances", self.chances, high=1)
        elif is_list(self.chances) and not len(self.chances):
            ages = enumerate(number_list("ages", self.ages, high=np.inf))
            chances = ()
            vars(self)["ages"] = tuple(whole_number(f"ages[{state}]", age, 0) for state, age in ages)
        else:
            raise InputError("chances and ages are both given; a process has ages, and any other law chances")
        size = whole_number("the number of states", len(self.ages or chances), high=MAX_STATES)
        on_idle = _rows("on_idle", range(size) if self.on_idle is None else self.on_idle, size)
        jumps = range(size) if self.on_new_packet is None else _entries("on_new_packet", self.on_new_packet, size)
        vars(self).update(
            chances=chances,
            on_idle=on_idle,
            on_lost=on_idle if self.on_lost is None else _rows("on_lost", self.on_lost, size),
            on_delivered=on_idle if self.on_delivered is None else _rows("on_delivered", self.on_delivered, size),
            on_new_packet=tuple(_state(f"on_new_packet[{state}]", jump, size) for state, jump in enumerate(jumps)),
        )
        if self.in_flight is not None:
            self._check_flights(size)
        start = self.start
        if start is None:
            start = 0 if self.reacts or self.ages else _stationary(on_idle)
        vars(self)["start"] = tuple(_dense(_row("start", start, size), size).tolist())

    def __len__(self) -> int:
        return len(self.ages or self.chances)

    def _check_flights(self, size: int) -> None:
        marks = number_list("in_flight", _entries("in_flight", self.in_flight, size), high=1)
        if not set(marks) <= {0, 1}:
            raise InputError("in_flight must be 0 or 1 in each state; let the moves hold the randomness")
        if self.on_new_packet != tuple(range(size)):
            raise InputError("on_new_packet and in_flight are both given, but a packet in flight stays; remove one")
        vars(self)["in_flight"] = tuple(map(int, marks)) if any(marks) else None

    @property
    def moves(self) -> tuple[tuple[Row, ...], ...]:
        """The moves after an idle slot, a loss and a delivery: for each state, its (next state, probability) pairs."""
        return self.on_idle, self.on_lost, self.on_delivered

    @property
    def reacts(self) -> bool:
        """Whether the chain's moves depend on what its source does."""
        return not self.on_idle == self.on_lost == self.on_delivered or self.on_new_packet != tuple(range(len(self)))

    @property
    def is_steady(self) -> bool:
        """Whether the chain starts in a stationary law and stays in it, whatever the policy does."""
        if self.reacts:
            return False
        moved = np.zeros(len(self))
        for share, row in zip(self.start, self.on_idle, strict=True):
            for target, chance in row:
                moved[target] += share * chance
        return bool(np.abs(moved - self.start).sum() <= 1e-14 * len(self) ** 0.5)


def _entries(field: str, entries: Any, size: int) -> Any:
    if not is_list(entries) or len(entries) != size:
        raise InputError(f"{field} must be a list of {size} entries, one for each state")
    return entries


def _state(field: str, value: object, size: int) -> int:
    if (state := whole_number(field, value, 0)) >= size:
        raise InputError(f"{field} is {state}; the states are 0 to {size - 1}")
    return state


def _rows(field: str, entries: object, size: int) -> tuple[Row, ...]:
    return tuple(_row(f"{field}[{state}]", entry, size) for state, entry in enumerate(_entries(field, entries, size)))


def _row(field: str, entry: Any, size: int) -> Row:
    """One state's moves, from any of the three ways to write them."""
    if isinstance(entry, Mapping):
        entry = list(entry.items())
    if not is_list(entry):
        return ((_state(field, entry, size), 1.0),)
    if len(entry) and all(is_list(pair) and len(pair) == 2 for pair in entry):
        row = tuple((_state(field, target, size), number(field, chance, high=1)) for target, chance in entry)
    else:
        chances = number_list(field, _entries(field, entry, size), high=1)
        row = tuple((target, chance) for target, chance in enumerate(chances) if chance)
    total = sum(chance for _, chance in row)
    if abs(total - 1) > 1e-9:
        raise InputError(f"{field} has probabilities that sum to {total:.10g}; make them sum to 1")
    # A discount near 1 magnifies any leak, so what is more than rounding is scaled away.
    return row if abs(total - 1) <= 1e-15 * len(row) else tuple((target, chance / total) for target, chance in row)


def _dense(row: Row, size: int) -> np.ndarray:
    targets, chances = zip(*row, strict=True)
    return np.bincount(targets, chances, size)


def _stationary(rows: Sequence[Row]) -> list[float]:
    """The chain's stationary law, which must be the only one."""
    size = len(rows)
    if size > _MAX_SOLVED_STATES:
        raise InputError(f"start is missing; a chain of over {_MAX_SOLVED_STATES:,} states needs it")
    rates = np.array([_dense(row, size) for row in rows])
    np.fill_diagonal(rates, 0)
    rates -= np.diag(rates.sum(axis=1))  # subtracting from 1 would lose the digits of a chain that nearly freezes
    system = np.vstack([rates.T / (np.abs(rates).max() or 1.0), np.ones(size)])
    shares, _, rank, _ = np.linalg.lstsq(system, np.eye(size + 1)[-1], rcond=1e-13)
    if rank < size:
        raise InputError("start is missing, and the chain has several stationary laws; give the one to start from")
    return (shares.clip(0) / shares.clip(0).sum()).tolist()
