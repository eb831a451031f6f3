"""Whittle's indices of a finite arm with two actions, exactly, and whether it is indexable.

Under one policy, what acting in a state saves against resting is `gain - price × work`. So the best policy can be
followed as the price rises from minus infinity, where it acts as often as it can: it changes in one state at a time,
where that line crosses 0. It may rest even at minus infinity, to keep out of states in which it cannot act.

The arm is indexable just if no state goes back to acting. Each change is a rank-one update of one
matrix, as in Gast, Gaujal and Khun (2023), and the updates are gathered so that they make one matrix product.
"""

from typing import NamedTuple

import numpy as np
import scipy

from qaoi_gym import NotConvergedError
from qaoi_gym.support.compiling import vectorised_kernel

_GATHERED = 48  # the rank-one updates that make one matrix product
_MILD = 1e3  # a pivot beyond this or its inverse magnifies rounding errors, so the matrix is then solved for afresh
_TIE = 1e-9  # prices closer than this share of the costs' range are equal
_NO_WORK = 1e-11  # a smaller slope is rounding error
_HIDDEN_ORDER = "rounding hides the order of Whittle's indices; use a discount further from 1"
_MOST_CHANGES_A_STATE = 100  # an indexable arm has one


class TwoActionArm(NamedTuple):
    moves: np.ndarray  # (2, states, states)
    costs: np.ndarray  # (2, states)
    can_act: np.ndarray
    discount: float


class _Path(NamedTuple):
    """The best policy at the price reached so far, with each state's `gain` and `work` under it."""

    signs: np.ndarray  # 1 where the policy acts, -1 where it rests, and 0 where it has no choice
    gain: np.ndarray
    work: np.ndarray
    indices: np.ndarray
    found: np.ndarray  # the price so far, and the longest stretch of prices that a state rested before it acted again


def exact_indices(arm: TwoActionArm) -> tuple[np.ndarray, bool]:
    """Each state's highest price at which it acts, and whether the arm is indexable.

    The price is 0 where a state cannot act, and minus infinity where it could and never does.
    """
    size = len(arm.can_act)
    change = arm.discount * (arm.moves[1] - arm.moves[0])
    path = _Path(
        np.where(arm.can_act, 1.0, 0.0), np.zeros(size), np.zeros(size), np.zeros(size), np.array([-np.inf, 0.0])
    )
    columns, rows = np.empty((2, _GATHERED, size))
    effects = _most_active(arm, change, path)
    for _ in range(_MOST_CHANGES_A_STATE * size):
        count, is_mild = _follow(tuple(path), effects, columns, rows)
        if not (path.signs > 0).any():
            return path.indices, bool(path.found[1] <= _TIE * np.ptp(arm.costs))
        if is_mild and count:
            scipy.linalg.blas.dgemm(-1.0, rows[:count].T, columns[:count].T, 1.0, effects.T, 0, 1, overwrite_c=True)
        else:
            effects = _start(arm, change, path)
    raise NotConvergedError(_HIDDEN_ORDER)


def _most_active(arm: TwoActionArm, change: np.ndarray, path: _Path) -> np.ndarray:
    """Set the best policy at minus infinity, and return its effects.

    By policy iteration, it acts most often, and costs least among those that do.
    """
    for _ in range(_MOST_CHANGES_A_STATE * len(arm.can_act)):
        effects = _start(arm, change, path)
        works_less = path.signs * path.work < -_NO_WORK
        costs_more = (np.abs(path.work) <= _NO_WORK) & (path.signs * path.gain < -_TIE * np.ptp(arm.costs))
        if not (works_less | costs_more).any():
            path.indices[path.signs < 0] = -np.inf
            return effects
        path.signs[works_less if works_less.any() else costs_more] *= -1
    raise NotConvergedError(_HIDDEN_ORDER)


def _start(arm: TwoActionArm, change: np.ndarray, path: _Path) -> np.ndarray:
    """Set the gains and the work. Return how a cost in each state (a column) adds to that of acting in each (a row)."""
    acts = path.signs > 0
    system = -arm.discount * np.where(acts[:, None], arm.moves[1], arm.moves[0])
    system[np.diag_indices(len(acts))] += 1
    system[:, 0] += 1  # this shifts all values alike, and takes out the level that a discount near 1 makes huge
    factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
    effects = np.ascontiguousarray(scipy.linalg.lu_solve(factors, change.T, check_finite=False).T)
    path.gain[:] = arm.costs[0] - arm.costs[1] - effects @ np.where(acts, arm.costs[1], arm.costs[0])
    path.work[:] = 1 + effects @ acts
    return effects


@vectorised_kernel
def _follow(fields: tuple, effects: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> tuple[int, bool]:
    """Make some changes. Return how many, and whether `effects - columns.T @ rows` is sound after them."""
    signs, gain, work, indices, found = fields
    for count in range(len(rows)):
        state = -1
        price = 1e300
        for other in range(len(signs)):
            if signs[other] * work[other] > _NO_WORK and gain[other] / work[other] < price:
                state = other
                price = gain[other] / work[other]
        if state < 0:
            return count, True
        column = columns[count]
        row = rows[count]
        for other in range(len(signs)):
            column[other] = effects[other, state]
            row[other] = effects[state, other]
        for earlier in range(count):
            in_row = rows[earlier, state]
            in_column = columns[earlier, state]
            for other in range(len(signs)):
                column[other] -= in_row * columns[earlier, other]
                row[other] -= in_column * rows[earlier, other]
        sign = signs[state]
        price = max(price, found[0])
        if sign < 0:
            found[1] = max(found[1], price - indices[state])
        signs[state] = -sign
        indices[state] = price
        found[0] = price
        pivot = 1 + sign * column[state]
        if not 1 / _MILD < pivot < _MILD:
            return count, False
        own_gain = gain[state]
        own_work = work[state]
        for other in range(len(signs)):
            column[other] *= sign / pivot
            gain[other] -= column[other] * own_gain
            work[other] -= column[other] * own_work
    return len(rows), True
