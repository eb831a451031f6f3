"""PPO's gradient steps in NumPy, for the usual case: one channel, and two `Mlp`s on the processor.

On batches of a few hundred rows torch spends most of a step between the matrix products. This takes the same steps as
`PPOLagrangian`'s own loop, on the memory of the same parameters. Arrays are (units, batch), so that sums vectorise.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch

from agents.algorithms.settings import PPOSettings
from agents.learning.experience import Samples
from agents.neural.actor_critic import ConstrainedActorCritic
from agents.neural.channel_sampling import barrier_shares
from agents.neural.networks import BLOCKED, Mlp

_ADAM_STATE = ("exp_avg", "exp_avg_sq", "step")
_ADAM_OPTIONS = ("lr", "eps", "weight_decay", "amsgrad", "maximize")


class _Network:
    def __init__(self, mlp: Mlp) -> None:
        parameters = list(mlp.parameters())
        self._gradient = torch.zeros(sum(parameter.numel() for parameter in parameters))
        for parameter, part in zip(parameters, self._gradient.split([one.numel() for one in parameters]), strict=True):
            parameter.grad = part.view_as(parameter)
        layers = mlp.first, mlp.second, mlp.last
        self._weights = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()[:, None]) for layer in layers]
        self._slopes = [(layer.weight.grad.numpy(), layer.bias.grad.numpy()) for layer in layers]  # type: ignore[union-attr]

    def forward(self, values: np.ndarray) -> np.ndarray:
        self._inputs: list[np.ndarray] = []
        for weight, bias in self._weights:
            self._inputs.append(np.maximum(values, 0, out=values) if self._inputs else values)
            values = weight @ values
            values += bias
        return values

    def backward(self, slopes: np.ndarray, max_norm: float) -> None:
        """Set the parameters' gradients from the loss's slopes by the last outputs."""
        ones = np.ones(slopes.shape[1], dtype=np.float32)
        for layer in reversed(range(len(self._weights))):
            by_weight, by_bias = self._slopes[layer]
            np.matmul(slopes, self._inputs[layer].T, out=by_weight)
            np.matmul(slopes, ones, out=by_bias)
            if layer:
                slopes = self._weights[layer][0].T @ slopes
                slopes *= self._inputs[layer] > 0
        gradient = self._gradient.numpy()
        if (norm := math.sqrt(gradient @ gradient)) > max_norm:
            gradient *= max_norm / norm


def _adam_step(optimizer: torch.optim.Optimizer) -> Callable[[], None]:
    """The optimiser's step, without sorting its tensors anew each time. Its first, which makes them, is its own."""
    if not optimizer.state or type(optimizer) is not torch.optim.Adam or len(optimizer.param_groups) > 1:
        return optimizer.step
    (group,) = optimizer.param_groups
    parameters, (beta1, beta2) = group["params"], group["betas"]
    means, squares, counts = ([optimizer.state[one][name] for one in parameters] for name in _ADAM_STATE)
    gradients, options = [one.grad for one in parameters], {name: group[name] for name in _ADAM_OPTIONS}

    def step() -> None:
        torch._foreach_add_(counts, 1)
        torch._fused_adam_(parameters, gradients, means, squares, [], counts, beta1=beta1, beta2=beta2, **options)

    return step


def is_plain(policy: ConstrainedActorCritic) -> bool:
    is_usual = type(policy) is ConstrainedActorCritic and type(policy.actor.body) is type(policy.critics) is Mlp
    is_trained = all(parameter.requires_grad for group in policy.parameters_by_network for parameter in group)
    return is_usual and is_trained and policy.picker.channels == 1 and policy.device.type == "cpu"


@torch.no_grad()
def take_plain_steps(
    policy: ConstrainedActorCritic,
    samples: Samples,
    orders: Iterable[np.ndarray],
    settings: PPOSettings,
    entropy: float,
    barrier: float,
) -> None:
    """A step for each batch of each of the `orders` of the samples, whose advantages are priced and normalised."""
    actor, critics = _Network(policy.actor.body), _Network(policy.critics)  # type: ignore[arg-type]
    step = _adam_step(policy.optimizer)
    is_allowed = samples.logits.T > BLOCKED / 2
    columns = [
        samples.features.flatten(1).T,
        policy.actor.shift[:, None] + BLOCKED * ~is_allowed,
        torch.zeros(is_allowed.shape).scatter_(0, samples.actions.T, 1.0),
        barrier * barrier_shares(is_allowed),
        samples.targets.T,
        torch.stack([samples.log_probs, samples.advantages]),
    ]
    table, ends = torch.cat(columns).T.contiguous().numpy(), np.cumsum([0, *map(len, columns)])
    parts, size = list(map(slice, ends, ends[1:])), settings.batch_size or len(table)
    for order in orders:
        for first in range(0, len(order), size):
            batch = table[order[first : first + size]].T.copy()
            features, offsets, taken, pulls, targets, (log_probs_before, advantages) = (batch[part] for part in parts)
            logits = actor.forward(features) + offsets
            logits -= logits.max(axis=0)
            probs = np.exp(np.maximum(logits, -60))
            totals = probs.sum(axis=0)
            probs, log_probs = probs / totals, logits - np.log(totals)
            ratio = np.exp((taken * log_probs).sum(axis=0) - log_probs_before)
            weights = ratio * advantages * ((ratio - 1) * np.sign(advantages) <= settings.clip_range)
            surprise = (probs * log_probs).sum(axis=0) - log_probs
            gains = weights * taken + pulls + probs * (entropy * surprise - (weights + barrier))
            actor.backward(gains / -len(weights), settings.max_grad_norm)
            critics.backward((critics.forward(features) - targets) * (2 / targets.size), settings.max_grad_norm)
            step()
