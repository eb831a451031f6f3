"""Polls that share a clock, and so need only one digit of a phase between them.

Polls with a `phase` come round whatever any policy does. If one source's period divides another's, the reading of the
longer clock tells that of the shorter in every slot. The other combinations of readings never occur. So leaving them
out is exact for every scenario and every policy. A log can still show such a combination, and a policy then goes by
the longer clock, or of equal ones by the first.
"""

import numpy as np

from qaoi_gym import Scenario, Source


def clock_leaders(scenario: Scenario) -> dict[int, int]:
    """Map each source whose clock follows from another's to that other source, by their indices."""
    periods = {index: period for index, source in enumerate(scenario.sources) if (period := source.clock_period)}
    leaders = {}
    for index, period in periods.items():
        multiples = [other for other in periods if periods[other] % period == 0]
        leader = max(multiples, key=periods.__getitem__)
        if leader != index:
            leaders[index] = leader
    return leaders


def readings_of(follower: Source, leader: Source, leaders_readings: np.ndarray) -> np.ndarray:
    """The state of the follower's clock for each state of the leader's."""
    assert follower.clock_period is not None
    slots_passed = leaders_readings - _first_reading(leader)
    return (_first_reading(follower) + slots_passed) % follower.clock_period


def _first_reading(source: Source) -> int:
    clock = source.chain("queries")
    assert clock is not None
    return int(np.argmax(clock.start))
