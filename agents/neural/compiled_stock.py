"""stable-baselines3's own network, with two ReLU layers on our features, as a compiled rule."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.neural.compiled_layers import (
    FirstLayer,
    add_layer,
    add_source,
    clear,
    first_layer,
    weighted_pick,
    with_bias,
)
from qaoi_gym import Scenario
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.policies.rules import Picks, Rule, channels, policy_draw
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper
from qaoi_gym.support.streams import Stream


class _Tables(NamedTuple):
    first: FirstLayer
    second: np.ndarray
    last: np.ndarray
    is_greedy: bool
    first_units: np.ndarray  # this and the rest are scratch
    second_units: np.ndarray
    logits: np.ndarray  # (channels × actions,)
    weights: np.ndarray  # (actions,)


def stock_rule(scenario: Scenario, features: nn.Module, network: nn.Module, is_greedy: bool) -> Rule | None:
    """The compiled rule of a stock network, or `None` for one of another shape."""
    match list(network.children()):
        case [nn.Linear() as first, nn.ReLU(), nn.Linear() as second, nn.ReLU(), nn.Linear() as last]:
            pass
        case _:
            return None
    sources = scenario.num_sources

    def shares(observations: Tensor) -> Tensor:
        inputs, weights = (part.unflatten(1, (sources, -1)) for part in (features(observations), first.weight))
        return torch.einsum("bsf,wsf->bsw", inputs, weights) + first.bias / sources

    if (first_preactivations := first_layer(scenario, shares, first.out_features)) is None:
        return None

    def own_tables(_: object = None) -> _Tables:
        return _Tables(
            first=first_preactivations,
            second=with_bias(second),
            last=with_bias(last),
            is_greedy=is_greedy,
            first_units=np.zeros(first.out_features, dtype=np.float32),
            second_units=np.zeros(second.out_features, dtype=np.float32),
            logits=np.zeros(last.out_features, dtype=np.float32),
            weights=np.zeros(scenario.num_actions),
        )

    return Rule(_KERNELS.play, own_tables(), own_tables)


@helper
def _activate(units: np.ndarray) -> None:
    for unit in range(len(units)):
        units[unit] = max(units[unit], np.float32(0))


@helper
def _fill_logits(tables: _Tables, state: np.ndarray) -> None:
    clear(tables.first_units)
    for source in range(len(state)):
        add_source(tables.first, state, source, tables.first_units)
    _activate(tables.first_units)
    clear(tables.second_units)
    add_layer(tables.second, tables.first_units, tables.second_units)
    _activate(tables.second_units)
    clear(tables.logits)
    add_layer(tables.last, tables.second_units, tables.logits)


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
    """Each channel picks by itself. The simulator idles in place of a pick that is masked or repeated."""
    _fill_logits(tables, state)
    count = len(basics.actions)
    for channel in range(channels(law_tables, picks.actions)):
        logits = tables.logits[channel * count : (channel + 1) * count]
        action = 0
        for index in range(count):
            action = index if logits[index] > logits[action] else action
        if not tables.is_greedy:
            for index in range(count):
                tables.weights[index] = math.exp(logits[index] - logits[action])
            draw, stream = policy_draw(stream)
            action = weighted_pick(tables.weights, draw)
        picks.actions[channel] = action
    return stream


_KERNELS = rule_kernels(_choose, short_loops=False)
