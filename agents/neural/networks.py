"""The networks of our agents. Their parameter names are part of the policy file's format."""

import numpy as np
import torch
from torch import Tensor, nn

from agents import older_releases
from agents.neural.features import SourceFeatures, varied_features
from agents.neural.threads import one_torch_thread
from qaoi_gym import Scenario

ROWS_A_PASS = 4096  # keeps a forward pass inside the processor's cache
BLOCKED = -1e4  # the logit of an action that cannot be taken; an infinite one would give NaN gradients


def rows_a_pass(features: Tensor) -> int:
    """How many samples to put through a network at once. A shared layer has a row for each source of each."""
    return max(64, 2 * ROWS_A_PASS // features.shape[1]) if features.ndim == 3 else ROWS_A_PASS


@one_torch_thread()
def _layer(inputs: int, outputs: int, gain: float = 2**0.5) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


class Mlp(nn.Module):
    """Two hidden layers on all features together."""

    def __init__(self, inputs: int, width: int, outputs: int, gain: float) -> None:
        super().__init__()
        self.first = _layer(inputs, width)
        self.second = _layer(width, width)
        self.last = _layer(width, outputs, gain)

    def hidden(self, features: Tensor) -> Tensor:
        return self.second(self.first(features.flatten(1)).relu_()).relu_()

    def forward(self, features: Tensor) -> Tensor:
        return self.last(self.hidden(features))

    def last_weights(self) -> list[Tensor]:
        return [self.last.weight]

    def last_gradients(self, features: Tensor, slopes: Tensor) -> list[Tensor]:
        """For each row, the gradient of `slopes · outputs` with respect to `last_weights`."""
        return [slopes[:, :, None] * self.hidden(features)[:, None]]


def count_source_outputs(scenario: Scenario) -> int:
    """The outputs of a shared layer for each source: a send and a sample at each level."""
    return 2 * max(arm.levels for arm in scenario.action_layout.arms)


def source_outputs(scenario: Scenario) -> np.ndarray:
    """For each action, the index of its output among its source's."""
    return np.array([2 * action.level + action.samples for action in scenario.action_layout.actions])


class _SharedLayers(nn.Module):
    """Scores each source from its own features and identity, and from the mean over all sources.

    A source's identity is its kind and a learned vector.
    """

    parameters_of_sources: Tensor
    order: Tensor

    def __init__(
        self, scenario: Scenario, width: int, identity: str, outputs: int, gain: float, varied: int = 0
    ) -> None:
        super().__init__()
        is_learned = identity != older_releases.IDENTITY_IF_NOT_STORED
        rows: list[tuple] = [(arm.can_resend,) for arm in scenario.action_layout.arms]
        rows = rows if is_learned else older_releases.true_parameters(scenario)
        table = torch.tensor(rows, dtype=torch.float32)
        layout = scenario.action_layout
        self.register_buffer("parameters_of_sources", 2 * (table - table.mean(0)), persistent=False)
        self.deeds = count_source_outputs(scenario)  # stored networks have this count under this name
        order = self.deeds * layout.served + source_outputs(scenario)
        self.register_buffer("order", torch.as_tensor(order[1:]), persistent=False)
        self.embedding = nn.Parameter(torch.zeros(len(rows), width)) if is_learned else None
        self.first = _layer(SourceFeatures(scenario, "normalized", varied).count, width)
        self.identity = _layer(table.shape[1], width)
        self.second = _layer(width, width)
        self.context = _layer(width, width, 1.0)
        self.last = _layer(width, outputs, gain)

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(older_releases.shared_layers_state(state))

    def first_preactivations(self, features: Tensor) -> Tensor:
        """Each source's first layer, before its activation."""
        identities = self.identity(self.parameters_of_sources)
        if self.embedding is not None:
            identities = identities + self.embedding
        # A bias joins the small term, which spares a pass over the large one, and lets autograd take the sum in place.
        return nn.functional.linear(features, self.first.weight).add_(identities + self.first.bias)

    def hidden(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Each source's last hidden layer, and the summary of all."""
        own = self.first_preactivations(features).relu_()
        summary = own.sum(1) / own.shape[1]
        shared = self.context(summary) + self.second.bias
        return nn.functional.linear(own, self.second.weight).add_(shared[:, None]).relu_(), summary


class SharedActor(_SharedLayers):
    """Action logits: each source's from the shared layers, and idling's from the summary."""

    def __init__(self, scenario: Scenario, width: int, identity: str = "learned", varied: int = 0) -> None:
        super().__init__(scenario, width, identity, count_source_outputs(scenario), 0.01, varied)
        self.idle = _layer(width, 1, 0.01)

    def forward(self, features: Tensor) -> Tensor:
        own, summary = self.hidden(features)
        return torch.cat([self.idle(summary), self.last(own).flatten(1).index_select(1, self.order)], 1)

    def last_weights(self) -> list[Tensor]:
        return [self.last.weight, self.idle.weight]

    def last_gradients(self, features: Tensor, slopes: Tensor) -> list[Tensor]:
        own, summary = self.hidden(features)
        by_source = slopes.new_zeros(len(own), self.deeds * own.shape[1]).index_copy(1, self.order, slopes[:, 1:])
        return [by_source.unflatten(1, (-1, self.deeds)).mT @ own, slopes[:, :1] * summary]


class SharedCritic(_SharedLayers):
    """Values as sums of the sources' parts."""

    def forward(self, features: Tensor) -> Tensor:
        return self.last(self.hidden(features)[0].sum(1) / features.shape[1]) * features.shape[1] ** 0.5


class SharedActionCritic(_SharedLayers):
    """(batch, actions × signals): idling's values as in `SharedCritic`, then what each other action adds to them."""

    def __init__(self, scenario: Scenario, width: int, identity: str, signals: int) -> None:
        super().__init__(scenario, width, identity, (1 + count_source_outputs(scenario)) * signals, 0.1)

    def forward(self, features: Tensor) -> Tensor:
        scores = self.last(self.hidden(features)[0]).unflatten(2, (1 + self.deeds, -1)) / features.shape[1] ** 0.5
        added = scores[:, :, 1:].flatten(1, 2).index_select(1, self.order)
        return torch.cat([scores[:, :, :1].sum(1), added], 1).flatten(1)


class Actor(nn.Module):
    """Features to action logits. `shift` is part of the calibration's correction, one number for each action."""

    shift: Tensor
    served: Tensor
    own_masks: Tensor
    is_masked = False
    has_own_masks = False

    def __init__(
        self,
        body: Mlp | SharedActor,
        num_actions: int,
        masked_sources: np.ndarray | None = None,
        own_masks: np.ndarray | None = None,
    ) -> None:
        """For each action but idling, `masked_sources` is the source whose last feature masks it.

        `own_masks` is the index of the action's own mask among all features.
        """
        super().__init__()
        self.body = body
        self.is_masked = masked_sources is not None
        self.has_own_masks = own_masks is not None
        self.register_buffer("shift", torch.zeros(num_actions))
        for name, places in (("served", masked_sources), ("own_masks", own_masks)):
            if places is not None:
                self.register_buffer(name, torch.as_tensor(places), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        logits = self.body(features) + self.shift
        masks = [features[..., -1].index_select(1, self.served)] if self.is_masked else []
        masks += [features.flatten(1).index_select(1, self.own_masks)] if self.has_own_masks else []
        for mask in masks:
            logits = logits + nn.functional.pad(BLOCKED * (1 - mask), (1, 0))
        return logits

    def last_gradients(self, features: Tensor, slopes: Tensor) -> Tensor:
        """For each row, the gradient of `slopes · logits` with respect to `shift` and the last layer, end to end."""
        return torch.cat([slopes, *(part.flatten(1) for part in self.body.last_gradients(features, slopes))], 1)

    @torch.no_grad()
    def move_last_layer(self, step: Tensor) -> None:
        """Add a vector in the order of `last_gradients`."""
        tensors = [self.shift, *self.body.last_weights()]
        for tensor, part in zip(tensors, step.split([tensor.numel() for tensor in tensors]), strict=True):
            tensor += part.view_as(tensor).to(tensor)


def source_actor(scenario: Scenario, network: str, width: int, identity: str, varied: int = 0) -> Actor:
    """The actor of a scenario, with the masks that its features hold."""
    features = SourceFeatures(scenario, "normalized", varied)
    count = scenario.num_actions
    body = (
        SharedActor(scenario, width, identity, varied)
        if network == "shared"
        else Mlp(features.count * features.sources, width, count, 0.01)
    )
    served = scenario.action_layout.served[1:]
    first_masks = (served + 1) * features.count - features.mask_count
    own_masks = first_masks + np.arange(1, count) - scenario.action_layout.first[served]
    return Actor(body, count, served if features.has_masks else None, own_masks if features.own_masks else None)


def at_point(weights: dict[str, np.ndarray], point: np.ndarray, features: int) -> dict[str, np.ndarray]:
    """An actor's weights with the values of `vary` folded into its first bias. Each source has so many `features`."""
    first = weights["body.first.weight"].reshape(len(weights["body.first.bias"]), -1, features)
    of_point, of_state = np.split(first, [len(point)], axis=2)
    bias = weights["body.first.bias"] + of_point.sum(axis=1) @ varied_features(point).astype(np.float32)
    return weights | {"body.first.weight": of_state.reshape(len(first), -1), "body.first.bias": bias}


def to_arrays(tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}


def to_tensors(arrays: dict[str, np.ndarray]) -> dict[str, Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}
