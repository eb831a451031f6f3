"""FOCOPS: first-order constrained optimisation in policy space (Zhang, Vuong and Ross, 2020).

The best policy within a trust region is the last one reweighted by `exp((A - multipliers·A_cost) / temperature)`. Each
update projects that back on the network, by minimising `KL(new ‖ last) - ratio × (A - multipliers·A_cost) /
temperature` over the states whose divergence is still within `max_kl`.

Departures. The paper has one constraint: here each has its own multiplier. Costs of different sizes cannot each be
normalised and still be priced against each other, so the advantages are combined first and normalised once, and each
moves by its budget's relative error. The paper's plain dual ascent, which is `proportional_gain=0`, settles too late in
a short run, so the multipliers follow PI control. A bonus for exploring is added, as for all our agents.
"""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from agents.algorithms.settings import FOCOPSSettings
from agents.learning.experience import batches, descend, means, value_loss
from agents.learning.learner import Learner
from agents.learning.rollout import Rollout
from agents.neural.channel_sampling import Turns


def projection_loss(new: Turns, last: Turns, advantages: Tensor, temperature: float, max_kl: float) -> Tensor:
    divergence, ratio = new.divergence(last), (new.log_prob() - last.log_prob()).exp()
    return ((divergence - ratio * advantages / temperature) * (divergence.detach() <= max_kl)).mean()


class FOCOPS(Learner):
    """`ConstrainedAlgorithm` documents the arguments, and `FOCOPSSettings` the settings."""

    settings_class: ClassVar = FOCOPSSettings

    def _update(self, rollout: Rollout, signals: np.ndarray) -> dict[str, float]:
        settings, policy = self.run_settings, self.policy
        multipliers, samples, records = self._move_multipliers(signals), self._samples(rollout, signals), []
        deviation = self._deviation(samples, multipliers)
        for _ in range(settings.n_epochs):
            divergences = []
            for batch in batches(samples, settings, self._rng):
                new = policy.picker.turns(policy.actor(batch.features), batch.actions)
                last, advantages = (
                    policy.picker.turns(batch.logits, batch.actions),
                    batch.priced(multipliers) / deviation,
                )
                policy_loss = projection_loss(new, last, advantages, settings.temperature, settings.max_kl)
                critic_loss = value_loss(policy, batch)
                bonus, entropy = self._exploration(new)
                descend(policy, policy_loss - bonus / settings.temperature + critic_loss, settings.max_grad_norm)
                with torch.no_grad():
                    divergences.append(new.divergence(last).mean())
                records.append(
                    {"policy_loss": policy_loss, "value_loss": critic_loss, "entropy": entropy, "kl": divergences[-1]}
                )
            if torch.stack(divergences).mean() > settings.max_kl:
                break
        return means(records)
