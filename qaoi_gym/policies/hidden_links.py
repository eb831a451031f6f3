"""Play a policy on the true states of hidden links, while it sees only what the acknowledgements tell."""

import numpy as np

from qaoi_gym.model.hidden_links import as_seen, with_true_links
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.policies.base import Policy, StationaryPolicy, is_stationary


class _OnTrueLinks(Policy):
    def __init__(self, policy: Policy, scenario: Scenario) -> None:
        super().__init__(with_true_links(scenario))
        self._policy = policy
        self._as_modelled = scenario

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        return self._policy.act(as_seen(states, self._as_modelled), memory, rng)

    def initial_memory(self, batch: int) -> np.ndarray:
        return self._policy.initial_memory(batch)

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:
        self._policy.remember(memory, actions)


class _StationaryOnTrueLinks(_OnTrueLinks, StationaryPolicy):
    _policy: StationaryPolicy

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        return self._policy.probabilities(as_seen(states, self._as_modelled))


def on_true_links(policy: Policy, scenario: Scenario) -> Policy:
    """Turn a policy for `scenario` into one for `with_true_links(scenario)`."""
    return (_StationaryOnTrueLinks if is_stationary(policy) else _OnTrueLinks)(policy, scenario)
