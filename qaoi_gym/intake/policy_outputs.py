"""What a user's function or network returns, read as actions or as their probabilities."""

from typing import NamedTuple

import numpy as np

from qaoi_gym.model.joint_actions import independent_outcomes
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.policies.base import checked_probabilities, choose, one_hot
from qaoi_gym.support.errors import InputError

OUTPUTS = ("actions", "probabilities", "logits", "values")


class PolicyOutput(NamedTuple):
    """Actions, or probabilities with one more axis: over each channel's actions, or over the joint actions."""

    values: np.ndarray

    def chances(self, scenario: Scenario) -> np.ndarray:
        """The probabilities as the policy gave them, checked. Actions become rows with a single 1."""
        layout = scenario.action_layout
        count = len(self.values)
        if self._is_actions(scenario):
            return one_hot(layout.shaped(layout.checked(self.values, count)), layout.count)
        shape = (count, layout.joint_count) if self.values.ndim == 2 else (count, *layout.shape, layout.count)
        return checked_probabilities(self.values, shape)

    def probabilities(self, scenario: Scenario, states: np.ndarray) -> np.ndarray:
        """The probability of each joint action, in the `states` that this is the output for."""
        layout = scenario.action_layout
        if self._is_actions(scenario):
            return one_hot(
                layout.joint_index(layout.checked(self.values, len(self.values)), states), layout.joint_count
            )
        chances = self.chances(scenario)
        if chances.ndim == 2:
            return chances
        if layout.has_limits:  # the order of the channels then counts, so each outcome is settled by itself
            joint = np.zeros((len(chances), layout.joint_count))
            for rows, actions, probabilities in independent_outcomes(chances):
                np.add.at(joint, (rows, layout.joint_index(actions, states[rows])), probabilities)
            return joint
        # The channels draw independently. Each in turn extends the joint action so far.
        joint = one_hot(np.zeros(len(chances), dtype=int), len(layout.joint))
        for channel in range(layout.channels):
            before = joint
            joint = np.zeros_like(joint)
            for index in np.flatnonzero(before.any(axis=0)):
                extended = np.tile(layout.joint[index], (layout.count, 1))
                extended[:, -1] = np.arange(layout.count)
                for action, target in enumerate(layout.joint_index(extended)):
                    joint[:, target] += before[:, index] * chances[:, channel, action]
        return joint

    def draw(self, scenario: Scenario, rng: np.random.Generator | None) -> np.ndarray:
        """Draw the actions, or take the likeliest ones if there is no `rng`."""
        if self._is_actions(scenario):
            return self.values
        layout = scenario.action_layout
        chances = self.chances(scenario)
        drawn = choose(chances.reshape(-1, chances.shape[-1]), rng)
        return layout.shaped(layout.joint[drawn] if chances.ndim == 2 else drawn.reshape(len(chances), -1))

    def _is_actions(self, scenario: Scenario) -> bool:
        return self.values.ndim == 1 or (
            scenario.channels > 1 and self.values.ndim == 2 and self.values.dtype.kind != "f"
        )


def read_output(returned: object, gives: str | None, count: int) -> PolicyOutput:
    """Read what a policy returned for `count` inputs.

    With no `gives`, whole numbers are actions and rows that sum to 1 are probabilities. Nothing else is guessed.
    """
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
        return PolicyOutput(values.argmax(axis=-1))
    if gives == "logits":
        weights = np.exp(values - values.max(axis=-1, keepdims=True), dtype=float)
        return PolicyOutput(weights / weights.sum(axis=-1, keepdims=True))
    if gives is None and values.dtype.kind == "f" and values.ndim > 1 and np.abs(values.sum(axis=-1) - 1).max() > 1e-4:
        raise InputError(
            "the policy's rows do not sum to 1, so they are not probabilities; "
            'pass gives="logits", or gives="values" to take the largest'
        )
    if gives == "actions" and values.dtype.kind == "f":
        raise InputError(f"the policy's actions are {values.dtype}; return integers")
    if gives == "probabilities" and values.ndim < 2:
        raise InputError(f"the policy's probabilities have shape {values.shape}; return one for each action")
    return PolicyOutput(values.astype(float) if gives == "probabilities" else values)


def _array(value: object) -> np.ndarray:
    value = getattr(value, "probs", value)  # a categorical distribution of torch
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
