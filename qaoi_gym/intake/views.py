"""What an agent sees of a state through a user's wrappers, where that depends on the state alone.

`known_wrappers` says which layers may be taken so. They are then run on a system that shows chosen states. A transform
can still hide memory in its function, so it is also tried, and one that is caught is played like any other wrapper.
"""

import contextlib
import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from qaoi_gym.intake import observation_batches
from qaoi_gym.intake.known_wrappers import Effect, effect_of, effect_of_env
from qaoi_gym.intake.scored_batch import ScoredBatch, with_told_values
from qaoi_gym.intake.scoring_env import ScoringEnv, Seen, borrowed, is_remote, replica
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.variation import Variation
from qaoi_gym.support.errors import InputError
from qaoi_gym.support.wrapper_stack import AnyEnv, get_each, is_a, layers, library_name

_TRIED_STATES = 512  # the least number of states that wrappers are tried on
_FEWEST_STEPS = 16  # the least number of steps in each lane, so that a short memory shows


@dataclass(frozen=True)
class View:
    """A function from states to an agent's inputs.

    Attributes:
        show: Maps a batch of states to the inputs.
        plain: `"normalized"` or `"discrete"` if the inputs are the env's own observations of that kind, and else
            `None`.
    """

    show: Callable[[np.ndarray], Seen]
    plain: str | None = None

    @classmethod
    def unwrapped(cls, scenario: Scenario, observation: str) -> "View":
        return cls(partial(_show_unwrapped, scenario, observation), observation)

    @property
    def name(self) -> str:
        """The form of input, as a score reports it."""
        return {"normalized": "observations", "discrete": "discrete_observations", None: "env"}[self.plain]


def _show_states(states: np.ndarray) -> Seen:
    return Seen(states.astype(np.int64))


STATES = View(_show_states)


def _show_unwrapped(scenario: Scenario, observation: str, states: np.ndarray) -> Seen:
    return Seen(scenario.state_layout.to_observations(states, observation))


def _show_told(scenario: Scenario, variation: Variation, states: np.ndarray) -> Seen:
    return Seen(with_told_values(scenario.state_layout.to_observations(states), variation, scenario))


class _ScriptedSystem(ScoredBatch):
    """A batch that moves to the states in `coming` whatever the actions, and records the actions that reach it."""

    coming: np.ndarray
    received: list[np.ndarray]

    def restart(self, chosen: np.ndarray) -> np.ndarray:
        super().restart(chosen)
        return self.show(self.coming)

    def step(self, actions: np.ndarray, slot_limit: float = np.inf, stop_prob: float = 0.0) -> Any:
        self.received.append(actions.copy())
        return super().step(actions)._replace(observations=self.show(self.coming))


class _StateShower:
    """Shows chosen states to the wrappers of an env."""

    def __init__(self, env: AnyEnv, scenario: Scenario, with_masks: bool) -> None:
        self.scoring_env = ScoringEnv([env], with_masks)
        self.scenario = scenario
        self.scoring_env.install(lambda system: _ScriptedSystem.like(system, scenario))
        self.systems = self.scoring_env.systems()

    def play(self, states: np.ndarray, seed: int) -> tuple[Seen, bool]:
        """Step the wrappers through `states`. Return the agent's inputs, and whether no action was changed."""
        lanes = self.scoring_env.lanes
        steps = []
        unchanged = True
        padded = np.resize(states, (math.ceil(len(states) / lanes), lanes, *states.shape[1:]))
        actions = self.scenario.action_layout.examples(padded.shape[:2], np.random.default_rng(seed))
        for step, shown in enumerate(padded):
            for system, part in zip(self.systems, np.split(shown, len(self.systems)), strict=True):
                system.coming = part
                system.received = []
            steps.append(self.scoring_env.step(actions[step]) if step else self.scoring_env.reset(seed))
            if step and unchanged:
                received = [action for system in self.systems for action in system.received]
                unchanged = bool(received) and np.array_equal(np.concatenate(received).ravel(), actions[step].ravel())
        return _joined(steps, len(states)), unchanged


def view_of(env: AnyEnv, scenario: Scenario, with_masks: bool = False) -> View | None:
    """The env's view as it is now, or `None` if its wrappers have to be played."""
    effect = effect_of_env(env)
    batch = get_each(env, "_batch")[0]
    observation = batch.observation
    if effect is Effect.NONE and not with_masks:
        if batch.variation is not None:
            return View(partial(_show_told, scenario, batch.variation))
        return View.unwrapped(scenario, observation)
    if library_name(env) == "VecNormalize":
        return _normalised(env, view_of(list(layers(env))[1], scenario, with_masks))
    if effect is Effect.UNKNOWN or is_remote(env):
        return None
    states, seen, unchanged = _try_wrappers(env, scenario, with_masks)
    shower = _StateShower(replica(env), scenario, with_masks)
    order = np.random.default_rng(1).permutation(len(states))
    again, still_unchanged = shower.play(states[order], seed=1)
    if not (unchanged and still_unchanged and _alike(seen.rows(order), again)):
        if effect is Effect.DECLARED:
            raise InputError(
                "a wrapper of env says stateless = True, but env changes actions or shows one state in two ways; "
                "remove that line, so that the wrapper is played"
            )
        return None
    before = _pickled_state(shower.scoring_env.envs[0])
    shower.play(states, seed=2)
    if before is None or before != _pickled_state(shower.scoring_env.envs[0]):
        return None
    if (
        not with_masks
        and _only_flattens(env)
        and observation_batches.alike(seen.observations, scenario.state_layout.to_observations(states, observation))
    ):
        return View.unwrapped(scenario, observation)
    return View(lambda states: shower.play(states, seed=0)[0])


def _only_flattens(env: AnyEnv) -> bool:
    return all(effect_of(layer) is Effect.NONE or library_name(layer) == "FlattenObservation" for layer in layers(env))


def _pickled_state(env: AnyEnv) -> bytes | None:
    """All that the transforms and masks hold, closures included, or `None` if that cannot be pickled.

    A transform that only starts to act after many steps has to count them somewhere, and that shows here.
    """
    import cloudpickle

    stack = list(layers(env))
    file = io.BytesIO()

    class Reader(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> str | None:
            return "a layer" if isinstance(value, gym.Env | VectorEnv) else None

    def is_suspect(layer: AnyEnv) -> bool:
        has_own_masks = library_name(layer) is None and hasattr(type(layer), "action_masks")
        return effect_of(layer) is Effect.TRANSFORM or (effect_of(layer) is Effect.NONE and has_own_masks)

    with contextlib.suppress(Exception):  # pickling may fail in any way
        Reader(file).dump([vars(layer) for layer in stack if is_suspect(layer) and not is_a(layer, "VecNormalize")])
        return file.getvalue()
    return None


def copies_faithfully(env: AnyEnv, scenario: Scenario, with_masks: bool) -> bool:
    """Whether a replica behaves as the env does. It does not if a wrapper's function holds the env in a closure."""
    states, seen, _ = _try_wrappers(env, scenario, with_masks)
    return _alike(seen, _StateShower(replica(env), scenario, with_masks).play(states, seed=0)[0])


def seen_in_play(env: AnyEnv, scenario: Scenario, with_masks: bool, count: int) -> Seen:
    """What the env shows in `count` steps of random actions, to try an agent on."""
    rng = np.random.default_rng(0)
    with borrowed(env) as original:
        scoring_env = ScoringEnv([original], with_masks)
        scoring_env.install(lambda system: ScoredBatch.like(system, scenario))
        steps = [scoring_env.reset(0)]
        for _ in range(count // scoring_env.lanes):
            steps.append(scoring_env.step(scenario.action_layout.examples((scoring_env.lanes,), rng)))
    return _joined(steps, count)


def _joined(steps: list[Seen], count: int) -> Seen:
    masks = None if steps[0].masks is None else np.concatenate([seen.masks for seen in steps])
    return Seen(observation_batches.concatenate([seen.observations for seen in steps]), masks).rows(slice(count))


def _try_wrappers(env: AnyEnv, scenario: Scenario, with_masks: bool) -> tuple[np.ndarray, Seen, bool]:
    """Show example states to the wrappers. Return the states, the inputs, and whether no action was changed."""
    with borrowed(env) as original:
        shower = _StateShower(original, scenario, with_masks)
        states = scenario.state_layout.examples(max(_TRIED_STATES, _FEWEST_STEPS * shower.scoring_env.lanes))
        return states, *shower.play(states, seed=0)


def _normalised(normaliser: Any, inner: View | None) -> View | None:
    """The view through a `VecNormalize`, which can take a whole table of states at once without being stepped."""
    if inner is None or not normaliser.norm_obs:
        return inner
    frozen = object.__new__(type(normaliser))
    vars(frozen).update(vars(normaliser), obs_rms=observation_batches.each(lambda rms: rms.copy(), normaliser.obs_rms))

    def show(states: np.ndarray) -> Seen:
        seen = inner.show(states)
        return Seen(frozen.normalize_obs(seen.observations), seen.masks)

    return View(show)


def _alike(left: Seen, right: Seen) -> bool:
    return observation_batches.alike(left.observations, right.observations) and np.array_equal(left.masks, right.masks)  # type: ignore[arg-type]
