"""The env that an agent trains on, and what the agent may know of it."""

import math
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from agents.envs.adapter import VecEnvAdapter
from qaoi_gym import InputError, QAoIEnv, QAoIVectorEnv, SafetyCost, Scenario
from qaoi_gym.envs.signals import unwrapped_observations, variation_of
from qaoi_gym.envs.single import EPISODE_SLOTS
from qaoi_gym.envs.wrappers import VectorSafetyCost
from qaoi_gym.intake import observation_batches
from qaoi_gym.intake.scoring_env import scenario_inside
from qaoi_gym.model.variation import Ranges
from qaoi_gym.support.wrapper_stack import get_each, layers

_STANDARD_WRAPPERS = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
_FEW_SOURCES = 4  # up to this many sources for each channel are no crowd


def training_envs(
    scenario: Scenario, copies: int, observation: str = "normalized", vary: Ranges | None = None
) -> QAoIVectorEnv:
    """Copies whose episodes end at the discount's own rate, so that a plain mean of steps is the discounted average.

    Episodes of 1,000 slots would understate usage, since each starts with fresh data.
    """
    return QAoIVectorEnv(
        copies, scenario, observation=observation, max_episode_steps=None, random_horizon=True, vary=vary
    )


def batched(env: Any, copies: int) -> Any:
    """Bring an env into the form in which it trains fastest.

    A `QAoI-v0` with no wrapper, log or time limit of the user's own stands for its scenario and is replaced by
    `training_envs`: `copies` of them for a single env. Any other vector env is adapted, and the rest is left as it is.
    """
    env = gym.make(env) if isinstance(env, str) else env
    if any(isinstance(layer, SafetyCost | VectorSafetyCost) and layer.six_values for layer in layers(env)):
        raise InputError("stable-baselines3 needs five values from step; make SafetyCost with six_values=False")
    layer = env
    limit = getattr(env, "max_episode_steps", EPISODE_SLOTS)
    while type(layer) in _STANDARD_WRAPPERS:
        limit = layer._max_episode_steps if type(layer) is gym.wrappers.TimeLimit else limit
        layer = layer.env
    if type(layer) in (QAoIEnv, QAoIVectorEnv) and layer.logs is None and limit == EPISODE_SLOTS:
        space = getattr(layer, "single_observation_space", layer.observation_space)
        observation = layer.scenario.state_layout.observation_kind(space) or "normalized"
        env = training_envs(
            layer.scenario, getattr(layer, "num_envs", copies), observation, getattr(layer, "vary", None)
        )
    if isinstance(getattr(env, "single_observation_space", env.observation_space), gym.spaces.Tuple):
        raise InputError("stable-baselines3 takes no Tuple observations; wrap the env in FlattenObservation")
    return VecEnvAdapter(env) if isinstance(env, VectorEnv) else env


def scenario_of(env: VecEnv) -> Scenario | None:
    """The env's scenario if it has the spaces of `QAoI-v0` and no normaliser of observations, or `None`."""
    scenario = scenario_inside(env)
    normaliser = unwrap_vec_normalize(env)
    if scenario is None or (normaliser is not None and normaliser.norm_obs):
        return None
    same_actions = env.action_space == scenario.action_layout.space()
    spaces = get_each(env, "single_observation_space") if variation_of(env) else []
    same_observations = env.observation_space in spaces or scenario.state_layout.observation_kind(env.observation_space)
    return scenario if same_actions and same_observations else None


def shared_period(env: VecEnv) -> int:
    """The slots after which polls with a phase repeat. All copies start together, so they meet those in step."""
    scenario = scenario_inside(env)
    return 1 if scenario is None else clock_period(scenario)


def clock_period(scenario: Scenario) -> int:
    return math.lcm(*(source.clock_period or 1 for source in scenario.sources))


def crowding(env: VecEnv) -> float:
    """How many times longer a source waits for its turn than among a few, and so how long an action's effect lasts."""
    scenario = scenario_inside(env)
    return 1.0 if scenario is None else max(1.0, scenario.num_sources / scenario.channels / _FEW_SOURCES)


def shows_own_observations(env: VecEnv, observations: Any) -> bool:
    """Whether `observations`, the env's latest, are what the `QAoI-v0` inside gave."""
    own = unwrapped_observations(env)
    return own is None or observation_batches.alike(observations, own)
