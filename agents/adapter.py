"""A Gymnasium vector env as a stable-baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from qaoi_gym import InputError, QAoIEnv, QAoIVectorEnv, Scenario
from qaoi_gym.envs.single import EPISODE_SLOTS
from qaoi_gym.model.spaces import observation_kind

_STANDARD_WRAPPERS = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


class BatchStep(NamedTuple):
    """One step of every copy. Copies whose episode ended have been reset."""

    observations: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    last_observations: np.ndarray  # before any reset
    info: dict[str, Any]  # in the vector convention


class Infos(Sequence):
    """stable-baselines3's list of dicts for a step, built only as far as someone reads it."""

    def __init__(self, step: BatchStep) -> None:
        self._step = step

    def __len__(self) -> int:
        return len(self._step.rewards)

    def __getitem__(self, copy: Any) -> Any:
        if isinstance(copy, slice):
            return [self[one] for one in range(len(self))[copy]]
        step = self._step
        info = _pick(step.info, copy) | {
            "TimeLimit.truncated": bool(step.truncated[copy] and not step.terminated[copy])
        }
        if step.terminated[copy] or step.truncated[copy]:
            info |= _pick(step.info.get("final_info", {}), copy)
            info["terminal_observation"] = step.last_observations[copy]
        return info


class VecEnvAdapter(VecEnv):
    """Gives a Gymnasium vector env, in any autoreset mode and with any vector wrappers, to stable-baselines3.

    An ended copy is reset within the same step, as `VecEnv` requires. `step_batch` is `step` without the dicts. The
    copies share their attributes, so `set_attr` and `env_method` act on all at once.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv):
            raise InputError(f"envs is a {type(envs).__name__}; give a vector env, as from gym.make_vec")
        if isinstance(envs.single_observation_space, gym.spaces.Dict | gym.spaces.Tuple):
            raise InputError("the observations are not arrays; wrap the envs in FlattenObservation")
        self.envs = envs
        self._resets_itself = envs.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> np.ndarray:
        observations, info = self.envs.reset(seed=self._seeds[0], options=self._options[0] or None)
        self.reset_infos = [_pick(info, copy) for copy in range(self.num_envs)]
        self._reset_seeds()
        self._reset_options()
        return np.asarray(observations)

    def step_batch(self, actions: np.ndarray) -> BatchStep:
        observations, rewards, terminated, truncated, info = self.envs.step(actions)
        last_observations, ended = observations, terminated | truncated
        if ended.any():
            last_observations = observations.copy()
            if self._resets_itself:
                last_observations[ended] = np.stack(info["final_obs"][ended])
            else:
                observations, _ = self.envs.reset(options={"reset_mask": ended})
        return BatchStep(observations, rewards, terminated, truncated, last_observations, info)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        step = self.step_batch(self._actions)
        return step.observations, step.rewards.astype(np.float32), step.terminated | step.truncated, list(Infos(step))

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[Any]:
        return self.envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self._owner(attr_name)
        if not hasattr(owner, attr_name) and hasattr(owner, "get_attr"):
            values = owner.get_attr(attr_name)
            return [values[copy] for copy in self._get_indices(indices)]
        return [getattr(owner, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        self._require_all(indices)
        owner = self._owner(method_name)
        if not hasattr(owner, method_name) and hasattr(owner, "call"):
            return list(owner.call(method_name, *args, **kwargs))
        return [getattr(owner, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _owner(self, name: str) -> Any:
        """The outermost layer that has the attribute, or else the base env."""
        layer: Any = self.envs
        while not hasattr(layer, name) and hasattr(layer, "env"):
            layer = layer.env
        return layer

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError("indices names only some copies, but all copies share one env; leave it out")


def training_envs(scenario: Scenario, copies: int, observation: str = "normalized") -> QAoIVectorEnv:
    """Copies whose episodes end at the discount's own rate, so that a plain mean of steps is the discounted average.

    Episodes of 1,000 slots would understate usage, since each starts with fresh data.
    """
    return QAoIVectorEnv(copies, scenario, observation=observation, max_episode_steps=None, random_horizon=True)


def batched(env: Any, copies: int) -> Any:
    """Bring an env into the form in which it trains fastest.

    A `QAoI-v0` with no wrapper, log or time limit of the user's own stands for its scenario and is replaced by
    `training_envs`: `copies` of them for a single env. Any other vector env is adapted, and the rest is left as it is.
    """
    env = gym.make(env) if isinstance(env, str) else env
    layer, limit = env, getattr(env, "max_episode_steps", EPISODE_SLOTS)
    while type(layer) in _STANDARD_WRAPPERS:
        layer, limit = layer.env, getattr(layer, "_max_episode_steps", limit)
    if type(layer) in (QAoIEnv, QAoIVectorEnv) and layer.logs is None and limit == EPISODE_SLOTS:
        space = getattr(layer, "single_observation_space", layer.observation_space)
        env = training_envs(
            layer.scenario, getattr(layer, "num_envs", copies), observation_kind(space, layer.scenario) or ""
        )
    return VecEnvAdapter(env) if isinstance(env, VectorEnv) else env


def scenario_of(env: VecEnv) -> Scenario | None:
    """The scenario, if the env is `QAoI-v0` with its observations and actions unchanged."""
    scenario = env.get_attr("scenario")[0] if env.has_attr("scenario") else None
    if not isinstance(scenario, Scenario) or unwrap_vec_normalize(env) is not None:
        return None
    same_actions = env.action_space == gym.spaces.Discrete(scenario.num_actions)
    return scenario if same_actions and observation_kind(env.observation_space, scenario) else None


def _pick(info: dict[str, Any], copy: int) -> dict[str, Any]:
    return {
        key: _pick(values, copy) if isinstance(values, dict) else values[copy]
        for key, values in info.items()
        if key[0] != "_" and not key.startswith("final_") and (f"_{key}" not in info or info[f"_{key}"][copy])
    }
