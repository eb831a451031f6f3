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

_FEW_ACTIONS, _IDLING_SHARE = 8, 0.1


def barrier_shares(allowed: Tensor) -> Tensor:
    """Each action's weight in the barrier, with actions first. Idling is the only way to send less, so among a crowd's
    many actions it keeps a share of its own.
    """
    shares = allowed / allowed.sum(0)
    if len(shares) > _FEW_ACTIONS:
        shares *= 1 - _IDLING_SHARE
        shares[0] += _IDLING_SHARE
    return shares


class Turns(NamedTuple):
    """The distributions that some actions were drawn from. Actions come first, so that a softmax vectorises."""

    log_probs: Tensor  # (actions, channels, batch)
    live: Tensor  # (channels, batch): 1 unless an earlier channel idled
    actions: Tensor  # (channels, batch)

    def log_prob(self) -> Tensor:
        return (self.log_probs.gather(0, self.actions[None])[0] * self.live).sum(0)

    def entropy(self) -> Tensor:
        return -((self.log_probs.clamp(min=-60).exp() * self.log_probs).sum(0) * self.live).sum(0)

    def barrier(self) -> Tensor:
        """The mean log-probability of the allowed actions. Unlike the entropy, it keeps a slope as one nears 0."""
        return ((self.log_probs * barrier_shares(self.log_probs > BLOCKED / 2)).sum(0) * self.live).sum(0)

    def divergence(self, other: "Turns") -> Tensor:
        """KL(self ‖ other) in each row."""
        return ((self.log_probs.clamp(min=-60).exp() * (self.log_probs - other.log_probs)).sum(0) * self.live).sum(0)

    def slopes(self, weights: Tensor | float = 1.0, entropy: float = 0.0, barrier: float = 0.0) -> Tensor:
        """The gradient of `weights * log_prob()` and of so much of each bonus by the logits, as (batch, actions).

        On a small batch autograd takes longer over these few lines than over the networks.
        """
        probs = self.log_probs.clamp(min=-60).exp()
        taken = torch.zeros_like(probs).scatter_(0, self.actions[None], 1.0)
        surprise = (probs * self.log_probs).sum(0) - self.log_probs
        slopes = (
            weights * taken
            + barrier * barrier_shares(self.log_probs > BLOCKED / 2)
            + probs * (entropy * surprise - (weights + barrier))
        )
        return (slopes * self.live).sum(1).T


@dataclass(frozen=True)
class Picker:
    """`served` is each action's source."""

    channels: int
    served: np.ndarray

    def draw(self, logits: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """With no `rng`, each channel takes the likeliest. The order of logits with Gumbel noise is a draw in turn."""
        if self.channels == 1 and rng is not None:
            cumulative = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
            return (cumulative > rng.random((len(logits), 1)) * cumulative[:, -1:]).argmax(axis=1)[:, None]
        scores = logits if rng is None else logits - np.log(rng.standard_exponential(logits.shape) + 1e-300)
        actions = np.zeros((len(logits), self.channels), dtype=np.int64)
        actions[:, 0] = scores.argmax(axis=1)
        for channel in range(1, self.channels):
            last = actions[:, channel - 1]
            scores = np.where((self.served == self.served[last, None]) & (self.served >= 0), -np.inf, scores)
            actions[:, channel] = scores.argmax(axis=1) * (last > 0)
        return actions

    def turns(self, logits: Tensor, actions: Tensor) -> Turns:
        actions, logits = actions.T, logits.T.contiguous()[:, None]
        if self.channels == 1:
            return Turns(logits.log_softmax(0), logits.new_ones(1, 1), actions)
        served = torch.as_tensor(self.served, device=logits.device)
        picked = ((served[:, None, None] == served[actions]) & (actions > 0)).to(logits.dtype)
        idled = (actions == 0).to(logits.dtype)
        is_taken, live = picked.cumsum(1) - picked, (idled.cumsum(0) - idled == 0).to(logits.dtype)
        return Turns((logits + BLOCKED * is_taken).log_softmax(0), live, actions)

    def joint_probabilities(self, logits: np.ndarray, joint: np.ndarray) -> np.ndarray:
        """The probability of each joint action, summed over the orders in which it can be picked."""
        weights = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -700), dtype=float)
        weights[:, 1:][logits[:, 1:] < BLOCKED / 2] = 0
        if self.channels == 1:
            return weights / weights.sum(axis=1, keepdims=True)
        found = np.zeros((len(logits), len(joint)))
        for index, actions in enumerate(joint):
            for order in itertools.permutations(actions[actions > 0]):
                chance, free = np.ones(len(logits)), np.ones(len(self.served), dtype=bool)
                for action in (*order, 0)[: self.channels]:
                    chance *= weights[:, action] / weights[:, free].sum(axis=1)
                    free &= self.served != self.served[action]
                found[:, index] += chance
        return found
