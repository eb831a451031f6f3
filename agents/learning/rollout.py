"""A batch of experience with several signals, and its advantages."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from agents.envs.adapter import Infos, VecEnvAdapter
from qaoi_gym.envs.signals import raw_signals, step_signals
from qaoi_gym.intake import observation_batches


class EnvStep(NamedTuple):
    """One step of every copy."""

    observations: Any
    rewards: np.ndarray
    signals: np.ndarray  # (copies, 1 + constraints): the raw objective, then the costs
    ended: np.ndarray
    truncated: np.ndarray  # ended by a time limit alone
    cut_observations: Any  # the last observations of the truncated copies
    infos: Sequence[dict[str, Any]]


def take_step(env: VecEnv, actions: np.ndarray, constraints: int) -> EnvStep:
    """Step any `VecEnv`. A `VecEnvAdapter` is stepped without building a dict for each copy."""
    if isinstance(env, VecEnvAdapter):
        step = env.step_batch(actions)
        signals = step_signals(step.rewards, step.info, constraints, np.ones(env.num_envs, dtype=bool))
        ended = step.terminated | step.truncated
        truncated = step.truncated & ~step.terminated
        return EnvStep(
            step.observations,
            step.rewards,
            signals,
            ended,
            truncated,
            observation_batches.take(step.last_observations, truncated),
            Infos(step),
        )
    observations, rewards, ended, infos = env.step(actions)
    signals = np.vstack([raw_signals(reward, info, constraints) for reward, info in zip(rewards, infos, strict=True)])
    truncated = ended & np.array([info.get("TimeLimit.truncated", False) for info in infos])
    cut = [infos[copy]["terminal_observation"] for copy in np.flatnonzero(truncated)]
    return EnvStep(
        observations, rewards, signals, ended, truncated, observation_batches.stack(cut) if cut else None, infos
    )


@dataclass
class Rollout:
    """Each list has one entry for each step, over all copies."""

    features: list[Tensor] = field(default_factory=list)
    logits: list[np.ndarray] = field(default_factory=list)
    actions: list[np.ndarray] = field(default_factory=list)
    steps: list[EnvStep] = field(default_factory=list)

    def add(self, features: Tensor, logits: np.ndarray, actions: np.ndarray, step: EnvStep) -> None:
        self.features.append(features)
        self.logits.append(logits)
        self.actions.append(actions)
        self.steps.append(step)

    def stacked(self, name: str) -> np.ndarray:
        """One field of every `EnvStep`, as (steps, copies, ...)."""
        return np.stack([getattr(step, name) for step in self.steps])


def advantages(
    signals: np.ndarray, values: np.ndarray, next_values: np.ndarray, ended: np.ndarray, gamma: float, gae_lambda: float
) -> np.ndarray:
    """Generalised advantage estimates (Schulman et al., 2016) for arrays (steps, copies, signals).

    `next_values` is the value of where each step led: 0 after a termination, and that of the last observation after a
    truncation. `ended` (steps, copies) stops the estimate from running on into the next episode.
    """
    estimates = signals + gamma * next_values - values
    carry = np.where(ended[..., None], 0.0, gamma * gae_lambda)
    for step in reversed(range(len(estimates) - 1)):
        estimates[step] += carry[step] * estimates[step + 1]
    return estimates
