"""The env that an entry trains in. Stored env specs name this module."""

from dataclasses import replace
from typing import Any

import gymnasium as gym

from qaoi_gym import PRESETS, QAoIEnv, Scenario
from qaoi_gym.model.scenario import env_id

_LONG_RUN = 0.99999
_FOR_MAKE_VEC = ("num_envs", "vectorization_mode", "max_episode_steps", "random_horizon", "autoreset_mode")


def task_env(scenario: Scenario, num_envs: int | None, **vector_options: Any) -> Any:
    """^ Make a task's env, whose reward is `-qaoi`. From its JSON spec, `gym.make` and `gym.make_vec` rebuild it."""
    preset = next((name for name in PRESETS if Scenario.load(name) == scenario), None)
    task_id = "QAoI-v0" if preset is None else env_id(preset)
    options: dict[str, Any] = {"scenario": preset or scenario.to_dict(), "multipliers": [0.0] * len(scenario.budgets)}
    if num_envs is None:
        return gym.make(task_id, **options)
    spec = replace(gym.spec(task_id), entry_point=f"{__name__}:one_copy")
    options |= {"max_episode_steps": None, "random_horizon": scenario.discount < _LONG_RUN} | vector_options
    return gym.make_vec(spec, num_envs, **options)


def one_copy(**options: Any) -> QAoIEnv:
    """Make the single env of a task, when `gym.make` is called on the vector env's spec."""
    return QAoIEnv(**{name: value for name, value in options.items() if name not in _FOR_MAKE_VEC})
