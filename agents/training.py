"""The agents that `qaoi train` offers, each with the env that it trains on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gymnasium.vector import VectorEnv
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from agents.adapter import VecEnvAdapter
from agents.envs import training_envs
from agents.ppo_lagrangian import PPOLagrangian
from agents.settings import PPOSettings
from qaoi_gym import Scenario, VectorDualAscent
from qaoi_gym.support.errors import unknown

_STOCK_COPIES = 64
_STOCK_GAMMA, _STOCK_RATE = 0.95, 3e-3


AGENTS = ("ppo-lagrangian", "ppo", "dqn")
_STOCK_SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {"n_steps": 64, "batch_size": 512, "n_epochs": 4, "gae_lambda": 0.8, "ent_coef": 0.01},
    # The buffer spans only eight updates of the multipliers, so its rewards are never far out of date.
    "dqn": {"buffer_size": 16_384, "batch_size": 256, "train_freq": 2, "learning_starts": 4096}
    | {"target_update_interval": 4096, "exploration_final_eps": 0.01},
}


def default_settings(name: str) -> dict[str, Any]:
    """All that decides how `make_agent` trains, as JSON."""
    if name == "ppo-lagrangian":
        return vars(PPOSettings()) | {"identity": "learned"}
    return _STOCK_SETTINGS[name] | {"n_envs": _STOCK_COPIES, "gamma": _STOCK_GAMMA, "learning_rate": _STOCK_RATE}


def make_agent(name: str, scenario: Scenario, seed: int, tensorboard_log: str | None = None) -> BaseAlgorithm:
    """`ppo-lagrangian`, or stable-baselines3's unchanged `ppo` or `dqn` under `VectorDualAscent`."""
    if name not in AGENTS:
        raise unknown("agent", name, AGENTS)
    shared: dict[str, Any] = {"seed": seed, "tensorboard_log": tensorboard_log, "device": "cpu"}
    if name == "ppo-lagrangian":
        return PPOLagrangian("MlpPolicy", training_envs(scenario, PPOSettings.n_envs), **shared)
    shared |= {"gamma": min(_STOCK_GAMMA, scenario.discount), "learning_rate": LinearSchedule(_STOCK_RATE, 0.0, 1.0)}
    stock = PPO if name == "ppo" else DQN
    return stock("MlpPolicy", VecEnvAdapter(_priced(scenario)), **_STOCK_SETTINGS[name], **shared)


def _priced(scenario: Scenario) -> VectorEnv:
    # Stock critics do not scale their targets. Ages grow with the number of sources, and the QAoI with its square.
    size = scenario.num_sources * sum(source.weight for source in scenario.sources) / (1 - _STOCK_GAMMA) ** 0.5
    return TransformReward(
        VectorDualAscent(training_envs(scenario, _STOCK_COPIES)), lambda reward: reward / (size or 1)
    )


def dual_ascent_of(model: BaseAlgorithm) -> VectorDualAscent | None:
    layer = getattr(model.get_env(), "envs", None)
    while layer is not None and not isinstance(layer, VectorDualAscent):
        layer = getattr(layer, "env", None)
    return layer


def multipliers_of(model: BaseAlgorithm) -> tuple[float, ...] | None:
    """The multipliers that the model is learning under, if it has any."""
    holder = model if isinstance(model, PPOLagrangian) else dual_ascent_of(model)
    return None if holder is None else tuple(holder.multipliers.tolist())


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums split over threads round differently, so a seed repeats a run only at a fixed number of threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
