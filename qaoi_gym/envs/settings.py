"""Read-only env attributes, and checks of reset options."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qaoi_gym.support.errors import InputError, unknown


class _ReadOnly:
    """A descriptor that refuses a second value. It has no `__get__`, so reading costs no extra time."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, env: object, value: object) -> None:
        if not is_same(vars(env).setdefault(self._name, value), value):
            raise InputError(
                f"an env's {self._name} cannot be changed once it is built; make another env, as with "
                'gym.make("QAoI-v0", scenario=scenario.replace(transmission_budget=0.1))'
            )


def read_only() -> Any:
    """Declare an attribute that the env is built from, so that a later value could have no effect."""
    return _ReadOnly()


def is_same(left: Any, right: Any) -> bool:
    return left is right or np.array_equal(left, right)


def own_metadata(shared: Mapping[str, Any]) -> dict[str, Any]:
    """A private copy of a class's metadata, since Gymnasium's vector envs write into their first copy's."""
    return copy.deepcopy(dict(shared))


def checked_options(options: Mapping[str, Any] | None, known: Sequence[str]) -> Mapping[str, Any]:
    for name in options or ():
        if name not in known:
            raise unknown("reset option", name, known)
    return options or {}
