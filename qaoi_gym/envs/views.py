"""What an agent sees of a state through a user's wrappers, where that depends on the state alone.

No wrapper declares whether it has memory, so the env is tried. Its system is made to show a few hundred chosen states,
twice, in different orders and after different actions. The wrappers count as stateless if each state looks the same
both times and every action arrives unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qaoi_gym.envs import trees
from qaoi_gym.envs.batch import Batch
from qaoi_gym.envs.layers import KEEP_OBSERVATIONS, get_each, layer_names, library_name
from qaoi_gym.envs.rig import Rig, Seen, borrowed, is_remote, replica
from qaoi_gym.model.scenario import Scenario

_TRIED_STATES, _FEWEST_STEPS = 512, 16


@dataclass(frozen=True)
class View:
    """`plain` is `normalized` or `discrete` if the agent sees the env's own observations and nothing else."""

    show: Callable[[np.ndarray], Seen]
    plain: str | None = None

    @classmethod
    def unwrapped(cls, scenario: Scenario, observation: str) -> "View":
        return cls(partial(_show_plainly, scenario, observation), observation)

    @property
    def name(self) -> str:
        """The form of input, as a score reports it."""
        return {"normalized": "observations", "discrete": "discrete_observations", None: "env"}[self.plain]


def _show_plainly(scenario: Scenario, observation: str, states: np.ndarray) -> Seen:
    return Seen(scenario.state_layout.to_observations(states, observation))


class _Puppet(Batch):
    """A system that moves to the states in `coming`, whatever is done, and notes the actions that reach it."""

    coming: np.ndarray
    received: list[np.ndarray]

    def restart(self, chosen: np.ndarray) -> np.ndarray:
        super().restart(chosen)
        return self.show(self.coming)

    def step(self, actions: np.ndarray, slot_limit: float = np.inf, stop_prob: float = 0.0) -> Any:
        self.received.append(actions.copy())
        return super().step(actions)._replace(observations=self.show(self.coming))


class _Stage:
    """Shows chosen states to the wrappers of an env."""

    def __init__(self, env: Any, scenario: Scenario, with_masks: bool) -> None:
        self.rig, self.scenario = Rig([env], with_masks), scenario
        self.rig.install(lambda system: _Puppet.like(system, scenario))
        self.puppets = self.rig.systems()

    def play(self, states: np.ndarray, seed: int) -> tuple[Seen, bool]:
        """What is seen of `states`, shown lane by lane and step by step, and whether all actions arrived unchanged."""
        lanes, steps, unchanged = self.rig.lanes, [], True
        padded = np.resize(states, (-(-len(states) // lanes), lanes, *states.shape[1:]))
        actions = self.scenario.action_layout.examples(padded.shape[:2], np.random.default_rng(seed))
        for step, shown in enumerate(padded):
            for puppet, part in zip(self.puppets, np.split(shown, len(self.puppets)), strict=True):
                puppet.coming, puppet.received = part, []
            steps.append(self.rig.step(actions[step]) if step else self.rig.reset(seed))
            if step and unchanged:
                received = [action for puppet in self.puppets for action in puppet.received]
                unchanged = bool(received) and np.array_equal(np.concatenate(received).ravel(), actions[step].ravel())
        return _joined(steps, len(states)), unchanged


def view_of(env: Any, scenario: Scenario, with_masks: bool = False) -> View | None:
    """The env's view as it is now, or `None` if it has memory, changes actions, or cannot be tried."""
    observation = get_each(env, "_batch")[0].observation
    if not with_masks and layer_names(env) <= KEEP_OBSERVATIONS:
        return View.unwrapped(scenario, observation)
    if library_name(env) == "VecNormalize":
        return _normalised(env, view_of(env.venv, scenario, with_masks))
    if is_remote(env):
        return None
    states, seen, unchanged = _tried(env, scenario, with_masks)
    stage, order = _Stage(replica(env), scenario, with_masks), np.random.default_rng(1).permutation(len(states))
    again, still_unchanged = stage.play(states[order], seed=1)
    if not (unchanged and still_unchanged and _alike(seen.rows(order), again)):
        return None
    if not with_masks and trees.alike(seen.observations, scenario.state_layout.to_observations(states, observation)):
        return View.unwrapped(scenario, observation)
    return View(lambda states: stage.play(states, seed=0)[0])


def copies_faithfully(env: Any, scenario: Scenario, with_masks: bool) -> bool:
    """Whether a replica behaves as the env does. It does not if a wrapper's function holds the env in a closure."""
    states, seen, _ = _tried(env, scenario, with_masks)
    return _alike(seen, _Stage(replica(env), scenario, with_masks).play(states, seed=0)[0])


def glimpse(env: Any, scenario: Scenario, with_masks: bool, count: int) -> Seen:
    """What the env shows in `count` steps of random actions, to try an agent on."""
    rng = np.random.default_rng(0)
    with borrowed(env) as original:
        rig = Rig([original], with_masks)
        rig.install(lambda system: Batch.like(system, scenario))
        steps = [
            rig.reset(0),
            *(rig.step(scenario.action_layout.examples((rig.lanes,), rng)) for _ in range(count // rig.lanes)),
        ]
    return _joined(steps, count)


def _joined(steps: list[Seen], count: int) -> Seen:
    masks = None if steps[0].masks is None else np.concatenate([seen.masks for seen in steps])
    return Seen(trees.concatenate([seen.observations for seen in steps]), masks).rows(slice(count))


def _tried(env: Any, scenario: Scenario, with_masks: bool) -> tuple[np.ndarray, Seen, bool]:
    with borrowed(env) as original:
        stage = _Stage(original, scenario, with_masks)
        states = scenario.state_layout.examples(max(_TRIED_STATES, _FEWEST_STEPS * stage.rig.lanes))
        return states, *stage.play(states, seed=0)


def _normalised(normaliser: Any, inner: View | None) -> View | None:
    """stable-baselines3's normaliser takes a whole table of states at once, which stepping it would not."""
    if inner is None or not normaliser.norm_obs:
        return inner
    frozen = object.__new__(type(normaliser))
    vars(frozen).update(vars(normaliser), obs_rms=trees.tree_map(lambda rms: rms.copy(), normaliser.obs_rms))

    def show(states: np.ndarray) -> Seen:
        seen = inner.show(states)
        return Seen(frozen.normalize_obs(seen.observations), seen.masks)

    return View(show)


def _alike(left: Seen, right: Seen) -> bool:
    return trees.alike(tuple(left), tuple(right))
