"""The stable-baselines3 policy of `PPOLagrangian`: one actor, and a critic for the objective and for each cost."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import get_flattened_obs_dim, preprocess_obs
from torch import Tensor, nn

from agents.networks import Actor, Mlp, SourceFeatures, source_actor, source_critics
from agents.settings import PPOSettings
from qaoi_gym import InputError, Scenario
from qaoi_gym.envs import trees
from qaoi_gym.model.spaces import observation_kind


def policy_arguments(scenario: Scenario | None, constraints: int, settings: PPOSettings) -> dict[str, Any]:
    """The arguments of `ConstrainedActorCritic` after the spaces, with every automatic choice made."""
    network = settings.network
    if network == "auto":
        network = "shared" if scenario is not None and scenario.num_sources > 2 else "mlp"
    if network == "shared" and scenario is None:
        raise InputError('network "shared" needs the unchanged observations of QAoI-v0; use network="mlp"')
    return {
        "constraints": constraints,
        "network": network,
        "width": settings.width or (32 if network == "shared" else 64),
        "scenario": None if scenario is None else scenario.to_dict(),
        "identity": "learned",
    }


class ConstrainedActorCritic(BasePolicy):
    """`scenario` is the content of a scenario file if the observations are those of `QAoI-v0`, and otherwise `None`.
    `identity` is how a shared network tells sources apart (see `networks`). Its default is for old saved models.

    The critics share their hidden layers. Each predicts its signal's value as `centre / (1 - gamma)` plus `scale` times
    an output of about unit size.
    """

    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Discrete,
        constraints: int,
        network: str,
        width: int,
        scenario: dict[str, Any] | None,
        identity: str = "parameters",
    ) -> None:
        super().__init__(observation_space, action_space)
        self.arguments: dict[str, Any] = {
            "constraints": constraints,
            "network": network,
            "width": width,
            "scenario": scenario,
            "identity": identity,
        }
        self.first_action, num_actions, signals = int(action_space.start), int(action_space.n), 1 + constraints
        self.source_features: SourceFeatures | None = None
        self.critics: nn.Module
        if scenario is None:
            inputs = get_flattened_obs_dim(observation_space) + 1
            self.actor = Actor(Mlp(inputs, width, num_actions, 0.01), num_actions)
            self.critics = Mlp(inputs, width, signals, 0.1)
        else:
            system = Scenario.from_dict(scenario)
            self.source_features = SourceFeatures(system, observation_kind(observation_space, system) or "")
            self.actor = source_actor(system, network, width, identity)
            self.critics = source_critics(system, network, width, identity, signals)
        self.register_buffer("centre", torch.zeros(signals))
        self.register_buffer("scale", torch.zeros(signals))

    @property
    def layout(self) -> dict[str, Any]:
        """What a policy file needs to rebuild the actor."""
        return {key: self.arguments[key] for key in ("network", "width", "identity")}

    def move_to(self, scenario: Scenario) -> None:
        """Belong to another scenario of the same shape, unless the old one's parameters are inputs of the network."""
        if (self.arguments["network"], self.arguments["identity"]) != ("shared", "parameters"):
            self.arguments["scenario"] = scenario.to_dict()

    def features(self, observations: Any) -> Tensor:
        """The networks' input for a batch of observations, given as arrays or as tensors."""
        observations = trees.tree_map(lambda values: torch.as_tensor(values, device=self.centre.device), observations)
        if self.source_features is not None:
            return self.source_features(observations)
        parts: Any = preprocess_obs(observations, self.observation_space)
        parts = [parts[key] for key in sorted(parts)] if isinstance(parts, dict) else [parts]
        flat = torch.cat([part.reshape(len(part), -1) for part in parts], 1)
        # Biases start at 0, so without a constant input an observation of zeros would reach no hidden unit.
        return nn.functional.pad(flat, (0, 1), value=1.0)

    def forward(self, observations: Tensor) -> Tensor:
        """The action logits."""
        return self.actor(self.features(observations))

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        logits = self(observation)
        actions = logits.argmax(1) if deterministic else torch.multinomial(logits.softmax(1), 1)[:, 0]
        return actions + self.first_action

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {"observation_space": self.observation_space, "action_space": self.action_space, **self.arguments}
