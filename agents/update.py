"""PPO's gradient steps on one rollout, for a reward and costs priced by multipliers."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.actor_critic import ConstrainedActorCritic
from agents.networks import ROWS_A_PASS
from agents.rollout import Rollout, advantages
from agents.settings import PPOSettings
from qaoi_gym.envs import trees

_CENTRE_PACE, _SCALE_PACE = 0.5, 0.05
_SCALE_IN_DEVIATIONS = 2.0


class Samples(NamedTuple):
    features: Tensor
    actions: Tensor
    log_probs: Tensor
    advantages: Tensor  # of the priced reward, normalised
    targets: Tensor  # (samples, signals), in the critics' own units


@torch.no_grad()
def prepare(
    policy: ConstrainedActorCritic,
    rollout: Rollout,
    signals: np.ndarray,
    prices: np.ndarray,
    gamma: float,
    gae_lambda: float,
) -> tuple[Samples, float]:
    """Estimate each signal's advantages, and combine them by `prices` before they are normalised once.

    Also returns the deviation that they were divided by.
    """
    _follow_signals(policy, signals)
    offset, scale = policy.centre.cpu().numpy().astype(float) / (1 - gamma), policy.scale.cpu().numpy()

    def values_of(features: Tensor) -> np.ndarray:
        return offset + scale * torch.cat([policy.critics(rows) for rows in features.split(ROWS_A_PASS)]).cpu().numpy()

    def values_at(observations: np.ndarray) -> np.ndarray:
        return values_of(policy.features(observations))

    features, ended, truncated = torch.cat(rollout.features), rollout.stacked("ended"), rollout.stacked("truncated")
    values = values_of(features).reshape(signals.shape)
    next_values = np.concatenate([values[1:], values_at(rollout.steps[-1].observations)[None]])
    next_values[ended] = 0
    if truncated.any():
        cut = [step.cut_observations for step in rollout.steps if step.truncated.any()]
        next_values[truncated] = values_at(trees.concatenate(cut))
    estimates = advantages(signals, values, next_values, ended, gamma, gae_lambda).reshape(len(features), -1)
    priced = estimates[:, 0] - np.einsum("sc,c->s", estimates[:, 1:], prices)
    deviation = float(priced.std()) + 1e-8
    actions = np.concatenate(rollout.actions)
    chosen = np.concatenate(rollout.probabilities)[np.arange(len(actions)), actions]
    targets = (estimates + values.reshape(estimates.shape) - offset) / scale
    floats = (np.log(chosen), (priced - priced.mean()) / deviation, targets)
    tensors = [torch.as_tensor(array, dtype=torch.float32, device=policy.device) for array in floats]
    return Samples(features, torch.as_tensor(actions, device=policy.device), *tensors), deviation


def _follow_signals(policy: ConstrainedActorCritic, signals: np.ndarray) -> None:
    flat = torch.as_tensor(signals.reshape(-1, signals.shape[-1]), dtype=torch.float32, device=policy.device)
    mean = flat.mean(0)
    scale = _SCALE_IN_DEVIATIONS * flat.std(0, correction=0) + 0.2 * mean.abs() + 1e-3
    first = not policy.scale.any()
    policy.centre.lerp_(mean, 1.0 if first else _CENTRE_PACE)
    policy.scale.lerp_(scale, 1.0 if first else _SCALE_PACE)


def optimise(
    policy: ConstrainedActorCritic, samples: Samples, settings: PPOSettings, ent_coef: float, rng: np.random.Generator
) -> dict[str, float]:
    """Run the epochs, and return the mean of each diagnostic."""
    count, records = len(samples.actions), []
    groups = [list(policy.actor.parameters()), list(policy.critics.parameters())]
    for _ in range(settings.n_epochs):
        order = torch.as_tensor(rng.permutation(count), device=policy.device)
        for rows in order.split(settings.batch_size or max(1, count // 8)):
            batch = Samples._make(column.index_select(0, rows) for column in samples)
            # With actions along the first axis, the softmax vectorises over the samples.
            log_probs = policy.actor(batch.features).T.contiguous().log_softmax(0)
            log_ratio = log_probs.gather(0, batch.actions[None])[0] - batch.log_probs
            ratio = log_ratio.exp()
            clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
            policy_loss = -torch.minimum(ratio * batch.advantages, clipped * batch.advantages).mean()
            entropy = -(log_probs.clamp(min=-60).exp() * log_probs).sum() / len(rows)
            value_loss = torch.nn.functional.mse_loss(policy.critics(batch.features), batch.targets)
            policy.optimizer.zero_grad()
            (policy_loss - ent_coef * entropy + value_loss).backward()
            for parameters in groups:
                torch.nn.utils.clip_grad_norm_(parameters, settings.max_grad_norm, foreach=True)
            policy.optimizer.step()
            with torch.no_grad():
                records.append(torch.stack([policy_loss, value_loss, entropy, (ratio - 1 - log_ratio).mean()]))
    names = ("policy_gradient_loss", "value_loss", "entropy", "approx_kl")
    return dict(zip(names, torch.stack(records).mean(0).tolist(), strict=True))
