"""Choose the simplest law that predicts a held-out part of a log as well as any.

Each candidate is fitted on the first 70% of each device's log, and predicts every later entry from those before it. Its
loss is the mean of -log2 of the chance that it gave to what happened. A candidate is as good as the best if it loses no
more than one standard error, taken over stretches of the held-out part so as to allow for bursts, or under 0.5% more.
The one chosen is then fitted on the whole log.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.logs.fitting.model_checks import find_period, neighbours
from qaoi_gym.model.chain import MAX_STATES
from qaoi_gym.model.laws import Events, Fading
from qaoi_gym.model.logs import Log
from qaoi_gym.support.periods import keeps_time, likely_periods

_FITTED_SHARE = 0.7  # of each log; the rest is held out
_STRETCHES = 20  # the held-out part is cut into this many, for the standard error
_NEGLIGIBLE = 0.005  # a loss this much above the best, relatively, is as good
_LENGTHS = (2, 3, 4, 6, 8, 12, 16)  # the numbers of chances that are tried for a law of gaps
_LONGEST_CHANCES = 400  # no longer law of gaps is tried
_FORGOTTEN = 0.01  # as in a link's default memory
FEWEST_CASES = 3  # of each outcome, in each part


@dataclass(frozen=True)
class Evidence:
    """How well one candidate law predicts the held-out part of a log.

    Attributes:
        log: The log's name.
        role: `"deliveries"`, `"arrivals"` or `"queries"`.
        law: The candidate, in words.
        loss: Its mean log loss, in bits for each held-out entry.
        error: The standard error of the difference between its loss and the best candidate's.
        chosen: Whether it was chosen.
    """

    log: str
    role: str
    law: str
    loss: float
    error: float
    chosen: bool


class Choice(NamedTuple):
    """The law chosen for a log, which is `None` if the letter's probabilities suffice, and the evidence."""

    law: Any
    evidence: tuple[Evidence, ...]
    remark: str = ""


class _Candidate(NamedTuple):
    """A law to try. It predicts an entry from the gap since the last 1, up to `length` - 1, or from a period."""

    name: str
    length: int
    is_period: bool = False


class _Cases(NamedTuple):
    """Each entry after a device's first 1, with the number of 0s just before it."""

    gaps: np.ndarray
    outcomes: np.ndarray
    is_due: np.ndarray  # by the clock, if the log keeps one


def choose_law(role: str, log: Log, max_age: int) -> Choice:
    clock = None if role == "deliveries" else _clock_period(log)
    fitted, held_out = _split(log, clock)
    if min(np.bincount(part.outcomes, minlength=2).min() for part in (fitted, held_out)) < FEWEST_CASES:
        return Choice(None, (), "has too few events of each kind to tell laws apart, so it keeps the short keys")
    candidates = _candidates(role, log, clock)
    losses = np.array([_losses(candidate, fitted, held_out) for candidate in candidates])
    means = losses.mean(axis=1)
    excess = losses - losses[means.argmin()]
    errors = excess.std(axis=1, ddof=1) / math.sqrt(losses.shape[1])
    is_good = means - means.min() <= np.maximum(errors, _NEGLIGIBLE * means.min())
    if clock and is_good[1]:  # the short keys can alternate too, but no timer can be timed to them
        is_good[0] = False
    chosen = int(is_good.argmax())
    evidence = tuple(
        Evidence(log.name, role, candidate.name, float(mean), float(error), index == chosen)
        for index, (candidate, mean, error) in enumerate(zip(candidates, means, errors, strict=True))
    )
    if chosen == 0:
        return Choice(None, evidence)
    if role == "deliveries":
        return _link(log, max_age, evidence)
    whole = _Cases(*map(np.concatenate, zip(fitted, held_out, strict=True)))
    remark = ""
    if candidates[chosen].is_period and clock is not None and (whole.outcomes != whole.is_due).any():
        missed = (whole.is_due & ~whole.outcomes).sum()
        strays = (whole.outcomes & ~whole.is_due).sum()
        remark = (
            f"misses {missed:,} of its {whole.is_due.sum():,} times and has {strays:,} more; its period leaves that out"
        )
    return Choice(_events(candidates[chosen], whole), evidence, remark)


def _clock_period(log: Log) -> int | None:
    """The period in slots, if every device's events keep time with one."""
    for period in likely_periods(np.diff(np.flatnonzero(log.parts[0].events))):
        each = (np.flatnonzero(part.events) - _phase(part.events, period) for part in log.parts)
        if period < MAX_STATES and all(keeps_time(slots, period) for slots in each):
            return period
    return None


def _phase(events: np.ndarray, period: int) -> int:
    return int(np.bincount(np.flatnonzero(events) % period, minlength=1).argmax())


def _split(log: Log, clock: int | None) -> tuple[_Cases, _Cases]:
    """The cases to fit on, and the held-out ones."""
    early = []
    late = []
    for part in log.parts:
        events = part.events[part.events.argmax() :] if part.events.any() else part.events
        slots = np.arange(len(events), dtype=np.int32)
        gaps = (slots - np.maximum.accumulate(np.where(events, slots, 0)))[:-1]
        cut = round(_FITTED_SHARE * len(gaps))
        is_due = np.zeros(len(gaps), dtype=bool) if clock is None else slots[1:] % clock == _phase(events[:cut], clock)
        early.append((gaps[:cut], events[1:][:cut], is_due[:cut]))
        late.append((gaps[cut:], events[1:][cut:], is_due[cut:]))
    return _Cases(*map(np.concatenate, zip(*early, strict=True))), _Cases(*map(np.concatenate, zip(*late, strict=True)))


def _candidates(role: str, log: Log, clock: int | None) -> list[_Candidate]:
    """The laws to try, simplest first. The first is that of the letter's probabilities."""
    if role == "deliveries":
        return [_Candidate("independent losses", 1), _Candidate("a link seen through acks", 2)]
    short_keys = _Candidate("one rate", 1) if role == "arrivals" else _Candidate("on and off", 2)
    first = log.parts[0].events
    period = clock or find_period(first[: round(_FITTED_SHARE * len(first)) + 1])
    lengths = set(_LENGTHS)
    periodic = []
    if period is not None and period < MAX_STATES:
        periodic = [_Candidate(f"period {round(period)}", round(period), is_period=True)]
        # Polls with jitter need the chances around the period.
        lengths |= {math.ceil(period) + max(1, round(period * share)) for share in (0, 0.05, 0.15)}
    usable = sorted(length for length in lengths if short_keys.length < length <= _LONGEST_CHANCES)
    return [short_keys, *periodic, *(_Candidate(f"{length} chances", length) for length in usable)]


def _counts(length: int, cases: _Cases) -> tuple[np.ndarray, np.ndarray]:
    states = np.minimum(cases.gaps, length - 1)
    return np.bincount(states[cases.outcomes], minlength=length), np.bincount(states, minlength=length)


def _losses(candidate: _Candidate, fitted: _Cases, held_out: _Cases) -> np.ndarray:
    """The candidate's mean loss in each held-out stretch. Half a case is added to each count, so no chance is 0."""
    if candidate.is_period and (fitted.is_due != fitted.outcomes).any() and fitted.is_due.any():
        hits = np.bincount(fitted.is_due[fitted.outcomes], minlength=2)
        trials = np.bincount(fitted.is_due)
        chances = ((hits + 0.5) / (trials + 1))[held_out.is_due.astype(int)]
    elif candidate.is_period:
        slip = 0.5 / (len(fitted.gaps) + 1)
        chances = np.where(held_out.gaps % candidate.length == candidate.length - 1, 1 - slip, slip)
    else:
        hits, trials = _counts(candidate.length, fitted)
        chances = ((hits + 0.5) / (trials + 1))[np.minimum(held_out.gaps, candidate.length - 1)]
    losses = -np.log2(np.where(held_out.outcomes, chances, 1 - chances))
    stretches = np.array_split(losses, min(_STRETCHES, int(held_out.outcomes.sum())))
    return np.array([stretch.mean() for stretch in stretches])


def _events(candidate: _Candidate, cases: _Cases) -> Events:
    if candidate.is_period:
        return Events(period=candidate.length)
    hits, trials = _counts(candidate.length, cases)
    # The last chance holds for ever, so it must rest on a gap that was seen to end.
    hits, trials = _counts(int(np.flatnonzero(hits)[-1]) + 1, cases)
    return Events(chances=[float(f"{chance:.4g}") for chance in hits / trials])


def _link(log: Log, max_age: int, evidence: tuple[Evidence, ...]) -> Choice:
    """The fading link that has the log's success rate, and its correlation from one packet to the next."""
    table = neighbours(log)
    good = float(log.events.mean())
    after_loss, after_success = table[:, 1] / table.sum(axis=1)
    persistence = after_success - after_loss
    slots = log.slots_a_packet
    if persistence < 0 and slots != 1:
        unchosen = tuple(replace(one, chosen=index == 0) for index, one in enumerate(evidence))
        return Choice(None, unchosen, "alternates in a way that no link can have between its packets")
    persistence = persistence if slots == 1 else persistence ** (1 / slots)
    stay_good, stay_bad = (round(float(np.clip(p + (1 - p) * persistence, 0, 1 - 1e-6)), 6) for p in (good, 1 - good))
    memory = max(1, max_age) if abs(persistence) ** max_age >= _FORGOTTEN else None
    remark = "" if slots == 1 else f"has a packet every {slots:.3g} slots, and the link's chances are for one slot"
    if log.slot_seconds is None or log.packet_seconds is None:
        remark = "is taken to have one packet a slot; if it has not, give --slot and a log with times"
    return Choice(Fading(stay_good, stay_bad, "acks", memory), evidence, remark)
