"""stable-baselines3's unchanged PPO and DQN under dual ascent, on the same terms as our agents as far as they go.

They get the same features, hidden layers and centred rewards. They have no critic for a cost, so no calibration, and no
weights shared between sources.
"""

import warnings
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from numpy.typing import ArrayLike
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from torch import nn

from agents import older_releases
from agents.algorithms.settings import PPOSettings
from agents.envs.adapter import VecEnvAdapter
from agents.envs.preparation import clock_period, training_envs
from agents.neural.features import StockFeatures
from qaoi_gym import InputError, Scenario, VectorDualAscent

SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {"n_envs": 128, "step_size": None, "interval": None, "gamma": 0.99, "learning_rate": 4e-3}
    | {"n_steps": None, "batch_size": None, "n_epochs": None, "gae_lambda": 0.3, "ent_coef": 0.01},
    "dqn": {"n_envs": 128, "step_size": None, "interval": None, "gamma": 0.95, "learning_rate": 3e-3}
    | {"buffer_size": None, "batch_size": None, "train_freq": None, "gradient_steps": None, "learning_starts": None}
    | {"target_update_interval": None, "exploration_final_eps": 0.01},
}
"""The settings of each stock agent. One that is `None` follows the length of the run."""
# A replay buffer spans only some updates of the multipliers, so its rewards are never far out of date.
_REPLAYED_ROLLOUTS = 8


def _for_run(name: str, settings: dict[str, Any], scenario: Scenario, steps: int) -> dict[str, Any]:
    """Fill in the settings that are `None`, by the rule of our own agents."""
    copies = settings["n_envs"]
    ours: Any = PPOSettings(n_steps=settings.get("n_steps")).for_run(copies, steps, clock_period(scenario))
    rollout = ours.n_steps * copies
    following = {
        "n_steps": ours.n_steps,
        "batch_size": ours.batch_size,
        "n_epochs": ours.n_epochs,
        "interval": rollout,
        "step_size": ours.integral_gain * 0.5,  # the wrapper's proportional gain is five times this
        "buffer_size": _REPLAYED_ROLLOUTS * rollout,
        "train_freq": max(1, ours.batch_size // copies),
        "gradient_steps": ours.n_epochs,
        "learning_starts": rollout,
        "target_update_interval": rollout,
    }
    return {key: following[key] if value is None and key in following else value for key, value in settings.items()}


class ScaledRewards(VectorWrapper):
    """Centres and scales rewards by running estimates, since stock critics do not scale their targets.

    With `fixed_size` they are only divided by that. Nothing of `info` is passed on, since making a dict for each copy
    would take longer than learning does.
    """

    def __init__(self, env: VectorEnv, fixed_size: float | None) -> None:
        super().__init__(env)
        self.fixed_size = fixed_size
        self.moments = np.zeros(3)  # steps, mean, mean square deviation

    def step(self, actions: ArrayLike) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        observations, rewards, terminated, truncated, _ = self.env.step(actions)
        if self.fixed_size is not None:
            return observations, rewards / self.fixed_size, terminated, truncated, {}
        steps, mean, square = self.moments
        mean += (rewards.mean() - mean) * max(1 / (steps + 1), 0.05)
        square += (np.mean((rewards - mean) ** 2) - square) * max(2 / (steps + 2), 0.005)
        self.moments = np.array([steps + 1, mean, square])
        scale = 2 * np.sqrt(square) + 0.2 * abs(mean) + 1e-3
        return observations, (rewards - mean) / scale, terminated, truncated, {}


def stock_agent(name: str, scenario: Scenario, settings: dict[str, Any], steps: int, **shared: Any) -> BaseAlgorithm:
    """Build stable-baselines3's `ppo` or `dqn` on the scenario, under dual ascent, for a run of so many steps."""
    if name == "dqn" and scenario.channels > 1:
        raise InputError(f"dqn cannot play {scenario.channels} channels; use ppo-lagrangian or ppo")
    options = _for_run(name, settings, scenario, steps)
    size = None
    ascent = {key: options.pop(key) for key in ("step_size", "interval")}
    if options.pop("plain", False):
        size = older_releases.fixed_reward_size(scenario, options["gamma"])
    else:
        options["policy_kwargs"] = {
            "features_extractor_class": StockFeatures,
            "features_extractor_kwargs": {"scenario": scenario.to_dict()},
            "net_arch": [64, 64],
            "activation_fn": nn.ReLU,
        }
    envs = ScaledRewards(VectorDualAscent(training_envs(scenario, options.pop("n_envs")), **ascent), size)
    options["gamma"] = min(options["gamma"], scenario.discount)
    options["learning_rate"] = LinearSchedule(options["learning_rate"], 0.0, 1.0)
    with warnings.catch_warnings():
        if settings.get("batch_size") is None:  # our rule leaves the last batch short by a few samples at most
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        return (PPO if name == "ppo" else DQN)("MlpPolicy", VecEnvAdapter(envs), **options, **shared)
