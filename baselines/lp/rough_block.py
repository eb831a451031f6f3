"""A block's oracle for a quick search. Its bounds and its columns are estimates, whose errors are of second order.

A true bound must hold in every state, but a policy's average depends only on those that it visits. So policy iteration
stops once a step gains little in the visited states. A policy's rough values and its rough occupancy are found side by
side, on two cores. Together they give its priced average far more exactly than either, and an error in its usage counts
only as far as the prices then move.
"""

import numpy as np

from baselines.lp.blocks import Block, PackedPolicy, packed_actions
from baselines.lp.column_generation import Column
from baselines.mdp.occupancy import Occupancy
from baselines.mdp.threads import thread_pool
from baselines.mdp.warm_starts import WarmStarts
from qaoi_gym.support.machine import threads

_VALUE_ERROR = 10.0  # the error of the rough values, in tolerances
_SMALL_GAIN = 0.5  # policy iteration stops at a step that gains less, in tolerances
_DOUBT = 0.1  # the estimated bound is lowered by this, in tolerances
_USAGE_ERROR = 0.03  # the occupancy's error, over the square root of the relative tolerance
_ROUGHEST = 1e-2  # the largest such error
_LEAST_MASS = 1e-2  # a state with less is only as exact as one with this much
_LEFT_OVER = 0.03  # mass below this share of the tolerance is dropped from a warm start
_MAX_STEPS = 12  # of policy iteration at one set of prices
_TINY = 1e-300


class RoughBlock:
    """The rough oracle of a block whose optimum is about `value`. A column's recipe is a `PackedPolicy`."""

    def __init__(self, block: Block, value: float) -> None:
        self._priced = block.priced
        self._value = value
        self._warm_starts = WarmStarts()
        self._work = block.priced.workspace()
        self._model = block.model.for_thread()

    def best(self, weights: np.ndarray, tolerance: float) -> tuple[float, Column]:
        slot_error = float(np.clip(_USAGE_ERROR * (tolerance / (self._value + _TINY)) ** 0.5, _TINY, _ROUGHEST))
        self._priced.guess_actions(weights, self._work)
        guess = self._warm_starts.guess(weights)
        with thread_pool(min(2, threads())) as pool:
            for _ in range(_MAX_STEPS):
                actions = self._priced.actions.copy()
                occupied = pool.submit(Occupancy, self._model, actions, guess, slot_error, _LEAST_MASS)
                step = pool.submit(self._priced.step_roughly, weights, _VALUE_ERROR * tolerance, self._work).result()
                packed = packed_actions(actions)
                occupancy = occupied.result()
                carry = occupancy.carry
                guess = carry
                if (gain := float(np.einsum("i,i", carry, step.improvement))) <= _SMALL_GAIN * tolerance:
                    break
        average = step.level + float(np.einsum("i,i", carry, step.mismatch))
        averages = occupancy.averages()
        averages[0] = (average - weights[1:] @ averages[1:]) / weights[0]
        # What is left in the states of earlier policies would slow every pass, though this one never reaches them.
        carry = np.where(carry > _LEFT_OVER * slot_error * _LEAST_MASS, carry, 0.0)
        self._warm_starts.note(weights, carry, slot_error)
        return average - gain - _DOUBT * tolerance, Column(averages, PackedPolicy(packed, carry.astype(np.float32)))

    def recombined(self, weights: np.ndarray) -> None:
        return None
