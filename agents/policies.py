"""A trained network as a `qaoi_gym` policy, in the form of plain arrays."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

from agents.networks import ROWS_A_PASS, SourceFeatures, source_actor, to_tensors
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.model.spaces import checked_states, to_observations
from qaoi_gym.policies.base import one_hot, stands_for
from qaoi_gym.support.errors import unknown, whole_number

ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {"Tanh": nn.Tanh, "ReLU": nn.ReLU}
_MAX_WIDTH = 4096


class NetworkPolicy(StationaryPolicy):
    """A frozen actor, rebuilt from a JSON `layout` and arrays of `weights`.

    A layout is `{"network": "mlp" | "shared", "width": n, "identity": ...}` for our agents. For
    stable-baselines3's own networks it is
    `{"network": "stock", "widths": [...], "activation": "Tanh" | "ReLU", "greedy": bool}`.
    """

    inputs = "observations"

    def __init__(self, scenario: Scenario, layout: dict[str, Any], weights: dict[str, np.ndarray]) -> None:
        super().__init__(scenario)
        self.layout, self.weights = layout, weights
        # Building a network draws initial weights, which must not disturb a training run that is being watched.
        with torch.random.fork_rng(devices=[]):
            self._features, self._network = _build(scenario, layout)
        self._network.load_state_dict(to_tensors(weights))
        self._network.requires_grad_(False)
        if not all(np.isfinite(values).all() for values in weights.values()):
            raise InputError("the network's weights are not all finite; train the agent again")

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        logits = self._logits(checked_states(states, self.scenario))
        if self.layout.get("greedy"):
            return one_hot(logits.argmax(1), self.scenario.num_actions)
        weights = np.exp(logits - logits.max(axis=1, keepdims=True), dtype=float)
        return weights / weights.sum(axis=1, keepdims=True)

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        if not stands_for(self, "act", "probabilities"):
            return super().act(states, memory, rng)
        # A simulation calls this half a million times in a row, and Gumbel noise draws from the softmax in one step.
        logits = self._logits(states)
        if rng is None or self.layout.get("greedy"):
            return logits.argmax(1)
        return (logits + rng.gumbel(size=logits.shape)).argmax(1)

    def _logits(self, states: np.ndarray) -> np.ndarray:
        if len(states) > ROWS_A_PASS:
            return np.concatenate([self._logits(rows) for rows in np.array_split(states, 2)])
        return self._network(self._features(torch.from_numpy(to_observations(states, self.scenario)))).numpy()


def _build(scenario: Scenario, layout: dict[str, Any]) -> tuple[nn.Module, nn.Module]:
    if layout["network"] in ("mlp", "shared"):
        width = whole_number("width", layout["width"], high=_MAX_WIDTH)
        return SourceFeatures(scenario, "normalized"), source_actor(
            scenario, layout["network"], width, layout.get("identity", "parameters")
        )
    if layout["network"] != "stock":
        raise unknown("network", layout["network"], ("mlp", "shared", "stock"))
    widths = [whole_number("width", width, high=_MAX_WIDTH) for width in layout["widths"][:16]]
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([3 * scenario.num_sources, *widths, scenario.num_actions]):
        layers += [nn.Linear(inputs, outputs), ACTIVATIONS[layout["activation"]]()]
    return nn.Identity(), nn.Sequential(*layers[:-1])


def weight_shapes(scenario: Scenario, layout: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of each array that a layout needs, found without allocating any."""
    with torch.device("meta"):
        return {name: tuple(tensor.shape) for name, tensor in _build(scenario, layout)[1].state_dict().items()}
