"""Constrained RL on stable-baselines3. An agent learns from sampled steps alone."""

from importlib.util import find_spec

if find_spec("torch") is None or find_spec("stable_baselines3") is None:
    raise ModuleNotFoundError(
        "agents need torch and stable-baselines3; install the extra `agents`, "
        'as in pip install ".[agents]" from the qaoi-gym checkout',
        name="stable_baselines3",
    )

from agents import older_releases
from agents.algorithms.cpo import CPO
from agents.algorithms.focops import FOCOPS
from agents.algorithms.ppo_lagrangian import PPOLagrangian
from agents.algorithms.sac_lagrangian import SACLagrangian
from agents.algorithms.settings import CPOSettings, FOCOPSSettings, PPOSettings, SACSettings, Settings
from agents.envs.adapter import VecEnvAdapter
from agents.learning.algorithm import ConstrainedAlgorithm
from agents.learning.experience import Samples
from agents.learning.replay import Transitions

__all__ = [
    "CPO",
    "FOCOPS",
    "CPOSettings",
    "ConstrainedAlgorithm",
    "FOCOPSSettings",
    "PPOLagrangian",
    "PPOSettings",
    "SACLagrangian",
    "SACSettings",
    "Samples",
    "Settings",
    "Transitions",
    "VecEnvAdapter",
]

older_releases.keep_old_paths()
