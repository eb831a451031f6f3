"""Find out through which wrappers a training function steps its env."""

import inspect
import warnings
from contextlib import AbstractContextManager
from typing import Any

import gymnasium as gym

from qaoi_bench.suite.watching import watching_steps
from qaoi_gym.envs.batch import Batch, Outcome
from qaoi_gym.intake.known_wrappers import Effect, effect_of
from qaoi_gym.support.errors import InputError
from qaoi_gym.support.wrapper_stack import is_a, layers

_EVERY = 61  # steps between two looks, after the first so many: a look costs more than a step


class WrapperWatch:
    """Looks up the call stack of a step for wrappers, since an env does not know what wraps it."""

    def __init__(self) -> None:
        self._steps = 0
        self._outermost: dict[int, Any] = {}

    def watching(self) -> AbstractContextManager[None]:
        """Look for wrappers at the steps that are taken inside this block."""
        return watching_steps(self._look)

    def check_unwrapped(self, advice: str) -> None:
        """Refuse if a wrapper that was seen changes observations, and warn if one may change them or the actions."""
        effects = {effect_of(layer) for env in self._outermost.values() for layer in layers(env)}
        if Effect.TRANSFORM in effects:
            raise InputError(f"the agent trained behind wrappers that change what it sees; {advice}")
        if effects - {Effect.NONE}:
            warnings.warn(
                "the agent trained behind wrappers, and is scored without them; "
                f"if they change what it sees or does, {advice}",
                stacklevel=2,
            )

    def _look(self, batch: Batch, outcome: Outcome, played: int) -> None:
        self._steps += 1
        if self._steps > _EVERY and self._steps % _EVERY:
            return
        frame = inspect.currentframe()
        outermost = None
        while frame is not None:
            caller: Any = frame.f_locals.get("self") if frame.f_code.co_name.startswith("step") else None
            if isinstance(caller, gym.Wrapper | gym.vector.VectorEnv) or is_a(caller, "VecEnv"):
                outermost = caller
            frame = frame.f_back
        if outermost is not None:
            self._outermost[id(outermost)] = outermost
