"""One set of logits as a policy over several channels.

The channels pick in turn. Each draws from the softmax over idling and the actions of the sources that are still free,
and once one idles, so do the rest. With one channel that is the plain softmax. Logits are (batch, actions), and actions
(batch, channels).
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.neural.networks import BLOCKED

_FEW_ACTIONS = 8  # with more, idling has a share of its own in the barrier
_IDLING_SHARE = 0.1
_LEAST_LOG_PROB = -60  # a lower one would give subnormal floats, which are slow


def _barrier_weights(allowed: Tensor) -> Tensor:
    """Each action's weight in the log barrier, with actions on the first axis.

    Idling is the only way to send less, so among a crowd's many actions it keeps a share of its own.
    """
    weights = allowed / allowed.sum(0)
    if len(weights) > _FEW_ACTIONS:
        weights *= 1 - _IDLING_SHARE
        weights[0] += _IDLING_SHARE
    return weights


class ActionDistribution(NamedTuple):
    """The distribution that each channel drew from, and the actions that it drew. Each method gives (batch,).

    Actions are the first axis, so that a softmax vectorises over the batch. With one channel there is no axis of
    channels.
    """

    log_probs: Tensor  # (actions, channels, batch)
    actions: Tensor  # (channels, batch)
    is_drawn: Tensor | None  # (channels, batch): 0 once an earlier channel has idled, and else 1

    def log_prob(self) -> Tensor:
        """The log-probability of the drawn actions."""
        return self._over_channels(self.log_probs.gather(0, self.actions[None]).squeeze(0))

    def entropy(self) -> Tensor:
        return -self._over_channels((self._probs() * self.log_probs).sum(0))

    def barrier(self) -> Tensor:
        """The mean log-probability of the allowed actions. Unlike the entropy's, its gradient stays as one nears 0."""
        weights = _barrier_weights(self.log_probs > BLOCKED / 2)
        return self._over_channels((weights * self.log_probs).sum(0))

    def divergence(self, other: "ActionDistribution") -> Tensor:
        """KL(self ‖ other)."""
        return self._over_channels((self._probs() * (self.log_probs - other.log_probs)).sum(0))

    def _probs(self) -> Tensor:
        return self.log_probs.clamp(min=_LEAST_LOG_PROB).exp()

    def _over_channels(self, values: Tensor) -> Tensor:
        return values if self.is_drawn is None else (values * self.is_drawn).sum(0)


@dataclass(frozen=True)
class Picker:
    """Draws actions from logits, channel by channel. `served` is each action's source."""

    channels: int
    served: np.ndarray

    def draw(self, logits: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Draw each channel's action, or with no `rng` take the likeliest.

        Sorting logits with Gumbel noise is the same as drawing from them in turn.
        """
        if self.channels == 1 and rng is not None:
            cumulative = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
            return (cumulative > rng.random((len(logits), 1)) * cumulative[:, -1:]).argmax(axis=1)[:, None]
        scores = logits if rng is None else logits - np.log(rng.standard_exponential(logits.shape) + 1e-300)
        actions = np.zeros((len(logits), self.channels), dtype=np.int64)
        actions[:, 0] = scores.argmax(axis=1)
        for channel in range(1, self.channels):
            last = actions[:, channel - 1]
            scores = np.where((self.served == self.served[last, None]) & (self.served >= 0), -np.inf, scores)
            actions[:, channel] = np.where(last > 0, scores.argmax(axis=1), 0)
        return actions

    def distribution(self, logits: Tensor, actions: Tensor) -> ActionDistribution:
        """The distribution under `logits` that each channel draws from, given the earlier channels' `actions`."""
        logits = logits.T.contiguous()
        if self.channels == 1:
            return ActionDistribution(logits.log_softmax(0), actions[:, 0], None)
        actions = actions.T
        served = torch.as_tensor(self.served, device=logits.device)
        has_same_source = ((served[:, None, None] == served[actions]) & (actions > 0)).to(logits.dtype)
        is_taken = has_same_source.cumsum(1) - has_same_source
        idles = (actions == 0).to(logits.dtype)
        is_drawn = (idles.cumsum(0) - idles == 0).to(logits.dtype)
        return ActionDistribution((logits[:, None] + BLOCKED * is_taken).log_softmax(0), actions, is_drawn)

    def joint_probabilities(self, logits: np.ndarray, joint: np.ndarray) -> np.ndarray:
        """The probability of each joint action, summed over the orders in which it can be picked."""
        weights = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -700), dtype=float)
        weights[:, 1:][logits[:, 1:] < BLOCKED / 2] = 0
        if self.channels == 1:
            return weights / weights.sum(axis=1, keepdims=True)
        found = np.zeros((len(logits), len(joint)))
        for index, actions in enumerate(joint):
            for order in itertools.permutations(actions[actions > 0]):
                chance = np.ones(len(logits))
                free = np.ones(len(self.served), dtype=bool)
                for action in (*order, 0)[: self.channels]:
                    chance *= weights[:, action] / weights[:, free].sum(axis=1)
                    free &= self.served != self.served[action]
                found[:, index] += chance
        return found
