"""PPO (Schulman et al., 2017) on a reward that Lagrange multipliers price, with PI control of the multipliers."""

from typing import ClassVar

import numpy as np
import torch

from agents.algorithms.settings import PPOSettings
from agents.learning.experience import descend, epochs, means, value_loss
from agents.learning.learner import Learner
from agents.learning.rollout import Rollout


class PPOLagrangian(Learner):
    """Each rollout moves the multipliers and then takes PPO steps on the priced advantages, normalised once.

    `ConstrainedAlgorithm` documents the arguments, and `PPOSettings` the settings.
    """

    settings_class: ClassVar = PPOSettings
    plays_channels = learns_under_vary = True

    def _update(self, rollout: Rollout, signals: np.ndarray) -> dict[str, float]:
        settings, policy = self.run_settings, self.policy
        multipliers, samples = self._move_multipliers(signals), self._samples(rollout, signals)
        samples = samples._replace(advantages=samples.priced(multipliers) / self._deviation(samples, multipliers))
        bonuses = {"entropy": self._ent_coef(), "barrier": self._barrier_coef()}
        for batch in epochs(samples, settings, self._rng):
            logits = policy.actor(batch.features)
            turns = policy.picker.turns(logits.detach(), batch.actions)
            ratio = (turns.log_prob() - batch.log_probs).exp()
            # The clipped surrogate has the slope of ratio × advantage, or none once the ratio has gone far enough.
            is_unclipped = (ratio - 1) * batch.advantages.sign() <= settings.clip_range
            slopes = turns.slopes(ratio * batch.advantages * is_unclipped, **bonuses)
            critic_loss = value_loss(policy, batch)
            descend(policy, critic_loss - (logits * slopes).sum() / len(logits), settings.max_grad_norm)
        clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
        last_batch = {
            "policy_gradient_loss": -torch.minimum(ratio * batch.advantages, clipped * batch.advantages),
            "value_loss": critic_loss,
            "entropy": turns.entropy(),
            "approx_kl": ratio - 1 - ratio.log(),
        }
        return means([last_batch])
