"""The query-age-of-information problem: scenarios, the Gymnasium env `QAoI-v0`, policies, simulation and logs."""

from importlib import metadata

import gymnasium

from qaoi_gym.envs.multipliers import MultiplierWarning
from qaoi_gym.envs.single import EPISODE_SLOTS, QAoIEnv
from qaoi_gym.envs.vector import QAoIVectorEnv
from qaoi_gym.envs.wrappers import DualAscent, SafetyCost, VectorDualAscent
from qaoi_gym.model.logs import Log, Logs
from qaoi_gym.model.scenario import PRESETS, Scenario, Source
from qaoi_gym.moved import keep_old_paths
from qaoi_gym.policies.base import Policy, StationaryPolicy
from qaoi_gym.policies.guard import Guard
from qaoi_gym.simulation.estimates import Averages, replay, simulate
from qaoi_gym.support.errors import InputError, NotConvergedError, TooLargeError
from qaoi_gym.traces.fitting import Fit, fit
from qaoi_gym.traces.reading import read_logs

__version__ = metadata.version("qaoi-gym")
__all__ = [
    "PRESETS",
    "Averages",
    "DualAscent",
    "Fit",
    "Guard",
    "InputError",
    "Log",
    "Logs",
    "MultiplierWarning",
    "NotConvergedError",
    "Policy",
    "QAoIEnv",
    "QAoIVectorEnv",
    "SafetyCost",
    "Scenario",
    "Source",
    "StationaryPolicy",
    "TooLargeError",
    "VectorDualAscent",
    "fit",
    "read_logs",
    "replay",
    "simulate",
]

keep_old_paths()
gymnasium.register(
    "QAoI-v0",
    entry_point="qaoi_gym.envs.single:QAoIEnv",
    vector_entry_point="qaoi_gym.envs.vector:QAoIVectorEnv",
    max_episode_steps=EPISODE_SLOTS,
)
