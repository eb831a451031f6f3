"""Compiled passes over all states.

Each works in an array (2, cells, patterns). Layer 0 is about the moment of choosing, and layer 1 about the moment after
the jump. A sweep visits the cells in an order in which most of what a cell needs is already new, so one sweep follows
the chain from one delivery to the next, however many slots lie between.
"""

from typing import Any

import numpy as np

from baselines.model import DELIVERED, FAILED, Chain
from qaoi_gym.support.compiling import helper, kernel


@helper
def _move_queries(row: Any, start: int, laws: Any, forward: bool) -> None:
    """Apply the query chains to the patterns at `start`: to a distribution if `forward`, or else to a value."""
    for source in range(len(laws)):
        bit = 1 << (len(laws) - 1 - source)
        turn_on, stay_on = laws[source]
        for pattern in range(1 << len(laws)):
            if not pattern & bit:
                off, on = row[start + pattern], row[start + pattern + bit]
                if forward:
                    off, on = (1 - turn_on) * off + (1 - stay_on) * on, turn_on * off + stay_on * on
                else:
                    off, on = off + turn_on * (on - off), off + stay_on * (on - off)
                row[start + pattern], row[start + pattern + bit] = off, on


@helper
def _look_ahead(chain: Chain, values: Any, after: Any, cell: int) -> None:
    """Set the cell's value after the jump to the discounted mean of the next slot's values."""
    patterns, outcomes, drifts = 1 << len(chain.query_laws), len(chain.drift_probs), chain.drifts.flat
    for pattern in range(patterns):
        after[cell * patterns + pattern] = 0.0
    for outcome in range(outcomes):
        weight = chain.discount * chain.drift_probs.flat[outcome]
        target = drifts[cell * outcomes + outcome] * patterns
        for pattern in range(patterns):
            after[cell * patterns + pattern] += weight * values[target + pattern]
    _move_queries(after, cell * patterns, chain.query_laws, False)


@helper
def _after_action(chain: Chain, after: Any, cell: int, pattern: int, action: int) -> float:
    patterns, jumps, row = 1 << len(chain.query_laws), chain.jumps.flat, 2 * (cell * len(chain.success) + action)
    failed = after[jumps[row + FAILED] * patterns + pattern]
    return failed + chain.success.flat[action] * (after[jumps[row + DELIVERED] * patterns + pattern] - failed)


@kernel
def sweep_values(
    fields: Any, work: np.ndarray, actions: np.ndarray, charges: np.ndarray, gains: np.ndarray, cost_scale: float
) -> None:
    """One pass of policy evaluation, for the slot cost `cost_scale * qaoi + charges[action] - gains[pattern]`."""
    chain = Chain(*fields)
    patterns, values, after, qaoi = 1 << len(chain.query_laws), work[0].flat, work[1].flat, chain.qaoi.flat
    for cell in range(len(chain.qaoi)):
        _look_ahead(chain, values, after, cell)
        for pattern in range(patterns):
            state = cell * patterns + pattern
            action = actions.flat[state]
            cost = cost_scale * qaoi[state] + charges.flat[action] - gains.flat[pattern]
            values[state] = cost + _after_action(chain, after, cell, pattern, action)


@kernel
def improve(fields: Any, work: np.ndarray, actions: np.ndarray, charges: np.ndarray, residuals: np.ndarray) -> None:
    """Set `actions` to the best under the values, the earliest among equals.

    `residuals` (2, patterns) takes the least and the greatest Bellman residual of each pattern.
    """
    chain = Chain(*fields)
    patterns, values, after, qaoi = 1 << len(chain.query_laws), work[0].flat, work[1].flat, chain.qaoi.flat
    least, greatest = residuals[0].flat, residuals[1].flat
    for pattern in range(patterns):
        least[pattern], greatest[pattern] = np.inf, -np.inf
    for cell in range(len(chain.qaoi)):
        _look_ahead(chain, values, after, cell)
    for cell in range(len(chain.qaoi)):
        for pattern in range(patterns):
            state = cell * patterns + pattern
            best, lowest = 0, after[state]
            for action in range(1, len(charges)):
                value = charges.flat[action] + _after_action(chain, after, cell, pattern, action)
                best, lowest = (action, value) if value < lowest else (best, lowest)
            actions.flat[state] = best
            residual = qaoi[state] + lowest - values[state]
            least[pattern], greatest[pattern] = min(least[pattern], residual), max(greatest[pattern], residual)


@helper
def _jump(chain: Chain, after: Any, cell: int, pattern: int, action: int, mass: float) -> None:
    patterns, jumps, row = 1 << len(chain.query_laws), chain.jumps.flat, 2 * (cell * len(chain.success) + action)
    delivered = mass * chain.success.flat[action]
    after[jumps[row + FAILED] * patterns + pattern] += mass - delivered
    after[jumps[row + DELIVERED] * patterns + pattern] += delivered


@kernel
def sweep_mass(fields: Any, work: np.ndarray, policy: np.ndarray, visits: np.ndarray, totals: np.ndarray) -> None:
    """Push the mass in `work` forward through one pass, leaving in it what ran against the order of cells.

    `policy` holds actions (cells, patterns) or probabilities (cells, patterns, actions). `visits` takes the mass that
    passed through each state, and `totals` its sum for each pattern.
    """
    chain = Chain(*fields)
    patterns, waiting, after, seen = 1 << len(chain.query_laws), work[0].flat, work[1].flat, visits.flat
    outcomes, drifts, num_actions = len(chain.drift_probs), chain.drifts.flat, len(chain.success)
    for pattern in range(patterns):
        totals.flat[pattern] = 0.0
    for cell in range(len(chain.qaoi) - 1, -1, -1):
        start, reached = cell * patterns, False
        for pattern in range(patterns):
            seen[start + pattern] = waiting[start + pattern]
            reached |= (waiting[start + pattern] != 0) | (after[start + pattern] != 0)
        if not reached:
            continue
        for pattern in range(patterns):
            mass, waiting[start + pattern] = waiting[start + pattern], 0.0
            totals.flat[pattern] += mass
            if policy.ndim == 2:
                _jump(chain, after, cell, pattern, policy.flat[start + pattern], mass)
            else:
                for action in range(num_actions):
                    share = policy.flat[(start + pattern) * num_actions + action]
                    _jump(chain, after, cell, pattern, action, mass * share)
        _move_queries(after, start, chain.query_laws, True)
        for outcome in range(outcomes):
            weight = chain.discount * chain.drift_probs.flat[outcome]
            target = drifts[cell * outcomes + outcome] * patterns
            for pattern in range(patterns):
                waiting[target + pattern] += weight * after[start + pattern]
        for pattern in range(patterns):
            after[start + pattern] = 0.0
