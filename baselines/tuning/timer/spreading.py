"""A first cycle: share out the sends and samples, spread each source's evenly, and fit them on the channels."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from baselines.mdp.open_loop import SAMPLE, SEND, WAIT
from baselines.tuning.timer.cycles import Cycles
from baselines.tuning.timer.polls import period_of
from qaoi_gym.kernels import NONE

_LEADS = 8  # slots before a poll that a send with a delay is tried at
_SAMPLE_COSTS = (0.25, 1.0, 4.0)  # what a share of the samples is taken to be worth, against a share of the sends


class Share(NamedTuple):
    sends: int
    samples: int


class _Spreader:
    """Each kind of source's best even part, for each share."""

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
        length, own, poll_slot = (
            self.cycles.length,
            self.cycles.scenario.sources[source],
            self.cycles.poll_slots[source],
        )
        if share.sends == 0:
            yield np.zeros(length, dtype=np.int8)
            return
        for bursts in sorted({share.sends, share.samples or share.sends}):
            yield _in_bursts(length, share, (1 + np.arange(bursts)) * length // bursts)
        if poll_slot != NONE:
            polls = length // (period := period_of(own.queries))
            for bursts in sorted(
                {min(polls, count) for count in (share.sends, share.samples or 1, -(-share.sends // 2))}
            ):
                part = _in_bursts(length, share, (1 + np.arange(bursts)) * polls // bursts * period)
                for lead in range(min(period, _LEADS) if own.has_delay else 1):
                    yield np.roll(part, poll_slot - lead)


def _in_bursts(length: int, share: Share, ends: np.ndarray) -> np.ndarray:
    """Sends in a row up to each of the `ends`. The samples open the bursts as far as they go, and then close them."""
    part, sizes = np.zeros(length, dtype=np.int8), _evenly(share.sends, len(ends))
    for end, size, samples in zip(ends, sizes, _evenly(share.samples, len(ends)), strict=True):
        part[np.arange(end - size, end)] = SEND
        if samples:
            part[[end - size, *range(end - samples + 1, end)]] = SAMPLE
    return part


def _evenly(count: int, groups: int) -> np.ndarray:
    return np.diff(np.arange(groups + 1) * count // groups)


def first_cycle(cycles: Cycles) -> np.ndarray:
    spreader = _Spreader(cycles)
    choices = [_shared_out(spreader, sample_cost) for sample_cost in _SAMPLE_COSTS]
    shares = min(choices, key=lambda shares: sum(spreader.best(*pair)[0] for pair in enumerate(shares)))
    parts = [spreader.best(source, share)[1] for source, share in enumerate(shares)]
    return _within_budgets(cycles, _on_channels(cycles, parts))


def _shared_out(spreader: _Spreader, sample_cost: float) -> list[Share]:
    """Hand out one action at a time, each where it saves most for what it spends."""
    cycles, scenario = spreader.cycles, spreader.cycles.scenario
    allowed = np.array([cycles.most(scenario.transmission_budget), cycles.most(scenario.sampling_budget)])
    left, worth = allowed.copy(), np.array([1, sample_cost]) / np.maximum(allowed, 1)
    shares = [Share(0, 0)] * scenario.num_sources

    def offers(source: int) -> Iterator[tuple[float, int, Share, Share]]:
        own, now = scenario.sources[source], shares[source]
        additions = [(1, 0), (1, 1), (0, 1)] if own.at_will else [(1, int(own.is_tracked))]
        # One more action may only upset an even spread, where two more would pay.
        for sends, samples in [*additions, *((2 * sends, 2 * samples) for sends, samples in additions)]:
            more = Share(now.sends + sends, now.samples + samples)
            is_possible = more.samples <= more.sends <= min(cycles.length, cycles.most(own.duty_cycle))
            if is_possible and sends <= left[0] and samples <= left[1]:
                saving = spreader.best(source, now)[0] - spreader.best(source, more)[0]
                if saving > 0:
                    yield -saving / (worth @ (sends, samples)), source, now, more

    queue = sorted(offer for source in range(scenario.num_sources) for offer in offers(source))
    while queue:
        _, source, before, more = heapq.heappop(queue)
        if before == shares[source] and (np.subtract(more, before) <= left).all():
            left, shares[source] = left - np.subtract(more, before), more
            for offer in offers(source):
                heapq.heappush(queue, offer)
    return shares


def _on_channels(cycles: Cycles, parts: list[np.ndarray]) -> np.ndarray:
    """Turn each part to where it meets the fewest others. A send that still finds no channel goes earlier."""
    scenario, length = cycles.scenario, cycles.length
    cycle, used = np.zeros((length, scenario.channels), dtype=np.int64), np.zeros(length, dtype=int)
    is_timed = [slot != NONE for slot in cycles.poll_slots]
    order = [(not is_timed[i], -np.count_nonzero(parts[i]), -own.weight) for i, own in enumerate(scenario.sources)]
    for source in sorted(range(len(parts)), key=order.__getitem__):
        own, slots = scenario.sources[source], np.flatnonzero(parts[source])
        step = period_of(own.queries) if is_timed[source] else period_of(own.arrivals)
        turns = np.arange(0, length, step)
        turn = turns[(used[(slots + turns[:, None]) % length] >= scenario.channels).sum(axis=1).argmin()]
        is_free = used < scenario.channels
        for slot in slots[::-1]:
            earlier = (slot + turn - np.arange(length)) % length
            if is_free.any():
                place = earlier[is_free[earlier].argmax()]
                cycle[place, used[place]] = cycles.action_for(source, parts[source][slot])
                used[place], is_free[place] = used[place] + 1, False
    return cycle


def _within_budgets(cycles: Cycles, cycle: np.ndarray) -> np.ndarray:
    """The counts keep the budgets already. Under a low discount the earliest actions may still have to wait or go."""
    layout, sources = cycles.scenario.action_layout, range(cycles.scenario.num_sources)
    limited = [source for source in sources if cycles.scenario.sources[source].duty_cycle is not None]

    def overspending(cycle: np.ndarray) -> np.ndarray:
        keeps_sends, keeps_samples = cycles.keeps_shared_budgets(cycle)
        over = [source for source in limited if not cycles.keeps_duty_cycle(source, cycles.part_of(cycle, source))]
        spends = (cycles.deed_of != WAIT) & (not keeps_sends) | (layout.samples > 0) & (not keeps_samples)
        return (spends | np.isin(layout.served, over))[cycle]

    while (marked := overspending(cycle)).any():
        cycle.flat[marked.argmax()] = 0
    return cycle
