"""`QAoI-v0` as a native vector env: one kernel call a step."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from qaoi_gym.envs.batch import ONE_EACH, Batch
from qaoi_gym.envs.rendering import checked_render_mode, render
from qaoi_gym.envs.settings import checked_options, is_same, own_metadata, read_only
from qaoi_gym.envs.single import EPISODE_SLOTS, QAoIEnv
from qaoi_gym.envs.varied import VariedBatch
from qaoi_gym.model.logs import Logs
from qaoi_gym.model.scenario import Scenario, ScenarioLike
from qaoi_gym.model.variation import Ranges, Variation
from qaoi_gym.support.errors import InputError, unknown, whole_number
from qaoi_gym.support.streams import new_streams


class QAoIVectorEnv(VectorEnv):
    """`num_envs` independent copies of `QAoIEnv`, which documents the spaces, the reward and the info.

    Args:
        num_envs: The number of copies.
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        multipliers: The price of each cost in the reward, by default 1. All copies share them.
        observation: `"normalized"`, or `"discrete"` for the integers as a `MultiDiscrete`.
        logs: `Logs` to take events from, in place of random draws. Copies start at evenly spread points of them.
        render_mode: `"ansi"` or `"rgb_array"`.
        max_episode_steps: The env truncates itself after this many slots. `None` or -1 sets no limit.
        random_horizon: Also truncate after each slot with probability `1 - discount`. With no other limit, the plain
            mean over steps then estimates the discounted average that the problem is stated in.
        autoreset_mode: Any of Gymnasium's three. Under the default, `NEXT_STEP`, the step after a truncation only
            resets: its reward is 0, it enters no `usage`, and the masks `_qaoi` and `_costs` are false.
        vary: A range for some numeric keys of `Scenario.replace`, as in `{"success_prob": (0.4, 0.9)}`. Each copy draws
            its values when it is seeded, and they follow its observation, scaled to [0, 1]. `budgets` then has a row
            for each copy, from the first reset on, and `get_attr("scenario")` gives each copy's scenario.

    Raises:
        InputError: If an argument is invalid.
        TooLargeError: If the copies would take too much memory.
    """

    metadata = {**QAoIEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    scenario: Scenario = read_only()
    budgets: Any = read_only()
    logs: Logs | None = read_only()
    num_envs: int = read_only()
    autoreset_mode: AutoresetMode = read_only()
    vary: Ranges | None = read_only()

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "default",
        *,
        multipliers: Sequence[float] = ONE_EACH,
        observation: str = "normalized",
        logs: Logs | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_SLOTS,
        random_horizon: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        vary: Ranges | None = None,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        self.scenario = Scenario.load(scenario)
        self.logs = logs
        self.render_mode = checked_render_mode(render_mode)
        self.max_episode_steps = max_episode_steps
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode]) from None
        self.metadata = own_metadata(self.metadata) | {"autoreset_mode": self.autoreset_mode}
        self._batch = self._new_batch(multipliers, observation, vary)
        self.budgets = self._batch.limits
        self.vary = None if self._batch.variation is None else self._batch.variation.ranges
        self._stop_prob = 1 - self.scenario.discount if random_horizon else 0.0
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._started = False
        self._stream_origin: np.random.Generator | None = None
        self._needs_stream = np.ones(self.num_envs, dtype=bool)
        self.single_observation_space = self._batch.space
        self.single_action_space = self.scenario.action_layout.space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def _new_batch(self, multipliers: Sequence[float], observation: str, vary: Ranges | None) -> Batch:
        if vary is None:
            return Batch(self.scenario, self.num_envs, multipliers, observation, self.logs)
        if self.logs is not None or observation != "normalized":
            raise InputError("vary needs drawn events and normalized observations; leave logs and observation out")
        return VariedBatch(Variation(self.scenario, vary), self.num_envs, multipliers)

    def __setstate__(self, state: dict[str, Any]) -> None:
        missing_in_older_releases = {
            "vary": None,
            "_stream_origin": state.get("_np_random"),
            "_needs_stream": np.full(state["num_envs"], not state["_started"]),
        }
        vars(self).update(missing_in_older_releases | state)

    @property
    def max_episode_steps(self) -> int | None:
        """The slots after which the env truncates itself, or `None`. Setting it to -1 also lifts the limit."""
        return vars(self)["max_episode_steps"]

    @max_episode_steps.setter
    def max_episode_steps(self, slots: int | None) -> None:
        vars(self)["max_episode_steps"] = None if slots in (None, -1) else whole_number("max_episode_steps", slots)

    @property
    def multipliers(self) -> np.ndarray:
        """The present price of each cost, as a copy."""
        return self._batch.multipliers.copy()

    @multipliers.setter
    def multipliers(self, multipliers: Sequence[float] | np.ndarray) -> None:
        self.set_multipliers(multipliers)

    def set_multipliers(self, multipliers: Sequence[float] | np.ndarray) -> None:
        """Set the price of each cost in every copy, from the next step on.

        Args:
            multipliers: A number of at least 0 for each budget.

        Raises:
            InputError: If there is not one such number for each budget.
        """
        self._batch.set_multipliers(multipliers)

    def action_masks(self) -> np.ndarray:
        """Tell which actions are possible now.

        Returns:
            `QAoIEnv.action_masks`, with a row for each copy.
        """
        return self._batch.action_masks()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method or read an attribute, as in Gymnasium's own vector envs.

        Args:
            name: The method's or the attribute's name.
            *args: The method's arguments.
            **kwargs: The method's keyword arguments.

        Returns:
            The result for each copy.

        Raises:
            InputError: For `reset`, `step` and `close`, which act on all copies together.
            ResetNeeded: For the `scenario` or `budgets` of copies that have not drawn their values of `vary` yet.
        """
        if name in ("reset", "step", "close"):
            raise InputError(f"{name} acts on all copies together; use envs.{name}() in place of call")
        if name == "has_wrapper_attr":
            return (hasattr(self, *args),) * self.num_envs
        if self.vary and (asked := args[0] if name == "get_wrapper_attr" else name) in ("scenario", "budgets"):
            if not self._started:
                raise gym.error.ResetNeeded("the copies draw their values of vary in the first reset; call reset")
            scenarios = map(self._batch.scenario_of, range(self.num_envs))
            return tuple(scenario.budgets if asked == "budgets" else scenario for scenario in scenarios)
        if name == "get_wrapper_attr":
            return (self._of_one_copy(*args),) * self.num_envs
        found = self._of_one_copy(name)
        result = found(*args, **kwargs) if callable(found) else found
        if name in ("action_masks", "render") and result is not None:
            return tuple(result)
        return (result,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute.

        Args:
            name: The attribute's name.

        Returns:
            Its value for each copy.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute that the copies share.

        Args:
            name: The attribute's name.
            values: One value, or a list or tuple with the same value for each copy.

        Raises:
            InputError: If there is no such attribute, it cannot change, or the values differ.
        """
        if not hasattr(self, name):
            raise InputError(f"the env has no attribute {name}; to change a key of the scenario, make another env")
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs or not all(is_same(value, each[0]) for value in each):
            raise InputError(
                f"all {self.num_envs} copies share {name}; give it as [value] * {self.num_envs}, or make the copies "
                'apart with vectorization_mode="sync"'
            )
        setattr(self, name, each[0])

    def _of_one_copy(self, name: str) -> Any:
        return getattr(self, f"single_{name}" if name in ("observation_space", "action_space") else name)

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode in every copy, or in some.

        As in the single env, a new `np_random` seeds each copy at its next reset. An autoreset goes to the usual start.

        Args:
            seed: One seed, or a list with one for each copy.
            options: May hold `reset_mask`, a boolean for each copy, and `state`, one start state or one for each copy.

        Returns:
            The observations of all copies, and the info.

        Raises:
            InputError: If the seed or an option is invalid.
            ResetNeeded: If the first reset leaves a copy out.
        """
        given = checked_options(options, ["reset_mask", "state"])
        chosen = np.asarray(given.get("reset_mask", self._everyone))
        states = self._batch.start_states(given.get("state"))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"reset_mask is {chosen.dtype} {chosen.shape}; give booleans of shape ({self.num_envs},)")
        if not self._started and not chosen.all():
            raise gym.error.ResetNeeded("the first reset must cover every copy; leave reset_mask out")
        self._seed_copies(seed, chosen)
        self._started = True
        return self._restart(chosen, states)

    def _seed_copies(self, seed: int | Sequence[int] | None, chosen: np.ndarray) -> None:
        """Give new random streams to the chosen copies, if there is a seed or `np_random` has been replaced."""
        if self._stream_origin is not None and self._stream_origin is not self.np_random:
            self._needs_stream[:] = True
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise InputError(f"seed has {len(seed)} entries; give one seed, or {self.num_envs}")
            rngs = [seeding.np_random(None if one is None else whole_number("seed", one, 0))[0] for one in seed]
            self._batch.seed(chosen, np.concatenate([new_streams(rng, 1) for rng in rngs]))
        elif seed is not None:
            super().reset(seed=whole_number("seed", seed, 0))
            self._batch.seed(chosen, new_streams(self.np_random, self.num_envs))
        elif (due := chosen & self._needs_stream).any():
            self._batch.seed(due, new_streams(self.np_random, self.num_envs))
        self._needs_stream &= ~chosen
        self._stream_origin = self.np_random

    def _restart(self, chosen: np.ndarray, states: np.ndarray | None) -> tuple[np.ndarray, dict[str, Any]]:
        self._ended &= ~chosen
        shape = self.num_envs, len(self.scenario.budgets)
        info = {
            "usage": np.zeros(shape),
            "budget_slack": np.where(chosen[:, None], self.budgets, 0.0),
            "multipliers": np.where(chosen[:, None], self._batch.multipliers, 0.0),
        }
        no_slot = {"qaoi": np.zeros(self.num_envs), "costs": np.zeros(shape)}
        return self._batch.restart_in(chosen, states), _masked(no_slot, ~self._everyone) | _masked(info, chosen)

    def step(self, actions: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Play one slot in every copy.

        Args:
            actions: An element of `action_space`.

        Returns:
            The observations, the rewards, `terminated`, which is always false, `truncated` and the info.

        Raises:
            InputError: If an action is invalid. No copy is stepped then.
            ResetNeeded: Before the first reset, or after a truncation if autoreset is disabled.
        """
        if not self._started:
            raise gym.error.ResetNeeded("call reset before step")
        actions = self.scenario.action_layout.checked(actions, self.num_envs)
        limits = float(self.max_episode_steps or np.inf), self._stop_prob
        if not self._ended.any():
            outcome = self._batch.step(actions, *limits)
        elif self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("autoreset is disabled; reset the truncated copies with reset_mask")
        else:
            outcome = self._batch.step_or_restart(actions, self._ended, *limits)
        observations, scalars, vectors, truncated = outcome
        rewards, qaoi = scalars
        costs, usage, slack, multipliers = vectors
        info = _masked({"qaoi": qaoi, "costs": costs}, ~self._ended)
        tracking = {"usage": usage, "budget_slack": slack, "multipliers": multipliers}
        info |= _masked(tracking, self._everyone)
        self._ended = truncated.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._reset_at_once(observations, info, truncated)
        return observations, rewards, np.zeros(self.num_envs, dtype=bool), truncated, info

    def render(self) -> Any:
        """Show the ages, the queries and the budgets.

        Returns:
            `QAoIEnv.render` for each copy, or `None` with no `render_mode`.
        """
        if self.render_mode is None:
            return None
        return tuple(render(self._batch, copy, self.render_mode) for copy in range(self.num_envs))

    def state_dict(self) -> dict[str, Any]:
        """Save the env's state.

        Returns:
            All that decides the coming steps, as NumPy arrays by name.
        """
        return {"ended": self._ended.copy(), **self._batch.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from a saved state.

        Args:
            state: What `state_dict` returned, in an env that was built with the same arguments.

        Raises:
            InputError: If that env had another shape.
        """
        self._batch.load_state_dict(state)
        self._ended[:] = state["ended"]
        self._needs_stream[:] = False
        self._stream_origin = self.np_random
        self._started = True

    def _reset_at_once(
        self, observations: np.ndarray, info: dict[str, Any], ended: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Move the ended copies' step under `final_obs` and `final_info`, and show their reset in its place."""
        final_obs = np.full(self.num_envs, None, dtype=object)
        for copy in np.flatnonzero(ended):
            final_obs[copy] = observations[copy]
        final_info = {key: values.copy() for key, values in info.items()}
        observations, fresh = self._restart(ended, None)
        for key in final_info:
            final_info[key][~ended] = 0
            info[key][ended] = fresh[key][ended]
        return observations, info | _masked({"final_obs": final_obs, "final_info": final_info}, ended)


def _masked(info: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Add Gymnasium's mask `_key` for each key of a vector env's info."""
    return info | {f"_{key}": mask.copy() for key in info}
