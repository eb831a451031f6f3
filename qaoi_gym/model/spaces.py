"""States, observations and actions: their spaces, the conversions between them, and their checks."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qaoi_gym.model.dynamics import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.errors import InputError, unknown

OBSERVATIONS = ("normalized", "discrete")


def _largest(scenario: Scenario) -> np.ndarray:
    return np.array([1, scenario.max_age, scenario.max_age])


def observation_space(scenario: Scenario, observation: str = "normalized") -> spaces.Space:
    if observation not in OBSERVATIONS:
        raise unknown("observation", observation, OBSERVATIONS)
    if observation == "discrete":
        return spaces.MultiDiscrete(np.tile(_largest(scenario) + 1, scenario.num_sources))
    return spaces.Box(0.0, 1.0, (3 * scenario.num_sources,), np.float32)


def observation_kind(space: spaces.Space, scenario: Scenario) -> str | None:
    """Which of the scenario's observations `space` describes, if any."""
    return next((kind for kind in OBSERVATIONS if space == observation_space(scenario, kind)), None)


def to_observations(states: np.ndarray, scenario: Scenario, observation: str = "normalized") -> np.ndarray:
    """Turn int states (batch, sources, 3) into the env's observations (batch, 3 * sources)."""
    shown = states.astype(np.int64) if observation == "discrete" else (states / _largest(scenario)).astype(np.float32)
    return shown.reshape(len(states), 3 * scenario.num_sources)


def to_states(observations: Any, scenario: Scenario) -> np.ndarray:
    """Turn one observation or a batch, of either kind, into int states (batch, sources, 3)."""
    values = np.asarray(observations)
    if values.ndim not in (1, 2) or values.shape[-1] != 3 * scenario.num_sources:
        raise InputError(
            f"observation has shape {values.shape}; this scenario's has {3 * scenario.num_sources} entries, 3 a source"
        )
    values = values.reshape(-1, scenario.num_sources, 3)
    if values.dtype.kind == "f":
        if not ((values >= 0) & (values <= 1)).all():
            raise InputError("a float observation must lie in [0, 1]; pass ages in slots as integers")
        values = np.rint(values * _largest(scenario)).astype(np.int32)
    return checked_states(values, scenario)


def checked_states(states: Any, scenario: Scenario) -> np.ndarray:
    """Return `states` as int32 (batch, sources, 3), safe for a kernel to index with."""
    values = np.asarray(states)
    if values.ndim != 3 or values.shape[1:] != (scenario.num_sources, 3) or values.dtype.kind not in "iu":
        raise InputError(
            f"states is {values.dtype} {values.shape}; give integers of shape (batch, {scenario.num_sources}, 3)"
        )
    if values.size and (
        values.min() < 0
        or values.max() > scenario.max_age
        or values[..., QUERY].max() > 1
        or (values[..., BUFFER_AGE] > values[..., MONITOR_AGE]).any()
    ):
        raise InputError(
            f"states must have a query of 0 or 1, and 0 <= buffer_age <= monitor_age <= {scenario.max_age}"
        )
    return np.ascontiguousarray(values, dtype=np.int32)


def checked_actions(actions: Any, count: int, num_actions: int) -> np.ndarray:
    """Return `actions` as an int64 (count,) array, safe for a kernel to index with."""
    values = np.asarray(actions)
    if values.shape != (count,) or values.dtype.kind not in "iu":
        raise InputError(f"actions is {values.dtype} {values.shape}; give integers of shape ({count},)")
    checked = np.ascontiguousarray(values, dtype=np.int64)
    # Read as unsigned, a negative action is a huge one.
    if count and checked.view(np.uint64).max() >= num_actions:
        place = int(np.argmax(checked.view(np.uint64) >= num_actions))
        raise InputError(f"actions[{place}] is {values[place]}; an action is an integer from 0 to {num_actions - 1}")
    return checked


def random_states(scenario: Scenario, count: int) -> np.ndarray:
    """States to try a function or a wrapper on, always the same. Every second one has the low ages that are usual."""
    rng = np.random.default_rng(0)
    states = rng.integers(0, scenario.max_age + 1, (count, scenario.num_sources, 3))
    states[::2] = rng.integers(0, min(scenario.max_age, 2 + 2 * scenario.num_sources) + 1, states[::2].shape)
    states[..., QUERY] %= 2
    states[..., BUFFER_AGE : MONITOR_AGE + 1].sort()
    return states.astype(np.int32)


def random_actions(scenario: Scenario, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.integers(scenario.num_actions, size=shape)
