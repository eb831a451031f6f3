"""The polls' common clock, on which the relaxed LP prices the channel.

Sources that are polled together want the same few slots, which a limit on the sends of all slots together cannot see.
But at each time on the clock, no policy sends more than `channels` times that time's share of the slots. These rows
hold for every policy, so the LP that has them is still a lower bound, and a higher one.
"""

import math

import numpy as np

from baselines.mdp.model import Model
from baselines.mdp.phases import time_shares
from qaoi_gym import Scenario

MAX_CLOCK = 30  # slots: each is a row of the master, which works in rational arithmetic


def clock_length(scenario: Scenario) -> int:
    """The slots after which all polls with a phase repeat. It is 1 where the clock cannot help, or is too long."""
    length = math.lcm(*(source.clock_period or 1 for source in scenario.sources))
    return length if scenario.num_sources > scenario.channels and not scenario.exactly and length <= MAX_CLOCK else 1


def clock_budgets(scenario: Scenario, clock: int) -> np.ndarray:
    """The most sends at each time."""
    return scenario.channels * time_shares(clock, scenario.discount) if clock > 1 else np.zeros(0)


def without_clock(model: Model, table: np.ndarray) -> np.ndarray:
    """A table over one source's states and the time, as one over its own states: (states, columns).

    A policy's tables read only the source's state. Where that does not tell the time, they hold the mean over times.
    """
    joint_ages, phases = model.reduction.shape
    if phases == model.shape[1]:
        return table.reshape(joint_ages * phases, -1)
    shares = model.phases.shares[model.phases.pattern_of].reshape(phases, -1)
    shares = np.where(shares.any(axis=1, keepdims=True), shares, 1.0)
    by_time = table.reshape(joint_ages, *shares.shape, -1)
    return np.einsum("cpta,pt->cpa", by_time, shares / shares.sum(axis=1, keepdims=True)).reshape(
        joint_ages * phases, -1
    )
