"""A custom source from a start and a step function, over states that have names."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from qaoi_gym.model.custom import MAX_CUSTOM_ACTIONS, MAX_CUSTOM_MOVES, MAX_CUSTOM_STATES, ROUNDED
from qaoi_gym.model.keys import is_list, normal_key
from qaoi_gym.model.levels import MOST_USE, by_resource, signed_amount
from qaoi_gym.model.source import Source
from qaoi_gym.support.errors import InputError, TooLargeError, number, whole_number

_NUMBER_TYPES = frozenset({int, float, np.float64, np.int64})


class Step(NamedTuple):
    """What one action does in one state, for `build_source`.

    Attributes:
        next_states: The probability of each next state.
        cost: The slot's cost, which is what the optimum minimises.
        uses: How much of each resource the slot uses.
    """

    next_states: Mapping[Any, float]
    cost: float = 0.0
    uses: Mapping[str, float] | None = None


def build_source(
    start: Hashable | Mapping[Any, float],
    step: Callable[[Any, Any], Step | tuple | None],
    actions: Sequence[Any],
    *,
    limit: int = 100_000,
    weight: float = 1.0,
    duty_cycle: float | None = None,
) -> Source:
    """Build a custom source by walking all states that can be reached from the start.

    Args:
        start: The first state, which is any hashable value, or a dict of first states and their probabilities.
        step: `step(state, action)` returns a `Step`, or `None` where the action is forbidden.
        actions: The actions' names. The first one rests. Only a source that is alone in its scenario may forbid it.
        limit: The most states to walk.
        weight: The factor on the source's costs.
        duty_cycle: The highest share of slots in which the source may act.

    Returns:
        A `Source` of kind `custom`, whose `state_names` are the states as text.

    Raises:
        InputError: If `step` returns something else, or probabilities that do not sum to 1, or if a state has no
            allowed action.
        TooLargeError: If there are too many actions, or more than `limit` states can be reached.
    """
    limit = whole_number("limit", limit, high=MAX_CUSTOM_STATES)
    if not is_list(actions) or not len(actions):
        raise InputError(f'actions is {actions!r}; list their names with resting first, as in ["rest", "send"]')
    whole_number("the number of actions", len(actions), high=MAX_CUSTOM_ACTIONS)
    if len(set(map(str, actions))) < len(actions):
        raise InputError(f"actions is {actions!r}; give each action a name of its own")
    if not callable(step):
        raise InputError(f"step is {step!r}; give a function of a state and an action")
    Source("custom", weight=weight, duty_cycle=duty_cycle, moves=[[[1]]], costs=[0])  # refuses a bad value at once
    if not isinstance(start, Mapping | Hashable):
        raise InputError(f"start is {start!r}; give a hashable state such as a tuple, or a dict of states' chances")
    first = _chances("start", start if isinstance(start, Mapping) else {start: 1.0})
    walk = _Walk(list(first), actions)
    for state in walk.states:  # which grows meanwhile
        walk.visit(state, step)
        if len(walk.states) > limit or len(walk.chances) > MAX_CUSTOM_MOVES:
            raise TooLargeError(
                f"over {limit:,} states or {MAX_CUSTOM_MOVES:,} moves can be reached, the latest {walk.states[-1]!r}; "
                "cap what grows without end, or raise limit"
            )
    names = list(map(str, walk.states))
    return Source(
        "custom",
        weight=weight,
        duty_cycle=duty_cycle,
        start=[*first.values(), *[0.0] * (len(names) - len(first))],
        state_names=names if len(set(names)) == len(names) else list(map(repr, walk.states)),
        action_names=actions,
        **walk.tables(),
    )


class _Walk:
    """The states found so far, and a row for each action of each state that has been visited."""

    def __init__(self, first_states: list[Any], actions: Sequence[Any]) -> None:
        self.states = first_states
        self.chances = array("d")
        self._actions = actions
        self._numbers = {state: number for number, state in enumerate(first_states)}
        self._targets = array("q")
        self._row_ends = array("q", [0])
        self._costs = array("d")
        self._allowed: list[bool] = []
        self._uses = defaultdict[str, dict[int, float]](dict)  # by row

    def visit(self, state: Any, step: Callable[[Any, Any], Any]) -> None:
        """Add a state's rows. A forbidden action gets the row of the first allowed one, which it comes to."""
        steps = [_checked(step(state, action), state, action) for action in self._actions]
        first_allowed = next(filter(None, steps), None)
        if first_allowed is None:
            raise InputError(f"step is None for every action in the state {state!r}; allow at least one")
        for own in steps:
            self._add_row(own or first_allowed)
            self._allowed.append(own is not None)

    def _add_row(self, step: Step) -> None:
        numbers = self._numbers
        for target in step.next_states:
            if target not in numbers:
                numbers[target] = len(self.states)
                self.states.append(target)
            self._targets.append(numbers[target])
        self.chances.extend(step.next_states.values())
        self._row_ends.append(len(self.chances))
        for name, amount in (step.uses or {}).items():
            self._uses[name][len(self._costs)] = amount
        self._costs.append(step.cost)

    def tables(self) -> dict[str, Any]:
        """The tables of a custom source, as [action][state]."""
        shape = len(self.states), len(self._actions)
        rows = scipy.sparse.csr_array((self.chances, self._targets, self._row_ends), (len(self._costs), shape[0]))
        uses = {name: np.bincount(list(own), list(own.values()), len(self._costs)) for name, own in self._uses.items()}
        return {
            "moves": [rows[action :: shape[1]] for action in range(shape[1])],
            "costs": np.reshape(self._costs, shape).T,
            "uses": {name: amounts.reshape(shape).T for name, amounts in uses.items()},
            "allowed": np.reshape(self._allowed, shape).T,
        }


def _checked(given: object, state: object, action: object) -> Step | None:
    if given is None or _needs_no_conversion(given):
        return given  # type: ignore[return-value]
    field = f"step({state!r}, {action!r})"
    if not isinstance(given, tuple) or not 1 <= len(given) <= len(Step._fields):
        raise InputError(f"{field} is {given!r}; return Step(next_states, cost, uses), or None if it is forbidden")
    next_states, cost, uses = Step(*given)
    cost = signed_amount(f"{field}: cost", cost)
    return Step(_chances(field, next_states), cost, by_resource(f"{field}: uses", uses))


def _needs_no_conversion(given: object) -> bool:
    """Whether this is a valid `Step` of ordinary numbers. Most are, and wording the full checks' fields is slow."""
    if type(given) is not Step or not isinstance(given.next_states, dict) or not isinstance(given.uses, dict | None):
        return False
    chances = given.next_states.values()
    uses = given.uses or {}
    amounts = given.cost, *uses.values()
    return (
        _NUMBER_TYPES.issuperset(map(type, (*chances, *amounts)))
        and abs(sum(chances) - 1) <= ROUNDED
        and min(chances) > 0
        and sum(map(abs, amounts)) <= MOST_USE
        and all(map(_is_normal_key, uses))
    )


@lru_cache(maxsize=256)
def _is_normal_key(name: object) -> bool:
    return name == normal_key(name)


def _chances(field: str, given: object) -> dict[Any, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"{field} gives {given!r} for the next states; give a dict from each to its chance")
    chances = {state: number(f"{field}: the chance of {state!r}", p, high=1 + ROUNDED) for state, p in given.items()}
    if not abs(sum(chances.values()) - 1) <= ROUNDED:
        raise InputError(
            f"{field} has chances that sum to {sum(chances.values()):.10g}; make them sum to 1, and add up those of "
            "outcomes that lead to the same state"
        )
    return {state: chance for state, chance in chances.items() if chance}
