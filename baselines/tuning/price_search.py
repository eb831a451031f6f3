"""Move prices until each budget is met, or is slack at a price of 0.

Usage falls as a price rises, but in steps and ramps. So `follow_signs` uses only the sign of each budget's error: each
price moves by a stride of its own, which grows while that sign holds and halves when it turns. That needs many
measurements. Where they are costly and the prices are few, `follow_slopes` takes Newton steps on cheaper ones. Where
the prices are many, they pull on each other and the signs zigzag. `follow_mixes` then tries the mix of the latest
prices whose mix of usages is best, which also averages their noise.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

_GROWTH = 1.6  # of a stride, while its error keeps its sign
_SHRINKAGE = 0.5  # of a stride, when the sign turns
_PROBE_CHANGE = (0.03, 0.2)  # how far a probe should move the usage, relative to the budget
_MAX_PROBES = 5  # attempts to find a stride that moves the usage as wanted
_REACH_IN_PROBES = 3.0  # the longest Newton step
_MIXED = 15  # the number of latest measurements that a mix draws on
_SUM_WEIGHT = 1e3  # the weight of the row that holds a mix's weights to a sum of 1
_LEEWAY = 0.2  # of a promise: a mix aims below its budget by as far as the margin for noise exceeds this
_MARGIN = 1.5  # the allowance for noise, in half-widths
_HIGHEST = 1e12  # a cap on every price, in the search's units


class Measured(NamedTuple):
    """A policy's QAoI, each usage's relative excess over its budget, and the half-widths of those."""

    qaoi: float
    excess: np.ndarray
    noise: np.ndarray


Measure = Callable[[np.ndarray], Measured]


class _Tried(NamedTuple):
    prices: np.ndarray
    measured: Measured


class _Ranked(NamedTuple):
    """`broken` is the largest overspend beyond the tolerance. `miss` decides among prices that break nothing."""

    broken: float
    miss: float
    prices: np.ndarray
    measured: Measured


class PriceSearch:
    """A search for prices that meet the budgets.

    `prices` are in any unit in which 1 is a small move. `promised` is the excess that each budget may end with, and
    `fixed` marks the prices that stay as they are.
    """

    def __init__(self, prices: np.ndarray, promised: np.ndarray, fixed: np.ndarray) -> None:
        self.prices = prices
        self.promised = promised
        self.fixed = fixed
        self.strides = np.ones(len(prices))
        self._latest: deque[_Tried] = deque(maxlen=_MIXED)

    def follow_signs(self, measure: Measure, tolerance: float, rounds: int, careful: bool) -> Measured:
        signs = np.zeros(len(self.prices))

        def move(errors: np.ndarray, moving: np.ndarray) -> np.ndarray:
            directions = np.where(moving, np.sign(errors), 0.0)
            turns = directions * signs
            self.strides *= np.select([turns > 0, turns < 0], [_GROWTH, _SHRINKAGE], 1.0)
            # After a turn the next stride does not grow, so that a bracket closes as in bisection.
            signs[moving] = np.where(turns < 0, 0, np.sign(errors))[moving]
            return self.strides * directions

        return self._run(measure, move, tolerance, rounds, careful)

    def follow_mixes(self, measure: Measure, is_enough: Callable[[Measured], bool], rounds: int) -> Measured:
        """Try the best mix of earlier prices, until one is enough. If none is, end on the safest."""
        tried = []
        for _ in range(rounds):
            self.prices = self._best_mix()
            tried.append(self._tried(measure))
            if is_enough(tried[-1].measured):
                return tried[-1].measured
        self.prices, measured = min(tried, key=lambda one: self.risk(one.measured))
        return measured

    def risk(self, measured: Measured) -> float:
        """How far a usage may be past its promise, at the top of its interval."""
        return float((measured.excess + measured.noise - self.promised).max())

    def follow_slopes(self, measure: Measure, probe: Measure, tolerance: float, rounds: int, careful: bool) -> Measured:
        """Take Newton steps. `probe` must use the same draws every time, so that its differences are exact."""
        last: list[np.ndarray] = []  # the prices and the errors of the round before

        def move(errors: np.ndarray, moving: np.ndarray) -> np.ndarray:
            free = np.flatnonzero(((self.prices > 0) | moving) & ~self.fixed)
            base = probe(self.prices).excess
            wanted = float(np.clip(np.abs(errors[free]).max(), *_PROBE_CHANGE))
            step = np.zeros(len(errors))
            changes = np.column_stack(
                [self._change(probe, base, index, errors[index], wanted)[free] for index in free.tolist()]
            )
            if last and (moved := ((self.prices - last[0]) / self.strides)[free]).any():
                # The probes look further than the last step went, so what that step did corrects them (Broyden).
                changes += 0.7 * np.outer((errors - last[1])[free] - changes @ moved, moved) / (moved @ moved)
            last[:] = self.prices, errors
            shares = np.linalg.lstsq(changes, -errors[free], rcond=0.01)[0]
            step[free] = self.strides[free] * shares / max(1.0, np.abs(shares).max() / _REACH_IN_PROBES)
            return step

        return self._run(measure, move, tolerance, rounds, careful)

    def _tried(self, measure: Measure) -> _Tried:
        self._latest.append(_Tried(self.prices, measure(self.prices)))
        return self._latest[-1]

    def _best_mix(self) -> np.ndarray:
        """The mix with the least expected square error. What error is left moves each price by up to half a stride."""
        prices = np.array([one.prices for one in self._latest])
        excess = np.array([one.measured.excess for one in self._latest]) / self.promised
        noise = np.array([one.measured.noise for one in self._latest]) / self.promised
        counts = ((self.prices > 0) | (excess > 1).any(axis=0)) & ~self.fixed
        errors = np.where(counts, excess + np.maximum(0, _MARGIN * noise[-1] - _LEEWAY), 0.0)
        deviations = np.linalg.norm(np.where(counts, noise, 0.0), axis=1) / 2
        system = np.vstack([errors.T, np.diag(deviations), np.full(len(prices), _SUM_WEIGHT)])
        weights, _ = scipy.optimize.nnls(system, np.append(np.zeros(len(system) - 1), _SUM_WEIGHT), maxiter=1000)
        weights /= weights.sum()
        return np.clip(weights @ prices + self.strides / 2 * np.clip(weights @ errors, -1, 1), 0, _HIGHEST)

    def _change(self, probe: Measure, base: np.ndarray, index: int, error: float, wanted: float) -> np.ndarray:
        """What a rise of one stride does to the usage, with the stride set so that it does about `wanted`."""
        for attempt in range(_MAX_PROBES):
            moved = self.prices.copy()
            sign = -1 if error < 0 and moved[index] >= self.strides[index] else 1
            moved[index] += sign * self.strides[index]
            change = sign * (probe(moved).excess - base)
            factor = wanted / (np.abs(change).max() + 1e-9)
            if 0.4 < factor < 2.5 or attempt == _MAX_PROBES - 1:
                break
            self.strides[index] *= np.clip(factor, 0.1, 4)
        return change

    def _run(
        self, measure: Measure, move: Callable[..., np.ndarray], tolerance: float, rounds: int, careful: bool
    ) -> Measured:
        """Measure and `move` the prices until each budget is met, or the rounds run out.

        If `careful`, aim low enough that noise cannot break the promise, go on for as many rounds again while all
        prices overspend, and end on the best that were tried.
        """
        tried: list[_Ranked] = []
        errors = np.zeros(0)
        moving = errors
        while len(tried) < rounds or (careful and len(tried) < 2 * rounds and min(one.broken for one in tried) > 0):
            if tried:
                self.prices = np.clip(self.prices + move(errors, moving), 0, _HIGHEST)
            measured = self._tried(measure).measured
            errors = measured.excess
            if careful:
                errors = errors + np.maximum(0, _MARGIN * measured.noise - self.promised)
            counts = ((errors > 0) | (self.prices > 0)) & ~self.fixed
            moving = counts & (np.abs(errors) > np.maximum(tolerance, measured.noise / 2))
            if not moving.any():
                return measured
            broken = max(0.0, (errors - np.maximum(tolerance, measured.noise / 2)).max())
            miss = np.abs(errors[counts]).max() if measured.noise.any() else measured.qaoi
            tried.append(_Ranked(broken, miss, self.prices, measured))
        if careful:
            best = min(tried, key=lambda one: (one.broken, one.miss))
            self.prices = best.prices
            measured = best.measured
        return measured
