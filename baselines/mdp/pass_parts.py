"""Helpers for the passes over values and over mass: reading a phase, moving the chains, and handing on the carry.

A pass works in two arrays: one (joint ages, phases) for the moment of choosing, and one (joint ages, landings) for the
moment after the jump. `tables` is `None` where phases are query flags alone, and the kernels are then compiled without
them.
"""

from typing import Any

import numpy as np

from baselines.mdp.model import Moves
from baselines.mdp.phases import PhaseTables
from qaoi_gym.support.compiling import helper, kernel

Tables = PhaseTables | None
FEEDBACK = 0.25
"""How much of a pattern's level, or of its missing mass, a pass takes out. See `pricing` and `occupancy`."""
unsigned: Any = np.uint64  # an unsigned index spares the test for a negative one, and so does `flat`
# The two outcomes of one channel.
FAILED_OUTCOME = unsigned(0)
DELIVERED_OUTCOME = unsigned(1)


@helper
def count_phases(moves: Moves, tables: Tables) -> int:
    if tables is None:
        return 1 << len(moves.query_laws)
    return len(moves.pattern_of)


@helper
def count_outcomes(moves: Moves, tables: Tables) -> int:
    if tables is None:
        return 2
    return moves.jumps.shape[2]


@helper
def first_outcome(moves: Moves, row: int, action: int, outcomes: int) -> Any:
    """Where an action's outcomes start in a flattened table (joint ages or phases, actions, outcomes)."""
    return unsigned((row * moves.jumps.shape[1] + action) * outcomes)


@helper
def pattern_at(moves: Moves, tables: Tables, phase: int) -> int:
    if tables is None:
        return unsigned(phase)
    return unsigned(moves.pattern_of.flat[phase])


@helper
def cost_row(tables: Tables, phase: int) -> Any:
    if tables is None:
        return 0
    return np.int64(tables.cost_rows.flat[phase])


@helper
def count_sources(moves: Moves, tables: Tables) -> int:
    if tables is None:
        return len(moves.query_laws)
    return moves.monitors.shape[1]


@helper
def is_queried(moves: Moves, tables: Tables, phase: int, source: int) -> float:
    if tables is None:
        return float(phase >> (len(moves.query_laws) - 1 - source) & 1)
    return tables.queried.flat[phase * count_sources(moves, tables) + source]


@helper
def monitor_age(moves: Moves, tables: Tables, joint_age: int, phase: int, source: int) -> Any:
    sources = count_sources(moves, tables)
    if tables is None:
        return np.int64(moves.monitors.flat[joint_age * sources + source])
    return np.int64(moves.monitors.flat[joint_age * sources + source] + tables.ages.flat[phase * sources + source])


@helper
def move_queries(row: Any, start: int, laws: Any, forward: bool) -> None:
    """Apply the query chains to the flags at `start`: to a distribution if `forward`, or else to a value."""
    for source in range(len(laws)):
        bit = 1 << (len(laws) - 1 - source)
        turn_on, stay_on = laws[source]
        for phase in range(1 << len(laws)):
            if not phase & bit:
                off = row[start + phase]
                on = row[start + phase + bit]
                if forward:
                    off, on = (1 - turn_on) * off + (1 - stay_on) * on, turn_on * off + stay_on * on
                else:
                    off, on = (1 - turn_on) * off + turn_on * on, (1 - stay_on) * off + stay_on * on
                row[start + phase] = off
                row[start + phase + bit] = on


@helper
def drift_weight(moves: Moves, joint_age: int, arrival: int) -> float:
    """The probability of a drift, times the discount."""
    row = min(joint_age, len(moves.drift_probs) - 1)
    return moves.discount * moves.drift_probs.flat[row * moves.drifts.shape[1] + arrival]


@helper
def drift_target(moves: Moves, joint_age: int, arrival: int) -> int:
    return moves.drifts.flat[joint_age * moves.drifts.shape[1] + arrival]


@helper
def through_stages(stages: np.ndarray, tables: PhaseTables, given: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Multiply `given` by each stage's matrix in turn, and write the product into `result`."""
    for stage in range(len(stages)):
        first, rows, width = stages[stage]
        product = result if stage == len(stages) - 1 else tables.scratch[1 + (stage & 1)]
        columns = tables.stage_columns[first:]
        probs = tables.stage_probs[first:]
        # The usual widths, as constants, let the compiler unroll.
        if width == 1:
            _multiply(columns, probs, rows, 1, given, product)
        elif width == 4:
            _multiply(columns, probs, rows, 4, given, product)
        elif width == 0:
            _multiply_ragged(columns, probs, rows, given, product)
        else:
            _multiply(columns, probs, rows, width, given, product)
        given = product
    return result


@helper
def _multiply(
    columns: np.ndarray, probs: np.ndarray, rows: int, width: int, given: np.ndarray, product: np.ndarray
) -> None:
    for row in range(unsigned(rows)):
        first = row * unsigned(width)
        total = probs[first] * given[columns[first]]
        for entry in range(unsigned(1), unsigned(width)):
            total += probs[first + entry] * given[columns[first + entry]]
        product[row] = total


@helper
def _multiply_ragged(columns: np.ndarray, probs: np.ndarray, rows: int, given: np.ndarray, product: np.ndarray) -> None:
    end = unsigned(0)
    for row in range(unsigned(rows)):
        first = end + unsigned(1)
        total = 0.0
        end = first + columns[end]
        for entry in range(first, end):
            total += probs[entry] * given[columns[entry]]
        product[row] = total


@kernel
def exchange_carry(
    drifted_up: np.ndarray, jumped_up: np.ndarray, first: np.ndarray, second: np.ndarray, carry: np.ndarray, store: bool
) -> None:
    """Copy `carry` into its places in the two arrays if `store`, and else out of them."""
    start = unsigned(0)
    for joint_ages, array in ((drifted_up, first), (jumped_up, second)):
        width = unsigned(array.shape[1])
        places = array.flat
        for joint_age in joint_ages:
            row = unsigned(joint_age) * width
            for index in range(width):
                if store:
                    places[row + index] = carry[start + index]
                else:
                    carry[start + index] = places[row + index]
            start += width
