"""A schedule in seconds: how long before a poll its last send starts, and how old the data then is.

In the model a send starts with its slot, and the poll comes with the next slot. So the last send has a *lead* of one
whole slot. A device can shift all its slots to have another lead. Every age at a poll then changes by as much.
"""

import math
from typing import NamedTuple

import numpy as np

import baselines
from baselines.policies.timer import TimerPolicy
from qaoi_bench.device import figures
from qaoi_gym import Averages, InputError, Scenario
from qaoi_gym.support.errors import number

SHORTEST_IN_SECONDS = 2.0  # a shorter slot needs the time in milliseconds
_PLAIN_EFFORT = 0.2  # of the slots of the other figures


class Lead(NamedTuple):
    """The seconds from the start of the last send to the poll, and how many of them the send itself needs."""

    whole: float
    transit: float = 0.0


def polled_sources(scenario: Scenario) -> list[int]:
    return [index for index, source in enumerate(scenario.sources) if source.period_of("queries") > 1]


def lead_of(scenario: Scenario, lead: float | None, ppm: float | None, resync: float | None) -> Lead | None:
    """The lead for the keywords of `export`, or `None` if the slot's length is not known."""
    slot = scenario.slot_seconds
    given = [name for name, value in {"lead": lead, "ppm": ppm, "resync": resync}.items() if value is not None]
    if not given:
        return None if slot is None else Lead(slot)
    if slot is None:
        raise InputError(f"{given[0]} needs the length of a slot; set slot_seconds in the scenario")
    if not polled_sources(scenario):
        raise InputError(f"{given[0]} has no effect, since no source's queries have a period; leave it out")
    if (ppm is None) != (resync is None):
        raise InputError("ppm and resync go together, since the drift is their product; give both")
    transit = slot if lead is None else number("lead", lead)
    drift = 0.0 if ppm is None else 1e-6 * number("ppm", ppm) * number("resync", resync)
    rounding = 1.0 if slot >= SHORTEST_IN_SECONDS else 0.001
    whole = math.ceil(round(1000 * (transit + drift + rounding), 6)) / 1000
    period = slot * min(scenario.sources[index].period_of("queries") for index in polled_sources(scenario))
    if whole >= period:
        raise InputError(
            f"the lead comes to {whole:g} s with the drift, and the polls are only {period:g} s apart; "
            "lower lead, or set the time more often with a lower resync"
        )
    return Lead(whole, 0.0 if lead is None else transit)


def age_at_a_poll(averages: Averages, scenario: Scenario, lead: Lead) -> float | None:
    """The mean age in seconds over all polls. With no polls it is over all queries, taken to come as a slot starts."""
    assert scenario.slot_seconds is not None
    sources = polled_sources(scenario) or range(scenario.num_sources)
    shares = [averages.sources[index].query_ages for index in sources]
    rates = [scenario.sources[index].query_prob * bool(own) for index, own in zip(sources, shares, strict=True)]
    if not any(rates):
        return None
    slots = float(np.average([np.arange(len(own)) @ np.array(own) for own in shares], weights=rates))
    return (slots - 1) * scenario.slot_seconds + lead.whole


def age_with_a_plain_timer(timer: TimerPolicy, usage: Averages | None, lead: Lead) -> float | None:
    """The same age under a timer that knows nothing of the polls, and whose clock may lie anywhere against them.

    It sends and samples as often as `usage` says, or by default as `timer` does.
    """
    scenario = timer.scenario
    assert scenario.slot_seconds is not None
    sources = polled_sources(scenario)
    if not sources:
        return age_at_a_poll(figures.measured(figures.on_device(timer), _PLAIN_EFFORT), scenario, lead)
    layout = scenario.action_layout
    sends, samples = (
        layout.fixed_uses[timer.cycles].sum(axis=2).mean(axis=(0, 1))[:2] if usage is None else usage.usage[:2]
    )
    always = {"query_stay_on": 1, "query_stay_off": 0, "deadline": None, "late_share": None, "penalty": None}
    blind = scenario.replace(
        sources=[source.replace(weight=source.weight * source.query_prob, **always) for source in scenario.sources],
        transmission_budget=min(float(sends), scenario.channels),
        sampling_budget=min(float(samples), scenario.channels),
    )
    reports = figures.measured(figures.on_device(baselines.timer_policy(blind)), _PLAIN_EFFORT).sources
    rates = [scenario.sources[index].query_prob for index in sources]
    slots = float(np.average([reports[index].mean_age for index in sources], weights=rates))
    # A poll comes on average half a slot before a slot starts, and sees only what has had the time to arrive.
    return (slots - 0.5) * scenario.slot_seconds + lead.transit
