"""A rollout as samples with an advantage for each signal, and the gradient steps that the on-policy agents share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.algorithms.settings import Settings
from agents.learning.rollout import Rollout, advantages
from agents.neural.actor_critic import ConstrainedActorCritic
from qaoi_gym.intake import observation_batches

_MANY_COPIES = 16  # with fewer, a step's mean over the copies is too noisy to centre by


class Samples(NamedTuple):
    """A batch of an on-policy agent's experience, which its `loss` is given. Each tensor has a row for each sample.

    Attributes:
        features: The networks' inputs.
        actions: The actions that were taken, as (samples, channels).
        logits: The logits of the policy that acted.
        log_probs: The log-probability that it gave to those actions.
        advantages: The centred advantage of the objective and of each cost, or one priced advantage for each sample.
        targets: The critics' targets for the objective and each cost, in their own units.
    """

    features: Tensor
    actions: Tensor  # (samples, channels)
    logits: Tensor  # of the policy that acted
    log_probs: Tensor
    advantages: Tensor  # (samples, signals), centred
    targets: Tensor  # (samples, signals), in the critics' own units

    def rows(self, chosen: Tensor) -> "Samples":
        """Select samples.

        Args:
            chosen: Their indices.

        Returns:
            Those samples.
        """
        return Samples._make(column.index_select(0, chosen) for column in self)

    def head(self, count: int) -> "Samples":
        """Select the first samples.

        Args:
            count: How many.

        Returns:
            Those samples.
        """
        return Samples._make(column[:count] for column in self)

    def priced(self, multipliers: np.ndarray) -> Tensor:
        """Combine the advantages of the objective and of the costs.

        Args:
            multipliers: The price of each cost. For a whole rollout there may be a row for each copy.

        Returns:
            The objective's advantage less the priced costs', for each sample.
        """
        prices = self.advantages.new_tensor(np.atleast_2d(multipliers))
        costs = (self.advantages[:, 1:].unflatten(0, (-1, len(prices))) * prices).sum(2)
        return self.advantages[:, 0] - costs.flatten()


@torch.no_grad()
def prepare(
    policy: ConstrainedActorCritic,
    rollout: Rollout,
    signals: np.ndarray,
    gamma: float,
    gae_lambda: float,
    in_step: bool = False,
) -> Samples:
    """Turn a rollout into samples, with generalised advantage estimates.

    Where many copies go through a period `in_step`, the critics' error at each time of it is the same for all of them,
    and can dwarf what an action changes. So each step's advantages are then centred by themselves.
    """
    features = torch.cat(rollout.features)
    ended = rollout.stacked("ended")
    truncated = rollout.stacked("truncated")
    values = policy.values(features, gamma).reshape(signals.shape)
    last_values = policy.values(policy.features(rollout.steps[-1].observations), gamma)
    next_values = np.concatenate([values[1:], last_values[None]])
    next_values[ended] = 0
    if truncated.any():
        cut = [step.cut_observations for step in rollout.steps if step.truncated.any()]
        next_values[truncated] = policy.values(policy.features(observation_batches.concatenate(cut)), gamma)
    estimates = advantages(signals, values, next_values, ended, gamma, gae_lambda).reshape(len(features), -1)
    offset = policy.centre.cpu().numpy().astype(float) / (1 - gamma)
    targets = (estimates + values.reshape(estimates.shape) - offset) / policy.scale.cpu().numpy()
    centred = estimates - estimates.mean(axis=0)
    if in_step and ended.shape[1] >= _MANY_COPIES:
        by_step = estimates.reshape(signals.shape)
        centred = (by_step - by_step.mean(axis=1, keepdims=True)).reshape(estimates.shape)
    floats = (np.concatenate(rollout.logits), centred, targets)
    logits, *tensors = [torch.as_tensor(array, dtype=torch.float32, device=policy.device) for array in floats]
    actions = torch.as_tensor(np.concatenate(rollout.actions), device=policy.device)
    return Samples(features, actions, logits, policy.picker.distribution(logits, actions).log_prob(), *tensors)


def batches(samples: Samples, settings: Settings, rng: np.random.Generator) -> Iterator[Samples]:
    """The minibatches of one epoch, in random order."""
    order = torch.as_tensor(rng.permutation(len(samples.actions)), device=samples.actions.device)
    size = settings.batch_size or len(order)
    return map(Samples._make, zip(*(column.split(size) for column in samples.rows(order)), strict=True))


def epochs(samples: Samples, settings: Settings, rng: np.random.Generator) -> Iterator[Samples]:
    for _ in range(settings.n_epochs or 1):
        yield from batches(samples, settings, rng)


def value_loss(policy: ConstrainedActorCritic, batch: Samples) -> Tensor:
    return torch.nn.functional.mse_loss(policy.critics(batch.features), batch.targets)


def descend(policy: ConstrainedActorCritic, loss: Callable[[], Tensor], max_grad_norm: float) -> float:
    """Take one step of the policy's optimiser on `loss()`, and return the loss from before the step.

    The actor's and the critics' gradients are clipped apart. The loss is a function, since an optimiser such as L-BFGS
    evaluates it several times.
    """
    losses = []

    def loss_and_gradients() -> float:
        policy.optimizer.zero_grad()
        value = loss()
        value.backward()
        for parameters in policy.parameters_by_network:
            _clip_gradients(parameters, max_grad_norm)
        losses.append(value.item())
        return losses[-1]

    policy.optimizer.step(loss_and_gradients)
    return losses[0]


def _clip_gradients(parameters: list[Tensor], max_norm: float) -> None:
    """As `torch.nn.utils.clip_grad_norm_`, which on networks this small takes a seventh of an update."""
    gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
    if not gradients:
        return
    norm = float(torch.cat([gradient.flatten() for gradient in gradients]).norm())
    if norm > max_norm:
        for gradient in gradients:
            gradient.mul_(max_norm / norm)
