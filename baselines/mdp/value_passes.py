"""Compiled passes backwards in time: a policy's values, and the best actions under them. `pricing` calls these."""

from typing import Any

import numpy as np

from baselines.mdp.model import Moves
from baselines.mdp.pass_parts import (
    DELIVERED_OUTCOME,
    FAILED_OUTCOME,
    FEEDBACK,
    Tables,
    cost_row,
    count_outcomes,
    count_phases,
    count_sources,
    drift_target,
    drift_weight,
    exchange_carry,
    first_outcome,
    is_queried,
    monitor_age,
    move_queries,
    pattern_at,
    through_stages,
    unsigned,
)
from qaoi_gym.support.compiling import helper, kernel, select


@helper
def _look_ahead(moves: Moves, tables: Tables, values: np.ndarray, after: np.ndarray, joint_age: int) -> None:
    """Set the joint age's values after the jump to the discounted mean of the next slot's values."""
    phases = count_phases(moves, tables)
    if tables is None:
        means = after.flat
        following = values.flat
        for phase in range(phases):
            means[joint_age * phases + phase] = 0.0
        for arrival in range(moves.drifts.shape[1]):
            weight = drift_weight(moves, joint_age, arrival)
            target = drift_target(moves, joint_age, arrival) * phases
            for phase in range(phases):
                means[joint_age * phases + phase] += weight * following[target + phase]
        move_queries(means, joint_age * phases, moves.query_laws, False)
    else:
        given = tables.scratch[0]
        for phase in range(phases):
            given[phase] = 0.0
        for arrival in range(moves.drifts.shape[1]):
            weight = drift_weight(moves, joint_age, arrival)
            row = values[drift_target(moves, joint_age, arrival)]
            if tables.takes_packets:
                for phase in range(phases):
                    given[phase] += weight * row[tables.renewed[arrival, phase]]
            else:
                for phase in range(phases):
                    given[phase] += weight * row[phase]
        through_stages(tables.backward, tables, given, after[joint_age])


@helper
def _after_action(
    moves: Moves, tables: Tables, after: np.ndarray, joint_age: int, phase: int, action: int, outcomes: int
) -> float:
    """The mean of the values after the jump, over the action's outcomes.

    `outcomes` is the number that an action has. Where that is a constant, the compiler drops the loop over them.
    """
    means = after.flat
    jumps = moves.jumps.flat
    first = first_outcome(moves, joint_age, action, outcomes)
    if tables is None:
        phases = unsigned(count_phases(moves, tables))
        success = moves.success.flat[unsigned(action)]
        failed = means[jumps[first + FAILED_OUTCOME] * phases + unsigned(phase)]
        delivered = means[jumps[first + DELIVERED_OUTCOME] * phases + unsigned(phase)]
        # A send that changes nothing must tie with idling, to the last digit.
        return select(failed == delivered, failed, (1 - success) * failed + success * delivered)
    landings = tables.landings.flat
    probs = tables.outcome_probs.flat
    width = unsigned(after.shape[1])
    own = first_outcome(moves, phase, action, outcomes)
    total = probs[own] * means[jumps[first] * width + landings[own]]
    for outcome in range(unsigned(1), unsigned(outcomes)):
        total += probs[own + outcome] * means[jumps[first + outcome] * width + landings[own + outcome]]
    return total


@helper
def _is_allowed(tables: Tables, phase: int, action: int) -> bool:
    if tables is None:
        return True
    return tables.allowed.flat[phase * tables.allowed.shape[1] + action]


@helper
def _is_usable(moves: Moves, joint_age: int, action: int) -> bool:
    row = min(joint_age, len(moves.usable) - 1)
    return moves.usable.flat[row * moves.usable.shape[1] + action]


@helper
def _charge(tables: Tables, charges: np.ndarray, phase: int, action: int) -> float:
    return charges.flat[cost_row(tables, phase) * charges.shape[1] + action]


@helper
def _follow_actions(
    moves: Moves, tables: Tables, work: Any, actions: np.ndarray, joint_age: int, outcomes: int
) -> None:
    """Set one joint age's values, before any cost. Most of a solve is spent in this loop."""
    values, after, gains = work
    phases = count_phases(moves, tables)
    for phase in range(phases):
        state = joint_age * phases + phase
        following = _after_action(moves, tables, after, joint_age, phase, actions.flat[state], outcomes)
        values.flat[state] = following - gains.flat[pattern_at(moves, tables, phase)]


@helper
def _choose_actions(
    moves: Moves,
    tables: Tables,
    after: np.ndarray,
    charges: np.ndarray,
    actions: np.ndarray,
    rows: np.ndarray,
    joint_age: int,
    outcomes: int,
) -> None:
    """Set one joint age's best actions. `rows` takes the value of each, and the value of idling."""
    phases = count_phases(moves, tables)
    lowest = rows[0].flat
    idle = rows[1].flat
    for phase in range(phases):
        later = _after_action(moves, tables, after, joint_age, phase, 0, outcomes)
        idle[phase] = later + _charge(tables, charges, phase, 0)
        lowest[phase] = idle[phase] if _is_allowed(tables, phase, 0) else np.inf
        actions.flat[joint_age * phases + phase] = 0
    for action in range(1, charges.shape[1]):
        if not _is_usable(moves, joint_age, action):
            continue
        for phase in range(phases):
            value = _after_action(moves, tables, after, joint_age, phase, action, outcomes)
            value += _charge(tables, charges, phase, action)
            if value < lowest[phase] and _is_allowed(tables, phase, action):
                lowest[phase] = value
                actions.flat[joint_age * phases + phase] = action


@helper
def _add_query_costs(moves: Moves, tables: Tables, age_costs: np.ndarray, joint_age: int, row: np.ndarray) -> None:
    for source in range(count_sources(moves, tables)):
        for phase in range(count_phases(moves, tables)):
            cost = age_costs.flat[source * age_costs.shape[1] + monitor_age(moves, tables, joint_age, phase, source)]
            row.flat[phase] += is_queried(moves, tables, phase, source) * cost


@helper
def _set_gains(pattern_of: np.ndarray, entry: np.ndarray, at_start: np.ndarray, gains: np.ndarray) -> None:
    for pattern in range(len(gains)):
        gains[pattern] = 0.0
    for phase in range(len(pattern_of)):
        gains[pattern_of[phase]] += FEEDBACK * entry[phase] * at_start[phase]


@kernel
def value_pass(
    fields: Any,
    tables: Tables,
    work: Any,
    actions: np.ndarray,
    costs: Any,
    carry: np.ndarray,
    image: np.ndarray,
    with_costs: bool,
) -> None:
    """One pass of policy evaluation from `carry` to `image`. Each pattern's gain is taken off each slot's cost."""
    moves = Moves(*fields)
    values, after, gains = work
    charges, age_costs, entry, busy = costs
    phases = count_phases(moves, tables)
    chosen = actions.flat
    entries = values.flat
    exchange_carry(moves.drifted_up, moves.jumped_up, values, after, carry, True)
    _set_gains(moves.pattern_of, entry, values[-1], gains)
    outcomes = count_outcomes(moves, tables)
    for joint_age in range(len(values)):
        _look_ahead(moves, tables, values, after, joint_age)
        if outcomes == 2:
            _follow_actions(moves, tables, work, actions, joint_age, 2)
        else:
            _follow_actions(moves, tables, work, actions, joint_age, outcomes)
        if busy > 0:
            for phase in range(phases):
                state = joint_age * phases + phase
                idle = _after_action(moves, tables, after, joint_age, phase, 0, outcomes)
                idle -= gains[pattern_at(moves, tables, phase)]
                entries[state] = (1 - busy) * entries[state] + busy * idle
        if with_costs:
            for phase in range(phases):
                state = joint_age * phases + phase
                entries[state] += (1 - busy) * _charge(tables, charges, phase, chosen[state])
            if busy > 0:
                for phase in range(phases):
                    entries[joint_age * phases + phase] += busy * _charge(tables, charges, phase, 0)
            _add_query_costs(moves, tables, age_costs, joint_age, values[joint_age])
    exchange_carry(moves.drifted_up, moves.jumped_up, values, after, image, False)


@helper
def _mean_after(
    moves: Moves, tables: Tables, after: np.ndarray, chances: np.ndarray, joint_age: int, phase: int
) -> float:
    outcomes = count_outcomes(moves, tables)
    mean = 0.0
    for action in range(len(chances)):
        if chances[action] != 0:
            mean += chances[action] * _after_action(moves, tables, after, joint_age, phase, action, outcomes)
    return mean


@kernel
def policy_value_pass(
    fields: Any,
    tables: Tables,
    work: Any,
    policy: np.ndarray,
    costs: np.ndarray,
    weight: float,
    gain: float,
    carry: np.ndarray,
    image: np.ndarray,
) -> None:
    """`value_pass` for a table of probabilities, with `weight` times each state's cost, less one gain."""
    moves = Moves(*fields)
    values, after = work
    exchange_carry(moves.drifted_up, moves.jumped_up, values, after, carry, True)
    for joint_age in range(len(values)):
        _look_ahead(moves, tables, values, after, joint_age)
        for phase in range(count_phases(moves, tables)):
            later = _mean_after(moves, tables, after, policy[joint_age, phase], joint_age, phase)
            values[joint_age, phase] = weight * costs[joint_age, phase] - gain + later
    exchange_carry(moves.drifted_up, moves.jumped_up, values, after, image, False)


@kernel
def improve(
    fields: Any,
    tables: Tables,
    work: Any,
    actions: np.ndarray,
    costs: Any,
    margins: Any,
    rows: np.ndarray,
    in_turn: bool,
) -> None:
    """Set `actions` to the best under the values, the earliest among equals.

    The last three of the five `rows` take each phase's least and greatest Bellman residual, and its least value. Each
    of those two residuals is first lowered by its entry of `margins` times the size of the state's value.

    With `in_turn`, it is a pass from the carry that is in the arrays: each state takes the value of its best action,
    and later ones choose under those new values. `rows` then mean nothing.
    """
    moves = Moves(*fields)
    values, after, gains = work
    charges, age_costs, entry, busy = costs
    phases = count_phases(moves, tables)
    outcomes = count_outcomes(moves, tables)
    entries = values.flat
    backed_up = rows[0]
    idle = rows[1]
    least = rows[2]
    greatest = rows[3]
    least_value = rows[4]
    for phase in range(phases):
        least[phase] = np.inf
        greatest[phase] = -np.inf
        least_value[phase] = np.inf
    if in_turn:
        _set_gains(moves.pattern_of, entry, values[-1], gains)
    # Unless in turn, a first pass over the joint ages only looks ahead.
    for step in range(len(values) if in_turn else 0, 2 * len(values)):
        joint_age = step if step < len(values) else step - len(values)
        if in_turn or step < len(values):
            _look_ahead(moves, tables, values, after, joint_age)
        if step < len(values):
            continue
        if outcomes == 2:
            _choose_actions(moves, tables, after, charges, actions, rows, joint_age, 2)
        else:
            _choose_actions(moves, tables, after, charges, actions, rows, joint_age, outcomes)
        if busy > 0:
            for phase in range(phases):
                backed_up[phase] = (1 - busy) * backed_up[phase] + busy * idle[phase]
        _add_query_costs(moves, tables, age_costs, joint_age, backed_up)
        if in_turn:
            for phase in range(phases):
                entries[joint_age * phases + phase] = backed_up[phase] - gains.flat[pattern_at(moves, tables, phase)]
        else:
            for phase in range(phases):
                before = entries[joint_age * phases + phase]
                residual = backed_up[phase] - before
                size = max(abs(backed_up[phase]), abs(before))
                least[phase] = min(least[phase], residual - margins[0] * size)
                greatest[phase] = max(greatest[phase], residual - margins[1] * size)
                least_value[phase] = min(least_value[phase], before)


@kernel
def fill_savings(fields: tuple, tables: Tables, after: np.ndarray, savings: np.ndarray) -> None:
    """How much each allowed action lowers the priced future against idling: (joint ages, phases, joint actions)."""
    moves = Moves(*fields)
    outcomes = count_outcomes(moves, tables)
    for joint_age in range(len(after)):
        for phase in range(count_phases(moves, tables)):
            idle = _after_action(moves, tables, after, joint_age, phase, 0, outcomes)
            for action in range(savings.shape[2]):
                saving = idle - _after_action(moves, tables, after, joint_age, phase, action, outcomes)
                is_open = _is_allowed(tables, phase, action) and _is_usable(moves, joint_age, action)
                savings[joint_age, phase, action] = saving if is_open else 0.0
