"""Trained models as `qaoi_gym` policies, and their form as plain arrays."""

import copy
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.dqn.policies import DQNPolicy
from torch import nn

from agents.actor_critic import ConstrainedActorCritic
from agents.adapter import scenario_of
from agents.networks import ROWS_A_PASS, SourceFeatures, source_actor, to_arrays, to_tensors
from qaoi_gym import InputError, Policy, Scenario, StationaryPolicy
from qaoi_gym.model.spaces import checked_states, observation_kind, to_observations
from qaoi_gym.policies.base import one_hot
from qaoi_gym.policies.functions import FunctionPolicy, PredictorPolicy
from qaoi_gym.support.errors import unknown, whole_number

_ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {"Tanh": nn.Tanh, "ReLU": nn.ReLU}
_MAX_WIDTH = 4096


class NetworkPolicy(StationaryPolicy):
    """A frozen actor, rebuilt from a JSON `layout` and arrays of `weights`.

    A layout is `{"network": "mlp" | "shared", "width": n}` for `PPOLagrangian`. For stable-baselines3's own networks it
    is `{"network": "stock", "widths": [...], "activation": "Tanh" | "ReLU", "greedy": bool}`.
    """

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
        return SourceFeatures(scenario, "normalized"), source_actor(scenario, layout["network"], width)
    if layout["network"] != "stock":
        raise unknown("network", layout["network"], ("mlp", "shared", "stock"))
    widths = [whole_number("width", width, high=_MAX_WIDTH) for width in layout["widths"][:16]]
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([3 * scenario.num_sources, *widths, scenario.num_actions]):
        layers += [nn.Linear(inputs, outputs), _ACTIVATIONS[layout["activation"]]()]
    return nn.Identity(), nn.Sequential(*layers[:-1])


def is_model(candidate: object) -> bool:
    return isinstance(candidate, BaseAlgorithm | BasePolicy)


def from_model(model: Any, scenario: Scenario) -> Policy:
    """The current policy of a stable-baselines3 model, or of its `policy`, as a snapshot where it can be one."""
    network: Any = model.policy if isinstance(model, BaseAlgorithm) else model
    normaliser = model.get_vec_normalize_env() if isinstance(model, BaseAlgorithm) else None
    observation = observation_kind(network.observation_space, scenario)
    if observation is None or network.action_space != spaces.Discrete(scenario.num_actions):
        raise InputError(
            f"the model observes {network.observation_space} and acts in {network.action_space}, which are not the "
            "spaces of this scenario; train a model for this scenario"
        )
    # Normalised observations look alike for any max_age and order of sources, so only the model's env tells its own.
    env = model.get_env() if isinstance(model, BaseAlgorithm) else None
    if env is not None and not getattr(env.unwrapped, "closed", False):
        scenario = scenario_of(env.unwrapped) or scenario
    if isinstance(network, ConstrainedActorCritic) and network.source_features is not None:
        layout = {key: network.arguments[key] for key in ("network", "width")}
        return NetworkPolicy(
            Scenario.from_dict(network.arguments["scenario"]), layout, to_arrays(network.actor.state_dict())
        )
    if observation == "normalized" and normaliser is None and (stock := _stock_layers(network)) is not None:
        layout = {
            "network": "stock",
            "widths": [layer.out_features for layer in stock[:-1:2]],
            "activation": network.activation_fn.__name__,
            "greedy": isinstance(network, DQNPolicy),
        }
        return NetworkPolicy(scenario, layout, to_arrays(nn.Sequential(*stock).state_dict()))
    if not isinstance(network, ActorCriticPolicy | DQNPolicy | ConstrainedActorCritic) or hasattr(
        network, "lstm_actor"
    ):
        return PredictorPolicy(model, scenario, observation)
    network = copy.deepcopy(network).cpu().eval()

    @torch.no_grad()
    def probabilities(states: np.ndarray) -> np.ndarray:
        seen = to_observations(states, scenario, observation)
        inputs = torch.as_tensor(seen if normaliser is None else normaliser.normalize_obs(seen))
        if isinstance(network, DQNPolicy):
            return network.q_net(inputs).argmax(1).numpy()
        if isinstance(network, ConstrainedActorCritic):
            return network(inputs).softmax(1).numpy()
        return network.get_distribution(inputs).distribution.probs.numpy()

    return FunctionPolicy(probabilities, scenario)


def _stock_layers(network: Any) -> list[Any] | None:
    """The layers of an unmodified `MlpPolicy` of PPO, A2C or DQN."""
    if type(network) not in (ActorCriticPolicy, DQNPolicy) or network.activation_fn not in _ACTIVATIONS.values():
        return None
    if network.features_extractor_class.__name__ != "FlattenExtractor":
        return None
    if isinstance(network, DQNPolicy):
        return list(network.q_net.q_net)
    return [*network.mlp_extractor.policy_net, network.action_net]
