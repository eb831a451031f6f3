"""The Gymnasium environment `QAoI-v0`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from qaoi_gym.envs.batch import ONE_EACH, Batch
from qaoi_gym.envs.rendering import RENDER_MODES, checked_render_mode, render
from qaoi_gym.envs.settings import checked_options, own_metadata, read_only
from qaoi_gym.envs.stepping import BUDGET_SLACK, COSTS, MULTIPLIERS, QAOI, REWARD, USAGE
from qaoi_gym.model.logs import Logs
from qaoi_gym.model.scenario import Scenario, ScenarioLike
from qaoi_gym.support.errors import InputError
from qaoi_gym.support.streams import new_streams

EPISODE_SLOTS = 1000


class QAoIEnv(gym.Env):
    """A transmitter keeps a monitor up to date on several sources, under a transmission and a sampling budget.

    ## Observation
    `query, buffer_age / max_age, monitor_age / max_age` for each source in turn, as a float32 `Box` in [0, 1].
    Where laws add columns (`scenario.columns`), each source has those too, divided by their largest value.

    ## Actions
    0 idles. Then, source by source: *send* for a `random_arrival` source; *resend*, then *sample and send* for an
    `at_will` source; *sample and send* for a `tracked` one.
    An invalid action raises `InputError` and changes nothing. With several channels the action is
    `MultiDiscrete`, one for each. A send with an empty battery or a packet in flight, or a source's second in a slot,
    idles at no cost. So does one that would pass a capacity. Under `exactly`, a channel that would idle goes to the
    lowest-numbered source that is not served.

    ## Reward
    `-(qaoi + multipliers · (costs - budgets))`, where `qaoi` is the sum of `weight * query * penalty(monitor_age)` in
    the state in which the action is chosen. `costs` counts sends and samples, and then has an entry for each budget of
    a source's own (`scenario.cost_names`).

    ## Start and end
    All ages start at 0, and each law is at its start. The env never terminates; `gym.make`
    truncates it after 1,000 slots, or `max_episode_steps`. `reset(options={"state": state})` starts in a chosen state:
    integers (sources, columns), as a policy takes them. An impossible state and any other option are refused.

    ## Info
    The slot's `qaoi` and `costs`, `usage` (the discount-weighted mean of each cost in the episode so far),
    `budget_slack` (budgets - usage) and `multipliers`. A reset gives the same keys, with `qaoi` and `costs` at 0.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        multipliers: The price of each cost in the reward, by default 1. See `set_multipliers`.
        observation: `"normalized"`, or `"discrete"` for the integers as a `MultiDiscrete`.
        logs: `Logs` to take deliveries, arrivals and queries from, in place of random draws. A log repeats when it runs
            out. A reset with a seed rewinds the logs; one without carries on through them.
        render_mode: `"ansi"` or `"rgb_array"`.

    Attributes:
        budgets: The allowed mean of each cost. Like `scenario` and `logs`, it can be read and not changed.

    Raises:
        InputError: If an argument is invalid.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    scenario: Scenario = read_only()
    budgets: tuple[float, ...] = read_only()
    logs: Logs | None = read_only()

    def __init__(
        self,
        scenario: ScenarioLike = "default",
        *,
        multipliers: Sequence[float] = ONE_EACH,
        observation: str = "normalized",
        logs: Logs | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.scenario = Scenario.load(scenario)
        self.budgets = self.scenario.budgets
        self.logs = logs
        self.metadata = own_metadata(self.metadata)
        self.render_mode = checked_render_mode(render_mode)
        self._batch = Batch(self.scenario, 1, multipliers, observation, logs)
        self._num_actions = self.scenario.num_actions
        self._stream_origin: np.random.Generator | None = None
        self.observation_space = self._batch.space
        self.action_space = self.scenario.action_layout.space()

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        """Each action as the batch takes it."""
        return list(np.arange(self._num_actions).reshape(-1, 1, 1))

    @property
    def multipliers(self) -> np.ndarray:
        """The present price of each cost, as a copy."""
        return self._batch.multipliers.copy()

    @multipliers.setter
    def multipliers(self, multipliers: Sequence[float] | np.ndarray) -> None:
        self.set_multipliers(multipliers)

    def set_multipliers(self, multipliers: Sequence[float] | np.ndarray) -> None:
        """Set the price of each cost in the reward, from the next step on.

        Args:
            multipliers: A number of at least 0 for each budget.

        Raises:
            InputError: If there is not one such number for each budget.
        """
        self._batch.set_multipliers(multipliers)

    def action_masks(self) -> np.ndarray:
        """Tell which actions are possible now.

        Returns:
            A boolean for each action. With several channels they are repeated for each, end to end.
        """
        return self._batch.action_masks()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode.

        Args:
            seed: Seeds the env's draws, and rewinds its logs.
            options: May hold `state`, the state to start in, as integers (sources, columns).

        Returns:
            The first observation, and the info.

        Raises:
            InputError: If an option is unknown, or the state is impossible.
        """
        states = self._batch.start_states(checked_options(options, ["state"]).get("state"))
        super().reset(seed=seed)
        chosen = np.ones(1, dtype=bool)
        if self._stream_origin is not self.np_random:
            self._stream_origin = self.np_random
            self._batch.seed(chosen, new_streams(self.np_random, 1))
        info = {
            "qaoi": np.float64(0),
            "costs": np.zeros(len(self.budgets)),
            "usage": np.zeros(len(self.budgets)),
            "budget_slack": np.array(self.budgets),
            "multipliers": self.multipliers,
        }
        return self._batch.restart_in(chosen, states)[0], info

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Play one slot.

        Args:
            action: An element of `action_space`.

        Returns:
            The observation, the reward, `terminated` and `truncated`, which are both false, and the info.

        Raises:
            InputError: If the action is not in `action_space`.
            ResetNeeded: If `reset` has not been called.
        """
        if self._stream_origin is None:
            raise gym.error.ResetNeeded("call reset before step")
        observations, scalars, vectors, _ = self._batch.step(self._checked(action))
        info = {
            "qaoi": scalars[QAOI, 0],
            "costs": vectors[COSTS, 0],
            "usage": vectors[USAGE, 0],
            "budget_slack": vectors[BUDGET_SLACK, 0],
            "multipliers": vectors[MULTIPLIERS, 0],
        }
        return observations[0], scalars.item(REWARD), False, False, info

    def _checked(self, action: ArrayLike) -> np.ndarray:
        if self.scenario.channels > 1:
            return self.scenario.action_layout.checked(np.asarray(action)[None], 1)
        index = action.item() if isinstance(action, np.generic | np.ndarray) and action.ndim == 0 else action
        if not isinstance(index, int) or isinstance(index, bool) or not 0 <= index < self._num_actions:
            raise InputError(f"action is {action!r}; use an integer from 0 to {self._num_actions - 1}")
        return self._rows[index]

    def render(self) -> Any:
        """Show the ages, the queries and the budgets.

        Returns:
            Text for the mode `"ansi"`, an RGB array for `"rgb_array"`, and `None` with no mode.
        """
        return None if self.render_mode is None else render(self._batch, 0, self.render_mode)
