"""The networks of `PPOLagrangian`. Their parameter names and features are part of the policy file's format."""

import numpy as np
import torch
from torch import Tensor, nn

from qaoi_gym import Scenario
from qaoi_gym.model.dynamics import SAMPLED, SERVED, action_table

ROWS_A_PASS = 4096  # keeps a forward pass inside the processor's cache
_STATE_FEATURES = 7


class SourceFeatures(nn.Module):
    """Turns observations (batch, 3 * sources) into features (batch, sources, 7) of about unit size.

    The env divides ages by `max_age`, which leaves the ages that matter only a few hundredths apart.
    """

    def __init__(self, scenario: Scenario, observation: str) -> None:
        super().__init__()
        self.sources = scenario.num_sources
        self.slots_a_unit = 1.0 if observation == "discrete" else float(scenario.max_age)
        self.typical_age = float(min(scenario.max_age, 2 + self.sources))

    def forward(self, observations: Tensor) -> Tensor:
        states = observations.reshape(-1, self.sources, 3).float()
        query, ages = states[..., :1], states[..., 1:] * (self.slots_a_unit / self.typical_age)
        buffer_age, monitor_age = ages[..., :1], ages[..., 1:]
        nearness = 2 / (1 + 2 * ages) - 1
        return torch.cat(
            [2 * query - 1, ages - 1, nearness, query * monitor_age, query * (monitor_age - buffer_age)], -1
        )


def _layer(inputs: int, outputs: int, gain: float = 2**0.5) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


class Mlp(nn.Module):
    """Two hidden layers on all features together."""

    def __init__(self, inputs: int, width: int, outputs: int, gain: float) -> None:
        super().__init__()
        self.first, self.second, self.last = _layer(inputs, width), _layer(width, width), _layer(width, outputs, gain)

    def forward(self, features: Tensor) -> Tensor:
        return self.last(self.second(self.first(features.flatten(1)).relu_()).relu_())


class _SharedLayers(nn.Module):
    """Scores each source from its own features and identity, and from the mean over all sources.

    A source's identity is its kind and a learned vector. Stored networks with the identity "parameters" have its true
    probabilities instead, which an agent that learns from samples must not be given.
    """

    parameters_of_sources: Tensor

    def __init__(self, scenario: Scenario, width: int, identity: str, outputs: int, gain: float) -> None:
        super().__init__()
        heaviest = max(source.weight for source in scenario.sources) or 1.0
        rows = [
            (s.at_will, s.arrival_rate or 0.0, s.success_prob, s.query_stay_on, s.query_stay_off, s.weight / heaviest)
            if identity == "parameters"
            else (s.at_will,)
            for s in scenario.sources
        ]
        table = torch.tensor(rows, dtype=torch.float32)
        self.register_buffer("parameters_of_sources", 2 * (table - table.mean(0)), persistent=False)
        self.embedding = None if identity == "parameters" else nn.Parameter(torch.zeros(len(rows), width))
        self.first, self.identity = _layer(_STATE_FEATURES, width), _layer(table.shape[1], width)
        self.second, self.context, self.last = (
            _layer(width, width),
            _layer(width, width, 1.0),
            _layer(width, outputs, gain),
        )

    def score(self, features: Tensor) -> tuple[Tensor, Tensor]:
        identities = self.identity(self.parameters_of_sources)
        if getattr(self, "embedding", None) is not None:  # a network pickled by release 0.1 lacks the attribute
            identities = identities + self.embedding
        own = self.first(features).add_(identities).relu_()
        summary = own.mean(1)
        return self.last(self.second(own).add_(self.context(summary)[:, None]).relu_()), summary


class SharedActor(_SharedLayers):
    """Action logits: each source's two from the shared layers, and idling's from the summary."""

    order: Tensor

    def __init__(self, scenario: Scenario, width: int, identity: str = "learned") -> None:
        super().__init__(scenario, width, identity, 2, 0.01)
        self.idle = _layer(width, 1, 0.01)
        sends = action_table(scenario)[1:]
        self.register_buffer("order", torch.as_tensor(2 * sends[:, SERVED] + sends[:, SAMPLED]), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        scores, summary = self.score(features)
        return torch.cat([self.idle(summary), scores.flatten(1).index_select(1, self.order)], 1)


class SharedCritic(_SharedLayers):
    """Each value as a sum of the sources' shares."""

    def forward(self, features: Tensor) -> Tensor:
        return self.score(features)[0].sum(1) / features.shape[1] ** 0.5


class Actor(nn.Module):
    """Features to action logits. `shift` is the calibration's correction, one number for each action."""

    shift: Tensor

    def __init__(self, body: nn.Module, num_actions: int) -> None:
        super().__init__()
        self.body = body
        self.register_buffer("shift", torch.zeros(num_actions))

    def forward(self, features: Tensor) -> Tensor:
        return self.body(features) + self.shift


def source_actor(scenario: Scenario, network: str, width: int, identity: str) -> Actor:
    if network == "shared":
        return Actor(SharedActor(scenario, width, identity), scenario.num_actions)
    return Actor(Mlp(_STATE_FEATURES * scenario.num_sources, width, scenario.num_actions, 0.01), scenario.num_actions)


def source_critics(scenario: Scenario, network: str, width: int, identity: str, signals: int) -> nn.Module:
    if network == "shared":
        return SharedCritic(scenario, width, identity, signals, 0.1)
    return Mlp(_STATE_FEATURES * scenario.num_sources, width, signals, 0.1)


def to_arrays(tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}


def to_tensors(arrays: dict[str, np.ndarray]) -> dict[str, Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}
