"""PPO (Schulman et al., 2017) on a reward that Lagrange multipliers price, with PI control of the multipliers."""

from typing import ClassVar

import numpy as np
import torch

from agents.algorithms.settings import PPOSettings
from agents.learning.experience import Samples, descend, epochs, means, value_loss
from agents.learning.learner import Learner
from agents.learning.plain_steps import is_plain, take_plain_steps
from agents.learning.rollout import Rollout

_LOGGED_ROWS = 256


class PPOLagrangian(Learner):
    """Each rollout moves the multipliers and then takes PPO steps on the priced advantages, normalised once.

    `ConstrainedAlgorithm` documents the arguments, and `PPOSettings` the settings.
    """

    settings_class: ClassVar = PPOSettings
    plays_channels = learns_under_vary = True

    def _update(self, rollout: Rollout, signals: np.ndarray) -> dict[str, float]:
        settings, bonuses = self.run_settings, (self._ent_coef(), self._barrier_coef())
        multipliers, samples = self._move_multipliers(signals), self._samples(rollout, signals)
        samples = samples._replace(advantages=samples.priced(multipliers) / self._deviation(samples, multipliers))
        if is_plain(self.policy):
            orders = (self._rng.permutation(len(samples.actions)) for _ in range(settings.n_epochs))
            take_plain_steps(self.policy, samples, orders, settings, *bonuses)
        else:
            for batch in epochs(samples, settings, self._rng):
                self._take_step(batch, *bonuses)
        return self._diagnostics(
            samples.rows(torch.arange(min(len(samples.actions), _LOGGED_ROWS), device=self.device))
        )

    def _take_step(self, batch: Samples, entropy: float, barrier: float) -> None:
        policy, logits = self.policy, self.policy.actor(batch.features)
        turns = policy.picker.turns(logits.detach(), batch.actions)
        ratio = (turns.log_prob() - batch.log_probs).exp()
        # The clipped surrogate has the slope of ratio × advantage, or none once the ratio has gone far enough.
        is_unclipped = (ratio - 1) * batch.advantages.sign() <= self.settings.clip_range
        slopes = turns.slopes(ratio * batch.advantages * is_unclipped, entropy, barrier)
        descend(policy, value_loss(policy, batch) - (logits * slopes).sum() / len(logits), self.settings.max_grad_norm)

    @torch.no_grad()
    def _diagnostics(self, batch: Samples) -> dict[str, float]:
        turns = self.policy.picker.turns(self.policy.actor(batch.features), batch.actions)
        log_ratio, reach = turns.log_prob() - batch.log_probs, self.settings.clip_range
        ratio = log_ratio.exp()
        surrogate = torch.minimum(ratio * batch.advantages, ratio.clamp(1 - reach, 1 + reach) * batch.advantages)
        losses = {"policy_gradient_loss": -surrogate, "value_loss": value_loss(self.policy, batch)}
        return means([losses | {"entropy": turns.entropy(), "approx_kl": ratio - 1 - log_ratio}])
