"""Which polls a timer is timed to, and the ways in which they can lie against each other."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from qaoi_gym import Scenario
from qaoi_gym.compiled.records import NONE

_MOST_CYCLES = 12  # polls that would need more cycles are not timed to


class Timing(NamedTuple):
    """A cycle's length is a multiple of `period`. `poll_slots` is as in `TimerPolicy`, with a row for each cycle.

    The timer starts in one of a cycle's first `starts` slots, each as likely as another.
    """

    period: int
    poll_slots: np.ndarray
    starts: int


def timing_of(scenario: Scenario, longest: int) -> Timing:
    """Choose the polls to time the cycles to, while the cycles stay few and within `longest` slots.

    Polls with a phase come first, and then those of the heaviest sources.
    """
    sources = scenario.sources
    timed = []
    polled = [
        index
        for index, source in enumerate(sources)
        if source.period_of("queries") > 1 and (source.weight > 0 or source.late_share is not None)
    ]
    period = 1
    ways = 1
    has_clock = False
    for index in sorted(polled, key=lambda index: (not sources[index].clock_period, -sources[index].weight)):
        own = sources[index].period_of("queries")
        has_phase = bool(sources[index].clock_period)
        # With no clock to keep to, the cycle can start anywhere, which leaves only the remainder by the shared factor.
        own_ways = 1 if has_phase else own if has_clock else math.gcd(own, period)
        if math.lcm(period, own) <= longest and ways * own_ways <= _MOST_CYCLES:
            phase = getattr(sources[index].queries, "phase", None)
            timed.append((index, [phase] if has_phase else range(own_ways)))
            period = math.lcm(period, own)
            ways = ways * own_ways
            has_clock = has_clock or has_phase
    poll_slots = np.full((ways, len(sources)), NONE)
    poll_slots[:, [index for index, _ in timed]] = list(itertools.product(*(slots for _, slots in timed)))
    starts = 1 if has_clock else period
    for own in sorted({source.period_of("arrivals") for source in sources}) if starts == 1 else ():
        period = math.lcm(period, own) if math.lcm(period, own) <= longest else period
    return Timing(period, poll_slots, starts)
