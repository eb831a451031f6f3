"""A whole constrained algorithm in one file, for the benchmark: actor-critic with dual ascent.

qaoi benchmark --agent scripts/single_file_agent.py:train --num-envs 256 --out runs/mine
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import nn

GAMMA = 0.95
LEARNING_RATE = 3e-3
ENTROPY = 0.01
DUAL_STEP = 0.01


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


def train(
    envs: gym.vector.VectorEnv, budgets: Sequence[float], seed: int, steps: int
) -> tuple[nn.Module, dict[str, Any]]:
    assert isinstance(envs.single_action_space, gym.spaces.Discrete)
    torch.manual_seed(seed)
    observations = torch.as_tensor(envs.reset(seed=seed)[0])
    actor = nn.Sequential(
        nn.BatchNorm1d(observations.shape[1]), network(observations.shape[1], int(envs.single_action_space.n))
    )
    critic = nn.Sequential(nn.BatchNorm1d(observations.shape[1]), network(observations.shape[1], 1))
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], LEARNING_RATE)
    limits = np.array(budgets)
    multipliers = np.zeros(len(budgets))
    size = 1.0
    done = 0
    while done + envs.num_envs <= steps:
        choice = torch.distributions.Categorical(logits=actor(observations))
        actions = choice.sample()
        following, rewards, _, _, info = envs.step(actions.numpy())
        played = info["_costs"]  # Gymnasium's mask, which leaves out a copy that only resets in this step
        size += 0.01 * (np.abs(rewards).mean() - size)
        excess = (info["costs"] - limits)[played] / limits
        priced = torch.as_tensor(rewards[played] / size + 1 - excess @ multipliers, dtype=torch.float32)
        values, next_values = critic(torch.cat([observations, torch.as_tensor(following)]))[:, 0].chunk(2)
        errors = priced + (GAMMA * next_values.detach() - values)[played]
        loss = errors.square() - errors.detach() * choice.log_prob(actions)[played] - ENTROPY * choice.entropy()[played]
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / steps)
        optimiser.zero_grad()
        loss.mean().backward()
        optimiser.step()
        multipliers = np.maximum(0, multipliers + DUAL_STEP * (1 - done / steps) * excess.mean(axis=0).clip(-1, 1))
        observations = torch.as_tensor(following)
        done = done + played.sum()
    return actor, {"gives": "logits"}
