"""Fading links whose state is hidden, and is seen only through acknowledgements.

The model draws such a link's outcomes from the scheduler's belief, so after `memory` slots the link itself forgets. The
true link is good or bad all the while. This module builds two scenarios with the true link: one to score a policy on,
and one whose optimum is a lower bound.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from qaoi_gym.model.chain import EVENTS, Chain
from qaoi_gym.model.laws import Fading
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.source import Source
from qaoi_gym.support.errors import InputError

BAD = 0
GOOD = 1
QUALITIES = range(2)
_TOLD_BELOW = 0.01  # the state is revealed once its effect on the present one has fallen below this
_LONGEST_DELAY = 64  # in slots; the revealing chain has two states for each


def hidden_link(source: Source) -> Fading | None:
    """The source's link if it is seen only through acknowledgements."""
    return source.link if isinstance(source.link, Fading) and source.link.seen == "acks" else None


def is_hidden(source: Source) -> bool:
    return hidden_link(source) is not None


def forgotten_shares(scenario: Scenario) -> list[float]:
    """For each source, the share of an outcome's effect that is left when the model forgets it."""
    links = map(hidden_link, scenario.sources)
    return [0.0 if link is None else abs(link.persistence) ** (link.remembered() + 1) for link in links]


def with_true_links(scenario: Scenario) -> Scenario:
    """The scenario with its hidden links' true states.

    A link's state is twice what the scheduler remembers, plus 1 if the link is good. `as_seen` hides the latter.
    """
    return _with_links(scenario, _true_chain)


def on_hidden_link(source: Source) -> Source:
    """The source with the true link alone, for a policy that looks at no link's state."""
    if (link := hidden_link(source)) is None:
        return source
    return source.replace(link=Fading(link.stay_good, link.stay_bad, "state").chain())


def as_seen(states: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Convert states of `with_true_links(scenario)` to the states of `scenario` that the scheduler sees."""
    seen = states.copy()
    hidden = [is_hidden(source) for source in scenario.sources]
    seen[:, hidden, scenario.state_layout.column_of["link"]] //= len(QUALITIES)
    return seen


def with_told_links(scenario: Scenario) -> Scenario:
    """The scenario in which the scheduler is also told each hidden link's true state, after a long delay.

    Knowing more cannot hurt, so its optimum is a lower bound for any policy on the true links, whatever it remembers.
    """
    return _with_links(scenario, _told_chain)


def _with_links(scenario: Scenario, chain_of: Callable[[Fading], Chain]) -> Scenario:
    links = {source: hidden_link(source) for source in set(scenario.sources)}
    changed = {source: source.replace(link=chain_of(link)) for source, link in links.items() if link is not None}
    if not changed:
        raise InputError('hidden_link is set, but no link has seen = "acks", so none is hidden; leave it out')
    return dataclasses.replace(scenario, sources=[changed.get(source, source) for source in scenario.sources])


def _next_qualities(link: Fading) -> list[list[float]]:
    return [[link.stay_bad, 1 - link.stay_bad], [1 - link.stay_good, link.stay_good]]


def _true_chain(link: Fading) -> Chain:
    remembered = link.chain()
    chances = _next_qualities(link)
    on_idle, on_lost, on_delivered = [
        [
            [(2 * recalled + following, chances[quality][following]) for following in QUALITIES]
            for ((recalled, _),) in remembered.moves[event]
            for quality in QUALITIES
        ]
        for event in EVENTS
    ]
    start = np.outer(remembered.start, [1 - link.good_share, link.good_share]).ravel()
    return Chain(list(QUALITIES) * len(remembered), on_idle, on_lost, on_delivered, start=start)


def _told_chain(link: Fading) -> Chain:
    """The chain whose state 2k + q means that the link was last known to have quality q, k + 1 slots ago."""
    telling = (slots for slots in range(1, _LONGEST_DELAY) if abs(link.persistence) ** slots < _TOLD_BELOW)
    delay = next(telling, _LONGEST_DELAY)
    good = link.good_share
    chances = _next_qualities(link)
    beliefs = good + np.outer(link.persistence ** np.arange(1, delay + 1), np.array(QUALITIES) - good).ravel()
    oldest = 2 * (delay - 1)
    told = [[(oldest + following, chances[quality][following]) for following in QUALITIES] for quality in QUALITIES]
    return Chain(
        beliefs.clip(0, 1).tolist(),
        on_idle=[*range(2, 2 * delay), *told],
        on_lost=[BAD] * len(beliefs),
        on_delivered=[GOOD] * len(beliefs),
        start=[(oldest + BAD, 1 - good), (oldest + GOOD, good)],
    )
