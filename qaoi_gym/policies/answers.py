"""What a user's function or network returns, read as actions or as their probabilities."""

from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.spaces import checked_actions
from qaoi_gym.policies.base import checked_probabilities, choose, one_hot
from qaoi_gym.support.errors import InputError

OUTPUTS = ("actions", "probabilities", "logits", "values")


class Answer(NamedTuple):
    """Actions (batch,), or their probabilities (batch, actions)."""

    values: np.ndarray

    def chances(self, scenario: Scenario) -> np.ndarray:
        count = len(self.values)
        if self.values.ndim == 2:
            return checked_probabilities(self.values, (count, scenario.num_actions))
        return one_hot(checked_actions(self.values, count, scenario.num_actions), scenario.num_actions)

    def probabilities(self, scenario: Scenario) -> np.ndarray:
        return self.chances(scenario)

    def draw(self, scenario: Scenario, rng: np.random.Generator | None) -> np.ndarray:
        return choose(self.chances(scenario), rng) if self.values.ndim == 2 else self.values


def read_answer(returned: Any, gives: str | None, count: int) -> Answer:
    """With no `gives`, whole numbers are actions and rows that sum to 1 are probabilities. Nothing else is guessed."""
    values = np.array([_array(one) for one in returned]) if isinstance(returned, list) else _array(returned)
    if count == 1 and (values.ndim == 0 or len(values) != 1):
        values = values[None]  # a function that squeezes its result
    if values.ndim == 0 or len(values) != count or values.dtype.kind not in "biuf":
        raise InputError(
            f"the policy returned {values.dtype} {values.shape} for {count} inputs; return one row for each"
        )
    if gives in ("logits", "values") and (values.ndim < 2 or np.isnan(values).any()):
        raise InputError(f"the policy's {gives} have shape {values.shape} or hold NaN; return one for each action")
    if gives == "values":
        return Answer(values.argmax(axis=-1))
    if gives == "logits":
        weights = np.exp(values - values.max(axis=-1, keepdims=True), dtype=float)
        return Answer(weights / weights.sum(axis=-1, keepdims=True))
    if gives is None and values.dtype.kind == "f" and values.ndim > 1 and np.abs(values.sum(axis=-1) - 1).max() > 1e-4:
        raise InputError(
            "the policy's rows do not sum to 1, so they are not probabilities; "
            'pass gives="logits", or gives="values" to take the largest'
        )
    if gives == "actions" and values.dtype.kind == "f":
        raise InputError(f"the policy's actions are {values.dtype}; return integers")
    if gives == "probabilities" and values.ndim < 2:
        raise InputError(f"the policy's probabilities have shape {values.shape}; return one for each action")
    return Answer(values.astype(float) if gives == "probabilities" else values)


def _array(value: Any) -> np.ndarray:
    value = getattr(value, "probs", value)  # a categorical distribution of torch
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
