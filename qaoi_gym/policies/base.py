"""What a policy is."""

import itertools
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from qaoi_gym.model.scenario import Scenario, ScenarioLike
from qaoi_gym.policies.rules import Rule
from qaoi_gym.support.errors import InputError


class Policy(ABC):
    """A way to choose actions, which may remember the past.

    A subclass gives `act`. One with memory also gives `initial_memory` and `remember`. The caller keeps the memory,
    so one policy can serve many copies of the system at once.
    """

    inputs = "states"
    """What the agent behind the policy is given. A score reports it."""
    _last_memory: np.ndarray | None = None

    def __init__(self, scenario: ScenarioLike) -> None:
        self.scenario = Scenario.load(scenario)

    @abstractmethod
    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Choose int actions (batch,) in int states (batch, sources, columns). With no `rng`, choose the likeliest.

        With several channels, actions are (batch, channels).
        """

    def initial_memory(self, batch: int) -> np.ndarray:
        """The memory at the start of an episode, as floats (batch, size)."""
        return np.zeros((batch, 0))

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:  # noqa: B027
        """Update `memory` in place with the actions that were carried out."""

    def seed(self, seed: int | None) -> None:
        """Seed the draws of `predict`."""
        self._rng = np.random.default_rng(seed)

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """stable-baselines3's `predict`, for one observation or a batch.

        A policy with memory returns it as `state`; pass that back in the next call. If `state` is left out, the policy
        carries on from its last call, and `episode_start` clears it.
        """
        states = self.scenario.state_layout.to_states(observation)
        memory = self.initial_memory(len(states))
        kept = self._last_memory if state is None else state[0]
        if memory.size and kept is not None and kept.shape == memory.shape:
            going_on = ~np.broadcast_to(np.asarray(episode_start, dtype=bool), len(states))
            memory[going_on] = kept[going_on]
        actions = self.act(states, memory, None if deterministic else self._rng)
        layout = self.scenario.action_layout
        if memory.size:
            self.remember(memory, layout.shaped(layout.carried_out(states, layout.checked(actions, len(states)))))
        else:
            self.remember(memory, actions)
        self._last_memory = memory
        as_asked = actions if np.ndim(observation) == 2 else actions.reshape(layout.shape)
        next_state = (memory,) if memory.size else None
        return as_asked, next_state

    def check_fits(self, scenario: Scenario) -> None:
        """Refuse a scenario whose states or actions are not this policy's. Probabilities and budgets may differ."""
        check_same_shape(self.scenario, scenario)

    def for_scenario(self, scenario: Scenario) -> "Policy":
        """The policy to play in a scenario that it fits. Only one that is told the scenario's values is another."""
        self.check_fits(scenario)
        return self

    def compiled_rule(self) -> Rule | None:
        """The compiled form, if the policy has one. It is not used for a subclass that changes how the policy acts."""
        return None

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng()


class StationaryPolicy(Policy):
    """A policy whose action probabilities depend on the state alone, so that it can be evaluated exactly."""

    @abstractmethod
    def probabilities(self, states: np.ndarray) -> np.ndarray:
        """Map int states (batch, sources, columns) to action probabilities (batch, actions).

        With several channels they are over the joint actions, `scenario.action_layout.joint`.
        """

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        layout = self.scenario.action_layout
        return layout.shaped(layout.joint[choose(self.probabilities(states), rng)])


class LikeliestAction(StationaryPolicy):
    """The deterministic version of a stationary policy."""

    def __init__(self, policy: StationaryPolicy) -> None:
        super().__init__(policy.scenario)
        self._policy = policy
        self.inputs = policy.inputs

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        actions = self._policy.probabilities(self.scenario.state_layout.checked(states)).argmax(axis=1)
        return one_hot(actions, self.scenario.action_layout.joint_count)


class ThroughPredict(Policy):
    """A policy whose class has its own `predict`, played through that."""

    inputs = "observations"

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.scenario)
        self._policy = policy

    def initial_memory(self, batch: int) -> np.ndarray:
        return self._policy.initial_memory(batch)

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        if rng is not None:
            self._policy._rng = rng
        observations = self.scenario.state_layout.to_observations(states)
        actions, state = self._policy.predict(observations, (memory,), deterministic=rng is None)
        if memory.size and state is not None:
            memory[...] = state[0]
        return actions


def _defined_at(policy: Policy, method: str) -> int:
    """How far up from the policy itself the method is defined."""
    return next(depth for depth, owner in enumerate((policy, *type(policy).__mro__)) if method in vars(owner))


def stands_for(policy: Policy, shortcut: str, *methods: str) -> bool:
    """Whether the method `shortcut` was written with the policy's present `methods` in view, and not a parent's."""
    return all(_defined_at(policy, shortcut) <= _defined_at(policy, name) for name in methods if hasattr(policy, name))


def is_stationary(policy: object) -> TypeGuard[StationaryPolicy]:
    """Whether `probabilities` tells how the policy acts. It does not once a subclass has replaced `act` alone."""
    return isinstance(policy, StationaryPolicy) and stands_for(policy, "probabilities", "act", "predict")


def rule_of(policy: Policy) -> Rule | None:
    behaviour = ("act", "probabilities", "initial_memory", "remember", "predict")
    return policy.compiled_rule() if stands_for(policy, "compiled_rule", *behaviour) else None


def as_played(policy: Policy) -> Policy:
    return policy if stands_for(policy, "act", "predict") or is_stationary(policy) else ThroughPredict(policy)


def require_policy(policy: object) -> None:
    if not isinstance(policy, Policy):
        raise InputError(f"policy is a {type(policy).__name__}; convert it with qaoi_bench.as_policy first")


def one_hot(actions: np.ndarray, num_actions: int) -> np.ndarray:
    return (actions[..., None] == np.arange(num_actions)).astype(float)


def choose(probabilities: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """Draw one action from each row, or take the likeliest if there is no `rng`."""
    if rng is None:
        return probabilities.argmax(axis=1)
    cumulative = probabilities.cumsum(axis=1)
    return (cumulative > rng.random((len(cumulative), 1)) * cumulative[:, -1:]).argmax(axis=1)


def checked_probabilities(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return `values` as floats of the given shape whose last axis sums to 1."""
    table = np.asarray(values, dtype=float)
    if table.shape != shape:
        raise InputError(f"the policy's probabilities have shape {table.shape}; they must have shape {shape}")
    sums = np.einsum("...a->...", table)[..., None]  # several times quicker than `sum` over so short an axis
    if table.size and not (table.min() >= 0 and np.abs(sums - 1).max() <= 1e-4):
        raise InputError("the policy's probabilities must be at least 0 and sum to 1 in each state, with no NaN")
    return table / sums


def check_same_shape(made_for: Scenario, scenario: Scenario) -> None:
    if _shape(made_for) != _shape(scenario):
        raise InputError(
            f"the policy is for {_shape(made_for)}, but the scenario has {_shape(scenario)}; "
            "solve or train a policy for this scenario"
        )


def _shape(scenario: Scenario) -> str:
    """All that decides the scenario's states and actions, in words."""
    layout = scenario.state_layout
    kinds = []
    for source in scenario.sources:
        sizes = [f"{size} {law} states" for law in layout.chains if (size := source.chain_size(law))]
        if source.arm.tables is not None or source.arm.levels > 1:
            sizes.append(f"{1 + len(source.arm.actions)} actions")
        kinds.append(f"{source.kind} with {' and '.join(sizes)}" if sizes else source.kind)
    listed = ", ".join(f"{len(list(run))} {kind}" for kind, run in itertools.groupby(kinds))
    channels = f"{scenario.channels} channels, " if scenario.channels > 1 else ""
    return f"{channels}max_age {scenario.max_age} and sources ({listed})"
