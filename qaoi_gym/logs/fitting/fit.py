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
_Z = 1.959964  # the normal quantile of a 95% interval
_LAW_OF = {"deliveries": "link", "arrivals": "arrivals", "queries": "queries"}
_FITTED = ("arrival_rate", "success_prob", "query_stay_on", "query_stay_off")


@dataclass(frozen=True)
class Estimate:
    """One fitted probability, with Wilson's 95% interval.

    Attributes:
        field: The source's key, such as `success_prob`.
        sources: The sources that it is set on, numbered from 1.
        value: The estimate.
        low: The interval's lower end.
        high: The interval's upper end.
        sample_size: The number of trials that it rests on.
        log: The name of the log that it is from.
    """

    field: str
    sources: tuple[int, ...]
    value: float
    low: float
    high: float
    sample_size: int
    log: str


@dataclass(frozen=True)
class Fit:
    """A scenario that was fitted to logs, with the evidence for it.

    Attributes:
        scenario: The fitted scenario.
        estimates: Each probability that was estimated.
        unchanged: For each key, the sources that kept their value because no log tells it.
        warnings: Where the logs are in doubt, or depart from the model.
        laws: Each law that was chosen, as (key, sources, law).
        evidence: Every candidate law that was tried.
    """

    scenario: Scenario
    estimates: tuple[Estimate, ...]
    unchanged: tuple[tuple[str, tuple[int, ...]], ...]
    warnings: tuple[str, ...]
    laws: tuple[tuple[str, tuple[int, ...], Any], ...] = ()
    evidence: tuple[Evidence, ...] = ()


def fit(logs: Logs, base: ScenarioLike = "default", *, laws: str = "plain") -> Fit:
    """Estimate a scenario's probabilities or laws from logs.

    Args:
        logs: The logs, as `read_logs` returns them. If they were read `per_device`, each device gets a source: those of
            `base` if it has as many, and else copies of its first.
        base: The scenario that gives the sources, the budgets and all values that the logs do not tell.
        laws: `"plain"` fits the letter's probabilities. `"auto"` gives each log the simplest law that predicts a
            held-out part of it as well as any.

    Returns:
        The fitted scenario, with the estimates and any warnings.

    Raises:
        InputError: If a log describes no source, or the logs were read with different slots.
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
                law = _with_phase(choice.law, role, log, logs, base)
                found = {_LAW_OF[role]: law}
                chosen.append((_LAW_OF[role], numbers, law))
        if not found:
            own, said = _short_keys(role, log, numbers, laws)
            estimates += own
            warnings += said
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
    """Give a phase to polls whose log several sources share, so that they are queried in the same slots."""
    if role != "queries" or not isinstance(law, Events) or law.period is None:
        return law
    sharing = [
        own for kind, other, own in logs.assign(base) if kind == role and np.array_equal(other.events, log.events)
    ]
    if sum(map(len, sharing)) < 2:
        return law
    return Events(law.period, phase=int(np.bincount(np.flatnonzero(log.parts[0].events) % law.period).argmax()))


def _with_devices(base: Scenario, logs: Logs) -> Scenario:
    """The base scenario with one source for each device of the logs."""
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
    """The estimates of the letter's probabilities from one log, and the warnings about them."""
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
    """Each key that the log tells, with its numbers of hits and of trials."""
    if role != "queries":
        return [("success_prob" if role == "deliveries" else "arrival_rate", int(log.events.sum()), len(log))]
    (stays_off, turns_on), (turns_off, stays_on) = model_checks.neighbours(log).tolist()
    return [("query_stay_on", stays_on, stays_on + turns_off), ("query_stay_off", stays_off, stays_off + turns_on)]


def _wilson(hits: int, trials: int) -> tuple[float, float]:
    centre = (hits + _Z**2 / 2) / (trials + _Z**2)
    half_width = _Z * math.sqrt(hits * (trials - hits) / trials + _Z**2 / 4) / (trials + _Z**2)
    low = 0.0 if hits == 0 else max(0.0, centre - half_width)
    high = 1.0 if hits == trials else min(1.0, centre + half_width)
    return low, high
