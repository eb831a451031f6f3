"""Reset some copies of a wrapped vector env at once, as stable-baselines3 needs after an episode's last step.

Gymnasium's `reset_mask` is meant for that, but some of its wrappers refuse a mask and others reset all copies' records.
Those are passed by, and their records are put right here.
"""

import time
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.wrappers import vector as wrappers

from qaoi_gym import InputError, VectorDualAscent
from qaoi_gym.envs.wrappers import VectorSafetyCost

_KEEP_RECORDS = (wrappers.NormalizeObservation, wrappers.NormalizeReward, wrappers.RecordEpisodeStatistics)
_NOT_ARRAYS = ("DictInfoToList", "ArrayConversion")


def check_layers(envs: VectorEnv, resets_itself: bool) -> None:
    """Refuse wrappers that the adapter cannot work through."""
    layer = envs
    unknown = None
    while isinstance(layer, VectorWrapper):
        name = type(layer).__name__
        if any(base.__name__ in _NOT_ARRAYS for base in type(layer).__mro__):
            raise InputError(f"stable-baselines3 needs NumPy arrays and a dict as info; leave the wrapper {name} out")
        if not resets_itself and unknown and isinstance(layer, _KEEP_RECORDS):
            raise InputError(f"{name} cannot reset single copies through {unknown}; put {name} outside of it")
        unknown = name if _has_own_reset(layer) else unknown
        layer = layer.env


def reset_some(layer: Any, chosen: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """Reset the chosen copies. Return observations and info, of which only their rows count."""
    if not isinstance(layer, VectorWrapper) or _has_own_reset(layer):
        return layer.reset(options={"reset_mask": chosen})
    observations, info = reset_some(layer.env, chosen)
    if isinstance(layer, wrappers.NormalizeObservation):
        updating = layer.update_running_mean  # the other rows were counted already
        layer.update_running_mean = False
        observations = layer.observations(observations)
        layer.update_running_mean = updating
    elif isinstance(layer, VectorObservationWrapper):
        observations = layer.observations(observations)
    elif isinstance(layer, wrappers.RecordEpisodeStatistics):
        layer.episode_returns[chosen] = 0
        layer.episode_lengths[chosen] = 0
        layer.episode_start_times[chosen] = time.perf_counter()
        layer.prev_dones = layer.prev_dones & ~chosen  # the step's info holds the same array
    elif isinstance(layer, wrappers.NormalizeReward):
        layer.accumulated_reward[chosen] = 0
        if hasattr(layer, "_prev_dones"):  # not in every version; a test compares the rewards with a plain reset's
            layer._prev_dones[chosen] = 0
    elif isinstance(layer, VectorDualAscent | VectorSafetyCost):
        layer.note_reset(chosen)
    return observations, info


def _has_own_reset(layer: VectorWrapper) -> bool:
    known = (VectorWrapper, VectorObservationWrapper, VectorDualAscent, VectorSafetyCost, *_KEEP_RECORDS)
    return all(type(layer).reset is not cls.reset for cls in known)
