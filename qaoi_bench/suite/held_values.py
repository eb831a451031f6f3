"""Digests of a function that is in no file of its own, such as one from a script or a notebook, and of what it holds.

They are the same in every process: sets are sorted, and addresses and line numbers are left out.
"""

import contextlib
import dis
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_NOT_BEHAVIOUR = ("__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl")


def held_values(function: Callable[..., Any]) -> dict[str, str]:
    """The digests of a function's code and of each value that it refers to, by name."""
    digests = _Digests()
    return {name: digests.of(part) for name, part in _named_parts(function).items()}


def _named_parts(function: Any) -> dict[str, Any]:
    if isinstance(function, functools.partial):
        return _named_parts(function.func) | {"arguments": function.args, **function.keywords}
    if not isinstance(function, FunctionType) or _is_importable(function):
        return {"code": function}
    parts = {
        name: function.__globals__[name] for name in _globals_in(function.__code__) if name in function.__globals__
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the name has no value yet
            parts[name] = cell.cell_contents
    return parts | {"code": (function.__code__, function.__defaults__, function.__kwdefaults__, vars(function))}


def _globals_in(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_in(constant)


def _is_importable(value: Any) -> bool:
    """Whether a function or class reaches a worker by its name. Its file is then watched there."""
    found: Any = None if value.__module__ == "__main__" else sys.modules.get(value.__module__)
    for name in value.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is value or value.__module__ == "builtins"


class _Digests:
    def __init__(self) -> None:
        self._known: dict[int, tuple[object, str]] = {}  # holding each value keeps its id its own

    def of(self, value: object) -> str:
        if type(value) in _PLAIN:
            return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
        if id(value) not in self._known:
            self._known[id(value)] = value, "a circle"
            self._known[id(value)] = value, self.of(" ".join([type(value).__name__, *self._contents(value)]))
        return self._known[id(value)][1]

    def _contents(self, value: Any) -> list[str]:
        if isinstance(value, set | frozenset):
            return sorted(map(self.of, value))
        if isinstance(value, Mapping):
            return sorted(self.of(item) for item in value.items())
        return [self.of(part) for part in _parts(value)]


def _parts(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames
    if isinstance(value, FunctionType | type) and _is_importable(value):
        return value.__module__, value.__qualname__
    if isinstance(value, FunctionType):
        return [_named_parts(value)]
    if isinstance(value, type):
        return value.__bases__, {name: member for name, member in vars(value).items() if name not in _NOT_BEHAVIOUR}
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if type(value).__module__.startswith("torch") and hasattr(value, "detach"):
        return [value.detach().cpu().tolist()]
    if isinstance(value, np.ndarray) and value.dtype != object:
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock, an open file or the like has no value to compare
        return []
    parts = [list(part) if isinstance(part, Iterator) else part for part in recipe]
    return type(value), getattr(value, "__wrapped__", None), parts
