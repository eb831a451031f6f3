"""A user's wrapped env, set up for scoring: with no time limit, its normalisers frozen, and a batch of ours inside.

The wrappers keep running as they are. Only the `Batch` at the bottom is replaced, by one that adds up what happens or
shows states that we choose.
"""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from qaoi_gym.envs.batch import Batch
from qaoi_gym.envs.signals import variation_of
from qaoi_gym.intake import observation_batches
from qaoi_gym.intake.observation_batches import Observations
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.errors import InputError
from qaoi_gym.support.wrapper_stack import (
    RECORDERS,
    REMOTE,
    AnyEnv,
    call_each,
    get_each,
    is_a,
    layers,
    library_name,
    link_of,
)

# What scoring sets, by the layer's class. A normaliser that went on adapting would be a policy with memory.
_SETTINGS: dict[str, dict[str, object]] = {
    "NormalizeObservation": {"update_running_mean": False},
    "VecNormalize": {"training": False},
    "QAoIVectorEnv": {"max_episode_steps": None, "_stop_prob": 0.0},
}
# In another process a time limit cannot be taken out. Were its attribute renamed, `step` would meet the limit.
_SETTINGS_IN_WORKERS = {"_max_episode_steps": math.inf, **_SETTINGS["NormalizeObservation"]}


class Seen(NamedTuple):
    """What an agent is given in a slot, for a batch of copies. `masks` is `None` unless it asks for them."""

    observations: Any
    masks: np.ndarray | None = None

    def rows(self, chosen: np.ndarray | slice) -> "Seen":
        masks = None if self.masks is None else self.masks[chosen]
        return Seen(observation_batches.take(self.observations, chosen), masks)


def scenario_inside(env: AnyEnv) -> Scenario | None:
    """The first copy's scenario, if the env is open and is built on `QAoI-v0`."""
    found = get_each(env, "scenario")
    return found[0] if found and isinstance(found[0], Scenario) else None


def required_scenario(env: AnyEnv, wanted: Scenario | None = None) -> Scenario:
    """The scenario of an env that is to be scored in. The env must be open, and have only one.

    An env with `vary` has many, and the result is then its scenario at the values of the `wanted` one.
    """
    if not hasattr(env, "step"):
        raise InputError(
            f"env is {env!r}; give QAoI-v0 in the wrappers or the vector env that the agent was trained in"
        )
    if (scenario := scenario_inside(env)) is None or not get_each(env, "_batch"):
        raise InputError("env is closed or is not built on QAoI-v0; give an open QAoI-v0 in the agent's own wrappers")
    if (variation := variation_of(env)) is not None:
        if wanted is None:
            raise InputError("env has vary, so its copies have different scenarios; give the scenario to score on")
        return variation.with_values_of(wanted)
    if set(get_each(env, "scenario")) != {scenario}:
        raise InputError("the copies in env have different scenarios; give an env of the one to score on")
    return scenario


def is_remote(env: AnyEnv) -> bool:
    return any(library_name(layer) in REMOTE for layer in layers(env))


class ScoringEnv:
    """Steps one vector env, or several single ones, as one batch of `lanes` copies."""

    def __init__(self, envs: list[Any], with_masks: bool) -> None:
        self.envs = envs
        self.with_masks = with_masks
        self.single = isinstance(envs[0], gym.Env)
        self.lanes = len(envs) if self.single else envs[0].num_envs

    def install(self, make: Callable[[Batch], Batch]) -> None:
        """Replace each innermost env's batch by `make(batch)`."""
        for layer in (layer for env in self.envs for layer in layers(env)):
            if library_name(layer) in REMOTE:
                _set_remote(layer, "_batch", [make(batch) for batch in get_each(layer, "_batch")])
            elif link_of(layer) is None:
                layer._batch = make(layer._batch)
                if layer._batch.variation is not None:  # a wrapper may read each copy's budgets
                    vars(layer)["budgets"] = np.tile(layer._batch.scenario.budgets, (layer.num_envs, 1))

    def systems(self) -> list[Any]:
        """The innermost envs' batches, in the order of the lanes."""
        return [batch for env in self.envs for batch in get_each(env, "_batch")]

    def reset(self, seed: int) -> Seen:
        if self.single:
            return self._seen(
                observation_batches.stack([env.reset(seed=seed + lane)[0] for lane, env in enumerate(self.envs)])
            )
        (env,) = self.envs
        if isinstance(env, VectorEnv):
            return self._seen(env.reset(seed=seed)[0])
        env.seed(seed)
        return self._seen(env.reset())

    def step(self, actions: np.ndarray) -> Seen:
        """Step the first `len(actions)` lanes. The other lanes of a vector env idle."""
        if self.single:
            steps = [env.step(action) for env, action in zip(self.envs, actions, strict=False)]
            observations = observation_batches.stack([step[0] for step in steps])
            ended = any(any(step[-3:-1]) for step in steps)
        else:
            padded = np.zeros((self.lanes, *actions.shape[1:]), dtype=actions.dtype)
            padded[: len(actions)] = actions
            observations, _, *ends, _ = self.envs[0].step(padded)
            ended = bool(np.any(ends))
        if ended:
            raise InputError("a wrapper of env ends episodes, but the problem has no end; score without that wrapper")
        return self._seen(observations, len(actions))

    def _seen(self, observations: Observations, count: int | None = None) -> Seen:
        # Vector envs may write the next step into the same arrays.
        observations = observation_batches.each(lambda values: np.array(values[:count]), observations)
        return Seen(observations, self._masks()[:count] if self.with_masks else None)

    def _masks(self) -> np.ndarray:
        if self.single:
            return np.array([env.get_wrapper_attr("action_masks")() for env in self.envs])
        (env,) = self.envs
        if not isinstance(env, VectorEnv):
            return np.array(call_each(env, "action_masks"))
        owner = next(
            (layer for layer in layers(env) if isinstance(layer, VectorEnv) and hasattr(layer, "action_masks")), None
        )
        return np.array(call_each(env.unwrapped, "action_masks") if owner is None else owner.action_masks())


def has_masks(env: AnyEnv) -> bool:
    for layer in layers(env):
        if library_name(layer) in REMOTE:
            return bool(call_each(layer, "has_wrapper_attr", "action_masks")[0])
        if hasattr(type(layer), "action_masks") or "action_masks" in vars(layer):
            return True
    return False


def replica(env: AnyEnv) -> Any:
    """An independent copy of an env in this process, set up for scoring."""
    clones = {id(layer): object.__new__(type(layer)) for layer in layers(env)}
    memo: dict[int, Any] = dict(clones)
    for layer in layers(env):
        vars(clones[id(layer)]).update(_copied(vars(layer), memo))
    return _prepared(clones[id(env)])


@contextmanager
def borrowed(env: AnyEnv) -> Iterator[Any]:
    """Lend the env itself, set up for scoring, and restore it afterwards.

    Wrappers in other processes cannot be restored, and keep what they saw.
    """
    originals = [(layer, vars(layer)) for layer in layers(env) if library_name(layer) not in REMOTE]
    memo: dict[int, Any] = {id(layer): layer for layer in layers(env)}
    with ExitStack() as undo:
        for layer, attributes in originals:
            undo.callback(setattr, layer, "__dict__", attributes)
            layer.__dict__ = _copied(attributes, memo)
        for layer in (layer for layer in layers(env) if library_name(layer) in REMOTE):
            for name, value in {"_batch": None, **_SETTINGS_IN_WORKERS}.items():
                if before := get_each(layer, name):
                    undo.callback(_set_remote, layer, name, before)
                    _set_remote(layer, name, before if value is None else [value] * len(before))
        yield _prepared(env)


def _copied(attributes: dict[str, Any], memo: dict[int, Any]) -> dict[str, Any]:
    copies = {}
    for name, value in attributes.items():
        try:
            copies[name] = copy.deepcopy(value, memo)
        except TypeError:  # an open file, a lock or a socket is shared
            copies[name] = value
    return copies


def _prepared(layer: AnyEnv) -> Any:
    """Apply the settings to the layer and all below it, and leave out time limits and the layers that only watch."""
    name = library_name(layer)
    link = link_of(layer)
    for kind, settings in _SETTINGS.items():
        for attribute, value in settings.items() if is_a(layer, kind) else ():
            if not hasattr(layer, attribute):
                raise InputError(
                    f"this version of {kind} has no {attribute}, so a score cannot set it; upgrade qaoi-gym"
                )
            setattr(layer, attribute, value)
    if link is None:
        return layer
    inner = getattr(layer, link)
    inner = [_prepared(one) for one in inner] if isinstance(inner, list) else _prepared(inner)
    setattr(layer, link, inner)
    return inner if name in RECORDERS or name == "TimeLimit" else layer


def _set_remote(envs: Any, name: str, values: list[Any]) -> None:
    if isinstance(envs, VectorEnv):
        envs.set_attr(name, values)  # type: ignore[attr-defined]
    else:
        for index, value in enumerate(values):
            envs.env_method("set_wrapper_attr", name, value, indices=index)
