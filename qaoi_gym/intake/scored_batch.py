"""The batch that takes the place of an env's own while an agent is scored on one scenario."""

from typing import Any, Self

import numpy as np

from qaoi_gym.envs.batch import Batch
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.variation import Variation


def with_told_values(observations: np.ndarray, variation: Variation | None, scenario: Scenario) -> np.ndarray:
    """The observations as an env with this `vary` shows them in the scenario, which is with its point at their end."""
    if variation is None:
        return observations
    point = variation.point_of(scenario).astype(observations.dtype)
    return np.hstack([observations, np.tile(point, (len(observations), 1))])


class ScoredBatch(Batch):
    """Copies of one scenario. In place of a batch with `vary`, they are all told that scenario's values."""

    @classmethod
    def like(cls, other: Batch, scenario: Scenario) -> Self:
        batch = super().like(other, scenario)
        batch.variation = other.variation
        return batch

    def observe(self) -> np.ndarray:
        return with_told_values(super().observe(), self.variation, self.scenario)

    def step(self, actions: np.ndarray, slot_limit: float = np.inf, stop_prob: float = 0.0) -> Any:
        outcome = super().step(actions, slot_limit, stop_prob)
        return outcome._replace(observations=with_told_values(outcome.observations, self.variation, self.scenario))
