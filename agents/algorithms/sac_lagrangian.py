"""Discrete soft actor-critic (Christodoulou, 2019) with Lagrange multipliers.

Two critics learn each action's soft value from a replay buffer, against slowly following targets, and the lower of the
two counts. The actor minimises `sum over actions of p × (temperature × log p - value)`.

Departures. The paper has no constraints. Here each critic has an output for the objective and for each cost, and the
replay keeps the raw costs, so old transitions are priced by the present multipliers. The lower twin is chosen by its
priced value. The multipliers follow the latest rollout's costs by PI control. The temperature follows a schedule
and is not tuned to a target entropy: the budgets decide how random the optimum is, so no target suits every problem.
A saturated softmax has no gradient, so a log barrier keeps an early mistake from being final.

With novelty a reward may lie many steps away, which asks for two more. The twins' mean counts, since the lower one's
pessimism adds up over those steps (Zhou et al., 2022, "Revisiting Discrete Soft Actor-Critic"). And the multipliers
rise more slowly as the learning rate fades: the critics are late to price such a reward, so a multiplier can run past
its price, and a policy that lets go of the reward near the end has no time to come back. They fall at the usual pace,
since the calibration would try to use up a slack budget that still had a price.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.algorithms.settings import SACSettings
from agents.learning.experience import Samples, descend
from agents.learning.learner import Learner
from agents.learning.replay import Replay, Transitions
from agents.learning.rollout import Rollout
from agents.neural.actor_critic import TwinActionCritics
from agents.neural.threads import one_torch_thread
from qaoi_gym import InputError
from qaoi_gym.support.storage import PathLike, open_archive, read_all, write_archive

_SCALING_SAMPLES = 4096  # the critics' scale follows this many transitions of the replay
_SLOWING_SHARE = 0.5  # with novelty, the multipliers rise more slowly in this last share of the training


class _LossTerms(NamedTuple):
    actor: Tensor
    barrier: Tensor
    critics: Tensor


def lower_twin(values: Tensor, prices: Tensor) -> Tensor:
    """For each action, the values of the twin critic whose priced sum is lower.

    `values` is (2, batch, actions, signals).
    """
    first, second = values
    return torch.where((first @ prices <= second @ prices)[..., None], first, second)


def actor_loss(log_probs: Tensor, priced_values: Tensor, temperature: float) -> Tensor:
    """The paper's policy loss: the mean over states of Σ p (temperature × log p - value)."""
    return (log_probs.clamp(min=-60).exp() * (temperature * log_probs - priced_values)).sum(1).mean()


class SACLagrangian(Learner):
    """Discrete soft actor-critic with Lagrange multipliers.

    `ConstrainedAlgorithm` has the arguments, and `SACSettings` the settings. To change the algorithm, override `loss`
    in a subclass. As in stable-baselines3, `save` leaves the replay buffer out, and `save_replay_buffer` stores it.
    """

    policy_aliases: ClassVar[dict[str, Any]] = dict.fromkeys(("MlpPolicy", "MultiInputPolicy"), TwinActionCritics)
    settings_class: ClassVar = SACSettings
    policy: TwinActionCritics

    def loss(self, batch: Transitions, prices: Tensor) -> Tensor:
        """Return all that a gradient step minimises: the actor's loss, less the log barrier, plus the critics' loss.

        Args:
            batch: Transitions drawn from the replay buffer.
            prices: The weight of each output of a critic in the priced value: the objective's, then each cost's.

        Returns:
            A scalar to minimise.
        """
        terms = self._loss_terms(batch, prices)
        return terms.actor - self._barrier_coef() * terms.barrier + terms.critics

    @property
    def replay_buffer(self) -> Replay:
        """The replay buffer, under the name by which stable-baselines3's `CheckpointCallback` looks for one."""
        return self.replay

    def save_replay_buffer(self, path: PathLike) -> None:
        """Store the replay buffer as plain arrays, written atomically.

        Args:
            path: The file to write.
        """
        write_archive(path, "replay", self.replay.state_dict())

    @one_torch_thread()
    def load_replay_buffer(self, path: PathLike) -> None:
        """Replace the replay buffer by a stored one. Of a longer one, the latest `buffer_size` transitions are kept.

        Args:
            path: A file from `save_replay_buffer`.

        Raises:
            InputError: If the file is damaged, or its observations or costs are not this model's.
        """
        with open_archive(path, "replay") as content:
            stored = Replay(self.settings.buffer_size)
            stored.load_state_dict(read_all(content))
        self.replay = self._fitted_replay(stored.in_order(), path)

    def _fitted_replay(self, transitions: Transitions | None, path: PathLike) -> Replay:
        replay = Replay(self.settings.buffer_size)
        if transitions is None:
            return replay
        features = self.policy.features(self.policy.obs_to_tensor(self.observation_space.sample())[0])
        has_same_inputs = transitions.features.shape[1:] == features.shape[1:]
        if not has_same_inputs or transitions.signals.shape[1] != 1 + len(self.budgets):
            raise InputError(f"{path} holds the replay of an env with other observations or costs; check the path")
        replay.add(Transitions._make(column.to(self.device) for column in transitions))
        return replay

    def _loss_terms(self, batch: Transitions, prices: Tensor) -> _LossTerms:
        policy = self.policy
        values = policy.action_values(policy.critics, batch.features)
        values_of_taken = values[:, torch.arange(len(batch.actions)), batch.actions]
        priced = self._of_twins(values.detach(), prices) @ prices
        gains_over_idling = priced - priced[:, :1]
        if self._novelty is not None and (weight := self._novelty_weight()):
            pull = priced.new_tensor(self._novelty.gains(self._custom_states(batch.features)))
            deviation = (priced - priced.mean(1, keepdim=True)).std(correction=0)
            gains_over_idling = gains_over_idling + weight * torch.maximum(deviation, policy.scale[0]) * pull
        logits = policy.actor(batch.features)
        return _LossTerms(
            actor=actor_loss(logits.log_softmax(1), gains_over_idling, self._temperature) / policy.scale[0],
            barrier=policy.picker.distribution(logits, batch.actions[:, None]).barrier().mean(),
            critics=(values_of_taken - self._targets(batch, prices)).square().mean(),
        )

    def _of_twins(self, values: Tensor, prices: Tensor) -> Tensor:
        """One value from the twins' two: the lower, or with novelty their mean."""
        return lower_twin(values, prices) if self._novelty is None else values.mean(0)

    def _multiplier_pace(self, usage: np.ndarray) -> np.ndarray | float:
        pace = super()._multiplier_pace(usage)
        if self._novelty is None:
            return pace
        slowing = min(1.0, self._current_progress_remaining / _SLOWING_SHARE)
        return pace * np.where(usage > self._constraints.limits, slowing, 1.0)

    def _setup_learner(self) -> None:
        super()._setup_learner()
        self.replay = Replay(self.settings.buffer_size)

    def _rescale_critics(self, rollout: Rollout, signals: np.ndarray) -> None:
        """Add the rollout to the replay, and scale the critics to that, since they are fitted to it.

        Where episodes terminate, values are no multiple of the mean reward, so the critics are not centred.
        """
        self.replay.add(Transitions.of(rollout, self.policy))
        kept = self.replay.sample(_SCALING_SAMPLES, self._rng)
        self.policy.update_scaling(kept.signals.cpu().numpy() - [0, *self.budgets])
        if not kept.goes_on.all():
            self.policy.centre.zero_()

    def _update(self, rollout: Rollout, signals: np.ndarray) -> dict[str, float]:
        policy = self.policy
        settings = self.run_settings
        self._temperature = max(self._ent_coef(), 1e-4) * float(policy.scale[0])
        prices = policy.scale * policy.scale.new_tensor([1.0, *-self._move_multipliers(signals)])
        batches_an_epoch = max(1, signals[..., 0].size // settings.batch_size)
        for _ in range(settings.n_epochs * batches_an_epoch):
            batch = self.replay.sample(settings.batch_size, self._rng)
            descend(policy, partial(self.loss, batch, prices), settings.max_grad_norm)
            self._move_targets()
        return self._diagnostics(batch, prices)

    @torch.no_grad()
    def _move_targets(self) -> None:
        for target, critic in zip(self.policy.targets.parameters(), self.policy.critics.parameters(), strict=True):
            target.lerp_(critic, self.settings.tau)

    @torch.no_grad()
    def _diagnostics(self, batch: Transitions, prices: Tensor) -> dict[str, float]:
        terms = self._loss_terms(batch, prices)
        entropy = self.policy.distribution(batch.features, batch.actions[:, None]).entropy().mean()
        return {"actor_loss": float(terms.actor), "value_loss": float(terms.critics), "entropy": float(entropy)}

    @torch.no_grad()
    def _targets(self, batch: Transitions, prices: Tensor) -> Tensor:
        """One step of the soft Bellman equation for each signal, in the critics' own units."""
        policy = self.policy
        log_probs = policy.actor(batch.next_features).log_softmax(1)
        following = self._of_twins(policy.action_values(policy.targets, batch.next_features), prices)
        following[..., 0] -= self._temperature * log_probs / policy.scale[0]
        following = (log_probs.exp()[..., None] * following).sum(1)
        excess = batch.signals - batch.signals.new_tensor([0, *self.budgets])
        # After a termination the value is 0, which in these units is minus the offset.
        after_end = -policy.centre / policy.scale / (1 - self.gamma)
        later = torch.where(batch.goes_on[:, None] > 0, following, after_end)
        return (excess - policy.centre) / policy.scale + self.gamma * later

    @torch.no_grad()
    def _samples(self, rollout: Rollout, signals: np.ndarray) -> Samples:
        """The rollout's samples for the calibration, with advantages straight from the critics."""
        steps = Transitions.of(rollout, self.policy)
        logits = torch.as_tensor(np.concatenate(rollout.logits), device=self.device)
        values = self.policy.action_values(self.policy.critics, steps.features).mean(0) * self.policy.scale
        advantages = values[torch.arange(len(values)), steps.actions] - (logits.softmax(1)[..., None] * values).sum(1)
        unused = advantages
        return Samples(steps.features, steps.actions[:, None], logits, unused, advantages, unused)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "replay"]
