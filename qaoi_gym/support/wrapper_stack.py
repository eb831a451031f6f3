"""The layers of a user's env: Gymnasium's wrappers and vector envs, and stable-baselines3's, known by their names."""

import re
from collections.abc import Iterator
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike


class VecEnv(Protocol):
    """stable-baselines3's vector env, which this package cannot import."""

    num_envs: int

    def step_async(self, actions: np.ndarray) -> None: ...


AnyEnv = gym.Env | VectorEnv | VecEnv

LIBRARIES = ("gymnasium.", "stable_baselines3.", "qaoi_gym.", "agents.")
_LINKS = ("env", "venv", "envs")

RECORDERS = frozenset(
    {"Monitor", "VecMonitor", "RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection"}
    | {"OrderEnforcing", "PassiveEnvChecker", "VecCheckNan"}
)
"""Layers that only watch."""
REMOTE = frozenset({"AsyncVectorEnv", "SubprocVecEnv"})
KEEP_REWARDS = (
    RECORDERS
    | {"QAoIEnv", "QAoIVectorEnv", "SyncVectorEnv", "DummyVecEnv", "VecEnvAdapter", "TimeLimit"}
    | {"RecordEpisodeStatistics"}
)
"""Layers that pass observations, actions and rewards on unchanged."""


def library_name(layer: AnyEnv) -> str | None:
    """The name of the layer's class, unless that is a user's own, whose name says nothing of what it does."""
    return type(layer).__name__ if type(layer).__module__.startswith(LIBRARIES) else None


def is_a(layer: AnyEnv, name: str) -> bool:
    """`isinstance` for a library's class, which need not be imported."""
    return any(base.__name__ == name and base.__module__.startswith(LIBRARIES) for base in type(layer).__mro__)


def link_of(layer: AnyEnv) -> str | None:
    """The name of the attribute that holds the env, or the list of envs, that this layer wraps."""
    return next((name for name in _LINKS if name in vars(layer)), None)


def inner_layers(layer: AnyEnv) -> list[Any]:
    """The envs in this process that this layer wraps directly."""
    link = link_of(layer)
    inner = [] if link is None else getattr(layer, link)
    return inner if isinstance(inner, list) else [inner]


def layers(env: AnyEnv) -> Iterator[Any]:
    """Every layer in this process, from the outside in."""
    yield env
    for inner in inner_layers(env):
        yield from layers(inner)


def layer_names(env: AnyEnv) -> set[str | None]:
    """The library names of all layers, those in other processes included."""
    names = set()
    for layer in layers(env):
        if library_name(layer) in REMOTE:
            # A wrapper prints as <Name<inner>>, and asking for that cannot fail, as pickling a wrapper can.
            names |= set(re.findall(r"<(\w+)(?=<| instance)", " ".join(call_each(layer, "__str__"))))
        else:
            names.add(library_name(layer))
    return names


def call_each(envs: AnyEnv, method: str, *arguments: Any) -> list[Any]:
    """Call a method of each single env in a vector env of Gymnasium or stable-baselines3."""
    return list(getattr(envs, "call" if isinstance(envs, VectorEnv) else "env_method")(method, *arguments))


def get_each(env: AnyEnv, name: str) -> list[Any]:
    """An attribute's value in each innermost env that has it. In another process its wrappers are searched too."""
    values = []
    for layer in layers(env):
        if library_name(layer) in REMOTE:
            if not getattr(layer, "closed", False) and call_each(layer, "has_wrapper_attr", name)[0]:
                values += call_each(layer, "get_wrapper_attr", name)
        elif link_of(layer) is None and hasattr(layer, name):
            values.append(getattr(layer, name))
    return values


def set_multipliers(env: AnyEnv, multipliers: ArrayLike) -> None:
    """Set the multipliers of every innermost env that has them."""
    for layer in layers(env):
        if library_name(layer) in REMOTE:
            if call_each(layer, "has_wrapper_attr", "set_multipliers")[0]:
                call_each(layer, "set_multipliers", multipliers)
        elif link_of(layer) is None and hasattr(layer, "set_multipliers"):
            layer.set_multipliers(multipliers)
