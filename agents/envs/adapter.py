"""A Gymnasium vector env as a stable-baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from agents.envs.autoreset import check_layers, reset_some
from qaoi_gym import InputError
from qaoi_gym.intake import observation_batches
from qaoi_gym.intake.observation_batches import Observations


class BatchStep(NamedTuple):
    """One step of every copy. Copies whose episode ended have been reset."""

    observations: Any
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    last_observations: Any  # before any reset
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
        info = _pick(step.info, copy)
        info["TimeLimit.truncated"] = bool(step.truncated[copy] and not step.terminated[copy])
        if step.terminated[copy] or step.truncated[copy]:
            info |= _pick(step.info.get("final_info", {}), copy)
            info["terminal_observation"] = observation_batches.take(step.last_observations, copy)
        return info


class VecEnvAdapter(VecEnv):
    """A Gymnasium vector env, in any autoreset mode, as stable-baselines3's `VecEnv`.

    An ended copy is reset within the same step, as `VecEnv` requires. Where copies share an attribute, it can only be
    set for all at once.

    Args:
        envs: The vector env. A wrapper with a `reset` of its own must honour the option `reset_mask`.

    Raises:
        InputError: If `envs` is no vector env, has Tuple observations, or has a wrapper that changes the type of arrays
            or of `info`.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv):
            raise InputError(f"envs is a {type(envs).__name__}; give a vector env, as from gym.make_vec")
        if isinstance(envs.single_observation_space, gym.spaces.Tuple):
            raise InputError("stable-baselines3 takes no Tuple observations; wrap the envs in FlattenObservation")
        self.envs = envs
        self._resets_itself = envs.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        check_layers(envs, self._resets_itself)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        """Reset all copies, with the seed and options that were last set.

        Returns:
            The observations.
        """
        observations, info = self.envs.reset(seed=self._seeds[0], options=self._options[0] or None)
        self.reset_infos = [_pick(info, copy) for copy in range(self.num_envs)]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_batch(self, actions: np.ndarray) -> BatchStep:
        """Step every copy, as `step` does but without building a dict for each.

        Args:
            actions: One for each copy.

        Returns:
            A named tuple of `observations`, `rewards`, `terminated`, `truncated`, the `last_observations` from before
            any reset, and Gymnasium's vector `info`.
        """
        observations, rewards, terminated, truncated, info = self.envs.step(actions)
        last_observations = observations
        ended = terminated | truncated
        if ended.any():
            if self._resets_itself:
                final = observation_batches.stack(list(info["final_obs"][ended]))
                last_observations = _with_rows(observations, ended, final)
            else:
                # A vector env that does not copy its results writes the reset into the arrays of the step.
                last_observations = observation_batches.each(np.array, observations)
                rewards = rewards.copy()
                terminated = terminated.copy()
                truncated = truncated.copy()
                fresh, _ = reset_some(self.envs, ended)
                observations = _with_rows(last_observations, ended, observation_batches.take(fresh, ended))
        return BatchStep(observations, rewards, terminated, truncated, last_observations, info)

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`.

        Args:
            actions: One for each copy.
        """
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Step every copy with the actions from `step_async`.

        Returns:
            The observations, the rewards, whether each episode ended, and an info dict for each copy.
        """
        step = self.step_batch(self._actions)
        return step.observations, step.rewards.astype(np.float32), step.terminated | step.truncated, list(Infos(step))

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[Any]:
        """Render every copy.

        Returns:
            What the env renders for each copy, or `None` for each if it has no `render_mode`.
        """
        return self.envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of the env or of its wrappers.

        Args:
            attr_name: The attribute's name.
            indices: The copies to ask, by default all.

        Returns:
            Its value for each of those copies.
        """
        owner = self._owner(attr_name)
        if self._in_each_copy(owner, attr_name):
            values = owner.call("get_wrapper_attr", attr_name)
            return [values[copy] for copy in self._get_indices(indices)]
        return [getattr(owner, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute of the env or of its wrappers.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: The copies to set it on, by default all.

        Raises:
            InputError: If `indices` names only some copies, and they share the attribute.
        """
        owner = self._owner(attr_name)
        if hasattr(owner, attr_name) or not hasattr(owner, "set_attr"):
            self._require_all(indices)
            setattr(owner, attr_name, value)
        elif self._in_each_copy(owner, attr_name):
            chosen = set(self._get_indices(indices))
            values = self.get_attr(attr_name)
            owner.set_attr(attr_name, [value if copy in chosen else old for copy, old in enumerate(values)])
        else:
            self._require_all(indices)
            owner.set_attr(attr_name, [value] * self.num_envs)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method of the env or of its wrappers.

        Args:
            method_name: The method's name.
            *args: Its arguments.
            indices: All copies, which is the default.
            **kwargs: Its keyword arguments.

        Returns:
            The result for each copy.

        Raises:
            InputError: If `indices` names only some copies.
        """
        self._require_all(indices)
        owner = self._owner(method_name)
        if not hasattr(owner, method_name) and hasattr(owner, "call"):
            return list(owner.call(method_name, *args, **kwargs))
        result = getattr(owner, method_name)(*args, **kwargs)
        return list(result) if method_name == "action_masks" else [result] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """Answer stable-baselines3's question whether the copies have a single env's wrapper.

        Args:
            wrapper_class: The wrapper's class.
            indices: The copies to ask, by default all.

        Returns:
            False for each, since the adapter does not look inside the copies.
        """
        return [False for _ in self._get_indices(indices)]

    def _owner(self, name: str) -> Any:
        """The outermost layer that has the attribute, or else the base env."""
        layer: Any = self.envs
        while not hasattr(layer, name) and hasattr(layer, "env"):
            layer = layer.env
        return layer

    def _in_each_copy(self, owner: Any, name: str) -> bool:
        # Asking a worker process for an attribute that it lacks would end it.
        return not hasattr(owner, name) and hasattr(owner, "call") and all(owner.call("has_wrapper_attr", name))

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError("indices names only some copies, but all copies share one env; leave it out")


def _with_rows(batch: Observations, rows: np.ndarray, values: ArrayLike) -> Any:
    def replaced(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        result = old.copy()
        result[rows] = new
        return result

    return observation_batches.each(replaced, batch, values)


def _pick(info: dict[str, Any], copy: int) -> dict[str, Any]:
    return {
        key: _pick(values, copy) if isinstance(values, dict) else values[copy]
        for key, values in info.items()
        if key[0] != "_" and not key.startswith("final_") and (f"_{key}" not in info or info[f"_{key}"][copy])
    }
