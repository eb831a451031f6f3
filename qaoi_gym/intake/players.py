"""The players for functions and for models, and the policies that a player makes together with a view."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from qaoi_gym.intake import observation_batches
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.intake.player import Player
from qaoi_gym.intake.policy_outputs import PolicyOutput, read_output
from qaoi_gym.intake.scoring_env import Seen
from qaoi_gym.intake.views import View
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.policies.base import Policy, StationaryPolicy

_REPEATS = 8
Function = Callable[..., object]
"""A user's function, whose form of input and output is not known until it has been tried."""


class FunctionPlayer(Player):
    """A function of one input, or of a batch of them. With `wants_masks` it takes the masks as well."""

    stationary = True

    def __init__(self, function: Function, batched: bool, gives: str | None = None, wants_masks: bool = False) -> None:
        self._function = function
        self.batched = batched
        self._gives = gives
        self.wants_masks = wants_masks

    def answer(self, seen: Seen, deterministic: bool) -> PolicyOutput:
        inputs = tuple(seen) if self.wants_masks else (seen.observations,)
        count = len(observation_batches.arrays_of(inputs)[0])
        if self.batched:
            return read_output(self._function(*inputs), self._gives, count)
        outputs = [self._function(*observation_batches.take(inputs, row)) for row in range(count)]
        return read_output(outputs, self._gives, count)

    def try_on(self, seen: Seen, scenario: Scenario) -> np.ndarray:
        """Ask the function several times, and note whether it is stationary.

        Return its action probabilities as (repeats, inputs, actions).
        """
        backwards = seen.rows(np.arange(len(observation_batches.arrays_of(seen.observations)[0]))[::-1])
        tries = [self.answer(seen, False).chances(scenario)]
        tries += [self.answer(backwards, False).chances(scenario)[::-1] for _ in range(_REPEATS - 1)]
        self.stationary = bool(np.allclose(tries, tries[0], atol=1e-5))
        self.alone = not self.stationary and not self.batched
        return np.array(tries)


class Predictor(Player):
    """An object with stable-baselines3's `predict`. Its first answer shows whether it is recurrent."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._state = None
        self.wants_masks = "action_masks" in inspect.signature(model.predict).parameters

    def start(self) -> None:
        self._state = None

    def answer(self, seen: Seen, deterministic: bool) -> PolicyOutput:
        count = len(observation_batches.arrays_of(seen.observations)[0])
        options: dict[str, Any] = {"deterministic": deterministic}
        if self.wants_masks:
            options["action_masks"] = seen.masks
        if self.remembers:
            options |= {"state": self._state, "episode_start": np.full(count, self._state is None)}
        actions, state = self._model.predict(seen.observations, **options)
        if self.remembers:
            self._state = state
        self.remembers |= state is not None
        return read_output(actions, "actions", count)


class ViewPolicy(Policy):
    """A player with no memory, behind a view. It can be simulated."""

    in_env: InEnv | None = None
    """The same player in its env with the wrappers run, if the view replaces any wrappers."""

    def __init__(self, player: Player, view: View, scenario: Scenario, inputs: str | None = None) -> None:
        super().__init__(scenario)
        self._player = player
        self._view = view
        self.inputs = inputs or view.name

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        return self._answer(states, rng is None).draw(self.scenario, rng)

    def _answer(self, states: np.ndarray, deterministic: bool) -> PolicyOutput:
        return self._player.answer(self._view.show(self.scenario.state_layout.checked(states)), deterministic)


class StationaryViewPolicy(ViewPolicy, StationaryPolicy):
    """A stationary player behind a view. It can be evaluated exactly."""

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        return self._answer(states, False).probabilities(self.scenario, np.asarray(states))


def policy_behind(view: View, player: Player, scenario: Scenario, inputs: str | None = None) -> ViewPolicy:
    """The policy that a player makes with a view. It is stationary if the player is."""
    return (StationaryViewPolicy if player.stationary else ViewPolicy)(player, view, scenario, inputs)
