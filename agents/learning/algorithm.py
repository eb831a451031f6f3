"""What every constrained agent shares: its env and budgets, its multipliers, and saving and loading."""

import io
import time
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import unwrap_vec_normalize

from agents import older_releases
from agents.algorithms.settings import Settings
from agents.envs.preparation import batched, scenario_of, shows_own_observations
from agents.learning.constraints import Constraints, GridConstraints
from agents.learning.optimizers import describe_optimizer, make_optimizer
from agents.neural.actor_critic import ConstrainedActorCritic, policy_arguments
from agents.neural.threads import one_thread
from qaoi_gym import InputError, Scenario, TooLargeError
from qaoi_gym.envs.multipliers import MultiplierController
from qaoi_gym.envs.signals import budgets_of, cost_names_of, cost_units_of, own_budgets, penalty_to_clear, variation_of
from qaoi_gym.intake.scoring_env import scenario_inside
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.variation import Ranges, Variation
from qaoi_gym.policies.base import check_same_shape
from qaoi_gym.support.errors import numbers, unknown
from qaoi_gym.support.storage import atomic_file, check_version
from qaoi_gym.support.wrapper_stack import AnyEnv, set_multipliers

_MODEL_VERSION = 3  # from 2, settings may follow the length of the run; from 3, the optimiser's class is stored
_BASE_OPTIONS = ("verbose", "tensorboard_log")

_MOST_CHANNELS = 256  # an update holds a softmax over all actions for each channel of each sample


class ConstrainedAlgorithm(BaseAlgorithm):
    """The base class of our agents: maximise the mean reward of a step, with each mean cost in its budget.

    `QAoI-v0` has its multipliers set to 0 while the agent learns, so that its reward is the objective. One with no
    wrappers is replaced by a batch of its scenario.

    Args:
        policy: `"MlpPolicy"`, `"MultiInputPolicy"`, or a subclass of the agent's policy class.
        env: Any Gymnasium env, vector env or `VecEnv` with `Discrete` actions that gives `info["costs"]`, or its id.
        settings: The agent's `Settings`, by default those of the leaderboard.
        budgets: The allowed mean of each cost, by default the env's own.
        seed: The seed of the networks, the env and all draws.
        tensorboard_log: A folder for TensorBoard's logs.
        verbose: 1 prints the logs.
        device: torch's device.
        _init_setup_model: False while stable-baselines3 loads a saved model.
        **overrides: Values for fields of `settings`.

    Raises:
        InputError: If a setting is invalid, or the agent cannot learn in this env.
    """

    policy_aliases: ClassVar[dict[str, Any]] = dict.fromkeys(("MlpPolicy", "MultiInputPolicy"), ConstrainedActorCritic)
    settings_class: ClassVar[Any]
    plays_channels: ClassVar[bool] = False
    learns_under_vary: ClassVar[bool] = False
    settings: Any
    policy: ConstrainedActorCritic
    env_budgets: list[float] | None = None
    """What the env stated, which tells whether another env states something else."""
    plain_inputs: bool | None = None
    """Whether the agent last learned from the unchanged observations of the innermost env."""

    def __init__(
        self,
        policy: str | type[ConstrainedActorCritic],
        env: AnyEnv,
        settings: Settings | None = None,
        *,
        budgets: Sequence[float] | None = None,
        seed: int | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
        **overrides: Any,
    ) -> None:
        self.settings = self._checked(settings or self.settings_class()).replace(**overrides)
        if isinstance(policy, str) and policy not in self.policy_aliases:
            raise unknown("policy", policy, self.policy_aliases)
        super().__init__(
            policy,
            None,
            self._learning_rate(),
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
        )
        self.stored: dict[str, Any] | None = None
        if _init_setup_model:
            self._read_env(env, budgets)
            if settings is None:
                assert self.env is not None
                self.settings = self.settings_class.for_scenario(scenario_inside(self.env)).replace(**overrides)
                self._set_gamma()
            usual = older_releases.COPIES if self.settings.earlier_rules else self.settings_class.n_envs
            self._check_copies("n_envs" in overrides or self.settings.n_envs != usual)
            self._setup_model()

    @property
    def multipliers(self) -> np.ndarray:
        """The learned price of each cost: its multiplier, averaged over the later part of the training.

        Under `vary` they are those of the env's `scenario`, or of the middle of the ranges if it lies outside them.
        """
        return self._constraints.prices_in(None, self._controller.average)

    def multipliers_in(self, scenario: ScenarioLike) -> np.ndarray:
        """Get the learned prices in one scenario, for a model that learned under `vary`.

        Args:
            scenario: A scenario in the ranges.

        Returns:
            The price of each cost.

        Raises:
            InputError: If the model did not learn under `vary`.
        """
        if "vary" not in self.policy_kwargs:
            raise InputError("the model learned on one scenario, and not under vary; use its multipliers")
        return self._constraints.prices_in(Scenario.load(scenario), self._controller.average)

    def dump_logs(self) -> None:
        """Write the episodes' means, the multipliers and the speed to the logger."""
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        if self.ep_info_buffer:
            self.logger.record("rollout/ep_rew_mean", np.mean([episode["r"] for episode in self.ep_info_buffer]))
            self.logger.record("rollout/ep_len_mean", np.mean([episode["l"] for episode in self.ep_info_buffer]))
        for cost, multiplier in enumerate(self._constraints.prices_in(None, self._controller.multipliers)):
            self.logger.record(f"constraints/multiplier_{cost}", multiplier)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def learner_state(self) -> dict[str, Any]:
        """Save what the algorithm keeps beside its networks and optimiser.

        Returns:
            Numbers, lists and arrays by name.
        """
        return {"controller": self._controller.state_dict(), "rng": self._rng.bit_generator.state}

    def load_learner_state(self, state: dict[str, Any]) -> None:
        """Carry on from a saved state.

        Args:
            state: What `learner_state` returned.
        """
        self._controller.load_state_dict(state["controller"])
        self._rng.bit_generator.state = state["rng"]

    def get_parameters(self) -> dict[str, dict]:
        """Get the model's parameters, as in stable-baselines3.

        Returns:
            The state dicts of the policy and the optimiser, and that of the multipliers under `multipliers`.
        """
        controller = {name: torch.tensor(values) for name, values in self._controller.state_dict().items()}
        return super().get_parameters() | {"multipliers": controller}

    def set_parameters(self, load_path_or_dict: Any, exact_match: bool = True, device: Any = "auto") -> None:
        """Load parameters as in stable-baselines3, with the multipliers where they are given.

        Args:
            load_path_or_dict: A saved model's path, or what `get_parameters` returned.
            exact_match: Whether to refuse parameters that leave any part of the model out.
            device: torch's device.
        """
        if isinstance(load_path_or_dict, dict):
            parameters = dict(load_path_or_dict)
            stored = {}
        else:
            data, parameters, _ = load_from_zip_file(load_path_or_dict, device=device)
            stored = (data or {}).get("stored", {})
        given = parameters.pop("multipliers", None)
        controller = stored.get("controller") if given is None else {name: v.cpu().numpy() for name, v in given.items()}
        if controller is not None:
            self._controller.load_state_dict(controller)
        super().set_parameters(parameters, exact_match, device)

    def save(self, path: Any, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Save the model with its multipliers, in stable-baselines3's format and atomically.

        Args:
            path: A path, which gets the suffix `.zip` if it has none, or an open file.
            exclude: Attributes to leave out.
            include: Attributes to save that would otherwise be left out.
        """
        self._note_inputs()
        self.stored = {
            "format_version": _MODEL_VERSION,
            "settings": vars(self.settings),
            "optimizer": describe_optimizer(self.policy),
            **self.learner_state(),
        }
        if isinstance(path, io.IOBase):
            super().save(path, exclude, include)  # type: ignore[arg-type]
            return
        with atomic_file(path if Path(path).suffix else f"{path}.zip") as file:
            super().save(file, exclude, include)  # type: ignore[arg-type]

    @classmethod
    def load(cls, path: Any, env: Any = None, device: torch.device | str = "cpu", *args: Any, **kwargs: Any) -> Self:
        """Load a saved model. This unpickles, so use it on your own files; `load_policy` is safe on any.

        Args:
            path: The saved model.
            env: An env to go on learning in, as for `set_env`.
            device: torch's device.
            *args: stable-baselines3's `custom_objects`, `print_system_info` and `force_reset`.
            **kwargs: The same by name. These and `custom_objects` may also set `settings` or its fields, `budgets` and
                `seed`.

        Returns:
            The model.

        Raises:
            InputError: If a setting is unknown or is fixed by the saved weights, or the env does not fit.
        """
        options = dict(zip(("custom_objects", "print_system_info", "force_reset"), args, strict=False)) | kwargs
        replaced = dict(options.pop("custom_objects", None) or {})
        names = {*vars(cls.settings_class()), "budgets"}
        changes = {name: replaced[name] for name in replaced.keys() & {*names, "settings", "seed"}}
        verbosely = options.pop("print_system_info", False)
        force_reset = options.pop("force_reset", True)
        passed_on = {name: options.pop(name) for name in (*_BASE_OPTIONS, "policy_kwargs") if name in options}
        model = super().load(path, None, device, replaced, verbosely, **passed_on)
        changes |= options
        budgets = changes.pop("budgets", None)
        reseeded = "seed" in changes
        model.seed = changes.pop("seed", model.seed)
        before = model.settings
        model._change_settings(cls._checked(changes.pop("settings", before)).replace(**changes))
        asks_copies = "n_envs" in changes or model.settings.n_envs != before.n_envs
        if asks_copies:
            model.n_envs = model.settings.n_envs
        if reseeded:
            model._rng = model._new_rng()
        if env is not None:
            model.set_env(env, force_reset)
            model._check_copies(asks_copies)
        if budgets is not None:
            model._set_budgets(budgets)
        return model

    def set_env(self, env: AnyEnv, force_reset: bool = True) -> None:
        """Go on learning in another env, with its number of copies.

        The env's budgets take over if they differ from the last env's.

        Args:
            env: An env with the same spaces.
            force_reset: Whether the next `learn` resets it.

        Raises:
            InputError: If its spaces or its `vary` are not the model's.
        """
        env = self._wrap_env(batched(env, self.n_envs if self.n_envs > 1 else self.settings.n_envs), self.verbose)
        if (env.observation_space, env.action_space) != (self.observation_space, self.action_space):
            raise InputError(
                f"env observes {env.observation_space} and acts in {env.action_space}, but the model has "
                f"{self.observation_space} and {self.action_space}; make a new model for it"
            )
        known = self.policy.arguments["scenario"]
        scenario, vary = self._problem_of(env)
        if vary != self.policy.arguments.get("vary"):
            raise InputError(f"env has vary={vary}, and the model {self.policy.arguments.get('vary')}; give the same")
        stated = own_budgets(env) if vary is None else None
        if known is not None and scenario is not None:
            check_same_shape(Scenario.from_dict(known), scenario)
        last_stated = self.env_budgets or (known and list(Scenario.from_dict(known).budgets))
        if vary is None and stated is not None and stated != last_stated:
            self._set_budgets(stated)
        if known is not None and scenario is not None:
            self.policy.move_to(scenario)
            self.policy_kwargs = dict(self.policy.arguments)
        if vary is not None:
            self._rebuild_learner()
        self._note_inputs()
        resized = env.num_envs != self.n_envs
        self.n_envs = env.num_envs
        self.env_budgets = stated
        super().set_env(env, force_reset or resized)
        self._set_gamma()
        if self.seed is not None and env.unwrapped._seeds[0] is None:
            # The first env had the bare seed, and its chance events must not come again.
            env.seed(int(self._rng.integers(2**31)) if self.num_timesteps else self.seed)

    @classmethod
    def _checked(cls, settings: Any) -> Any:
        if not isinstance(settings, cls.settings_class):
            raise InputError(
                f"settings is a {type(settings).__name__}; {cls.__name__} takes {cls.settings_class.__name__}"
            )
        return settings

    def _learning_rate(self) -> Any:
        rate = self.settings.learning_rate
        return rate if callable(rate) else LinearSchedule(rate, 0.0, 1.0)

    def _new_rng(self) -> np.random.Generator:
        # The env derives its streams from the bare seed.
        return np.random.default_rng(None if self.seed is None else [self.seed, 1 + self.num_timesteps])

    def _read_env(self, env: AnyEnv, budgets: Sequence[float] | None) -> None:
        """Set the env, the spaces, the budgets and the policy's arguments."""
        if env is None:
            raise InputError(f"env is None; give an env, or use {type(self).__name__}.load")
        env = self._wrap_env(batched(env, self.settings.n_envs), self.verbose)
        self.env = env
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        self.n_envs = env.num_envs
        self._vec_normalize_env = unwrap_vec_normalize(env)
        scenario = scenario_of(env)
        if scenario is not None and scenario.channels > 1:
            if not self.plays_channels:
                raise InputError(f"{type(self).__name__} cannot play {scenario.channels} channels; use PPOLagrangian")
            if scenario.channels > _MOST_CHANNELS:
                raise TooLargeError(
                    f"channels is {scenario.channels:,}, and an agent picks for at most {_MOST_CHANNELS}; "
                    "train on fewer, or use the index policy"
                )
        elif not isinstance(self.action_space, spaces.Discrete):
            raise InputError(f"the action space is {self.action_space}; {type(self).__name__} needs Discrete actions")
        example, vary = self._problem_of(env)
        if vary is None:
            self.env_budgets = own_budgets(env)
            self.budgets = budgets_of(env, budgets).tolist()
        elif scenario is None or budgets is not None:
            raise InputError("under vary the env gives the budgets and the inputs; leave budgets and its wrappers out")
        else:
            scenario = example
            self.budgets = list(example.budgets)
        self._set_gamma()
        self.policy_kwargs = policy_arguments(scenario, len(self.budgets), self.settings, vary)

    def _problem_of(self, env: AnyEnv) -> tuple[Any, Ranges | None]:
        """The env's scenario, which under `vary` is one inside the ranges, and those ranges."""
        if (variation := variation_of(env)) is None:
            return scenario_inside(env), None
        if not self.learns_under_vary:
            raise InputError(f"{type(self).__name__} cannot learn under vary; use PPOLagrangian")
        return variation.example, {key: list(ends) for key, ends in variation.ranges.items()}

    def _check_copies(self, asked: bool) -> None:
        """Refuse an `n_envs` that was `asked` for and could not take effect."""
        if asked and self.n_envs != self.settings.n_envs:
            raise InputError(
                f"n_envs is {self.settings.n_envs}, but only a plain QAoI-v0 can be copied, and this env has "
                f"{self.n_envs}; leave n_envs out, and set the number of copies in gym.make_vec"
            )

    def _set_gamma(self) -> None:
        scenario = None if self.env is None else scenario_inside(self.env)
        variation = None if self.env is None else variation_of(self.env)
        each = variation.corners if variation else [scenario] if scenario else []
        self.gamma = min([self.settings.gamma, *(one.discount for one in each)])

    def _set_budgets(self, budgets: Sequence[float]) -> None:
        if "vary" in self.policy_kwargs:
            raise InputError("under vary the env gives the budgets; leave budgets out")
        self.budgets = numbers("budgets", budgets, len(self.budgets), low=-np.inf).tolist()
        self._rebuild_learner()

    def _change_settings(self, settings: Settings) -> None:
        for name in ("network", "width"):
            if getattr(settings, name) not in (getattr(self.settings, name), self.policy.arguments[name]):
                raise InputError(
                    f"{name} is fixed by the saved weights, at {self.policy.arguments[name]!r}; leave it out"
                )
        if settings.gamma != self.settings.gamma:
            self.gamma = settings.gamma
        self.settings = settings
        self.learning_rate = self._learning_rate()
        self._setup_lr_schedule()
        self._rebuild_learner()

    def _rebuild_learner(self) -> None:
        state = self.learner_state()
        self._setup_learner()
        self.load_learner_state(state)

    def _setup_model(self) -> None:
        if self.stored is not None:
            check_version("the saved model", self.stored["format_version"], _MODEL_VERSION)
            self.settings = self.settings_class(**older_releases.SETTINGS_IF_NOT_STORED | self.stored["settings"])
        self.learning_rate = self._learning_rate()
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.policy = self.policy_class(self.observation_space, self.action_space, **self.policy_kwargs).to(self.device)  # type: ignore[assignment]
        self.policy.optimizer = make_optimizer(self.policy, self.lr_schedule(1), (self.stored or {}).get("optimizer"))
        self._setup_learner()
        if self.stored is not None:
            self.load_learner_state(self.stored)

    @abstractmethod
    def _setup_learner(self) -> None:
        """Make what `learner_state` holds, from the settings and the budgets."""
        self._constraints = Constraints(np.array(self.budgets))
        if vary := self.policy_kwargs.get("vary"):
            self._constraints = GridConstraints(Variation(Scenario.from_dict(self.policy_kwargs["scenario"]), vary))
        self._controller = MultiplierController(
            self._constraints.limits, 0.0, 0.0, vars(self.settings).get("max_multiplier")
        )
        self._rng = self._new_rng()

    @contextmanager
    def _learning(self) -> Iterator[None]:
        """While this lasts, the env's reward holds no penalty, and all work is on one thread."""
        if self.env is None:
            raise InputError("the model has no env to learn from; pass env to load, or call set_env")
        names = cost_names_of(self.env, len(self.budgets))
        self._controller.cost_names = self._constraints.names(names)
        self._controller.cost_units = np.resize(cost_units_of(self.env, names), len(self._constraints.limits))
        multipliers = penalty_to_clear(self.env, len(self.budgets))
        if multipliers is not None:
            set_multipliers(self.env, np.zeros_like(multipliers))
        try:
            with one_thread():
                yield
            self._note_inputs()
        finally:
            if multipliers is not None:
                set_multipliers(self.env, multipliers)

    def _note_inputs(self) -> None:
        """Record whether wrappers changed the observations, which scoring must know after loading."""
        if self.env is not None and self._last_obs is not None and scenario_inside(self.env) is not None:
            self.plain_inputs = shows_own_observations(self.env, self._last_obs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "settings", "_constraints", "_controller", "_rng"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []
