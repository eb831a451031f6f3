"""One source's age pairs, of which a reduced model keeps only those with a young packet or with none worth sending.

With `kept` buffer ages, a pair (buffer age b, monitor age m) is kept if b < `kept` or b = m. The pair (m, m) says that
the monitor has the packet already. Each other pair is *old*, and a kept one stands for it, in one of two ways:

- Old packets are **never sent**, and (m, m) stands for them. This restricts the policies and changes no move. So each
  policy of the reduced model is a true policy with the same averages, and its optimum is an upper bound.
- Old packets **count as young**, with the age `kept` - 1. The same actions then give no higher age in any slot, so the
  optimum is a lower bound if the penalty never falls.

Both need that nothing else reads the buffer age, which `why_ages_are_needed` checks.

With `kept` at 0 the source has no buffer age, and never resends. That loses nothing where samples are free and a fresh
packet is as good as an old one in all but its age, which `never_needs_to_resend` checks. For then a sample in place of
each resend gives no higher age in any slot, and changes nothing else.

Pairs are numbered by falling monitor age, and within one monitor age by buffer age 0, then falling buffer age. So an
idle slot nearly always leads to a lower number, which is what the passes rely on. Stored tables are in this order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qaoi_gym import Scenario, Source
from qaoi_gym.support.compiling import shared_helper


@shared_helper
def pairs_up_to(monitor_age: Any, kept: int) -> Any:
    """The number of kept pairs with at most this monitor age."""
    young = np.minimum(monitor_age, kept)
    return ((young + 1) * (young + 2) >> 1) + (monitor_age - young) * (kept + 1)


@shared_helper
def pair_number(buffer_age: Any, monitor_age: Any, max_age: int, kept: int) -> Any:
    """The number of each pair, or for an old one that of (m, m)."""
    places = np.minimum(monitor_age, kept) + 1
    rank = np.minimum(buffer_age, kept)
    return pairs_up_to(max_age, kept) - pairs_up_to(monitor_age, kept) + (places - rank) * (rank > 0)


@dataclass(frozen=True)
class AgePairs:
    """The pairs that a model keeps of one source.

    Attributes:
        max_age: The highest age. It is 0 for a source with no buffer, whose only pair is (0, 0).
        kept: The number of buffer ages that are told apart. Above `max_age`, every pair is kept.
        counts_old_as_young: Whether old packets count as young. Otherwise they are never sent.
    """

    max_age: int
    kept: int
    counts_old_as_young: bool = False

    @classmethod
    def of(cls, source: Source, max_age: int, kept: int | None = None, counts_old_as_young: bool = False) -> "AgePairs":
        """The source's pairs, by default all of them."""
        if not source.arm.has_buffer:
            return cls(0, 1)
        if kept is None or kept > max_age:
            return cls(max_age, max_age + 1)
        return cls(max_age, kept, counts_old_as_young and kept > 0)

    @property
    def count(self) -> int:
        return int(pairs_up_to(self.max_age, self.kept))

    @property
    def is_whole(self) -> bool:
        return self.kept > self.max_age

    @cached_property
    def monitor_age(self) -> np.ndarray:
        """The monitor age of each pair, in order."""
        falling = np.arange(self.max_age, -1, -1)
        return np.repeat(falling, np.minimum(falling, self.kept) + 1)

    @cached_property
    def buffer_age(self) -> np.ndarray:
        """The buffer age of each pair, in order."""
        monitor_age = self.monitor_age
        place = np.arange(self.count) - pair_number(0, monitor_age, self.max_age, self.kept)
        rank = np.where(place > 0, np.minimum(monitor_age, self.kept) + 1 - place, 0)
        return np.where(rank < self.kept, rank, monitor_age)

    @property
    def may_send(self) -> np.ndarray:
        """Whether the buffer's packet may be sent, in each pair."""
        return (self.buffer_age < self.kept) | self.counts_old_as_young

    def number(self, buffer_age: np.ndarray, monitor_age: np.ndarray) -> np.ndarray:
        """The number of the pair that stands for each of these. Ages past `max_age` count as that."""
        buffer_age = np.minimum(buffer_age, self.max_age, dtype=np.int64)
        monitor_age = np.minimum(monitor_age, self.max_age, dtype=np.int64)
        if self.counts_old_as_young:
            buffer_age = np.where(buffer_age < monitor_age, np.minimum(buffer_age, self.kept - 1), buffer_age)
        return pair_number(buffer_age, monitor_age, self.max_age, self.kept)


def why_ages_are_needed(source: Source, scenario: Scenario) -> str | None:
    """Why a source with a buffer needs all its buffer ages, or `None` if fewer bound the optimum from both sides."""
    if scenario.exactly:
        return "exactly can force a send of an old packet"
    if source.has_delay:
        return "a packet in flight grows old"
    if len(set(source.arrival_chances)) > 1:
        return "its arrivals depend on the buffer age"
    if (np.diff(source.penalty_at(np.arange(scenario.max_age + 1))) < 0).any():
        return "its penalty falls at some age"
    return None


def never_needs_to_resend(source: Source, scenario: Scenario) -> bool:
    """Whether a sample is always at least as good as a resend, if the sampling budget has no price."""
    if not source.arm.can_resend or source.sample_uses or scenario.capacities or why_ages_are_needed(source, scenario):
        return False
    chains = [chain for law in ("link", "battery") if (chain := source.chain(law)) is not None]
    return all(np.array_equal(chain.on_new_packet or (), np.arange(len(chain))) for chain in chains)
