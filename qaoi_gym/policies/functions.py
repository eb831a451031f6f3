"""A user's own function or model as a policy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.spaces import checked_actions, checked_states, to_observations
from qaoi_gym.policies.base import Policy, StationaryPolicy, checked_probabilities, choose, one_hot
from qaoi_gym.support.errors import InputError

_PROBE_STATES = 509  # unlike any number of sources or actions that would make two shapes look alike


class FunctionPolicy(StationaryPolicy):
    """A function from a batch of states to actions (batch,) or to probabilities (batch, actions)."""

    def __init__(self, function: Callable[[np.ndarray], Any], scenario: Scenario) -> None:
        super().__init__(scenario)
        self._function = function

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        answer = np.asarray(self._function(checked_states(states, self.scenario).astype(np.int64)))
        num_actions = self.scenario.num_actions
        if answer.ndim == 2:
            return checked_probabilities(answer, (len(states), num_actions))
        return one_hot(checked_actions(answer, len(states), num_actions), num_actions)


class _DrawingFunction(Policy):
    """A function that draws its own actions. It can be simulated, but one call does not tell its probabilities."""

    def __init__(self, inner: FunctionPolicy) -> None:
        super().__init__(inner.scenario)
        self._inner = inner

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        return choose(self._inner.probabilities(states), rng)


class PredictorPolicy(Policy):
    """Any object with stable-baselines3's `predict`, recurrent ones apart."""

    def __init__(self, model: Any, scenario: Scenario, observation: str = "normalized") -> None:
        super().__init__(scenario)
        self._model, self._observation = model, observation

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        observations = to_observations(states, self.scenario, self._observation)
        actions, state = self._model.predict(observations, deterministic=rng is None)
        if state is not None:
            raise InputError("the model's predict keeps a state; subclass qaoi_gym.Policy and keep it in the memory")
        return actions


def from_function(function: Callable[[np.ndarray], Any], scenario: Scenario) -> Policy:
    """Wrap a function of a batch of int states (batch, sources, 3), or of one observation of the env.

    The function is tried on a few hundred states, to see which it takes and whether it answers the same each time.
    """

    def row_by_row(states: np.ndarray) -> np.ndarray:
        return np.array([np.asarray(function(observation)) for observation in to_observations(states, scenario)])

    rng = np.random.default_rng(0)
    probe = rng.integers(0, scenario.max_age + 1, (_PROBE_STATES, scenario.num_sources, 3))
    probe[::2] = rng.integers(0, min(scenario.max_age, 2 + 2 * scenario.num_sources) + 1, probe[::2].shape)
    probe[..., 0] %= 2
    probe[..., 1:].sort()
    failures = []
    for policy in (FunctionPolicy(function, scenario), FunctionPolicy(row_by_row, scenario)):
        try:
            answer = policy.probabilities(probe)
        except Exception as error:  # a function of the other form may fail in any way
            failures.append(error)
            continue
        again = [policy.probabilities(probe[::-1])[::-1] for _ in range(8)]
        return policy if np.allclose(again, answer, atol=1e-5) else _DrawingFunction(policy)
    raise InputError(
        f"the function must map int states (batch, {scenario.num_sources}, 3), or one observation, to actions or "
        f"probabilities; on states it failed with {failures[0]!r}, and on an observation with {failures[1]!r}"
    ) from failures[0]
