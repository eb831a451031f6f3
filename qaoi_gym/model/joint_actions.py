"""Listing the sets of actions that one slot can take, and the outcomes of independent draws."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from qaoi_gym.support.errors import TooLargeError

FULL_LOAD = 1 + 1e-9  # of a capacity, with room for rounding: 0.1 and 0.2 fit in 0.3
_MOST_OUTCOMES = 1_000_000  # that are held at once


def sets_of_size(own: Sequence[range], size: int) -> Iterator[tuple[int, ...]]:
    """All sets of so many actions on different sources. `own` has each source's actions."""
    for sources in itertools.combinations(filter(None, own), size):
        yield from itertools.product(*sources)


def sets_that_fit(own: Sequence[range], channels: int, loads: np.ndarray) -> Iterator[tuple[int, ...]]:
    """All sets of at most `channels` actions on different sources whose `loads` keep the capacities, by rising size."""
    next_source_starts = {action: actions.stop for actions in own for action in actions}
    sets: list[tuple[int, ...]] = [()]
    for actions in sets:  # which grows meanwhile
        yield actions
        if len(actions) < channels:
            first = next_source_starts[actions[-1]] if actions else 1
            fits = (loads[list(actions)].sum(axis=0) + loads[first:] <= FULL_LOAD).all(axis=1)
            sets += [(*actions, first + place) for place in np.flatnonzero(fits).tolist()]


def independent_outcomes(chances: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """List the outcomes of independent draws, from their `chances` (batch, draws, choices).

    Yields:
        In parts: each outcome's row of the batch, its choices (outcomes, draws), and its probability.

    Raises:
        TooLargeError: If one row has over a million outcomes.
    """
    counts = np.count_nonzero(chances, axis=2).prod(axis=1, dtype=float)
    if counts.max(initial=0) > _MOST_OUTCOMES:
        raise TooLargeError(
            f"the policy's draws have over {_MOST_OUTCOMES:,} outcomes in one state, too many to list; "
            "score it with simulate=True (--simulate)"
        )
    part_of = counts.cumsum() // _MOST_OUTCOMES
    for rows in np.split(np.arange(len(chances)), np.flatnonzero(np.diff(part_of)) + 1):
        choices = np.zeros((len(rows), 0), dtype=np.int64)
        probabilities = np.ones(len(rows))
        for draw in range(chances.shape[1]):
            kept, choice = np.nonzero(chances[rows, draw])
            rows = rows[kept]
            choices = np.column_stack([choices[kept], choice])
            probabilities = probabilities[kept] * chances[rows, draw, choice]
        yield rows, choices, probabilities
