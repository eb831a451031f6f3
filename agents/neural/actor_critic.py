"""The stable-baselines3 policy of our agents: one actor, and a critic for the objective and for each cost."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import get_flattened_obs_dim, preprocess_obs
from torch import Tensor, nn

from agents import older_releases
from agents.algorithms.settings import Settings
from agents.neural.channel_sampling import ActionDistribution, Picker
from agents.neural.features import SourceFeatures
from agents.neural.networks import Actor, Mlp, SharedActionCritic, SharedCritic, rows_a_pass, source_actor
from agents.neural.threads import one_torch_thread
from qaoi_gym import InputError, Scenario
from qaoi_gym.intake import observation_batches
from qaoi_gym.model.variation import Ranges

_CENTRE_PACE = 0.5  # the share by which the critics' centre follows each rollout
_SCALE_PACE = 0.05  # the same for their scale
_SCALE_IN_DEVIATIONS = 2.0  # the scale is about this many standard deviations of the signal


def policy_arguments(
    scenario: Scenario | None, constraints: int, settings: Settings, vary: Ranges | None = None
) -> dict[str, Any]:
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
    } | ({"vary": vary} if vary else {})


class ConstrainedActorCritic(BasePolicy):
    """One actor, and a critic for each *signal*: the objective and each cost.

    `scenario` is the content of a scenario file if the observations are those of `QAoI-v0`, and otherwise `None`.
    `identity` is how a shared network tells sources apart (see `networks`), and `vary` is the env's.

    The critics share their hidden layers. Each predicts its signal's value as `centre / (1 - gamma)` plus `scale` times
    an output of about unit size.
    """

    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Discrete | spaces.MultiDiscrete,
        constraints: int,
        network: str,
        width: int,
        scenario: dict[str, Any] | None,
        identity: str = older_releases.IDENTITY_IF_NOT_STORED,
        vary: Ranges | None = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.arguments: dict[str, Any] = {
            "constraints": constraints,
            "network": network,
            "width": width,
            "scenario": scenario,
            "identity": identity,
        } | ({"vary": {key: list(ends) for key, ends in vary.items()}} if vary else {})
        self.source_features: SourceFeatures | None = None
        if scenario is None:
            assert isinstance(action_space, spaces.Discrete)
            self.first_action = int(action_space.start)
            count = int(action_space.n)
            self._inputs = get_flattened_obs_dim(observation_space) + 1
            self.picker = Picker(1, np.arange(count))
            self.actor = Actor(Mlp(self._inputs, width, count, 0.01), count)
        else:
            system = Scenario.from_dict(scenario)
            observation = system.state_layout.observation_kind(observation_space) or "normalized"
            self.source_features = SourceFeatures(system, observation, len(vary or ()))
            self.first_action = 0
            self._inputs = self.source_features.count * system.num_sources
            self.picker = Picker.of(system)
            self.actor = source_actor(system, network, width, identity, len(vary or ()))
        self.critics = self._make_critics()
        self.register_buffer("centre", torch.zeros(1 + constraints))
        self.register_buffer("scale", torch.zeros(1 + constraints))

    @property
    def layout(self) -> dict[str, Any]:
        """What a policy file needs to rebuild the actor."""
        return {
            key: self.arguments.get(key, older_releases.IDENTITY_IF_NOT_STORED)
            for key in ("network", "width", "identity", *self.arguments.keys() & {"vary"})
        }

    @cached_property
    def parameters_by_network(self) -> list[list[Tensor]]:
        return [list(network.parameters()) for network in (self.actor, self.critics)]

    def move_to(self, scenario: Scenario) -> None:
        """Adopt another scenario of the same shape, unless the old one's parameters are inputs."""
        if (self.arguments["network"], self.arguments["identity"]) != ("shared", older_releases.IDENTITY_IF_NOT_STORED):
            self.arguments["scenario"] = scenario.to_dict()

    def features(self, observations: Any) -> Tensor:
        """The networks' input for a batch of observations, given as arrays or as tensors."""
        observations = observation_batches.each(
            lambda values: torch.as_tensor(values, device=self.centre.device), observations
        )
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

    def distribution(self, features: Tensor, actions: Tensor) -> ActionDistribution:
        """The actor's present distribution, with the `actions` (batch, channels) whose probability is wanted."""
        return self.picker.distribution(self.actor(features), actions)

    def to_env(self, actions: np.ndarray) -> np.ndarray:
        """Picked actions (batch, channels) as the env takes them."""
        return actions.reshape(len(actions), *self.action_space.shape or ()) + self.first_action

    @torch.no_grad()
    def values(self, features: Tensor, gamma: float) -> np.ndarray:
        """Each signal's value, as (batch, signals)."""
        outputs = torch.cat([self.critics(rows) for rows in features.split(rows_a_pass(features))]).cpu().numpy()
        return self.centre.cpu().numpy().astype(float) / (1 - gamma) + self.scale.cpu().numpy() * outputs

    def update_scaling(self, signals: np.ndarray) -> None:
        """Move `centre` and `scale` towards those of a batch of signals."""
        flat = torch.as_tensor(signals.reshape(-1, signals.shape[-1]), dtype=torch.float32, device=self.device)
        mean = flat.mean(0)
        scale = _SCALE_IN_DEVIATIONS * flat.std(0, correction=0) + 0.2 * mean.abs() + 1e-3
        first = not self.scale.any()
        self.centre.lerp_(mean, 1.0 if first else _CENTRE_PACE)
        self.scale.lerp_(scale, 1.0 if first else _SCALE_PACE)

    def _make_critics(self) -> nn.Module:
        given = self.arguments
        signals = 1 + self.arguments["constraints"]
        if given["network"] == "shared":
            scenario = Scenario.from_dict(given["scenario"])
            varied = len(given.get("vary", ()))
            return SharedCritic(scenario, given["width"], given["identity"], signals, 0.1, varied)
        return Mlp(self._inputs, given["width"], signals, 0.1)

    @one_torch_thread()
    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        logits = self(observation)
        if isinstance(self.action_space, spaces.Discrete):
            actions = logits.argmax(1) if deterministic else torch.multinomial(logits.softmax(1), 1)[:, 0]
            return actions + self.first_action
        noise = 0 if deterministic else torch.empty_like(logits).exponential_().log()
        return torch.as_tensor(self.picker.draw((logits - noise).cpu().numpy(), None))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {"observation_space": self.observation_space, "action_space": self.action_space, **self.arguments}


class TwinActionCritics(ConstrainedActorCritic):
    """For an off-policy agent: two critics of each action and signal, and their slowly following `targets`."""

    critics: nn.ModuleList

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.targets = self._make_critics().requires_grad_(False)
        self.targets.load_state_dict(self.critics.state_dict())

    def action_values(self, twins: nn.ModuleList, features: Tensor) -> Tensor:
        """The twins' values as (twins, batch, actions, signals), in the critics' own units."""
        outputs = torch.stack([twin(features) for twin in twins]).unflatten(2, (-1, len(self.scale)))
        return outputs[:, :, :1] + nn.functional.pad(outputs[:, :, 1:], (0, 0, 1, 0))

    def _make_critics(self) -> nn.ModuleList:
        given = self.arguments
        signals = 1 + self.arguments["constraints"]
        if given["network"] == "shared":
            scenario = Scenario.from_dict(given["scenario"])
            return nn.ModuleList(
                SharedActionCritic(scenario, given["width"], given["identity"], signals) for _ in range(2)
            )
        return nn.ModuleList(
            Mlp(self._inputs, given["width"], len(self.picker.served) * signals, 0.1) for _ in range(2)
        )
