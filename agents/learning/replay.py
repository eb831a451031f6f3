"""A replay buffer that keeps the objective and each cost apart, so that they can be priced when they are sampled."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.learning.rollout import Rollout
from agents.neural.actor_critic import ConstrainedActorCritic
from qaoi_gym.intake import observation_batches


class Transitions(NamedTuple):
    """A batch from the replay buffer, which `SACLagrangian.loss` is given. Each tensor has a row for each.

    Attributes:
        features: The networks' inputs.
        actions: The actions that were taken.
        signals: The objective, and then each raw cost.
        next_features: The inputs after the step.
        goes_on: 0 after a termination, and else 1.
    """

    features: Tensor
    actions: Tensor
    signals: Tensor  # the objective and the raw costs
    next_features: Tensor
    goes_on: Tensor  # 0 after a termination

    @classmethod
    @torch.no_grad()
    def of(cls, rollout: Rollout, policy: ConstrainedActorCritic) -> "Transitions":
        """Turn a rollout into transitions.

        Args:
            rollout: What `collect_rollout` returned.
            policy: The agent's policy, which makes features of the last observations.

        Returns:
            A transition for each step of each copy.
        """
        following = torch.cat([*rollout.features[1:], policy.features(rollout.steps[-1].observations)])
        ended = rollout.stacked("ended").ravel()
        truncated = rollout.stacked("truncated").ravel()
        if truncated.any():
            cut = [step.cut_observations for step in rollout.steps if step.truncated.any()]
            following[torch.as_tensor(truncated)] = policy.features(observation_batches.concatenate(cut))
        signals = rollout.stacked("signals").reshape(len(ended), -1)
        goes_on = ~ended | truncated
        actions = torch.as_tensor(np.concatenate(rollout.actions)[:, 0], device=following.device)
        return cls(
            torch.cat(rollout.features),
            actions,
            following.new_tensor(signals),
            following,
            following.new_tensor(goes_on),
        )


class Replay:
    """The latest `size` transitions."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.added = 0
        self._kept: Transitions | None = None

    def add(self, new: Transitions) -> None:
        if self._kept is None:
            self._kept = Transitions._make(column.new_zeros(self.size, *column.shape[1:]) for column in new)
        count = min(len(new.actions), self.size)
        rows = (self.added + torch.arange(count)) % self.size
        for kept, column in zip(self._kept, new, strict=True):
            kept[rows] = column[-count:]
        self.added += count

    def sample(self, count: int, rng: np.random.Generator) -> Transitions:
        assert self._kept is not None
        rows = torch.as_tensor(rng.integers(min(self.added, self.size), size=count), device=self._kept.actions.device)
        return Transitions._make(column.index_select(0, rows) for column in self._kept)

    def in_order(self) -> Transitions | None:
        """All transitions from the oldest to the latest, or `None` if there are none."""
        if self._kept is None:
            return None
        capacity = len(self._kept.actions)
        rows = torch.arange(max(0, self.added - capacity), self.added) % capacity
        return Transitions._make(column[rows] for column in self._kept)

    def state_dict(self) -> dict[str, Any]:
        return {"added": self.added, "kept": [column.cpu().numpy() for column in self._kept or ()]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.added = int(state["added"])
        self._kept = Transitions._make(map(torch.tensor, state["kept"])) if state["kept"] else None
