"""A behaviour policy: one that acts at random in a share of the steps, and tells the chance of what it did."""

import numpy as np

from baselines import GreedyPolicy, MaxWeightPolicy, RoundRobinPolicy
from baselines.policies.timer import TimerPolicy
from qaoi_gym import Guard, Policy, Scenario, StationaryPolicy
from qaoi_gym.model.actions import MAX_JOINT_ACTIONS
from qaoi_gym.policies.base import checked_probabilities, choose, is_stationary


def _never_draws(policy: Policy) -> bool:
    if type(policy) is Guard:
        return _never_draws(policy.policy)
    return type(policy) in (GreedyPolicy, MaxWeightPolicy, RoundRobinPolicy, TimerPolicy)


class Behaviour(Policy):
    """A policy that acts at random in the share `noise` of the steps.

    A random action is a uniform draw from the joint actions or, where those are too many to list, one draw for each
    channel.
    """

    def __init__(self, policy: Policy, scenario: Scenario, noise: float) -> None:
        super().__init__(scenario)
        self._policy = policy
        self._noise = noise
        self._is_listed = scenario.action_layout.joint_count <= MAX_JOINT_ACTIONS
        self._never_draws = _never_draws(policy)

    @staticmethod
    def of(policy: Policy, scenario: Scenario, noise: float) -> "Behaviour":
        is_listed = scenario.action_layout.joint_count <= MAX_JOINT_ACTIONS
        return (_Stationary if is_listed and is_stationary(policy) else Behaviour)(policy, scenario, noise)

    @property
    def as_played(self) -> Policy:
        """The policy to score: with no noise the wrapped one, which may have a compiled form."""
        return self if self._noise else self._policy

    def initial_memory(self, batch: int) -> np.ndarray:
        return self._policy.initial_memory(batch)

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:
        self._policy.remember(memory, actions)

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        assert rng is not None
        return self.scenario.action_layout.shaped(self.draw(states, memory, rng)[0])

    def draw(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Actions (batch, channels), and the chance of each given the past, or NaN where that is not known."""
        layout = self.scenario.action_layout
        count = len(states)
        own = layout.checked(self._policy.act(states, memory, rng), count)
        is_random = rng.random(count) < self._noise
        if not self._is_listed:
            actions = np.where(is_random[:, None], layout.examples((count,), rng), own)
            return actions, np.full(count, 1.0 if self._never_draws and not self._noise else np.nan)
        wanted = layout.joint_index(own, states)
        taken = np.where(is_random, rng.integers(layout.joint_count, size=count), wanted)
        chances = np.where(taken == wanted, 1 - self._noise, 0.0) + self._noise / layout.joint_count
        return layout.joint[taken], chances if self._never_draws or self._noise == 1 else np.full(count, np.nan)


class _Stationary(Behaviour, StationaryPolicy):
    _policy: StationaryPolicy

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        return StationaryPolicy.act(self, states, memory, rng)

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        count = self.scenario.action_layout.joint_count
        own = checked_probabilities(self._policy.probabilities(states), (len(states), count))
        return (1 - self._noise) * own + self._noise / count

    def draw(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        taken = choose(chances := self.probabilities(states), rng)
        return self.scenario.action_layout.joint[taken], chances[np.arange(len(states)), taken]
