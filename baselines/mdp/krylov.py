"""The fixed point of an affine map, by restarted GMRES (Saad and Schultz, 1986).

Iterating a sweep stalls on periodic chains and on chains with several recurrent classes. GMRES removes such slow modes
in a few steps each. SciPy's GMRES spends more time in Python on a step than a sweep of a small problem takes.
"""

import math
from collections.abc import Callable

import numpy as np

from qaoi_gym.kernels import vectorised_kernel

_FIRST_BASIS = 48
_MAX_BASIS = 1536
_MAX_BASIS_ENTRIES = 200_000_000
_MAX_RESTARTS = 40
_CYCLE_REDUCTION = 1e-11  # rounding keeps one cycle from doing much better


def fixed_point(
    apply: Callable[[np.ndarray, bool], np.ndarray], guess: np.ndarray, tolerance: float, reduction: float = 0.0
) -> tuple[np.ndarray, float]:
    """Solve `x = apply(x, True)`, where `apply(x, False)` is the map's linear part.

    Stop when the residual's norm is at most `tolerance`, or `reduction` times its first value, or no longer falls.
    Return x and that norm, which the caller must judge. The last call of `apply` is `apply(x, True)`.
    """
    x, size, restarts = guess, _FIRST_BASIS, 0
    largest = max(_FIRST_BASIS, min(_MAX_BASIS, _MAX_BASIS_ENTRIES // len(x)))
    residual = apply(x, True) - x
    norm = math.sqrt(_dot(residual, residual))
    tolerance = max(tolerance, reduction * norm)
    while norm > tolerance and restarts < _MAX_RESTARTS:
        step, reached = _cycle(apply, residual, norm, max(tolerance / 2, _CYCLE_REDUCTION * norm), min(size, len(x)))
        x, restarts, before = x + step, restarts + 1, norm
        residual = apply(x, True) - x
        norm = math.sqrt(_dot(residual, residual))
        if reached and norm > before / 2:
            break  # what is left is rounding error
        if not reached:
            size = min(2 * size, largest)
    return x, norm


def _cycle(
    apply: Callable[[np.ndarray, bool], np.ndarray], residual: np.ndarray, norm: float, target: float, size: int
) -> tuple[np.ndarray, bool]:
    """The best correction from at most `size` steps, and whether it reaches `target`."""
    basis, triangle = np.empty((size + 1, len(residual))), np.empty((size, size + 1))
    rotations, rhs = np.empty((size, 2)), np.zeros(size + 1)
    basis[0], rhs[0] = residual / norm, norm
    steps = 0
    while steps < size and abs(rhs[steps]) > target:
        _extend(basis, apply(basis[steps], False), steps, triangle[steps], rotations, rhs)
        steps += 1
    reached = abs(rhs[steps]) <= target
    _combine(basis, triangle, rhs, steps, residual)
    return residual, reached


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
    last, vector = basis[step], basis[step + 1]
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
        cos, sin, upper, lower = rotations[row, 0], rotations[row, 1], column[row], column[row + 1]
        column[row], column[row + 1] = cos * upper + sin * lower, cos * lower - sin * upper
    radius = math.hypot(column[step], length)
    cos, sin = column[step] / radius, length / radius
    column[step], rotations[step, 0], rotations[step, 1] = radius, cos, sin
    rhs[step], rhs[step + 1] = cos * rhs[step], -sin * rhs[step]


@vectorised_kernel
def _combine(basis: np.ndarray, triangle: np.ndarray, rhs: np.ndarray, steps: int, out: np.ndarray) -> None:
    for place in range(len(out)):
        out[place] = 0.0
    for step in range(steps - 1, -1, -1):
        weight = rhs[step] / triangle[step, step]
        _add(rhs[:step], -weight, triangle[step])
        _add(out, weight, basis[step])
