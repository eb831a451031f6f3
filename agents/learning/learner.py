"""The loop that our agents share: play a rollout, learn from it, and at the end calibrate."""

import math
import warnings
from abc import abstractmethod
from typing import Any, Self

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from agents import older_releases
from agents.envs.preparation import crowding, shared_period
from agents.learning.algorithm import ConstrainedAlgorithm
from agents.learning.calibration import Calibration
from agents.learning.experience import Samples, prepare
from agents.learning.novelty import Novelty
from agents.learning.rollout import Rollout, take_step
from agents.neural.channel_sampling import ActionDistribution
from agents.neural.networks import rows_a_pass
from qaoi_gym import InputError, MultiplierWarning, Scenario
from qaoi_gym.support.errors import whole_number

_TOLERATED_OVERSHOOT = 0.05  # training that ends further above a budget warns
_USUAL_NOVELTY = 4.0  # so that it outweighs a lure
_NOVELTY_SHARE = 0.25  # of the training, after which the novelty has faded
_REWARD_MEMORY = 0.98  # with novelty, the share of a larger reward's size that is remembered a rollout later
_STEP_FROM_ZERO = 0.25  # of a multiplier's whole step


class Learner(ConstrainedAlgorithm):
    """The training loop. A subclass gives `_update`.

    Schedules run over one `learn` call, unless that carries on an interrupted one.
    """

    run_settings: Any
    """`settings`, with the values that follow the length of the present run."""
    _schedule_start: int | None
    _novelty: Novelty | None

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str = "PPOLagrangian",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train, and then calibrate the policy to its budgets. The arguments are stable-baselines3's.

        Args:
            total_timesteps: About how many steps to take, over all copies.
            callback: One of stable-baselines3's callbacks, or a list of them.
            log_interval: The rollouts between two writes to the logger.
            tb_log_name: The run's name in TensorBoard. The default stands for the name of the agent's class.
            reset_num_timesteps: Whether to count the steps from 0 again.
            progress_bar: Whether to show one.

        Returns:
            The model itself.

        Raises:
            InputError: If the model has no env, or the env gives no costs.
        """
        steps = whole_number("total_timesteps", total_timesteps, 0)
        name = type(self).__name__ if tb_log_name == "PPOLagrangian" else tb_log_name
        with self._learning():
            total_timesteps, hooks = self._setup_learn(steps, callback, reset_num_timesteps, name, progress_bar)
            self._constraints.read_copies(self.env)  # type: ignore[arg-type]
            hooks.on_training_start(locals(), globals())
            if reset_num_timesteps or self._schedule_start is None:
                self._schedule_start = self.num_timesteps
                self._calibration.restart()
            self._run(self._schedule_start, total_timesteps, hooks, log_interval)
            hooks.on_training_end()
        return self

    def collect_rollout(self, env: VecEnv, callback: BaseCallback, length: int) -> Rollout | None:
        """Play the present policy in every copy.

        Args:
            env: The model's env.
            callback: Called at each step.
            length: The steps of each copy.

        Returns:
            The experience, or `None` if the callback stopped the training.
        """
        self.policy.set_training_mode(False)
        callback.on_rollout_start()
        rollout = Rollout()
        for _ in range(length):
            with torch.no_grad():
                features = self.policy.features(self._last_obs)
                logits = self.policy.actor(features).cpu().numpy()
            picked = self.policy.picker.draw(logits, self._rng)
            actions = self.policy.to_env(picked)
            step = take_step(env, actions, len(self.budgets))
            self.num_timesteps += env.num_envs
            self._last_obs = step.observations
            self._last_episode_starts = step.ended
            shown = {"new_obs": step.observations, "rewards": step.rewards, "dones": step.ended, "infos": step.infos}
            callback.update_locals(shown | {"actions": actions, "signals": step.signals, "env": env})
            if not callback.on_step():
                return None
            if step.ended.any():
                last_infos = [step.infos[copy] for copy in np.flatnonzero(step.ended).tolist()]
                self._update_info_buffer(last_infos, step.ended[step.ended])
            rollout.add(features, logits, picked, step)
        callback.on_rollout_end()
        return rollout

    def learner_state(self) -> dict[str, Any]:
        own: dict[str, Any] = {"temperature": self._temperature, "schedule_start": self._schedule_start}
        if self._novelty is not None:
            own |= {"novelty": self._novelty.state_dict(), "reward_size": self._reward_size}
        return super().learner_state() | own | {"calibration": self._calibration.state_dict()}

    def load_learner_state(self, state: dict[str, Any]) -> None:
        super().load_learner_state(state)
        self._calibration.load_state_dict(state["calibration"])
        self._temperature = float(state["temperature"])
        self._schedule_start = state["schedule_start"]
        if self._novelty is not None and "novelty" in state:
            self._novelty.load_state_dict(state["novelty"])
            self._reward_size = float(state["reward_size"])

    @abstractmethod
    def _update(self, rollout: Rollout, signals: np.ndarray) -> dict[str, float]:
        """Learn from a rollout, and return diagnostics.

        `signals` are the rollout's objective and each cost's excess over its budget. The update also sets
        `_temperature`, the reward that one unit of a logit is worth.
        """

    def _samples(self, rollout: Rollout, signals: np.ndarray) -> Samples:
        assert self.env is not None
        period = shared_period(self.env)
        gae_lambda = self.settings.gae_lambda ** min(2 / period, 1 / crowding(self.env))
        centred = self._constraints.centred(signals)
        samples = prepare(self.policy, rollout, centred, self.gamma, gae_lambda, in_step=period > 1)
        if self._novelty is not None and (weight := self._novelty_weight()):
            pull = self._novelty.advantages(self._custom_states(samples.features), samples.actions.cpu().numpy())
            objective = samples.advantages[:, 0]
            objective += weight * objective.std(correction=0) * objective.new_tensor(pull)
        return samples

    def _novelty_left(self) -> float:
        """The share of the novelty's first weight that has not faded yet."""
        return max(0.0, 1 - (1 - self._current_progress_remaining) / _NOVELTY_SHARE)

    def _novelty_weight(self) -> float:
        """The present weight of the novelty's advantages, in standard deviations of the objective's."""
        return (_USUAL_NOVELTY if self.settings.novelty is None else self.settings.novelty) * self._novelty_left()

    def _custom_states(self, features: Tensor) -> np.ndarray:
        """Each source's own state, as (samples, sources). It means something only for a custom source."""
        assert self.policy.source_features is not None
        return self.policy.source_features.law_states(features, self._process_law)

    def _learn_novelty(self, rollout: Rollout) -> None:
        if self._novelty is None or not self._novelty_weight():
            return
        with torch.no_grad():
            last = self.policy.features(rollout.steps[-1].observations)
        states = self._custom_states(torch.cat([*rollout.features, last]))
        goes_on = ~rollout.stacked("ended").ravel()
        actions = np.concatenate(rollout.actions)
        self._novelty.learn(states[: -len(last)][goes_on], actions[goes_on], states[len(last) :][goes_on])

    def _move_multipliers(self, signals: np.ndarray) -> np.ndarray:
        """One step of the PI controller. Returns the price of each cost, under `vary` for each copy."""
        constraints = self._constraints
        excess = signals[..., 1:]
        usage = constraints.limits + constraints.by_constraint(excess.mean(axis=0)).mean(axis=0)
        highest = np.resize((excess + constraints.budgets).max(axis=(0, 1)), len(usage))
        reward_size = float(np.sqrt(np.mean(signals[..., 0] ** 2)))
        if self._novelty is not None:
            # While the policy has let go of a far-off reward, the multiplier must still take steps of its size.
            self._reward_size = max(reward_size, _REWARD_MEMORY * self._reward_size)
            reward_size = self._reward_size
        from_zero = 1.0 if self.settings.earlier_rules else _STEP_FROM_ZERO
        self._controller.update(usage, reward_size, self._multiplier_pace(usage), highest, from_zero)
        return constraints.prices(self._controller.multipliers)

    def _multiplier_pace(self, usage: np.ndarray) -> np.ndarray | float:
        """The share of the integral gain that is used at this point of the training, for all budgets or for each."""
        pace = self._current_progress_remaining**0.5
        if self._novelty is None:
            return pace
        # A multiplier that grew against the novelty's pull would later price the far-off reward out of reach.
        return pace * (1 - self._novelty_left())

    def _deviation(self, samples: Samples, multipliers: np.ndarray) -> float:
        """The priced advantages' standard deviation, which an update divides them by. It sets `_temperature`."""
        deviation = float(samples.priced(multipliers).std(correction=0)) + 1e-8
        self._temperature = max(self._ent_coef(), 1e-3) * deviation
        return deviation

    def _ent_coef(self) -> float:
        first = self.settings.ent_coef
        last = self.settings.final_ent_coef
        return last + self._current_progress_remaining**self.settings.ent_decay * (first - last)

    def _barrier_coef(self) -> float:
        # A long chain of right actions makes a policy certain, and it must stay able to follow its multipliers.
        power = 2 * self.settings.ent_decay if self._novelty is None else min(2 * self.settings.ent_decay, 2)
        return self.settings.barrier_coef * self._current_progress_remaining**power

    def _exploration_bonus(self, distribution: ActionDistribution) -> Tensor:
        """The bonus for trying actions, in standard deviations of the advantage: an entropy and a log barrier.

        An action may pay only once the rest of the policy has adapted to it, as resending does. The entropy lets it die
        out before then, and the log barrier (Agarwal, Kakade, Lee and Mahajan, 2021) does not.
        """
        return self._ent_coef() * distribution.entropy().mean() + self._barrier_coef() * distribution.barrier().mean()

    def _setup_learner(self) -> None:
        super()._setup_learner()
        self._calibration = Calibration(self._constraints.limits)
        self._temperature = 1.0
        self._schedule_start = None
        self._setup_novelty()

    def _setup_novelty(self) -> None:
        known = self.policy_kwargs["scenario"]
        scenario = None if known is None or self.settings.novelty == 0 else Scenario.from_dict(known)
        self._novelty = None
        self._reward_size = 0.0
        if scenario is not None and not scenario.has_ages:
            self._novelty = Novelty(scenario)
            self._process_law = list(scenario.state_layout.chains).index("process")
        elif self.settings.novelty:
            raise InputError(
                "novelty counts the states of custom sources in QAoI-v0's own observations, and this env has none; "
                "leave novelty out"
            )

    def _run(self, start: int, end: int, hooks: BaseCallback, log_interval: int | None) -> None:
        """Train from step `start` to `end`. The last `calibration_share` of the steps only calibrates."""
        assert self.env is not None
        calibration_steps = (end - start) * self.settings.calibration_share
        training_steps = end - start - calibration_steps
        iteration = 0
        self._plan_run(end - start)
        usual_length = self.run_settings.n_steps
        while self.num_timesteps < end:
            done = self.num_timesteps - start
            left = math.ceil((end - self.num_timesteps) / self.n_envs)
            length = min(usual_length, left) if done and self.settings.n_steps is None else usual_length
            if (rollout := self.collect_rollout(self.env, hooks, length)) is None:
                return
            signals = rollout.stacked("signals")
            self._record_means(signals)
            signals[..., 1:] -= self._constraints.budgets  # where episodes end, only the excess prices their length
            if done < training_steps:
                self._update_current_progress_remaining(done, round(training_steps) or 1)
                self._train(rollout, signals)
            else:
                self._calibrate(rollout, signals, (done - training_steps) / calibration_steps, calibration_steps)
            iteration += 1
            if log_interval is not None and iteration % log_interval == 0:
                self.dump_logs()
        self._finish()

    def _plan_run(self, steps: int) -> None:
        assert self.env is not None
        sources = self.policy.source_features.sources if self.policy.arguments["network"] == "shared" else 2  # type: ignore[union-attr]
        self.run_settings = self.settings.for_run(self.n_envs, steps, shared_period(self.env), sources)
        if self.settings.earlier_rules:
            lengths = self.n_envs, steps, shared_period(self.env)
            self.run_settings = older_releases.by_earlier_rules(self.settings, *lengths, crowding(self.env))
        for name in ("integral_gain", "proportional_gain"):  # an algorithm that finds its multipliers itself has none
            setattr(self._controller, name, getattr(self.run_settings, name, 0.0))

    def _record_means(self, signals: np.ndarray) -> None:
        reward, *usage = signals.mean(axis=(0, 1))
        self.logger.record("rollout/objective", reward)
        for cost, used in enumerate(usage):
            self.logger.record(f"constraints/usage_{cost}", used)

    def _rescale_critics(self, rollout: Rollout, signals: np.ndarray) -> None:
        self.policy.update_scaling(self._constraints.centred(signals))

    def _train(self, rollout: Rollout, signals: np.ndarray) -> None:
        self._learn_novelty(rollout)
        self._rescale_critics(rollout, signals)
        self._update_learning_rate(self.policy.optimizer)
        self.policy.set_training_mode(True)
        for name, value in self._update(rollout, signals).items():
            self.logger.record(f"train/{name}", value)
        self._n_updates += self.run_settings.n_epochs

    @torch.no_grad()
    def _calibrate(self, rollout: Rollout, signals: np.ndarray, progress: float, steps: float) -> None:
        actor = self.policy.actor
        constraints = self._constraints
        if self._calibration.is_fitting(progress):
            samples = self._samples(rollout, signals)
            advantages = constraints.by_constraint(samples.advantages.cpu().numpy().reshape(signals.shape)[..., 1:])
            advantages = advantages.reshape(len(samples.actions), -1)
            for rows in torch.arange(len(advantages), device=self.device).split(rows_a_pass(samples.features)):
                part = samples.rows(rows)
                scores = actor.last_gradients(part.features, self._log_prob_gradients(part))
                self._calibration.fit(scores.cpu().numpy(), advantages[rows.cpu().numpy()])
        # At this floor the extra price cancels the multiplier.
        floor = -self._controller.integral * constraints.shares / self._temperature
        worth = self._controller.average * np.abs(constraints.limits) / (np.abs(signals[..., 0]).mean() or 1.0)
        if self.settings.earlier_rules:
            worth = np.zeros_like(worth)
        costs = constraints.limits + constraints.by_constraint(signals[..., 1:])
        actor.move_last_layer(torch.as_tensor(self._calibration.update(costs, floor, progress, steps, worth)))

    @torch.enable_grad()
    def _log_prob_gradients(self, samples: Samples) -> Tensor:
        """The gradient of each sample's log-probability with respect to its logits."""
        logits = samples.logits.detach().requires_grad_()
        log_probs = self.policy.picker.distribution(logits, samples.actions).log_prob()
        return torch.autograd.grad(log_probs.sum(), logits)[0]

    def _finish(self) -> None:
        """End the calibration, and warn if a budget is still overspent."""
        self._schedule_start = None
        settled = self._calibration.settle()
        self._calibration.restart()
        if settled is None:
            return
        move, usage = settled
        self.policy.actor.move_last_layer(torch.as_tensor(move))
        if (errors := self._controller.relative_error(usage)).max() > _TOLERATED_OVERSHOOT:
            cost = int(errors.argmax())
            warnings.warn(
                f"training ended with {self._controller.name_of(cost)} at {usage[cost]:.4g}, above the budget "
                f"{self._constraints.limits[cost]:g}; train for more steps, or check that the budget can be met",
                MultiplierWarning,
                stacklevel=4,
            )

    def _excluded_save_params(self) -> list[str]:
        own = ["_calibration", "_temperature", "_schedule_start", "run_settings"]
        return [*super()._excluded_save_params(), *own, "_novelty", "_process_law", "_reward_size"]
