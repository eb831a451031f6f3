"""What a device's tables must get right: the states that each source meets, and what a wrong answer there would cost.

The index policy holds savings for every state. But savings matter only through the choice that they lead to, against
the prices and the other sources' claims. So a few states' savings serve as the *answers* for all, and an answer's loss
in a state is the saving that its choices forgo there.
"""

from typing import NamedTuple

import numpy as np

from baselines.mdp.age_pairs import AgePairs
from baselines.mdp.grid import digit_sizes, own_shape
from baselines.mdp.source_tables import (
    as_rows,
    budget_places,
    distinct_sources,
    first_sources,
    source_row_numbers,
    source_rows,
    table_places,
)
from baselines.mdp.unbuffered import is_unbuffered, rows_an_age
from baselines.policies.index import IndexPolicy
from baselines.policies.index_rule import HIGH, HIGH_CHANCE, LOW
from qaoi_gym import Guard, QAoIVectorEnv, Scenario, Source
from qaoi_gym.model.budgets import TRANSMISSIONS

_SOURCES_A_STEP = 4096  # copies × sources, in the simulation that finds which states are met
_FEWEST_COPIES = 32
_KEPT_STEPS = 200  # of that simulation
_DRAWN_SITUATIONS = 4096
_SITUATIONS = 192  # of those drawn, spread evenly over their prices
_MOST_STATES = 20_000  # met by one source; the commonest are kept
_MOST_ANSWERS = 256
_UNMET_STATES = 2000  # drawn at random, since an outage or lost acks can lead to any state
_UNMET_SHARE = 0.002  # of all the loss that is at stake, which those states are given
# Near its price a choice costs nothing, but many such choices in one direction would miss a budget.
# That holds for a slack budget too, whose price is 0, so all of a budget is also taken to be worth a share of the QAoI.
_SPENDING_LOSS = 0.05
_BUDGETS_WORTH = 0.2
_LEAST_LATE = 0.01  # a smaller late share is valued as if it were this
_ROUNDING = 1e-9  # of the QAoI: a smaller gain is no cause to send


class Examples(NamedTuple):
    """The training data of one distinct source's decision tree.

    `losses` (states, answers) is in QAoI a slot, and `answers` are rows of the savings.
    """

    features: np.ndarray
    losses: np.ndarray
    answers: np.ndarray


class _Situations(NamedTuple):
    """The prices that a source faces, with an entry for each of some slots."""

    to_beat: np.ndarray  # the price of a send, or the claim that would otherwise get the last channel
    prices: np.ndarray  # of the budgets that it has alone


def features_of(source: Source, scenario: Scenario, rows: np.ndarray) -> np.ndarray:
    """The tree's inputs for rows of a source's table: buffer age, monitor age, their difference, each law's state."""
    max_age = scenario.max_age
    if is_unbuffered(source, scenario):
        monitor_age, phase = np.divmod(rows, rows_an_age(source, scenario))
        unused = np.zeros_like(rows)
        return np.column_stack([unused, monitor_age, unused, *np.unravel_index(phase, digit_sizes(source, max_age))])
    pair, phase = np.divmod(rows, own_shape(source, max_age)[1])
    pairs = AgePairs.of(source, max_age)
    buffer_age = pairs.buffer_age[pair]
    monitor_age = pairs.monitor_age[pair]
    digits = np.unravel_index(phase, digit_sizes(source, max_age))
    return np.column_stack([buffer_age, monitor_age, monitor_age - buffer_age, *digits])


def examples_of(policy: IndexPolicy, burst: np.ndarray, qaoi: float) -> list[Examples]:
    """Each distinct source's examples, from slots played under the guard. The policy's `qaoi` sets the scale."""
    scenario = policy.scenario
    rng = np.random.default_rng(0)
    states = _met_states(Guard(policy, burst.tolist()), rng)
    rows = source_row_numbers(scenario, states)
    firsts = source_rows(scenario)
    layout = scenario.action_layout
    places = budget_places(scenario)
    masks = layout.masks(states)
    can_send = np.logical_or.reduceat(masks, layout.first, axis=1)
    shares = np.bincount(rows[can_send], minlength=firsts[-1]) / len(states)
    found = []
    for place, (source, first) in enumerate(zip(distinct_sources(scenario), first_sources(scenario), strict=True)):
        uses = layout.fixed_uses[np.ix_([0, *layout.of_source(first)], places[first])]
        slots = rng.integers(len(states), size=_DRAWN_SITUATIONS)
        who = rng.choice(np.flatnonzero(table_places(scenario) == place), len(slots))
        situations = _situations(policy, rows[slots], masks[slots], who, rng)
        own = shares[firsts[place] : firsts[place + 1]]
        met = np.argsort(-own, kind="stable")[: min(_MOST_STATES, np.count_nonzero(own))]
        chosen = np.concatenate([met, rng.choice(len(own), min(len(own), _UNMET_STATES), replace=False)])
        gains = _gains(policy, source, firsts[place] + chosen, situations, uses)
        gains = gains - _ROUNDING * qaoi * np.arange(len(uses))
        spending = (situations.prices + _worth(scenario, qaoi)[places[first]]) @ uses.T
        spending = spending + _lateness(policy, source, firsts[place] + chosen, qaoi)
        losses, answers = _losses(gains, own[chosen], spending)
        highest = losses.max(axis=1)
        unmet = _UNMET_SHARE * (own[met] @ highest[: len(met)]) / (len(chosen) - len(met))
        weights = np.concatenate([own[met], unmet / np.where(highest > 0, highest, 1)[len(met) :]])
        features = features_of(source, scenario, chosen)
        found.append(Examples(features, weights[:, None] * losses, firsts[place] + chosen[answers]))
    return found


def _met_states(guard: Guard, rng: np.random.Generator) -> np.ndarray:
    """A sample of the states that the guarded policy meets."""
    scenario = guard.scenario
    copies = max(_FEWEST_COPIES, _SOURCES_A_STEP // scenario.num_sources)
    envs = QAoIVectorEnv(copies, scenario, observation="discrete", max_episode_steps=None)
    # The first slots count under a low discount, and a period must be seen whole.
    steps = _KEPT_STEPS + 4 * scenario.max_age + int(scenario.state_layout.largest.max())
    is_kept = np.isin(np.arange(steps), rng.choice(steps, _KEPT_STEPS, replace=False))
    observations = envs.reset(seed=0)[0]
    memory = guard.initial_memory(copies)
    kept = []
    for step in range(steps):
        states = scenario.state_layout.to_states(observations)
        actions = guard.act(states, memory, rng)
        guard.remember(memory, actions)
        observations = envs.step(actions)[0]
        if is_kept[step]:
            kept.append(states)
    return np.concatenate(kept)


def _situations(
    policy: IndexPolicy, rows: np.ndarray, masks: np.ndarray, who: np.ndarray, rng: np.random.Generator
) -> _Situations:
    """A few situations that span those of the source `who` in the slots of `rows` (slots, sources)."""
    scenario = policy.scenario
    draws = policy.price_draws
    slots = np.arange(len(rows))
    layout = scenario.action_layout
    places = budget_places(scenario)
    is_high = rng.random((len(rows), 3))[:, np.minimum(np.arange(len(draws)), 2)] < draws[:, HIGH_CHANCE]
    prices = np.where(is_high, draws[:, HIGH], draws[:, LOW])
    served = layout.served[1:]
    entries = rows[:, served], np.arange(1, layout.count) - layout.first[served]
    gains = as_rows(policy.savings)[entries] - prices[:, 1:] @ layout.fixed_uses[1:, 1:].T
    if policy.late_savings is not None:  # a late share is its source's last budget, and any other source's are 0
        gains += prices[:, [places[source][-1] for source in served]] * as_rows(policy.late_savings)[entries]
    claims = np.maximum.reduceat(np.where(masks[:, 1:], gains, -np.inf), layout.first - 1, axis=1)
    claims[slots, who] = -np.inf
    rival = np.sort(claims, axis=1)[:, -min(scenario.channels, scenario.num_sources)]
    to_beat = np.maximum(prices[:, TRANSMISSIONS], rival)
    own = prices[slots[:, None], [places[one] for one in who]]
    spanning = np.lexsort([*own.T[::-1], to_beat])[np.linspace(0, len(rows) - 1, _SITUATIONS).astype(int)]
    return _Situations(to_beat[spanning], own[spanning])


def _gains(
    policy: IndexPolicy, source: Source, rows: np.ndarray, situations: _Situations, uses: np.ndarray
) -> np.ndarray:
    """What idling and each of the source's actions gain, as (states, situations, actions). `uses` is what they use."""
    savings = as_rows(policy.savings)[rows, None, : len(uses) - 1]
    if policy.late_savings is not None and source.late_share is not None:
        savings = savings + situations.prices[:, -1:] * as_rows(policy.late_savings)[rows, None, : len(uses) - 1]
    charges = situations.to_beat[:, None] + situations.prices[:, 1:] @ uses[1:, 1:].T
    return np.pad(savings - charges, ((0, 0), (0, 0), (1, 0)))


def _worth(scenario: Scenario, qaoi: float) -> np.ndarray:
    """The value given to a unit of each budget, on top of its price. A source's duty cycle has none."""
    worth = _BUDGETS_WORTH * qaoi / np.where(scenario.budgets, scenario.budgets, scenario.action_layout.units)
    worth[2 + len(scenario.resources or ()) :] = 0
    return worth


def _lateness(policy: IndexPolicy, source: Source, rows: np.ndarray, qaoi: float) -> np.ndarray | float:
    """The worth of what each action saves of a late share, as (states, 1, actions)."""
    if policy.late_savings is None or source.late_share is None:
        return 0.0
    saved = np.abs(as_rows(policy.late_savings)[rows, : len(source.arm.actions)])
    return np.pad(saved, ((0, 0), (1, 0)))[:, None] * _BUDGETS_WORTH * qaoi / max(source.late_share, _LEAST_LATE)


def _losses(gains: np.ndarray, shares: np.ndarray, spending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's mean loss under each answer, and the states that the answers are taken from.

    States that choose alike in every situation need one answer, which is taken from the commonest.
    """
    choices = gains.argmax(axis=2).astype(np.uint8)
    _, firsts, kinds = np.unique(choices.view(f"V{choices.shape[1]}").ravel(), return_index=True, return_inverse=True)
    answers = firsts[np.argsort(-np.bincount(kinds, shares + 1e-12), kind="stable")[:_MOST_ANSWERS]]
    is_taken = choices[answers, :, None] == np.arange(gains.shape[2])
    is_ever_taken = is_taken.any(axis=0)
    forgone = gains.max(axis=2, keepdims=True) - gains
    spending = np.broadcast_to(spending, gains.shape)
    forgone += _SPENDING_LOSS * np.abs(spending - np.take_along_axis(spending, choices[..., None], axis=2))
    return forgone[:, is_ever_taken] @ is_taken[:, is_ever_taken].T.astype(float) / choices.shape[1], answers
