"""What the built-in policies share: one compiled rule serves the simulator, `act` and `remember`."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from baselines import older_releases
from qaoi_gym import InputError, Policy, Scenario, StationaryPolicy
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.actions import MAX_JOINT_ACTIONS
from qaoi_gym.policies.base import covers_overrides
from qaoi_gym.policies.rules import NO_DRAWS, Picks
from qaoi_gym.support.streams import Stream

_DERIVED = ("_tables", "_system")


class CompiledPolicy(Policy):
    """A policy that is played by a compiled rule.

    A subclass gives `make_tables`, and from `rule_kernels` its `act_kernel`, `remember_kernel` and `compiled_rule`.
    """

    act_kernel: ClassVar[Callable[..., None]]
    remember_kernel: ClassVar[Callable[..., None] | None] = None

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        """Describe the arrays that the constructor takes after the scenario, for policy files.

        Args:
            scenario: The scenario that the policy is for.

        Returns:
            Each array's shape by its name, in the constructor's order. The arrays are also the policy's attributes.
        """
        return {}

    @abstractmethod
    def make_tables(self) -> Any:
        """Build the data that the compiled rule reads.

        Returns:
            Arrays and numbers, in a form that only this policy's rule knows.
        """

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        # With several channels a crowd's joint actions cannot be listed, so the rule draws the action itself.
        is_crowd = self.scenario.channels > 1 or self.scenario.num_actions > MAX_JOINT_ACTIONS
        uses_rule = is_crowd and covers_overrides(self, "compiled_rule", "probabilities")
        if isinstance(self, StationaryPolicy) and not uses_rule:
            return StationaryPolicy.act(self, states, memory, rng)
        stream = NO_DRAWS if rng is None else rng.integers(1, 2**64, dtype=np.uint64)
        states = self.scenario.state_layout.checked(states)
        return self.scenario.action_layout.shaped(self._apply_rule(self._tables, states, memory, stream))

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:
        if (remember := type(self).remember_kernel) is not None:
            actions = self.scenario.action_layout.checked(actions, len(actions))
            remember(self._tables, *self._system, self._checked(memory, len(actions)), actions)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(older_releases.policy_state(state))

    @cached_property
    def _tables(self) -> Any:
        return self.make_tables()

    @cached_property
    def _system(self) -> tuple[Basics, LawTables | None]:
        return Basics.of(self.scenario), LawTables.if_needed(self.scenario)

    def _apply_rule(self, tables: Any, states: np.ndarray, memory: np.ndarray | None, stream: Stream) -> np.ndarray:
        """Run the rule on checked states, and return the actions as (batch, channels)."""
        if memory is None or self.remember_kernel is None:
            memory = np.zeros((len(states), 0))
        else:
            memory = self._checked(memory, len(states))
        picks = Picks(np.empty((len(states), self.scenario.channels), dtype=np.int64), np.empty(self.scenario.channels))
        kernel, tables = self._kernel_for(tables)
        kernel(tables, *self._system, states, memory, picks, stream)
        return picks.actions

    def _kernel_for(self, tables: Any) -> tuple[Callable[..., None], Any]:
        """The kernel that acts for a batch, and the tables as it takes them."""
        return type(self).act_kernel, tables

    def _checked(self, memory: np.ndarray, batch: int) -> np.ndarray:
        if memory.shape != (batch, self.initial_memory(1).shape[1]):
            raise InputError(f"memory has shape {memory.shape}; start from initial_memory({batch})")
        return memory
