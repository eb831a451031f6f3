"""Estimate a scenario from logs. Each short key is a proportion, given with Wilson's 95% interval."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qaoi_gym.logs.fitting import model_checks
from qaoi_gym.logs.fitting.laws import Evidence, choose_law
from qaoi_gym.model.laws import Events
from qaoi_gym.model.logs import Log, Logs
from qaoi_gym.model.scenario import Scenario, ScenarioLike
from qaoi_gym.model.source import SHORT_KEYS, Source
from qaoi_gym.support.errors import InputError, unknown

LAW_CHOICES = ("plain", "auto")
_Z = 1.959964
_LAW_OF = {"deliveries": "link", "arrivals": "arrivals", "queries": "queries"}
_FITTED = ("arrival_rate", "success_prob", "query_stay_on", "query_stay_off")


@dataclass(frozen=True)
class Estimate:
    """One fitted parameter of the `sources`, numbered from 1."""

    field: str
    sources: tuple[int, ...]
    value: float
    low: float
    high: float
    sample_size: int
    log: str


@dataclass(frozen=True)
class Fit:
    """`unchanged` lists, for each parameter, the sources on which no log spoke.

    `laws` has each law that was chosen, as (key, sources, law), and `evidence` every candidate that was tried.
    """

    scenario: Scenario
    estimates: tuple[Estimate, ...]
    unchanged: tuple[tuple[str, tuple[int, ...]], ...]
    warnings: tuple[str, ...]
    laws: tuple[tuple[str, tuple[int, ...], Any], ...] = ()
    evidence: tuple[Evidence, ...] = ()


def fit(logs: Logs, base: ScenarioLike = "default", *, laws: str = "plain") -> Fit:
    """Return `base` with the values that the logs tell. Its sources, budgets and other values stay as they are.

    With `laws="auto"`, each log gets the simplest law that predicts a held-out part of it as well as any. Logs that
    were read `per_device` give a source for each device: those of `base` if it has as many, and else copies of its
    first.
    """
    if laws not in LAW_CHOICES:
        raise unknown("laws", laws, LAW_CHOICES)
    base = _with_devices(Scenario.load(base), logs)
    values: list[dict[str, Any]] = [{} for _ in base.sources]
    estimates: list[Estimate] = []
    evidence: list[Evidence] = []
    warnings: list[str] = []
    chosen = []
    for role, log, indices in logs.assign(base):
        numbers = tuple(index + 1 for index in indices)
        found = {}
        warnings += log.warnings
        if laws == "auto":
            choice = choose_law(role, log, base.max_age)
            evidence += choice.evidence
            if choice.remark:
                warnings.append(f"{log.name} {choice.remark}")
            if choice.law is not None:
                found = {_LAW_OF[role]: (law := _with_phase(choice.law, role, log, logs, base))}
                chosen.append((_LAW_OF[role], numbers, law))
        if not found:
            own, said = _short_keys(role, log, numbers, laws)
            estimates = estimates + own
            warnings = warnings + said
            found = {one.field: one.value for one in own}
        warnings += model_checks.of_devices(log) if log.devices else model_checks.of_steadiness(log)
        for index in indices:
            values[index] |= found
    sources = [source.replace(**found) for source, found in zip(base.sources, values, strict=True)]
    max_age = max(base.max_age, *(len(source.arrival_chances) - 1 for source in sources))
    if max_age > base.max_age:
        warnings.append(f"max_age was raised to {max_age}, as far back as the arrivals' law looks")
    scenario = base.replace(sources=sources, max_age=max_age, slot_seconds=_slot_seconds(logs, base))
    return Fit(scenario, tuple(estimates), _unchanged(sources, values), tuple(warnings), tuple(chosen), tuple(evidence))


def _with_phase(law: object, role: str, log: Log, logs: Logs, base: Scenario) -> object:
    """Sources that share one log of polls are asked together, at the time on its clock that has most of its queries."""
    if role != "queries" or not isinstance(law, Events) or law.period is None:
        return law
    sharing = [
        own for kind, other, own in logs.assign(base) if kind == role and np.array_equal(other.events, log.events)
    ]
    if sum(map(len, sharing)) < 2:
        return law
    return Events(law.period, phase=int(np.bincount(np.flatnonzero(log.parts[0].events) % law.period).argmax()))


def _with_devices(base: Scenario, logs: Logs) -> Scenario:
    able = [source for source in base.sources if source.has_arrivals or not logs.arrivals]
    if not logs.devices or len(able) == base.num_sources == len(logs.devices):
        return base
    return base.replace(
        sources=[*able, *base.sources][:1] * len(logs.devices), channels=min(base.channels, len(logs.devices))
    )


def _slot_seconds(logs: Logs, base: Scenario) -> float | None:
    lengths = {log.slot_seconds for _, _, log in logs if log.slot_seconds is not None}
    if len(lengths) > 1:
        raise InputError(f"the logs were read with different slots, {sorted(lengths)} s; read them all with one")
    return lengths.pop() if lengths else base.slot_seconds


def _unchanged(sources: list[Source], values: list[dict[str, Any]]) -> tuple[tuple[str, tuple[int, ...]], ...]:
    found = []
    for field in (*_FITTED, *SHORT_KEYS):
        having = [index for index, source in enumerate(sources) if getattr(source, field) is not None]
        if numbers := tuple(index + 1 for index in having if field not in values[index]):
            found.append((field, numbers))
    return tuple(found)


def _short_keys(role: str, log: Log, sources: tuple[int, ...], laws: str) -> tuple[list[Estimate], list[str]]:
    estimates = []
    warnings = []
    for field, hits, trials in _proportions(role, log):
        if trials:
            estimates.append(Estimate(field, sources, hits / trials, *_wilson(hits, trials), trials, log.name))
        else:
            warnings.append(
                f"{log.name} never shows the state that {field} is about; use a longer log or a shorter slot"
            )
    advice = "check the result with replay" if laws == "auto" else "try --laws auto, and check the result with replay"
    return estimates, [*warnings, *model_checks.of_memory(role, log, advice)]


def _proportions(role: str, log: Log) -> list[tuple[str, int, int]]:
    if role != "queries":
        return [("success_prob" if role == "deliveries" else "arrival_rate", int(log.events.sum()), len(log))]
    (stays_off, turns_on), (turns_off, stays_on) = model_checks.neighbours(log).tolist()
    return [("query_stay_on", stays_on, stays_on + turns_off), ("query_stay_off", stays_off, stays_off + turns_on)]


def _wilson(hits: int, trials: int) -> tuple[float, float]:
    centre = (hits + _Z**2 / 2) / (trials + _Z**2)
    half_width = _Z * math.sqrt(hits * (trials - hits) / trials + _Z**2 / 4) / (trials + _Z**2)
    return max(0.0, centre - half_width) * (hits > 0), 1.0 if hits == trials else min(1.0, centre + half_width)
