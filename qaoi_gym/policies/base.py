"""The base classes of policies, and the rules for which of a subclass's methods is played."""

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

    Args:
        scenario: The `Scenario` that the policy is for, a preset's name or the path of a TOML file.
    """

    inputs = "states"
    """What the agent behind the policy is given. A score reports it."""
    _last_memory: np.ndarray | None = None

    def __init__(self, scenario: ScenarioLike) -> None:
        self.scenario = Scenario.load(scenario)

    @abstractmethod
    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Choose an action in each state of a batch.

        Args:
            states: Integers (batch, sources, columns).
            memory: Each copy's memory, as `initial_memory` made it and `remember` updated it.
            rng: The generator for the policy's draws. With `None`, choose the likeliest action.

        Returns:
            Integers (batch,), or (batch, channels) with several channels.
        """

    def initial_memory(self, batch: int) -> np.ndarray:
        """Make the memory for the start of an episode.

        Args:
            batch: The number of copies.

        Returns:
            Floats (batch, size). A policy with no memory has size 0.
        """
        return np.zeros((batch, 0))

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:  # noqa: B027
        """Update the memory after a slot.

        Args:
            memory: Each copy's memory, which is changed in place.
            actions: The actions that were carried out, in which a masked one has become idling.
        """

    def seed(self, seed: int | None) -> None:
        """Seed the draws of `predict`.

        Args:
            seed: A whole number, or `None` for a fresh seed.
        """
        self._rng = np.random.default_rng(seed)

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """Choose actions for observations, as a stable-baselines3 model does.

        Args:
            observation: One observation of the env, or a batch of them, normalized or discrete.
            state: The memory that the last call returned. If it is left out, the policy carries on from its last call.
            episode_start: True for each copy whose memory starts afresh.
            deterministic: Whether to choose the likeliest action.

        Returns:
            The actions, and the `state` for the next call, which is `None` for a policy with no memory.

        Raises:
            InputError: If the observation is not one of this scenario's.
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
        """Check that the policy can play a scenario. Probabilities and budgets may differ from its own.

        Args:
            scenario: The scenario to play.

        Raises:
            InputError: If its states or actions are not this policy's.
        """
        check_same_shape(self.scenario, scenario)

    def for_scenario(self, scenario: Scenario) -> "Policy":
        """Get the policy to play in a scenario.

        Args:
            scenario: The scenario to play.

        Returns:
            The policy itself, unless it is conditioned on the scenario's values, as an agent trained with `vary` is.

        Raises:
            InputError: If the scenario's states or actions are not this policy's.
        """
        self.check_fits(scenario)
        return self

    def compiled_rule(self) -> Rule | None:
        """Get the policy's compiled form, which the simulator plays unless a subclass changes how it acts.

        Returns:
            The kernel and its tables, or `None` if the policy has no compiled form.
        """
        return None

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng()


class StationaryPolicy(Policy):
    """A policy whose action probabilities depend on the state alone, so that it can be evaluated exactly.

    A subclass gives `probabilities`.

    Args:
        scenario: The `Scenario` that the policy is for, a preset's name or the path of a TOML file.
    """

    @abstractmethod
    def probabilities(self, states: np.ndarray) -> np.ndarray:
        """Give the probability of each action in each state of a batch.

        Args:
            states: Integers (batch, sources, columns).

        Returns:
            Floats (batch, actions). With several channels they are over the joint actions,
            `scenario.action_layout.joint`.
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
    """Plays a policy by calling its `predict`, for a subclass that overrides that method."""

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
    """The number of steps from the policy up its class hierarchy to the definition of the method."""
    return next(depth for depth, owner in enumerate((policy, *type(policy).__mro__)) if method in vars(owner))


def covers_overrides(policy: Policy, shortcut: str, *methods: str) -> bool:
    """False if a subclass overrides one of `methods` but not `shortcut`, which would then be out of date."""
    return all(_defined_at(policy, shortcut) <= _defined_at(policy, name) for name in methods if hasattr(policy, name))


def is_stationary(policy: object) -> TypeGuard[StationaryPolicy]:
    """Whether `probabilities` describes how the policy acts. It does not if a subclass overrides `act` alone."""
    return isinstance(policy, StationaryPolicy) and covers_overrides(policy, "probabilities", "act", "predict")


def rule_of(policy: Policy) -> Rule | None:
    """The policy's compiled rule, unless a subclass has changed how the policy acts."""
    behaviour = ("act", "probabilities", "initial_memory", "remember", "predict")
    return policy.compiled_rule() if covers_overrides(policy, "compiled_rule", *behaviour) else None


def as_played(policy: Policy) -> Policy:
    """A policy whose `act` does what this one does, also if a subclass overrides `predict` alone."""
    return policy if covers_overrides(policy, "act", "predict") or is_stationary(policy) else ThroughPredict(policy)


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
    """Refuse a scenario whose states or actions differ from those of the one that a policy was `made_for`."""
    if _shape(made_for) != _shape(scenario):
        raise InputError(
            f"the policy is for {_shape(made_for)}, but the scenario has {_shape(scenario)}; "
            "solve or train a policy for this scenario"
        )
    if scenario.capacities and not np.array_equal(made_for.action_layout.loads, scenario.action_layout.loads):
        raise InputError(
            "the policy is for other capacities, or other uses of them, and so for other joint actions; "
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
    if scenario.exactly:
        channels += "exactly, "
    if scenario.capacities:
        channels += f"capacities of {', '.join(scenario.capacities)}, "
    return f"{channels}max_age {scenario.max_age} and sources ({listed})"
