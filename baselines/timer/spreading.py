"""A first cycle: share out the sends and samples, spread each source's evenly, and fit them on the channels."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from baselines.timer.cycles import Cycles
from qaoi_gym import Source
from qaoi_gym.compiled.records import NONE
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS

_LEADS = 8  # slots before a poll that a send with a delay is tried at
_SAMPLE_COSTS = (0.25, 1.0, 4.0)  # what a share of the samples is taken to be worth, against a share of the sends


class Share(NamedTuple):
    """A source's numbers of sends and of samples in a cycle, and their level."""

    sends: int
    samples: int
    level: int


class _Spreader:
    """Finds a source's best evenly spread part for a given share, and remembers it."""

    def __init__(self, cycles: Cycles) -> None:
        self.cycles = cycles
        self._best: dict[tuple[int, Share], tuple[float, np.ndarray]] = {}

    def best(self, source: int, share: Share) -> tuple[float, np.ndarray]:
        key = self.cycles.kinds[source], share
        if key not in self._best:
            costed = ((self.cycles.part_cost(source, part), part) for part in self._parts(source, share))
            self._best[key] = min(costed, key=lambda pair: pair[0])
        return self._best[key]

    def _parts(self, source: int, share: Share) -> Iterator[np.ndarray]:
        length = self.cycles.length
        poll_slot = self.cycles.poll_slots[source]
        own = self.cycles.scenario.sources[source]
        codes = _action_codes(own, share.level)
        if share.sends == 0:
            yield np.zeros(length, dtype=np.uint8)
            return
        for bursts in sorted({share.sends, share.samples or share.sends}):
            yield _in_bursts(length, share, codes, (1 + np.arange(bursts)) * length // bursts)
        if poll_slot != NONE:
            period = own.period_of("queries")
            polls = length // period
            for bursts in sorted(
                {min(polls, count) for count in (share.sends, share.samples or 1, (share.sends + 1) // 2)}
            ):
                part = _in_bursts(length, share, codes, (1 + np.arange(bursts)) * polls // bursts * period)
                for lead in range(min(period, _LEADS) if own.has_delay else 1):
                    yield np.roll(part, poll_slot - lead - self.cycles.slip)


def _action_codes(source: Source, level: int) -> tuple[int, int]:
    """The codes of a send and of a sample at this level."""
    return 1 + level, 1 + source.arm.levels + level


def _in_bursts(length: int, share: Share, codes: tuple[int, int], ends: np.ndarray) -> np.ndarray:
    """A part whose sends come in bursts that stop at `ends`. Samples open the bursts, and any more close them."""
    part = np.zeros(length, dtype=np.uint8)
    sizes = _evenly(share.sends, len(ends))
    send, sample = codes
    for end, size, samples in zip(ends, sizes, _evenly(share.samples, len(ends)), strict=True):
        part[np.arange(end - size, end)] = send
        if samples:
            part[[end - size, *range(end - samples + 1, end)]] = sample
    return part


def _evenly(count: int, groups: int) -> np.ndarray:
    return np.diff(np.arange(groups + 1) * count // groups)


def first_cycle(cycles: Cycles) -> np.ndarray:
    spreader = _Spreader(cycles)
    levels = range(max(arm.levels for arm in cycles.scenario.action_layout.arms))
    choices = [_shared_out(spreader, sample_cost, level) for level in levels for sample_cost in _SAMPLE_COSTS]
    shares = min(choices, key=lambda shares: sum(spreader.best(*pair)[0] for pair in enumerate(shares)))
    parts = [spreader.best(source, share)[1] for source, share in enumerate(shares)]
    return _within_budgets(cycles, _on_channels(cycles, parts))


def _shared_out(spreader: _Spreader, sample_cost: float, level: int) -> list[Share]:
    """Hand out one action at a time, each where it saves most for what it spends. All are at one level."""
    cycles = spreader.cycles
    layout = spreader.cycles.scenario.action_layout
    left = cycles.allowed.copy()
    worth = cycles.is_resource.astype(float)
    worth[[TRANSMISSIONS, SAMPLES]] = 1, sample_cost
    worth /= np.maximum(left, layout.units)
    shares = [Share(0, 0, min(level, arm.levels - 1)) for arm in layout.arms]

    def spending(source: int, share: Share) -> np.ndarray:
        codes = _action_codes(cycles.scenario.sources[source], share.level)
        send, sample = (layout.fixed_uses[cycles.action_for(source, code)] for code in codes)
        return (share.sends - share.samples) * send + share.samples * sample

    def offers(source: int) -> Iterator[tuple[float, int, Share, Share]]:
        arm = layout.arms[source]
        now = shares[source]
        additions = [(1, 0), (1, 1), (0, 1)] if arm.can_resend else [(1, int(arm.can_sample))]
        # One more action may only upset an even spread, where two more would pay.
        for sends, samples in [*additions, *((2 * sends, 2 * samples) for sends, samples in additions)]:
            more = Share(now.sends + sends, now.samples + samples, now.level)
            added = spending(source, more) - spending(source, now)
            if more.samples <= more.sends <= cycles.length and (added <= left).all():
                saving = spreader.best(source, now)[0] - spreader.best(source, more)[0]
                if saving > 0:
                    yield -saving / (worth @ added), source, now, more

    queue = sorted(offer for source in range(len(shares)) for offer in offers(source))
    while queue:
        _, source, before, more = heapq.heappop(queue)
        added = spending(source, more) - spending(source, before)
        if before == shares[source] and (added <= left).all():
            left -= added
            shares[source] = more
            for offer in offers(source):
                heapq.heappush(queue, offer)
    return shares


def _on_channels(cycles: Cycles, parts: list[np.ndarray]) -> np.ndarray:
    """Shift each part to where it meets the fewest others. A send that still finds no channel goes earlier."""
    scenario = cycles.scenario
    length = cycles.length
    cycle = np.zeros((length, scenario.channels), dtype=np.int64)
    used = np.zeros(length, dtype=int)
    is_timed = [slot != NONE for slot in cycles.poll_slots]
    order = [(not is_timed[i], -np.count_nonzero(parts[i]), -own.weight) for i, own in enumerate(scenario.sources)]
    for source in sorted(range(len(parts)), key=order.__getitem__):
        own = scenario.sources[source]
        slots = np.flatnonzero(parts[source])
        step = own.period_of("queries") if is_timed[source] else own.period_of("arrivals")
        turns = np.arange(0, length, step)
        turn = turns[(used[(slots + turns[:, None]) % length] >= scenario.channels).sum(axis=1).argmin()]
        is_free = used < scenario.channels
        for slot in slots[::-1]:
            earlier = (slot + turn - np.arange(length)) % length
            if is_free.any():
                place = earlier[is_free[earlier].argmax()]
                cycle[place, used[place]] = cycles.action_for(source, parts[source][slot])
                used[place] = used[place] + 1
                is_free[place] = False
    return cycle


def _within_budgets(cycles: Cycles, cycle: np.ndarray) -> np.ndarray:
    """Drop the earliest actions while the cycle breaks a budget, as it can under a low discount."""
    uses = cycles.scenario.action_layout.fixed_uses
    while (marked := (uses @ cycles.overspent(cycle))[cycle] > 0).any():
        cycle.flat[marked.argmax()] = 0
    return cycle
