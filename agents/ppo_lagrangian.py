"""PPO with Lagrange multipliers, as a stable-baselines3 algorithm."""

import io
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from agents.actor_critic import ConstrainedActorCritic, policy_arguments
from agents.adapter import batched, scenario_of
from agents.calibration import Calibration
from agents.rollout import Rollout, take_step
from agents.settings import PPOSettings
from agents.update import optimise, prepare
from qaoi_gym import InputError, MultiplierWarning
from qaoi_gym.envs.multipliers import MultiplierController
from qaoi_gym.envs.signals import budgets_of
from qaoi_gym.policies.base import choose
from qaoi_gym.support.errors import numbers, unknown, whole_number
from qaoi_gym.support.storage import FORMAT_VERSION, atomic_file, check_version

_TOLERATED_OVERSHOOT = 0.05


class PPOLagrangian(BaseAlgorithm):
    """Maximise the mean reward of a step while the mean of each cost stays within its budget.

    `env` is any Gymnasium env, vector env or `VecEnv` with `Discrete` actions that gives `info["costs"]`. `budgets`
    defaults to the env's attribute of that name. On `QAoI-v0` the objective is `info["qaoi"]`, so the env's own
    multipliers play no part, and a plain env is replaced by a batch of its scenario (see `adapter.batched`).

    Each rollout moves the multipliers by PI control and then takes PPO steps on the priced advantages. The last
    rollouts only calibrate. Schedules run over the steps of one `learn` call, unless that call carries on an
    interrupted one. Keywords override fields of `settings`.
    """

    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": ConstrainedActorCritic}
    policy: ConstrainedActorCritic
    action_space: spaces.Discrete
    _schedule_start: int | None

    def __init__(
        self,
        policy: str | type[ConstrainedActorCritic],
        env: Any,
        settings: PPOSettings | None = None,
        *,
        budgets: Sequence[float] | None = None,
        seed: int | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
        **overrides: Any,
    ) -> None:
        self.settings = (settings or PPOSettings()).replace(**overrides)
        if isinstance(policy, str) and policy not in self.policy_aliases:
            raise unknown("policy", policy, self.policy_aliases)
        rate = self.settings.learning_rate
        super().__init__(
            policy,
            None if env is None else batched(env, self.settings.n_envs),
            rate if callable(rate) else LinearSchedule(rate, 0.0, 1.0),
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
        )
        self.stored: dict[str, Any] | None = None
        if _init_setup_model:
            self._read_env(budgets)
            self._setup_model()

    @property
    def multipliers(self) -> np.ndarray:
        """The learned price of each cost: its multiplier, averaged over the later part of the training."""
        return self._controller.average.copy()

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str = "PPOLagrangian",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        if self.env is None:
            raise InputError("the model has no env to learn from; pass env to load, or call set_env")
        total_timesteps, hooks = self._setup_learn(
            whole_number("total_timesteps", total_timesteps, 0),
            callback,
            reset_num_timesteps,
            tb_log_name,
            progress_bar,
        )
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
        return self

    def collect_rollout(self, env: VecEnv, callback: BaseCallback, length: int) -> Rollout | None:
        """Play the current policy in every copy. Returns `None` if the callback stops the training."""
        self.policy.set_training_mode(False)
        callback.on_rollout_start()
        rollout = Rollout()
        for _ in range(length):
            with torch.no_grad():
                features = self.policy.features(torch.as_tensor(self._last_obs, device=self.device))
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

    def dump_logs(self) -> None:
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        if self.ep_info_buffer:
            self.logger.record("rollout/ep_rew_mean", np.mean([episode["r"] for episode in self.ep_info_buffer]))
            self.logger.record("rollout/ep_len_mean", np.mean([episode["l"] for episode in self.ep_info_buffer]))
        for place, multiplier in enumerate(self._controller.multipliers):
            self.logger.record(f"constraints/multiplier_{place}", multiplier)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def learner_state(self) -> dict[str, Any]:
        """What the algorithm keeps beside its networks and optimiser, as plain values and arrays."""
        return {
            "controller": self._controller.state_dict(),
            "calibration": self._calibration.state_dict(),
            "temperature": self._temperature,
            "schedule_start": self._schedule_start,
            "rng": self._rng.bit_generator.state,
        }

    def load_learner_state(self, state: dict[str, Any]) -> None:
        self._controller.load_state_dict(state["controller"])
        self._calibration.load_state_dict(state["calibration"])
        self._temperature = float(state["temperature"])
        self._schedule_start = state["schedule_start"]
        self._rng.bit_generator.state = state["rng"]

    def save(self, path: Any, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """stable-baselines3's `save`, written atomically. The multipliers and their controller are part of it."""
        self.stored = {"format_version": FORMAT_VERSION, "settings": vars(self.settings), **self.learner_state()}
        if isinstance(path, io.IOBase):
            super().save(path, exclude, include)  # type: ignore[arg-type]
            return
        with atomic_file(path if Path(path).suffix else f"{path}.zip") as file:
            super().save(file, exclude, include)  # type: ignore[arg-type]

    @classmethod
    def load(cls, path: Any, env: Any = None, device: torch.device | str = "cpu", *args: Any, **kwargs: Any) -> Self:
        """stable-baselines3's `load`. It unpickles, so use it on your own files; `load_policy` is safe on any."""
        return super().load(path, batched(env, PPOSettings.n_envs), device, *args, **kwargs)

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        super().set_env(batched(env, self.n_envs), force_reset)

    def _read_env(self, budgets: Sequence[float] | None) -> None:
        if self.env is None:
            raise InputError("env is None; give an env, or use PPOLagrangian.load")
        if not isinstance(self.action_space, spaces.Discrete):
            raise InputError(f"the action space is {self.action_space}; PPOLagrangian needs Discrete actions")
        if budgets is None and self.env.has_attr("budgets"):
            budgets = self.env.get_attr("budgets")[0]
        self.budgets = budgets_of(self.env, budgets).tolist()
        scenario = scenario_of(self.env)
        self.gamma = min(self.settings.gamma, 1.0 if scenario is None else scenario.discount)
        self.policy_kwargs = policy_arguments(scenario, len(self.budgets), self.settings)

    def _setup_model(self) -> None:
        if self.stored is not None:
            check_version("the saved model", self.stored["format_version"])
            self.settings = PPOSettings(**self.stored["settings"])
        settings, budgets = self.settings, numbers("budgets", self.budgets)
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.policy = self.policy_class(self.observation_space, self.action_space, **self.policy_kwargs).to(self.device)  # type: ignore[assignment]
        self.policy.optimizer = torch.optim.Adam(self.policy.parameters(), self.lr_schedule(1), eps=1e-6, fused=True)
        gains = settings.integral_gain, settings.proportional_gain
        self._controller = MultiplierController(budgets, *gains, settings.max_multiplier)
        self._calibration = Calibration(int(self.action_space.n), budgets)
        self._temperature, self._schedule_start = 1.0, None
        # The env derives its streams from the bare seed.
        self._rng = np.random.default_rng(None if self.seed is None else [self.seed, 1])
        if self.stored is not None:
            self.load_learner_state(self.stored)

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
        in_stored = ("settings", "_controller", "_calibration", "_temperature", "_schedule_start", "_rng")
        return [*super()._excluded_save_params(), *in_stored]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []
