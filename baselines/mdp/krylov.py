"""The fixed point of an affine map, by restarted GMRES (Saad and Schultz, 1986).

Iterating a pass stalls on periodic chains and on chains with several recurrent classes. GMRES removes such slow modes
in a few steps each. SciPy's GMRES spends more time in Python on a step than a pass of a small problem takes.

Under a steep penalty the entries lie many powers of ten apart, and one norm over all would see only the largest. So
each entry has its own tolerance, and each restart measures it in that unit.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from baselines.mdp.threads import stop_if_abandoned
from qaoi_gym.support.compiling import vectorised_kernel

_FIRST_BASIS = 48  # the steps of a first cycle; they double after each cycle that falls short
_MAX_BASIS = 1536  # the most steps of a cycle, whose cost grows with their square
_MAX_BASIS_ENTRIES = 200_000_000  # 1.6 GB
_MAX_RESTARTS = 80  # far more than a solve that converges takes
_MAX_FRUITLESS = 2  # cycles that gain nothing, after which the rest is taken for rounding error
_CYCLE_REDUCTION = 1e-11  # rounding keeps one cycle from doing much better
_LONG = 10_000  # a shorter vector is not worth treating as sparse
_SPARSE_SHARE = 0.25  # nor is one with a larger share of entries that are not 0
_SLOW = 1e-3  # a cycle that leaves this share of the residual asks for a preconditioner
_STALE_STEPS = 12  # a preconditioner with which a cycle takes longer is renewed

AffineMap = Callable[[np.ndarray, bool], np.ndarray]
Inverse = Callable[[np.ndarray], np.ndarray]


class Preconditioner(Protocol):
    """An approximate inverse of the linear system, made only where GMRES alone is slow."""

    def inverse(self) -> Inverse | None:
        """An approximate inverse of the map `x - apply(x, False)`, or `None` if there is none yet."""

    def renew(self) -> None:
        """Try to compute the inverse anew, for the present map."""


def fixed_point(
    apply: AffineMap,
    guess: np.ndarray,
    tolerances: Callable[[np.ndarray], np.ndarray],
    reduction: float = 0.0,
    preconditioner: Preconditioner | None = None,
) -> tuple[np.ndarray, float]:
    """Solve `x = apply(x, True)`, where `apply(x, False)` is the map's linear part.

    `tolerances(sizes)` gives the residual that each entry may keep, from the entries' sizes. It is called just after
    `apply(x, True)`, which is also the last call. Stop when all are met, or no longer come nearer, or after one cycle
    that lowers the residual by `reduction`. Return x and its largest residual over tolerance, for the caller to judge.
    """
    x = guess
    basis_size = _FIRST_BASIS
    restarts = 0
    fruitless = 0
    reached = False
    largest_basis = max(_FIRST_BASIS, min(_MAX_BASIS, _MAX_BASIS_ENTRIES // len(x)))
    least_error = np.inf
    least_open = np.inf
    may_renew = preconditioner is not None
    while True:
        stop_if_abandoned()
        image = apply(x, True)
        residual = image - x
        allowed = tolerances(np.maximum(np.abs(x), np.abs(image)))
        misses = np.abs(residual)
        error = float((misses / allowed).max())
        if not error > 1 or restarts == _MAX_RESTARTS or (reduction and reached):
            return x, error
        largest_open = misses[misses > allowed].max()
        if reached and error > least_error / 2 and largest_open > least_open / 2:
            fruitless += 1
        if fruitless == _MAX_FRUITLESS:
            return x, error  # what is left is rounding error
        least_error = min(least_error, error)
        least_open = min(least_open, largest_open)
        units = np.maximum(allowed, _CYCLE_REDUCTION * largest_open)
        wanted = max(reduction, _CYCLE_REDUCTION, 0.2 / (misses / units).max())
        inverse = None if preconditioner is None else preconditioner.inverse()
        if inverse is None:
            step, left = _cycle(apply, residual, units, wanted, min(basis_size, len(x)))
        else:
            size = _STALE_STEPS if may_renew else basis_size
            step, left = _cycle(partial(_preconditioned, apply, inverse), residual, units, wanted, min(size, len(x)))
            step = inverse(step)
        x = x + step
        restarts += 1
        reached = left <= wanted
        if preconditioner is not None and may_renew and not reached and (inverse is not None or left > _SLOW):
            preconditioner.renew()
            may_renew = False
        if not reached:
            basis_size = min(2 * basis_size, largest_basis)


def _preconditioned(apply: AffineMap, inverse: Inverse, vector: np.ndarray, affine: bool) -> np.ndarray:
    """The linear part of the same problem, in terms of what `inverse` is applied to."""
    step = inverse(vector)
    return vector - step + apply(step, affine)


class _Support:
    """The entries that a cycle works on, so that its basis need not hold the others.

    Where few entries of a long residual are not 0, it is those that have been so far, in their order of appearance.
    """

    def __init__(self, residual: np.ndarray, units: np.ndarray) -> None:
        self._all_units = units
        self.is_whole = len(residual) < _LONG or np.count_nonzero(residual) > _SPARSE_SHARE * len(residual)
        if not self.is_whole:
            self._places = np.zeros(0, dtype=np.intp)
            self._is_outside = np.ones(len(residual), dtype=bool)
            self._units = np.zeros(0)
            self._spread = np.zeros(len(residual))

    def scaled(self, vector: np.ndarray) -> np.ndarray:
        """A vector's entries in their units. The support grows to hold them."""
        if self.is_whole:
            return vector / self._all_units
        if len(new := np.flatnonzero((vector != 0) & self._is_outside)):
            self._places = np.append(self._places, new)
            self._is_outside[new] = False
            self._units = self._all_units[self._places]
        return vector[self._places] / self._units

    def unscaled(self, entries: np.ndarray) -> np.ndarray:
        """The whole vector, which the next call may write over."""
        if self.is_whole:
            return entries * self._all_units
        self._spread[self._places] = entries[: len(self._places)] * self._units
        return self._spread


def _cycle(
    apply: AffineMap, residual: np.ndarray, units: np.ndarray, reduction: float, size: int
) -> tuple[np.ndarray, float]:
    """The best correction from at most `size` steps, and the share of the residual's norm that it leaves."""
    support = _Support(residual, units)
    basis = (np.empty if support.is_whole else np.zeros)((size + 1, len(residual)))
    triangle = np.empty((size, size + 1))
    rotations = np.empty((size, 2))
    rhs = np.zeros(size + 1)
    scaled = support.scaled(residual)
    norm = math.sqrt(_dot(scaled, scaled))
    basis[0, : len(scaled)] = scaled / norm
    rhs[0] = norm
    steps = 0
    while steps < size and abs(rhs[steps]) > reduction * norm:
        stop_if_abandoned()
        scaled = support.scaled(apply(support.unscaled(basis[steps]), False))
        _extend(basis, scaled, steps, triangle[steps], rotations, rhs)
        steps += 1
    left = abs(rhs[steps]) / norm
    _combine(basis, triangle, rhs, steps, scaled)
    return support.unscaled(scaled), left


@vectorised_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for place in range(len(left)):
        total += left[place] * right[place]
    return total


@vectorised_kernel
def _add(target: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for place in range(len(target)):
        target[place] += factor * vector[place]


@vectorised_kernel
def _extend(
    basis: np.ndarray, image: np.ndarray, step: int, column: np.ndarray, rotations: np.ndarray, rhs: np.ndarray
) -> None:
    """Add the next orthonormal vector, and keep the least-squares problem triangular by a Givens rotation."""
    last = basis[step]
    vector = basis[step + 1, : len(image)]
    for place in range(len(vector)):
        vector[place] = last[place] - image[place]
    for row in range(step + 1):
        column[row] = _dot(vector, basis[row])
        _add(vector, -column[row], basis[row])
    length = math.sqrt(_dot(vector, vector))
    scale = 1 / length if length > 0 else 0.0
    for place in range(len(vector)):
        vector[place] *= scale
    for row in range(step):
        cos = rotations[row, 0]
        sin = rotations[row, 1]
        upper = column[row]
        lower = column[row + 1]
        column[row] = cos * upper + sin * lower
        column[row + 1] = cos * lower - sin * upper
    radius = math.hypot(column[step], length)
    cos = column[step] / radius
    sin = length / radius
    column[step] = radius
    rotations[step, 0] = cos
    rotations[step, 1] = sin
    rhs[step + 1] = -sin * rhs[step]
    rhs[step] *= cos


@vectorised_kernel
def _combine(basis: np.ndarray, triangle: np.ndarray, rhs: np.ndarray, steps: int, out: np.ndarray) -> None:
    """Write into `out` the combination of the basis that solves the least-squares problem."""
    for place in range(len(out)):
        out[place] = 0.0
    for step in range(steps - 1, -1, -1):
        weight = rhs[step] / triangle[step, step]
        _add(rhs[:step], -weight, triangle[step])
        _add(out, weight, basis[step])
