"""One set of logits as a policy over several channels.

The channels pick in turn. Each draws from the softmax over idling and the actions of the sources that are still free,
and once one idles, so do the rest. It leaves out an action that would pass a capacity, and under `exactly` idling.
With one channel that is the plain softmax. Logits are (batch, actions), and actions
(batch, channels).
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.neural.networks import BLOCKED
from qaoi_gym import Scenario
from qaoi_gym.model.joint_actions import FULL_LOAD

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
    """Draws actions from logits, channel by channel.

    Attributes:
        channels: The number of channels.
        served: Each action's source.
        exactly: Whether no channel may idle.
        loads: The share of each capacity that each action takes, if there are capacities.
    """

    channels: int
    served: np.ndarray
    exactly: bool = False
    loads: np.ndarray | None = None

    @classmethod
    def of(cls, scenario: Scenario) -> "Picker":
        """The scenario's picker. With one channel it leaves the limits to the env, as it does any other mask."""
        layout = scenario.action_layout
        if scenario.channels == 1:
            return cls(1, layout.served)
        return cls(scenario.channels, layout.served, scenario.exactly, layout.loads if scenario.capacities else None)

    def draw(self, logits: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Draw each channel's action, or with no `rng` take the likeliest.

        Sorting logits with Gumbel noise is the same as drawing from them in turn.
        """
        if self.channels == 1 and rng is not None:
            cumulative = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
            return (cumulative > rng.random((len(logits), 1)) * cumulative[:, -1:]).argmax(axis=1)[:, None]
        scores = logits if rng is None else logits - np.log(rng.standard_exponential(logits.shape) + 1e-300)
        actions = np.zeros((len(logits), self.channels), dtype=np.int64)
        if self.exactly:
            scores = np.where(self.served >= 0, scores, -np.inf)
        for channel in range(self.channels):
            if self.loads is not None:
                taken = self.loads[actions[:, :channel]].sum(axis=1, keepdims=True)
                scores = np.where((taken + self.loads <= FULL_LOAD).all(axis=2), scores, -np.inf)
            actions[:, channel] = scores.argmax(axis=1)
            last = actions[:, channel]
            if not last.any():
                break
            is_done = (self.served == self.served[last, None]) | (last == 0)[:, None]
            scores = np.where(is_done & (self.served >= 0), -np.inf, scores)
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
        if self.exactly:
            is_taken[0] = 1
        if self.loads is not None:
            loads = torch.as_tensor(self.loads, device=logits.device)
            taken = loads[actions].cumsum(0) - loads[actions]
            is_taken = is_taken + (taken + loads[:, None, None] > FULL_LOAD).any(3)
        idles = (actions == 0).to(logits.dtype)
        is_drawn = (idles.cumsum(0) - idles == 0).to(logits.dtype)
        return ActionDistribution((logits[:, None] + BLOCKED * is_taken).log_softmax(0), actions, is_drawn)

    def joint_probabilities(self, logits: np.ndarray, joint: np.ndarray) -> np.ndarray:
        """The probability of each joint action, summed over the orders in which it can be picked."""
        weights = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -700), dtype=float)
        weights[:, 1:][logits[:, 1:] < BLOCKED / 2] = 0
        if self.channels == 1:
            return weights / weights.sum(axis=1, keepdims=True)
        if self.exactly:
            weights[:, 0] = 0
        ended = {}
        reached = {frozenset[int](): np.ones(len(logits))}  # the chance that the channels so far picked each set
        for _ in range(self.channels):
            following = defaultdict[frozenset[int], np.ndarray](lambda: np.zeros(len(logits)))
            for picked, chance in reached.items():
                free = self._free_after(list(picked))
                chances = weights[:, free] * (chance / weights[:, free].sum(axis=1))[:, None]
                ended[picked] = chances[:, 0]
                for action, own in zip(free[1:].tolist(), chances.T[1:], strict=True):
                    following[picked | {action}] += own
            reached = following
        ended |= reached
        return np.column_stack([ended[frozenset(actions[actions > 0].tolist())] for actions in joint])

    def _free_after(self, picked: list[int]) -> np.ndarray:
        """Idling, and then the actions that can follow those that are picked."""
        is_free = ~np.isin(self.served, self.served[picked])
        if self.loads is not None:
            is_free &= (self.loads[picked].sum(axis=0) + self.loads <= FULL_LOAD).all(axis=1)
        return np.flatnonzero(is_free)
