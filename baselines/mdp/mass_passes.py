"""Compiled passes forwards in time: where a policy spends its slots. `occupancy` calls these."""

from typing import Any

import numpy as np

from baselines.mdp.model import Model, Moves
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
    through_stages,
    unsigned,
)
from qaoi_gym.support.compiling import helper, kernel


def both_forms(model: Model, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A policy as the pair (actions, probabilities), of which one is empty, so that one kernel serves both."""
    if policy.ndim == 2:
        return policy, np.empty((0, 0, 0))
    return np.empty((0, 0), model.action_type), policy


@helper
def _jump(
    moves: Moves, tables: Tables, work: Any, joint_age: int, phase: int, action: int, mass: float, outcomes: int
) -> None:
    """Move mass from a state to where the action's outcomes land.

    `outcomes` is the number that an action has. Where that is a constant, the compiler drops the loop over them.
    """
    _, after, _, _, reached = work
    landed = after.flat
    jumps = moves.jumps.flat
    first = first_outcome(moves, joint_age, action, outcomes)
    if tables is None:
        phases = unsigned(count_phases(moves, tables))
        success = moves.success.flat[unsigned(action)]
        failed = jumps[first + FAILED_OUTCOME]
        delivered = jumps[first + DELIVERED_OUTCOME]
        landed[failed * phases + unsigned(phase)] += mass * (1 - success)
        landed[delivered * phases + unsigned(phase)] += mass * success
        reached[failed] = True
        reached[delivered] = True
    else:
        landings = tables.landings.flat
        probs = tables.outcome_probs.flat
        width = unsigned(after.shape[1])
        own = first_outcome(moves, phase, action, outcomes)
        for outcome in range(unsigned(outcomes)):
            target = jumps[first + outcome]
            landed[target * width + landings[own + outcome]] += mass * probs[own + outcome]
            reached[target] = True


@helper
def _jump_all(moves: Moves, tables: Tables, work: Any, policy: Any, joint_age: int, outcomes: int) -> None:
    """Move the mass that waits in a joint age by the policy's actions."""
    waiting = work[0]
    actions, probabilities = policy
    phases = count_phases(moves, tables)
    for phase in range(phases):
        state = joint_age * phases + phase
        mass = waiting.flat[state]
        if mass == 0:
            continue
        if len(actions):
            _jump(moves, tables, work, joint_age, phase, int(actions.flat[state]), mass, outcomes)
        else:
            for action in range(probabilities.shape[2]):
                share = mass * probabilities.flat[state * probabilities.shape[2] + action]
                if share != 0:
                    _jump(moves, tables, work, joint_age, phase, action, share, outcomes)


@helper
def _drift(moves: Moves, tables: Tables, work: Any, joint_age: int) -> None:
    """Hand the mass that has landed in a joint age on to the next slot."""
    waiting, after, _, _, reached = work
    phases = count_phases(moves, tables)
    for arrival in range(moves.drifts.shape[1]):
        reached[drift_target(moves, joint_age, arrival)] = True
    if tables is None:
        landed = after.flat
        coming = waiting.flat
        move_queries(landed, joint_age * phases, moves.query_laws, True)
        for arrival in range(moves.drifts.shape[1]):
            weight = drift_weight(moves, joint_age, arrival)
            target = drift_target(moves, joint_age, arrival) * phases
            for phase in range(phases):
                coming[target + phase] += weight * landed[joint_age * phases + phase]
        for phase in range(phases):
            landed[joint_age * phases + phase] = 0.0
    else:
        given = through_stages(tables.forward, tables, after[joint_age], tables.scratch[0])
        for landing in range(after.shape[1]):
            after[joint_age, landing] = 0.0
        for arrival in range(moves.drifts.shape[1]):
            weight = drift_weight(moves, joint_age, arrival)
            target = waiting[drift_target(moves, joint_age, arrival)]
            if tables.takes_packets:
                for phase in range(phases):
                    target[tables.renewed[arrival, phase]] += weight * given[phase]
            else:
                for phase in range(phases):
                    target[phase] += weight * given[phase]


@helper
def _holds_mass(array: np.ndarray, joint_age: int, width: int) -> bool:
    found = False
    for place in range(width):
        found |= array.flat[joint_age * width + place] != 0
    return found


@helper
def _count_landings(moves: Moves, tables: Tables, after: np.ndarray) -> int:
    if tables is None:
        return count_phases(moves, tables)
    return after.shape[1]


@kernel
def mass_pass(
    fields: tuple,
    tables: Tables,
    work: tuple[np.ndarray, ...],
    policy: Any,
    start: tuple[np.ndarray, ...],
    carry: np.ndarray,
    image: np.ndarray,
    with_start: bool,
) -> None:
    """Push the mass in `carry` through one pass, and leave in `image` what runs against the order of joint ages.

    `policy` is from `both_forms`, and `start` has the fields of `SteadyPatterns`. With `with_start`, `visits` takes the
    mass that passed through each state. A policy with few random choices may reach only a few percent of the states, so
    the rest are passed over.
    """
    moves = Moves(*fields)
    waiting, after, visits, sums, reached = work
    pattern_of, shares, entry = start
    phases = count_phases(moves, tables)
    outcomes = count_outcomes(moves, tables)
    coming = waiting.flat
    landings = _count_landings(moves, tables, after)
    exchange_carry(moves.drifted_up, moves.jumped_up, waiting, after, carry, True)
    for joint_age in range(len(reached)):
        reached[joint_age] = False
    for joint_age in moves.drifted_up:
        reached[joint_age] = _holds_mass(waiting, joint_age, phases)
    for joint_age in moves.jumped_up:
        reached[joint_age] |= _holds_mass(after, joint_age, landings)
    by_phase = sums[0]
    totals = sums[1]  # by pattern
    for phase in range(phases):
        by_phase[phase] = 0.0
        totals[phase] = 0.0
    for joint_age in range(len(waiting) - 1, -1, -1):
        if with_start:
            for phase in range(phases):
                visits.flat[joint_age * phases + phase] = (
                    coming[joint_age * phases + phase] if reached[joint_age] else 0.0
                )
        if not reached[joint_age]:
            continue
        if outcomes == 2:
            _jump_all(moves, tables, work, policy, joint_age, 2)
        else:
            _jump_all(moves, tables, work, policy, joint_age, outcomes)
        for phase in range(phases):
            by_phase[phase] += coming[joint_age * phases + phase]
            coming[joint_age * phases + phase] = 0.0
        if _holds_mass(after, joint_age, landings):
            _drift(moves, tables, work, joint_age)
    for phase in range(phases):
        totals[pattern_of[phase]] += by_phase[phase]
    for phase in range(phases):
        pattern = pattern_of[phase]
        wanted = (1 - moves.discount) * shares[pattern] + FEEDBACK * shares[pattern] if with_start else 0.0
        waiting[-1, phase] += entry[phase] * (wanted - FEEDBACK * totals[pattern])
    exchange_carry(moves.drifted_up, moves.jumped_up, waiting, after, image, False)


def visit_sums(model: Model, visits: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the occupancy measure by (sources, query, monitor age), and by (cost rows, joint actions)."""
    ages = np.zeros((model.scenario.num_sources, 2, model.scenario.max_age + 1))
    taken = np.zeros(model.spending.shape[:2])
    _add_up(model.fields, model.phase_tables, visits, both_forms(model, policy), ages, taken)
    return ages, taken


@kernel
def _add_up(
    fields: tuple, tables: Tables, visits: np.ndarray, policy: Any, ages: np.ndarray, taken: np.ndarray
) -> None:
    moves = Moves(*fields)
    actions, probabilities = policy
    phases = count_phases(moves, tables)
    for joint_age in range(len(visits)):
        for phase in range(phases):
            state = joint_age * phases + phase
            mass = visits.flat[state]
            if mass > 0:
                for source in range(count_sources(moves, tables)):
                    query = int(is_queried(moves, tables, phase, source))
                    ages[source, query, monitor_age(moves, tables, joint_age, phase, source)] += mass
                row = cost_row(tables, phase)
                count = taken.shape[1]
                if len(actions):
                    taken[row, actions.flat[state]] += mass
                else:
                    for action in range(count):
                        taken[row, action] += mass * probabilities.flat[state * count + action]
