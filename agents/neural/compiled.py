"""The shared actor as a compiled rule."""

import math
from typing import NamedTuple

import numpy as np
from torch import nn

from agents.neural.compiled_layers import (
    FirstLayer,
    add_layer,
    add_source,
    clear,
    first_layer,
    weighted_pick,
    with_bias,
)
from agents.neural.networks import Actor, SharedActor, source_outputs
from qaoi_gym import Scenario
from qaoi_gym.compiled.lookups import fits_capacities, is_allowed, must_act
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.policies.rules import Picks, Rule, channels, policy_draw
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, vectorised_kernel
from qaoi_gym.support.streams import Stream


class _Tables(NamedTuple):
    first: FirstLayer
    second: np.ndarray
    context: np.ndarray
    last: np.ndarray  # (a source's outputs, width + 1)
    idle: np.ndarray
    outputs: np.ndarray
    shift: np.ndarray
    scratch: np.ndarray  # (sources + 3, width)
    weights: np.ndarray  # (actions,)


def shared_rule(scenario: Scenario, features: nn.Module, actor: Actor) -> Rule | None:
    """The compiled rule of a shared actor, or `None` for another network or too large a table."""
    body = actor.body
    if not isinstance(body, SharedActor):
        return None
    width = body.last.in_features
    if (
        first := first_layer(scenario, lambda observations: body.first_preactivations(features(observations)), width)
    ) is None:
        return None
    layers = (
        with_bias(body.second),
        with_bias(body.context),
        with_bias(body.last).T.copy(),
        with_bias(body.idle)[:, 0].copy(),
    )
    scratch = np.zeros((scenario.num_sources + 3, width), dtype=np.float32)
    tables = _Tables(
        first, *layers, source_outputs(scenario), actor.shift.numpy(), scratch, np.zeros(scenario.num_actions)
    )
    return Rule(_KERNELS.play, tables, _for_thread)


def _for_thread(tables: _Tables) -> _Tables:
    """A copy with its own scratch space, padded so that no two threads share a cache line."""
    return tables._replace(scratch=np.zeros_like(tables.scratch), weights=np.zeros(len(tables.weights) + 16))


@vectorised_kernel
def _activated_dot(weights: np.ndarray, inputs: np.ndarray) -> float:
    total = weights[-1]
    for unit in range(len(inputs)):
        total += weights[unit] * max(inputs[unit], np.float32(0))
    return total


@helper
def _fill_logits(tables: _Tables, basics: Basics, law_tables: LawTables | None, state: np.ndarray) -> None:
    sources = len(state)
    logits = tables.weights
    summary = tables.scratch[sources]
    context = tables.scratch[sources + 1]
    hidden = tables.scratch[sources + 2]
    clear(summary)
    clear(context)
    for source in range(sources):
        own = tables.scratch[source]
        clear(own)
        add_source(tables.first, state, source, own)
        for unit in range(len(own)):
            own[unit] = max(own[unit], np.float32(0))
            summary[unit] += own[unit] * np.float32(1 / sources)
    add_layer(tables.context, summary, context)
    logits[0] = _activated_dot(tables.idle, summary) + tables.shift[0]
    for source in range(sources):
        for unit in range(len(hidden)):
            hidden[unit] = context[unit]
        add_layer(tables.second, tables.scratch[source], hidden)
        for action in range(basics.sources[source].first_action, basics.sources[source].last_action + 1):
            logit = _activated_dot(tables.last[tables.outputs[action]], hidden) + tables.shift[action]
            logits[action] = logit if is_allowed(law_tables, state, basics.actions[action]) else -np.inf


@helper
def _choose(
    tables: _Tables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    """Draw each channel's action in turn, as `channel_sampling.Picker` does."""
    _fill_logits(tables, basics, law_tables, state)
    weights = tables.weights[: len(basics.actions)]
    count = channels(law_tables, picks.actions)
    if count > 1 and must_act(law_tables, state) and len(state) > 1:
        weights[0] = -np.inf
    highest = -np.inf
    action = 1
    for logit in weights:
        highest = max(highest, logit)
    for index in range(len(weights)):
        weights[index] = math.exp(weights[index] - highest)
    for channel in range(count):
        draw, stream = policy_draw(stream)
        if action > 0:  # once a pick idles, so do the rest
            action = weighted_pick(weights, draw)
            # An action that does not fit now never will in this slot, so it is left out and the draw is made again.
            while count > 1 and not fits_capacities(law_tables, picks.actions[:channel], action):
                weights[action] = 0
                draw, stream = policy_draw(stream)
                action = weighted_pick(weights, draw)
        picks.actions[channel] = action
        if action > 0:
            own = basics.sources[basics.actions[action].source]
            for other in range(own.first_action, own.last_action + 1):
                weights[other] = 0
    return stream


_KERNELS = rule_kernels(_choose, short_loops=False)
