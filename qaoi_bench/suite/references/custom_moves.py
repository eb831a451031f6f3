"""Estimates of a custom source's moves, and the optimistic choice of the actions to try next.

Random actions seldom reach a state behind a long chain of right ones. So each source plans on its counted moves, for a
reward of 1 / sqrt(tries) at each state and action. An action that it has never tried is taken to lead on to the most
that this reward can come to (Brafman and Tennenholtz, 2002).
"""

import numpy as np
import scipy

from qaoi_gym import Source

_DISCOUNT = 0.98
_PASSES = 50  # of value iteration in each plan, from the last plan's values


class CountedMoves:
    """What followed each action in each state of one custom source, whose chances are never read."""

    def __init__(self, source: Source) -> None:
        tables = source.arm.tables
        assert tables is not None
        self._source = source
        self._allowed = tables.allowed
        self._states = tables.allowed.shape[1]
        self._counts = scipy.sparse.csr_array((tables.allowed.size, self._states))  # row: action * states + state
        self._starts = np.zeros(self._states)
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self._values = np.zeros(self._states)
        self.gains = np.zeros(tables.allowed.shape)
        """What each action is worth to the search beyond resting, as (actions, states)."""

    def add_starts(self, states: np.ndarray) -> None:
        self._starts += np.bincount(states, minlength=self._states)

    def add(self, states: np.ndarray, actions: np.ndarray, following: np.ndarray) -> None:
        self._waiting.append((actions * self._states + states, following))

    def plan(self) -> None:
        """Bring `gains` up to date with all that was added."""
        tries, moves = self._tries_and_moves()
        for _ in range(_PASSES):
            later = (moves @ self._values).reshape(tries.shape)
            worth = np.where(tries > 0, np.maximum(tries, 1) ** -0.5 + _DISCOUNT * later, 1 / (1 - _DISCOUNT))
            worth = np.where(self._allowed, worth, -np.inf)
            self._values = worth.max(axis=0)
        self.gains = worth - worth[0]

    def likeliest(self) -> Source:
        """The source with the counted shares as its chances.

        An action that was never tried moves as resting does, so a plan has nothing to gain by it. Where resting was not
        tried either, the source is taken to start again.
        """
        tries, moves = self._tries_and_moves()
        start = self._starts / self._starts.sum()
        is_untried = tries == 0
        counted = [moves[first : first + self._states] for first in range(0, tries.size, self._states)]
        to_start = scipy.sparse.csr_array(is_untried[0][:, None] * 1.0) @ scipy.sparse.csr_array(start[None])
        resting = counted[0] + to_start
        filled = [own + resting.multiply(untried[:, None]) for own, untried in zip(counted, is_untried, strict=True)]
        return self._source.replace(moves=filled, start=start)

    def _tries_and_moves(self) -> tuple[np.ndarray, "scipy.sparse.csr_array"]:
        """The tries as (actions, states), and the share of them that led to each state."""
        if self._waiting:
            rows, following = np.hstack(self._waiting)
            self._counts += scipy.sparse.csr_array((np.ones(len(rows)), (rows, following)), self._counts.shape)
            self._waiting.clear()
        tries = self._counts.sum(axis=1)
        return tries.reshape(self._allowed.shape), self._counts.multiply(1 / np.maximum(tries, 1)[:, None]).tocsr()
