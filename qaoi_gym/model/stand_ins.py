"""An at-will source that never resends needs no buffer age, and so has `max_age` times fewer states.

Where samples are as plentiful as sends and use nothing more, a fresh packet costs what a resend does. If it is also as
likely to arrive, and a lower age never costs more, resending never pays. The source then ages as a tracked one whose
version changes in every slot. That *stand-in* takes its place in tables of its own states.
"""

import math
from collections.abc import Sequence

import numpy as np

from qaoi_gym.model.arms import TRACKED
from qaoi_gym.model.chain import Chain
from qaoi_gym.model.source import Source

MAX_BUFFERED_STATES = 10_000_000  # a source with fewer keeps its buffer age, as its stored tables do


def find_stand_ins(sources: Sequence[Source], max_age: int) -> dict[Source, Source]:
    """Map each source that qualifies to its stand-in. The sampling budget must be at least the other one."""
    return {
        source: source.replace(kind=TRACKED, process={"new_version": 1})
        for source in set(sources)
        if source.at_will and _count_states(source, max_age) > MAX_BUFFERED_STATES and _never_resends(source, max_age)
    }


def _count_states(source: Source, max_age: int) -> int:
    others = math.prod(source.chain_size(law) or 1 for law in ("link", "battery"))
    return (max_age + 1) * (max_age + 2) // 2 * (source.chain_size("queries") or 2) * others


def _never_resends(source: Source, max_age: int) -> bool:
    """Whether a fresh sample is always at least as good as a resend."""
    if source.sample_uses or source.has_delay or isinstance(source.link, Chain) or isinstance(source.battery, Chain):
        return False
    return bool((np.diff(source.penalty_at(np.arange(max_age + 1))) >= 0).all())
