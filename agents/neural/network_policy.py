"""A trained network as a `qaoi_gym` policy, in the form of plain arrays."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

from agents import older_releases
from agents.neural.channel_sampling import Picker
from agents.neural.compiled import shared_rule
from agents.neural.compiled_stock import stock_rule
from agents.neural.features import SourceFeatures
from agents.neural.networks import ROWS_A_PASS, Actor, at_point, source_actor, to_tensors
from agents.neural.threads import one_torch_thread
from qaoi_gym import InputError, Policy, Scenario, StationaryPolicy
from qaoi_gym.intake.policy_outputs import read_output
from qaoi_gym.model.variation import Variation
from qaoi_gym.policies.base import covers_overrides
from qaoi_gym.policies.rules import Rule
from qaoi_gym.support.errors import unknown, whole_number

ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {"Tanh": nn.Tanh, "ReLU": nn.ReLU}
_MAX_WIDTH = 4096


class NetworkPolicy(StationaryPolicy):
    """A frozen actor, rebuilt from a JSON `layout` and arrays of `weights`.

    For our agents a layout is `{"network": "mlp" | "shared", "width": n, "identity": ...}`. For stable-baselines3's own
    networks it is `{"network": "stock", "widths": [...], "activation": "Tanh" | "ReLU", "greedy": bool}`, with
    `"features": true` if they were given our features. An actor that learned under `vary` has those ranges in its
    layout, and is conditioned on the values of `scenario`.
    """

    inputs = "observations"

    @one_torch_thread()
    def __init__(self, scenario: Scenario, layout: dict[str, Any], weights: dict[str, np.ndarray]) -> None:
        super().__init__(scenario)
        self.layout = layout
        self.weights = weights
        # Building a network draws initial weights, which must not disturb a training run that is being watched.
        with torch.random.fork_rng(devices=[]):
            self._features, self._network = _build(scenario, layout)
        self._variation = Variation(scenario, layout["vary"]) if "vary" in layout else None
        if self._variation is not None:
            point = self._variation.point_of(scenario)
            weights = at_point(weights, point, SourceFeatures(scenario, "normalized", len(point)).count)
        self._network.load_state_dict(to_tensors(weights))
        self._network.requires_grad_(False)
        self._picker = Picker.of(scenario)
        if not all(np.isfinite(values).all() for values in weights.values()):
            raise InputError("the network's weights are not all finite; train the agent again")

    def __setstate__(self, state: dict[str, Any]) -> None:
        NetworkPolicy.__init__(self, state["scenario"], state["layout"], state["weights"])
        vars(self).update(state | vars(self))

    def check_fits(self, scenario: Scenario) -> None:
        super().check_fits(scenario)
        if self._variation is None:
            return
        own = self._variation.point_of(self.scenario)
        asked = self._variation.point_of(scenario)
        if (own != asked).any():
            raise InputError(
                f"this policy is conditioned on {self._variation.values_of(self.scenario)}, but the scenario has "
                f"{self._variation.values_of(scenario)}; use policy.for_scenario(scenario)"
            )

    def for_scenario(self, scenario: Scenario) -> Policy:
        if self._variation is None:
            return super().for_scenario(scenario)
        super().check_fits(scenario)
        self._variation.warn_if_outside(scenario)
        return self if scenario == self.scenario else NetworkPolicy(scenario, self.layout, self.weights)

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        logits = self._logits(self.scenario.state_layout.checked(states))
        if isinstance(self._network, Actor):
            return self._picker.joint_probabilities(logits, self.scenario.action_layout.joint)
        return self._stock_answer(logits).probabilities(self.scenario, np.asarray(states))

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        if not covers_overrides(self, "act", "probabilities"):
            return super().act(states, memory, rng)
        logits = self._logits(states)
        layout = self.scenario.action_layout
        if isinstance(self._network, Actor):
            return layout.shaped(self._picker.draw(logits, rng))
        # A simulation calls this half a million times in a row, and Gumbel noise draws from a softmax in one step.
        noise = 0 if rng is None or self.layout["greedy"] else rng.gumbel(size=logits.shape)
        return (logits + noise).reshape(len(logits), *layout.shape, layout.count).argmax(axis=-1)

    @one_torch_thread()
    def compiled_rule(self) -> Rule | None:
        if isinstance(self._network, Actor):
            return shared_rule(self.scenario, self._features, self._network)
        if self.layout.get("features") and self.scenario.num_sources > 2:  # with fewer, a table is quicker
            return stock_rule(self.scenario, self._features, self._network, bool(self.layout["greedy"]))
        return None

    def _stock_answer(self, logits: np.ndarray) -> Any:
        layout = self.scenario.action_layout
        each_channel = logits.reshape(len(logits), *layout.shape, layout.count)
        return read_output(each_channel, "values" if self.layout["greedy"] else "logits", len(logits))

    @one_torch_thread()
    def _logits(self, states: np.ndarray) -> np.ndarray:
        if len(states) > ROWS_A_PASS:
            return np.concatenate([self._logits(rows) for rows in np.array_split(states, 2)])
        observations = torch.from_numpy(self.scenario.state_layout.to_observations(states))
        return self._network(self._features(observations)).numpy()


def _build(scenario: Scenario, layout: dict[str, Any], varied: int = 0) -> tuple[nn.Module, nn.Module]:
    features = SourceFeatures(scenario, "normalized")
    if layout["network"] in ("mlp", "shared"):
        width = whole_number("width", layout["width"], high=_MAX_WIDTH)
        identity = layout.get("identity", older_releases.IDENTITY_IF_NOT_STORED)
        return features, source_actor(scenario, layout["network"], width, identity, varied)
    if layout["network"] != "stock":
        raise unknown("network", layout["network"], ("mlp", "shared", "stock"))
    widths = [whole_number("width", width, high=_MAX_WIDTH) for width in layout["widths"][:16]]
    each = features.count if layout.get("features") else features.columns
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([each * scenario.num_sources, *widths, scenario.channels * scenario.num_actions]):
        layers += [nn.Linear(inputs, outputs), ACTIVATIONS[layout["activation"]]()]
    extractor = nn.Sequential(features, nn.Flatten()) if layout.get("features") else nn.Identity()
    return extractor, nn.Sequential(*layers[:-1])


def weight_shapes(scenario: Scenario, layout: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of each array that a layout needs, found without allocating any."""
    with torch.device("meta"):
        _, network = _build(scenario, layout, len(layout.get("vary", ())))
        return {name: tuple(tensor.shape) for name, tensor in network.state_dict().items()}
