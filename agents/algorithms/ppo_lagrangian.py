"""PPO-Lagrangian: PPO (Schulman et al., 2017) on an objective that Lagrange multipliers price.

After each rollout a PI controller moves the multipliers: one rises while its budget is overspent. The advantage of a
sample is then

    A = (A_objective - multipliers · A_costs) / its standard deviation over the rollout,

and several epochs of minibatches minimise

    -mean(min(r A, clip(r, 1 - clip_range, 1 + clip_range) A)) - exploration bonus + value loss,

where r is the probability of the sampled action now, over its probability when it was taken.
"""

from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from agents.algorithms.settings import PPOSettings
from agents.learning.experience import Samples, descend, epochs, value_loss
from agents.learning.learner import Learner
from agents.learning.rollout import Rollout

_LOGGED_ROWS = 256  # the diagnostics are computed on this many samples


class PPOLagrangian(Learner):
    """PPO on an objective that Lagrange multipliers price.

    `ConstrainedAlgorithm` has the arguments, and `PPOSettings` the settings. To change the algorithm, override
    `policy_loss` or `loss` in a subclass.
    """

    settings_class: ClassVar = PPOSettings
    plays_channels = True
    learns_under_vary = True

    def policy_loss(self, ratio: Tensor, advantages: Tensor) -> Tensor:
        """Return minus PPO's clipped surrogate objective.

        Args:
            ratio: Each sampled action's probability now, over its probability when it was taken.
            advantages: Each sample's priced and normalised advantage.

        Returns:
            A scalar to minimise.
        """
        clip_range = self.settings.clip_range
        clipped_ratio = ratio.clamp(1 - clip_range, 1 + clip_range)
        return -torch.minimum(ratio * advantages, clipped_ratio * advantages).mean()

    def loss(self, batch: Samples) -> Tensor:
        """Return all that a gradient step minimises: the policy loss, less the exploration bonus, plus the value loss.

        Args:
            batch: A minibatch, whose `advantages` are priced and normalised, one for each sample.

        Returns:
            A scalar to minimise.
        """
        distribution = self.policy.distribution(batch.features, batch.actions)
        ratio = torch.exp(distribution.log_prob() - batch.log_probs)
        policy_loss = self.policy_loss(ratio, batch.advantages)
        return policy_loss - self._exploration_bonus(distribution) + value_loss(self.policy, batch)

    def _update(self, rollout: Rollout, signals: np.ndarray) -> dict[str, float]:
        multipliers = self._move_multipliers(signals)
        samples = self._samples(rollout, signals)
        advantages = samples.priced(multipliers) / self._deviation(samples, multipliers)
        samples = samples._replace(advantages=advantages)
        for batch in epochs(samples, self.run_settings, self._rng):
            descend(self.policy, partial(self.loss, batch), self.settings.max_grad_norm)
        return self._diagnostics(samples.head(_LOGGED_ROWS))

    @torch.no_grad()
    def _diagnostics(self, batch: Samples) -> dict[str, float]:
        distribution = self.policy.distribution(batch.features, batch.actions)
        log_ratio = distribution.log_prob() - batch.log_probs
        ratio = log_ratio.exp()
        return {
            "policy_gradient_loss": float(self.policy_loss(ratio, batch.advantages)),
            "value_loss": float(value_loss(self.policy, batch)),
            "entropy": float(distribution.entropy().mean()),
            "approx_kl": float((ratio - 1 - log_ratio).mean()),
        }
