"""A custom source from a start and a step function, over states that have names."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from qaoi_gym.model.custom import MAX_CUSTOM_MOVES, MAX_CUSTOM_STATES, ROUNDED
from qaoi_gym.model.keys import is_list
from qaoi_gym.model.levels import MOST_USE, by_resource
from qaoi_gym.model.source import Source
from qaoi_gym.support.errors import InputError, TooLargeError, number, whole_number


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
        actions: The actions' names. The first one rests, and is always allowed.
        limit: The most states to walk.
        weight: The factor on the source's costs.
        duty_cycle: The highest share of slots in which the source may act.

    Returns:
        A `Source` of kind `custom`, whose `state_names` are the states as text.

    Raises:
        InputError: If `step` returns something else, or probabilities that do not sum to 1.
        TooLargeError: If more than `limit` states can be reached.
    """
    limit = whole_number("limit", limit, high=MAX_CUSTOM_STATES)
    if not is_list(actions) or not len(actions):
        raise InputError(f'actions is {actions!r}; list their names with resting first, as in ["rest", "send"]')
    if not isinstance(start, Mapping | Hashable):
        raise InputError(f"start is {start!r}; give a hashable state such as a tuple, or a dict of states' chances")
    first = _chances("start", start if isinstance(start, Mapping) else {start: 1.0})
    states = list(first)
    numbers = {state: place for place, state in enumerate(first)}
    steps = []
    count = 0
    for state in states:  # which grows meanwhile
        steps.append([_checked(step(state, action), state, action) for action in actions])
        if steps[-1][0] is None:
            raise InputError(
                f"step({state!r}, {actions[0]!r}) is None, but the first action rests and is always allowed"
            )
        for target in (target for one in steps[-1] if one is not None for target in one.next_states):
            count += 1
            if numbers.setdefault(target, len(states)) == len(states):
                states.append(target)
        if len(states) > limit or count > MAX_CUSTOM_MOVES:
            raise TooLargeError(
                f"over {limit:,} states or {MAX_CUSTOM_MOVES:,} moves can be reached, the latest {states[-1]!r}; "
                "cap what grows without end, or raise limit"
            )
    names = list(map(str, states))
    return Source(
        "custom",
        weight=weight,
        duty_cycle=duty_cycle,
        start=[*first.values(), *[0.0] * (len(states) - len(first))],
        state_names=names if len(set(names)) == len(names) else list(map(repr, states)),
        action_names=actions,
        **_tables(steps, numbers),
    )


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


def _checked(given: object, state: object, action: object) -> Step | None:
    if given is None:
        return None
    field = f"step({state!r}, {action!r})"
    if not isinstance(given, tuple) or not 1 <= len(given) <= len(Step._fields):
        raise InputError(f"{field} is {given!r}; return Step(next_states, cost, uses), or None if it is forbidden")
    next_states, cost, uses = Step(*given)
    cost = number(f"{field}: cost", cost, -MOST_USE, MOST_USE)
    return Step(_chances(field, next_states), cost, by_resource(f"{field}: uses", uses))


def _tables(steps: list[list[Any]], numbers: Mapping[Any, int]) -> dict[str, Any]:
    """The tables of a custom source, from `steps[state][action]`. A forbidden action gets the row of resting."""
    shape = (len(steps[0]), len(steps))
    moves = []
    costs = np.zeros(shape)
    uses = defaultdict[str, np.ndarray](lambda: np.zeros(shape))
    for action in range(shape[0]):
        entries = []
        for state, own in enumerate(steps):
            next_states, costs[action, state], used = own[action] or own[0]
            entries += [(chance, state, numbers[target]) for target, chance in next_states.items()]
            for name, amount in (used or {}).items():
                uses[name][action, state] = amount
        chances, *places = zip(*entries, strict=True)
        moves.append(scipy.sparse.csr_array((chances, places), shape=(shape[1], shape[1])))
    allowed = np.array([[one is not None for one in own] for own in steps]).T
    return {"moves": moves, "costs": costs, "uses": dict(uses), "allowed": allowed}
