"""The tables of a `custom` source: any finite arm of a restless bandit, read and checked."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from qaoi_gym.model.keys import is_list
from qaoi_gym.model.levels import MOST_USE, by_resource
from qaoi_gym.support.errors import InputError, number, unknown, whole_number

MAX_CUSTOM_STATES = 1_000_000  # the relaxed solver's limit for one such source
MAX_CUSTOM_ACTIONS = 512  # resting included; the search for the random policy grows with their square
MAX_CUSTOM_MOVES = 20_000_000  # entries above 0, over all actions and states
ROUNDED = 1e-6  # how far a row's sum may be from 1, since papers print few digits
KEYS = ("moves", "costs", "uses", "allowed", "start", "state_names", "action_names")
ByActionAndState = tuple[tuple[float, ...], ...]


@dataclass(init=False, repr=False, eq=False)
class Moves:
    """A custom source's transition probabilities. `matrix` has the row `action * states + state`, and cannot change.

    It is a dataclass with the one field `rows`, so that Gymnasium can write an env's spec as JSON.
    """

    def _rows(self) -> list:
        return [
            [[list(move) for move in self.row(action, state)] for state in range(self.states)]
            for action in range(self.actions)
        ]

    rows: list = property(_rows)  # type: ignore[assignment]  # noqa: RUF009
    """As in a scenario file: for each action and state, a list of [next state, probability]."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.matrix = matrix
        self.states = int(matrix.shape[1])
        self.actions = int(matrix.shape[0]) // self.states
        parts = np.array(matrix.shape), matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
        self._digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
        matrix.data.flags.writeable = False

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Moves) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<moves of {self.actions} actions in {self.states} states>"

    def row(self, action: int, state: int) -> list[tuple[int, float]]:
        """The possible next states, each with its probability."""
        first, end = self.matrix.indptr[action * self.states + state :][:2]
        return list(zip(self.matrix.indices[first:end].tolist(), self.matrix.data[first:end].tolist(), strict=True))


def read_tables(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the fields of a custom source, and bring each into its one stored form. Tables are [action][state]."""
    for key, example in (("moves", "[action][state] rows of chances"), ("costs", "[state] or [action][state]")):
        if given[key] is None:
            raise InputError(f"{key} is missing; a custom source needs it, as {example}")
    names = _Names(given["state_names"], given["action_names"])
    moves = given["moves"] if isinstance(given["moves"], Moves) else _read_moves(given["moves"], names)
    shape = moves.actions, moves.states

    def read_uses(field: str, values: Any) -> tuple:
        return _table(field, values, shape, "action", 0 if field == "uses.samples" else -MOST_USE, names)

    return {
        "moves": moves,
        "costs": _table("costs", given["costs"], shape, "state", -MOST_USE, names),
        "uses": by_resource("uses", given["uses"], read_uses),
        "allowed": None if given["allowed"] is None else _read_allowed(given["allowed"], shape, names),
        "start": _read_start(0 if given["start"] is None else given["start"], moves.states, names),
        "state_names": _read_names("state_names", given["state_names"], moves.states),
        "action_names": _read_names("action_names", given["action_names"], moves.actions),
    }


class _Names(NamedTuple):
    """The user's names of states and actions, which are not yet checked, for messages."""

    states: Any
    actions: Any

    def state(self, state: int) -> str:
        return f"state {_name_or_number(self.states, state)}"

    def action(self, action: int) -> str:
        return f"action {_name_or_number(self.actions, action)}"

    def row(self, action: int, state: int) -> str:
        return f"moves[{action}][{state}] ({self.action(action)}, {self.state(state)})"


def _name_or_number(names: Any, place: int) -> str:
    return repr(str(names[place])) if is_list(names) and place < len(names) else str(place)


def _is_sparse(value: object) -> bool:
    return hasattr(value, "tocsr")


def _read_moves(given: Any, names: _Names) -> Moves:
    if isinstance(given, Mapping) and given.keys() == {"rows"}:  # from an env's spec
        given = given["rows"]
    if not is_list(given) or not len(given) or not all(_is_sparse(one) or is_list(one) for one in given):
        raise InputError("moves must list, for each action, a matrix or a row for each state")
    whole_number("the number of actions in moves", len(given), high=MAX_CUSTOM_ACTIONS)
    sizes = [one.shape[0] if _is_sparse(one) else len(one) for one in given]
    states = whole_number("the number of states in moves", sizes[0], high=MAX_CUSTOM_STATES)
    for action, size in enumerate(sizes):
        if size != states:
            raise InputError(f"moves[{action}] has {size} rows, and moves[0] has {states}; give a row for each state")
    whole_number("the number of chances in moves", sum(map(_count_entries, given)), 0, MAX_CUSTOM_MOVES)
    matrices = [_matrix(action, one, states, names) for action, one in enumerate(given)]
    return Moves(_stochastic(scipy.sparse.vstack(matrices, format="csr"), names))


def _count_entries(matrix: Any) -> int:
    if _is_sparse(matrix):
        return int(matrix.nnz)
    return matrix.size if isinstance(matrix, np.ndarray) else sum(len(row) if is_list(row) else 1 for row in matrix)


def _matrix(action: int, given: Any, states: int, names: _Names) -> scipy.sparse.csr_array:
    is_array = isinstance(given, np.ndarray) and given.ndim == 2
    if _is_sparse(given) or (is_array and given.dtype.kind in "biuf"):
        if given.shape != (states, states) or given.dtype.kind not in "biuf":
            raise InputError(f"moves[{action}] is {given.dtype} {given.shape}; give {states} × {states} chances")
        return scipy.sparse.csr_array(given, dtype=float, copy=True)
    rows = [_row(names.row(action, state), row, states) for state, row in enumerate(given)]
    starts = np.cumsum([0, *map(len, rows)])
    targets, chances = np.array([move for row in rows for move in row]).reshape(-1, 2).T
    return scipy.sparse.csr_array((chances, targets.astype(np.int64), starts), shape=(states, states))


def _row(field: str, given: Any, states: int) -> list[tuple[int, float]]:
    if isinstance(given, Mapping):
        given = list(given.items())
    if is_list(given) and len(given) and all(is_list(pair) and len(pair) == 2 for pair in given):
        return [(_state(field, target, states), _chance(field, chance)) for target, chance in given]
    if not is_list(given) or len(given) != states:
        raise InputError(f"{field} must be a row of {states} chances, or a list of [state, chance] pairs")
    return [(target, chance) for target, entry in enumerate(given) if (chance := _chance(field, entry))]


def _chance(field: str, value: object) -> float:
    return value if type(value) is float and 0 <= value <= 1 else number(field, value, high=1 + ROUNDED)


def _state(field: str, value: object, states: int) -> int:
    if (state := value if type(value) is int and value >= 0 else whole_number(field, value, 0)) >= states:
        raise InputError(f"{field} names state {state}; the states are 0 to {states - 1}")
    return state


def _stochastic(matrix: scipy.sparse.csr_array, names: _Names) -> scipy.sparse.csr_array:
    """Check that each row sums to about 1, and rescale it to 1: a discount near 1 would magnify any leak."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    for entry in np.flatnonzero(~(matrix.data >= 0))[:1]:
        raise InputError(f"{names.row(*divmod(rows[entry], matrix.shape[1]))} has {matrix.data[entry]}; use a chance")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    sums = matrix.sum(axis=1)
    widths = np.diff(matrix.indptr)
    for row in np.flatnonzero(~(np.abs(sums - 1) <= ROUNDED))[:1]:
        raise InputError(f"{names.row(*divmod(row, matrix.shape[1]))} sums to {sums[row]:.10g}; make it sum to 1")
    matrix.data /= np.repeat(np.where(np.abs(sums - 1) <= 1e-15 * np.minimum(widths, 4), 1.0, sums), widths)
    return matrix


def _table(field: str, given: Any, shape: tuple[int, int], short_form: str, least: float, names: _Names) -> tuple:
    """Read a table given as [action][state], or as one value for each `short_form`: "state" or "action"."""
    actions, states = shape
    try:
        values = np.asarray(given.toarray() if _is_sparse(given) else given)
    except ValueError:  # its rows differ in length
        values = np.zeros(0)
    short_shape = (1, states) if short_form == "state" else (actions, 1)
    if values.ndim == 1 and values.size == short_shape[0] * short_shape[1]:
        values = np.broadcast_to(values.reshape(short_shape), shape)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise InputError(
            f"{field} must give a number for each {short_form}, or be {actions} × {states}: [action][state]"
        )
    for action, state in np.argwhere(~((values >= least) & (values <= MOST_USE)))[:1]:
        number(
            f"{field} of {names.action(action)} in {names.state(state)}", values[action, state].item(), least, MOST_USE
        )
    return tuple(map(tuple, values.astype(float).tolist()))


def _read_allowed(given: Any, shape: tuple[int, int], names: _Names) -> tuple | None:
    allowed = np.array(_table("allowed", given, shape, "action", 0, names))
    for action, state in np.argwhere((allowed != 0) & (allowed != 1))[:1]:
        raise InputError(
            f"allowed of {names.action(action)} in {names.state(state)} is {allowed[action, state]:g}; use 0 or 1"
        )
    for state in np.flatnonzero(~allowed.any(axis=0))[:1]:
        raise InputError(f"allowed forbids every action in {names.state(state)}; allow at least one")
    return None if allowed.all() else tuple(map(tuple, allowed.astype(int).tolist()))


def _read_start(given: Any, states: int, names: _Names) -> int | tuple[float, ...]:
    if isinstance(given, str) and (known := _read_names("state_names", names.states, states)):
        if given not in known:
            raise unknown("start", given, known)
        return known.index(given)
    if not is_list(given):
        return _state("start", given, states)
    row = np.zeros(states)
    for state, chance in _row("start", given, states):
        row[state] += chance
    if not abs(row.sum() - 1) <= ROUNDED:
        raise InputError(f"start sums to {row.sum():.10g}; make it sum to 1")
    return tuple((row if abs(row.sum() - 1) <= 4e-15 else row / row.sum()).tolist())


def _read_names(field: str, given: Any, count: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    if not is_list(given) or len(given) != count or len(names := tuple(map(str, given))) > len(set(names)):
        raise InputError(f"{field} must list {count} different names")
    return names
