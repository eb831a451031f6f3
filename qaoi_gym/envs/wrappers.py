"""Wrappers that let other libraries' learners work on a constrained env."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from qaoi_gym.envs.multipliers import MultiplierController
from qaoi_gym.envs.signals import (
    budgets_of,
    budgets_of_copies,
    cost_names_of,
    cost_units_of,
    penalty_to_clear,
    raw_signals,
    shared_budgets,
    step_signals,
)
from qaoi_gym.support.errors import InputError, unknown, whole_number
from qaoi_gym.support.wrapper_stack import KEEP_REWARDS, get_each, layer_names, set_multipliers

CONSTRAINTS = ("transmission", "sampling")


class _Ascent:
    """The dual ascent of both wrappers: prices each step, and updates the multipliers every `interval` steps."""

    def __init__(self, env: Any, budgets: Any, step_size: float, interval: int, max_multiplier: float | None) -> None:
        self.controller = MultiplierController(budgets_of(env, budgets), step_size, 5 * step_size, max_multiplier)
        self.constraints = len(self.controller.budgets)
        self.controller.cost_names = cost_names_of(env, self.constraints)
        self.controller.cost_units = cost_units_of(env, self.controller.cost_names)
        self._interval = whole_number("interval", interval)
        self._sums = np.zeros(2 + self.constraints)  # steps, squared rewards, costs
        self._env = None
        if penalty_to_clear(env, self.constraints) is not None:
            # A wrapper in between may change the reward, and must then be given one with no penalty in it.
            set_multipliers(env, np.zeros(self.constraints))
            if layer_names(env) <= KEEP_REWARDS:
                self._env = env.unwrapped
        self._share()

    def price(self, signals: np.ndarray) -> np.ndarray:
        """The penalised rewards, from `raw_signals` of the copies that played a slot."""
        rewards = signals[:, 0] - (signals[:, 1:] - self.controller.budgets) @ self.controller.multipliers
        self._sums += [len(signals), signals[:, 0] @ signals[:, 0], *signals[:, 1:].sum(axis=0)]
        if self._sums[0] >= self._interval:
            means = self._sums / self._sums[0]
            self.controller.update(means[2:], np.sqrt(means[1]))
            self._sums[:] = 0
            self._share()
        return rewards

    def state_dict(self) -> dict[str, Any]:
        return {"sums": self._sums.copy(), **self.controller.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.controller.load_state_dict(state)
        self._sums[:] = state["sums"]
        self._share()

    def _share(self) -> None:
        """Pass the multipliers on to the env, so that its info shows them."""
        if self._env is not None and hasattr(self._env, "set_multipliers"):
            self._env.set_multipliers(self.controller.multipliers)


class DualAscent(gym.Wrapper, RecordConstructorArgs):
    """Turn an unconstrained learner into a constrained one by adapting the multipliers in its reward.

    The reward becomes `objective - multipliers · (costs - budgets)`. The multipliers start at 0. Every `interval` steps
    they move by `step_size` times each budget's relative error, with a proportional term that damps the oscillation of
    plain ascent. Reward wrappers between the env and this one change the objective.

    A replay buffer keeps rewards at stale multipliers, about half a buffer old, so under an off-policy learner the
    multipliers overshoot. Keep the buffer to a few intervals, or lower `step_size`.

    Args:
        env: Any env that gives `info["costs"]`.
        budgets: The allowed mean of each cost, by default the env's own.
        step_size: The integral gain, which has no units.
        interval: The steps between two updates.
        max_multiplier: A cap on every multiplier. By default it follows the sizes of the reward and the budget.

    Raises:
        InputError: If `env` is a vector env, or there are no budgets.
    """

    def __init__(
        self,
        env: gym.Env,
        budgets: Sequence[float] | None = None,
        *,
        step_size: float = 0.02,
        interval: int = 2048,
        max_multiplier: float | None = None,
    ) -> None:
        if isinstance(env, VectorEnv):
            raise InputError("env is a vector env; wrap it in VectorDualAscent")
        RecordConstructorArgs.__init__(
            self, budgets=budgets, step_size=step_size, interval=interval, max_multiplier=max_multiplier
        )
        gym.Wrapper.__init__(self, env)
        self._ascent = _Ascent(env, budgets, step_size, interval, max_multiplier)

    @property
    def multipliers(self) -> np.ndarray:
        """The present price of each cost, as a copy."""
        return self._ascent.controller.multipliers.copy()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step the env, and price its costs.

        Args:
            action: An element of `action_space`.

        Returns:
            The env's five values, with the penalised reward, and with `multipliers` in the info.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        signals = raw_signals(reward, info, self._ascent.constraints)
        info = info | {"multipliers": self.multipliers}
        priced = self._ascent.price(signals)
        return observation, priced.item(), terminated, truncated, info


class VectorDualAscent(VectorWrapper):
    """`DualAscent` for a vector env. All copies share the multipliers, and autoreset steps count in no average.

    Args:
        env: Any vector env that gives `info["costs"]`.
        budgets: The allowed mean of each cost, by default the env's own.
        step_size: The integral gain, which has no units.
        interval: The steps between two updates, counted over all copies.
        max_multiplier: A cap on every multiplier. By default it follows the sizes of the reward and the budget.

    Raises:
        InputError: If there are no budgets, or the copies have different ones.
    """

    def __init__(
        self,
        env: VectorEnv,
        budgets: Sequence[float] | None = None,
        *,
        step_size: float = 0.02,
        interval: int = 2048,
        max_multiplier: float | None = None,
    ) -> None:
        super().__init__(env)
        self._ascent = _Ascent(env, budgets, step_size, interval, max_multiplier)
        self._resetting = np.zeros(env.num_envs, dtype=bool)

    @property
    def multipliers(self) -> np.ndarray:
        """The present price of each cost, as a copy."""
        return self._ascent.controller.multipliers.copy()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env. The multipliers stay.

        Args:
            seed: Passed on to the env.
            options: Passed on to the env.

        Returns:
            The env's observations and info.
        """
        self.note_reset((options or {}).get("reset_mask", slice(None)))
        return self.env.reset(seed=seed, options=options)

    def note_reset(self, copies: np.ndarray | slice) -> None:
        """Record that some copies were reset from outside, so that their next step plays a slot.

        Args:
            copies: A mask, indices or a slice.
        """
        self._resetting[copies] = False

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step the env, and price its costs.

        Args:
            actions: An element of `action_space`.

        Returns:
            The env's five values, with the penalised rewards, and with `multipliers` in the info.
        """
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        played = ~self._resetting
        signals = step_signals(rewards, info, self._ascent.constraints, played)
        if self.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP) is AutoresetMode.NEXT_STEP:
            self._resetting = terminated | truncated
        info = info | {
            "multipliers": np.tile(self.multipliers, (self.num_envs, 1)),
            "_multipliers": np.ones_like(played),
        }
        priced = np.zeros(self.num_envs)
        priced[played] = self._ascent.price(signals[played])
        return observations, priced, terminated, truncated, info

    def state_dict(self) -> dict[str, Any]:
        """Save the state of the ascent.

        Returns:
            The multipliers and their controller's state, as arrays and numbers by name.
        """
        return self._ascent.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from a saved state.

        Args:
            state: What `state_dict` returned.
        """
        self._ascent.load_state_dict(state)


class _OneConstraint:
    """The choice of one constraint, which `SafetyCost` and its vector form share."""

    def _choose(self, env: Any, constraint: str, six_values: bool) -> None:
        names = (*CONSTRAINTS, *_all_cost_names(env)[len(CONSTRAINTS) :])
        if constraint not in names:
            raise unknown("constraint", constraint, names)
        self._place = names.index(constraint)
        self._six_values = six_values
        stated = shared_budgets([budgets[self._place] for budgets in budgets_of_copies(env)])
        self.budget = stated[0] if stated else float(budgets_of(env.unwrapped, None)[self._place])

    @property
    def cost_name(self) -> str:
        """The name of the chosen cost."""
        return _all_cost_names(self)[self._place]

    @property
    def six_values(self) -> bool:
        """Whether `step` returns the cost as a value of its own."""
        return self._six_values


def _all_cost_names(env: Any) -> Sequence[str]:
    return next((getattr(scenario, "cost_names", CONSTRAINTS) for scenario in get_each(env, "scenario")), CONSTRAINTS)


class SafetyCost(_OneConstraint, gym.Wrapper, RecordConstructorArgs):
    """Present one constraint in Safety-Gymnasium's convention.

    The chosen constraint's penalty is taken out of the reward, since the learner adds its own. The others stay, at the
    env's multipliers. Given a vector env, this returns a vector env whose cost is an array. A step that only resets a
    copy costs 0.

    Args:
        env: `QAoI-v0`, single or vector, in any wrappers.
        constraint: `"transmission"`, `"sampling"`, or another name in `scenario.cost_names`, such as `"late_share 2"`.
        *more: For the constructor of a subclass.
        six_values: Whether `step` returns the cost as a value of its own. Either way it is in `info["cost"]`.
        **others: For the constructor of a subclass.

    Attributes:
        budget: The allowed mean cost of a step.

    Raises:
        InputError: If the env has no such constraint.
    """

    def __new__(
        cls, env: Any = None, constraint: str = "transmission", *more: Any, six_values: bool = True, **others: Any
    ) -> Any:
        if isinstance(env, VectorEnv) and cls is SafetyCost:
            return VectorSafetyCost(env, constraint, *more, six_values=six_values, **others)
        return super().__new__(cls)

    def __init__(self, env: Any, constraint: str = "transmission", *, six_values: bool = True) -> None:
        self._choose(env, constraint, six_values)
        RecordConstructorArgs.__init__(self, constraint=constraint, six_values=six_values)
        gym.Wrapper.__init__(self, env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env.

        Args:
            seed: Passed on to the env.
            options: Passed on to the env.

        Returns:
            The env's observation, and its info with a `cost` of 0.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"cost": np.float64(0)}

    def step(self, action: Any) -> Any:
        """Step the env.

        Args:
            action: An element of `action_space`.

        Returns:
            `(observation, reward, cost, terminated, truncated, info)`, or the same without `cost` if `six_values` is
            false.

        Raises:
            InputError: If an inner wrapper has changed a reward that holds a penalty.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = np.float64(info["costs"][self._place])
        if info["multipliers"][self._place]:
            raw_signals(reward, info, len(info["costs"]))  # refuses a reward from which the penalty cannot be taken
        reward = float(reward) + float(info["multipliers"][self._place]) * (cost - self.budget)
        info = info | {"cost": cost}
        if self._six_values:
            return observation, reward, cost, terminated, truncated, info
        return observation, reward, terminated, truncated, info


class VectorSafetyCost(_OneConstraint, VectorWrapper):
    """`SafetyCost` for a vector env."""

    def __init__(self, env: VectorEnv, constraint: str = "transmission", *, six_values: bool = True) -> None:
        self._choose(env, constraint, six_values)
        VectorWrapper.__init__(self, env)
        self._resetting = np.zeros(env.num_envs, dtype=bool)

    def note_reset(self, copies: np.ndarray | slice) -> None:
        """These copies have been reset, so their next step plays a slot."""
        self._resetting[copies] = False

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self.note_reset((options or {}).get("reset_mask", slice(None)))
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, info | {"cost": np.zeros(self.num_envs), "_cost": np.ones(self.num_envs, dtype=bool)}

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs, refunds = np.zeros((2, self.num_envs))
        # A copy that resets in the same step reports its slot under `final_info`.
        is_final = info.get("_final_info", np.zeros(self.num_envs, dtype=bool))
        for part, played in ((info, ~is_final & ~self._resetting), (info.get("final_info", {}), is_final)):
            if played.any():
                multipliers = part["multipliers"][played, self._place]
                if multipliers.any():  # refuse a reward from which the penalty cannot be taken
                    raw_signals(rewards, part, part["costs"].shape[1], played)
                costs[played] = part["costs"][played, self._place]
                refunds[played] = multipliers * (costs[played] - self.budget)
        if self.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP) is AutoresetMode.NEXT_STEP:
            self._resetting = terminated | truncated
        info = info | {"cost": costs, "_cost": np.ones(self.num_envs, dtype=bool)}
        if "final_info" in info:
            info["final_info"] = info["final_info"] | {"cost": costs.copy(), "_cost": info["_final_info"].copy()}
        if self._six_values:
            return observations, rewards + refunds, costs.copy(), terminated, truncated, info
        return observations, rewards + refunds, terminated, truncated, info
