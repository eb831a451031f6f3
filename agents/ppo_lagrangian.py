"""PPO with Lagrange multipliers, as a stable-baselines3 algorithm."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.vec_env import VecEnv

from agents.algorithm import ConstrainedAlgorithm
from agents.calibration import Calibration
from agents.rollout import Rollout, take_step
from agents.update import optimise, prepare
from qaoi_gym import MultiplierWarning
from qaoi_gym.policies.base import choose
from qaoi_gym.support.errors import whole_number

_TOLERATED_OVERSHOOT = 0.05


class PPOLagrangian(ConstrainedAlgorithm):
    """PPO on a reward that Lagrange multipliers price. `ConstrainedAlgorithm` documents the arguments.

    Each rollout moves the multipliers by PI control and then takes PPO steps on the priced advantages. The last
    rollouts only calibrate. Schedules run over the steps of one `learn` call, unless that call carries on an
    interrupted one.
    """

    _schedule_start: int | None

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str = "PPOLagrangian",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        with self._learning():
            total_timesteps, hooks = self._setup_learn(
                whole_number("total_timesteps", total_timesteps, 0),
                callback,
                reset_num_timesteps,
                tb_log_name,
                progress_bar,
            )
            self._learn(total_timesteps, hooks, log_interval, reset_num_timesteps)
        return self

    def _learn(self, total_timesteps: int, hooks: BaseCallback, log_interval: int, reset_num_timesteps: bool) -> None:
        assert self.env is not None
        hooks.on_training_start(locals(), globals())
        if reset_num_timesteps or self._schedule_start is None:
            self._schedule_start = self.num_timesteps
        steps = total_timesteps - self._schedule_start
        training_steps = steps * (1 - self.settings.calibration_share)
        length, iteration = self.settings.rollout_length(self.n_envs, steps), 0
        while self.num_timesteps < total_timesteps:
            done = self.num_timesteps - self._schedule_start
            if (rollout := self.collect_rollout(self.env, hooks, length)) is None:
                break
            signals = rollout.stacked("signals")
            self._record_means(signals)
            if done < training_steps:
                self._update_current_progress_remaining(done, round(training_steps) or 1)
                self._train(rollout, signals)
            else:
                self._calibrate(rollout, signals, late=done - training_steps >= (steps - training_steps) / 3)
            iteration += 1
            if log_interval is not None and iteration % log_interval == 0:
                self.dump_logs()
        else:
            self._finish()
        hooks.on_training_end()

    def collect_rollout(self, env: VecEnv, callback: BaseCallback, length: int) -> Rollout | None:
        """Play the current policy in every copy. Returns `None` if the callback stops the training."""
        self.policy.set_training_mode(False)
        callback.on_rollout_start()
        rollout = Rollout()
        for _ in range(length):
            with torch.no_grad():
                features = self.policy.features(self._last_obs)
                probabilities = self.policy.actor(features).softmax(1).cpu().numpy()
            actions = choose(probabilities, self._rng)
            step = take_step(env, actions + self.policy.first_action, len(self.budgets))
            self.num_timesteps += env.num_envs
            self._last_obs, self._last_episode_starts = step.observations, step.ended
            shown = {"new_obs": step.observations, "rewards": step.rewards, "dones": step.ended, "infos": step.infos}
            callback.update_locals(shown | {"actions": actions, "signals": step.signals, "env": env})
            if not callback.on_step():
                return None
            self._update_info_buffer(
                [step.infos[copy] for copy in np.flatnonzero(step.ended).tolist()], step.ended[step.ended]
            )
            rollout.add(features, probabilities, actions, step)
        callback.on_rollout_end()
        return rollout

    def learner_state(self) -> dict[str, Any]:
        own = {"temperature": self._temperature, "schedule_start": self._schedule_start}
        return super().learner_state() | own | {"calibration": self._calibration.state_dict()}

    def load_learner_state(self, state: dict[str, Any]) -> None:
        super().load_learner_state(state)
        self._calibration.load_state_dict(state["calibration"])
        self._temperature = float(state["temperature"])
        self._schedule_start = state["schedule_start"]

    def _setup_learner(self) -> None:
        super()._setup_learner()
        self._calibration = Calibration(int(self.action_space.n), np.array(self.budgets))
        self._temperature, self._schedule_start = 1.0, None

    def _record_means(self, signals: np.ndarray) -> None:
        reward, *usage = signals.mean(axis=(0, 1))
        self.logger.record("rollout/objective", reward)
        for place, used in enumerate(usage):
            self.logger.record(f"constraints/usage_{place}", used)

    def _train(self, rollout: Rollout, signals: np.ndarray) -> None:
        settings, remaining = self.settings, self._current_progress_remaining
        costs = signals[..., 1:].reshape(-1, len(self.budgets))
        self._calibration.observe(np.concatenate(rollout.actions), costs)
        self._calibration.extra[:] = 0
        self._controller.update(costs.mean(axis=0), float(np.sqrt(np.mean(signals[..., 0] ** 2))), pace=remaining**0.5)
        # Where episodes can end, only the excess over the budget prices their length correctly.
        excess = signals - [0, *self.budgets]
        samples, deviation = prepare(
            self.policy, rollout, excess, self._controller.multipliers, self.gamma, settings.gae_lambda
        )
        ent_coef = settings.final_ent_coef + remaining * (settings.ent_coef - settings.final_ent_coef)
        self._temperature = max(ent_coef, 1e-3) * deviation
        self._update_learning_rate(self.policy.optimizer)
        self.policy.set_training_mode(True)
        for name, value in optimise(self.policy, samples, settings, ent_coef, self._rng).items():
            self.logger.record(f"train/{name}", value)
        self._n_updates += settings.n_epochs

    def _calibrate(self, rollout: Rollout, signals: np.ndarray, late: bool) -> None:
        # A logit is worth `temperature` in reward, so at this floor the extra price cancels the multiplier.
        floor = -self._controller.integral / self._temperature
        usage = signals[..., 1:].mean(axis=(0, 1))
        before = self._calibration.shift
        self._calibration.update(np.concatenate(rollout.probabilities), usage, floor, late)
        self._shift_logits(before)

    def _finish(self) -> None:
        self._schedule_start = None
        before = self._calibration.shift
        usage = self._calibration.settle()
        self._shift_logits(before)
        if usage is not None and (errors := self._controller.relative_error(usage)).max() > _TOLERATED_OVERSHOOT:
            place = errors.argmax()
            warnings.warn(
                f"training ended with cost {place} at {usage[place]:.4g}, above its budget {self.budgets[place]:g}; "
                "train for more steps, or check that the budget can be met",
                MultiplierWarning,
                stacklevel=3,
            )

    def _shift_logits(self, before: np.ndarray) -> None:
        self.policy.actor.shift += torch.as_tensor(self._calibration.shift - before, dtype=torch.float32).to(
            self.device
        )

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_calibration", "_temperature", "_schedule_start"]
