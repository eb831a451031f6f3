"""FOCOPS: first-order constrained optimisation in policy space (Zhang, Vuong and Ross, 2020).

The best policy within a trust region is the last one reweighted by `exp((A - multipliers·A_cost) / temperature)`. Each
update projects that back on the network, by minimising `KL(new ‖ last) - ratio × (A - multipliers·A_cost) /
temperature` over the states whose divergence is still within `max_kl`.

Departures. The paper has one constraint: here each has its own multiplier. Costs of different sizes cannot each be
normalised and still be priced against each other, so the advantages are combined first and normalised once, and each
moves by its budget's relative error. The paper's plain dual ascent, which is `proportional_gain=0`, settles too late in
a short run, so the multipliers follow PI control. A bonus for exploring is added, as for all our agents.
"""

from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from agents.algorithms.settings import FOCOPSSettings
from agents.learning.experience import Samples, batches, descend, value_loss
from agents.learning.learner import Learner
from agents.learning.rollout import Rollout
from agents.neural.channel_sampling import ActionDistribution

_LOGGED_ROWS = 256  # the diagnostics are computed on this many samples


def projection_loss(
    new: ActionDistribution, last: ActionDistribution, advantages: Tensor, temperature: float, max_kl: float
) -> Tensor:
    """The paper's policy loss. A sample whose divergence has passed `max_kl` adds nothing."""
    divergence = new.divergence(last)
    ratio = torch.exp(new.log_prob() - last.log_prob())
    in_trust_region = divergence.detach() <= max_kl
    return torch.where(in_trust_region, divergence - ratio * advantages / temperature, 0.0).mean()


class FOCOPS(Learner):
    """First-order constrained optimisation in policy space.

    `ConstrainedAlgorithm` has the arguments, and `FOCOPSSettings` the settings. To change the algorithm, override
    `loss` in a subclass.
    """

    settings_class: ClassVar = FOCOPSSettings

    def loss(self, batch: Samples) -> Tensor:
        """Return all that a gradient step minimises: the projection loss, less the bonus, plus the value loss.

        Args:
            batch: A minibatch, whose `advantages` are priced and normalised, one for each sample.

        Returns:
            A scalar to minimise.
        """
        settings = self.run_settings
        new, last = self._new_and_last(batch)
        policy_loss = projection_loss(new, last, batch.advantages, settings.temperature, settings.max_kl)
        bonus = self._exploration_bonus(new) / settings.temperature
        return policy_loss - bonus + value_loss(self.policy, batch)

    def _update(self, rollout: Rollout, signals: np.ndarray) -> dict[str, float]:
        settings = self.run_settings
        multipliers = self._move_multipliers(signals)
        samples = self._samples(rollout, signals)
        advantages = samples.priced(multipliers) / self._deviation(samples, multipliers)
        samples = samples._replace(advantages=advantages)
        for _ in range(settings.n_epochs):
            divergences = []
            for batch in batches(samples, settings, self._rng):
                divergences.append(self._divergence(batch))
                descend(self.policy, partial(self.loss, batch), settings.max_grad_norm)
            if np.mean(divergences) > settings.max_kl:
                break
        return self._diagnostics(samples.head(_LOGGED_ROWS))

    def _new_and_last(self, batch: Samples) -> tuple[ActionDistribution, ActionDistribution]:
        """The action distribution of the present actor, and that of the actor that played the rollout."""
        new = self.policy.distribution(batch.features, batch.actions)
        last = self.policy.picker.distribution(batch.logits, batch.actions)
        return new, last

    @torch.no_grad()
    def _divergence(self, batch: Samples) -> float:
        new, last = self._new_and_last(batch)
        return float(new.divergence(last).mean())

    @torch.no_grad()
    def _diagnostics(self, batch: Samples) -> dict[str, float]:
        settings = self.run_settings
        new, last = self._new_and_last(batch)
        return {
            "policy_loss": float(projection_loss(new, last, batch.advantages, settings.temperature, settings.max_kl)),
            "value_loss": float(value_loss(self.policy, batch)),
            "entropy": float(new.entropy().mean()),
            "kl": float(new.divergence(last).mean()),
        }
