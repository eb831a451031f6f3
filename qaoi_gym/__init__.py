"""The query-age-of-information problem: scenarios, the Gymnasium env `QAoI-v0`, policies, simulation and logs."""

from importlib import metadata

import gymnasium

from qaoi_gym.envs.multipliers import MultiplierWarning
from qaoi_gym.envs.single import EPISODE_SLOTS, QAoIEnv
from qaoi_gym.envs.vector import QAoIVectorEnv
from qaoi_gym.envs.wrappers import DualAscent, SafetyCost, VectorDualAscent
from qaoi_gym.logs.fitting.fit import Estimate, Fit, fit
from qaoi_gym.logs.fitting.laws import Evidence
from qaoi_gym.logs.traces.options import ReadOptions
from qaoi_gym.logs.traces.reading import read_logs
from qaoi_gym.model.builder import Step, build_source
from qaoi_gym.model.chain import Chain
from qaoi_gym.model.levels import Level
from qaoi_gym.model.logs import Log, Logs
from qaoi_gym.model.scenario import PRESETS, Scenario, env_id
from qaoi_gym.model.source import Source
from qaoi_gym.older_releases.paths import keep_old_paths
from qaoi_gym.policies.base import Policy, StationaryPolicy
from qaoi_gym.policies.guard import Guard
from qaoi_gym.simulation.estimates import Averages, replay, simulate
from qaoi_gym.simulation.reports import SourceReport
from qaoi_gym.support.errors import InfeasibleError, InputError, NotConvergedError, TooLargeError

__version__ = metadata.version("qaoi-gym")
__all__ = [
    "PRESETS",
    "Averages",
    "Chain",
    "DualAscent",
    "Estimate",
    "Evidence",
    "Fit",
    "Guard",
    "InfeasibleError",
    "InputError",
    "Level",
    "Log",
    "Logs",
    "MultiplierWarning",
    "NotConvergedError",
    "Policy",
    "QAoIEnv",
    "QAoIVectorEnv",
    "ReadOptions",
    "SafetyCost",
    "Scenario",
    "Source",
    "SourceReport",
    "StationaryPolicy",
    "Step",
    "TooLargeError",
    "VectorDualAscent",
    "build_source",
    "fit",
    "read_logs",
    "replay",
    "simulate",
]


def _register() -> None:
    """`QAoI-v0`, and an id for each preset for tools that take no arguments: `crowd-40x4` is `QAoI-Crowd40x4-v0`."""
    ids: dict[str, dict[str, str]] = {"QAoI-v0": {}} | {env_id(name): {"scenario": name} for name in PRESETS}
    for name, arguments in ids.items():
        gymnasium.register(
            name,
            entry_point="qaoi_gym.envs.single:QAoIEnv",
            vector_entry_point="qaoi_gym.envs.vector:QAoIVectorEnv",
            max_episode_steps=EPISODE_SLOTS,
            kwargs=arguments,
        )


keep_old_paths()
_register()
