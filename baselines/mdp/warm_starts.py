"""Guess a problem's values at new prices from those at earlier ones.

Under one policy the values are linear in the prices, and near the optimum the best policy hardly changes. So a mix of
earlier solutions whose prices mix to the new ones is off only by the square of the distance.
"""

from typing import NamedTuple

import numpy as np

_KEPT = 6  # the number of earlier solutions that a guess mixes


class _Solved(NamedTuple):
    prices: np.ndarray
    carry: np.ndarray
    error: float  # relative to the priced optimum


class WarmStarts:
    """The carries of the latest solves, with their prices."""

    def __init__(self) -> None:
        self._solved: list[_Solved] = []

    def note(self, prices: np.ndarray, carry: np.ndarray, error: float) -> None:
        others = self._solved[:-1] if self.is_last(prices) else self._solved
        self._solved = [*others[1 - _KEPT :], _Solved(prices, carry, error)]

    def is_last(self, prices: np.ndarray) -> bool:
        return bool(self._solved) and np.array_equal(self._solved[-1].prices, prices)

    def guess(self, prices: np.ndarray) -> np.ndarray | None:
        """The mix with the least expected error, from missing the prices and from each solution's own distance."""
        if len(self._solved) < 2:
            return self._solved[0].carry if self._solved else None
        known = np.array([one.prices for one in self._solved])
        units = np.maximum(np.maximum(known.max(axis=0), prices), 1e-300)
        errors = np.square((known - prices) / units).sum(axis=1) + [one.error for one in self._solved]
        system = np.vstack([(known / units).T, np.diag(np.minimum(errors, 1.0))])
        weights = np.linalg.lstsq(system, np.append(prices / units, np.zeros(len(known))), rcond=1e-12)[0]
        return sum((weight * one.carry for weight, one in zip(weights, self._solved, strict=True)), np.zeros(1))
