"""A digest of all that goes into a kernel. numba's cache notices only a change to the kernel's own file.

The compiler copies in the helpers that a kernel calls and the values of the globals that they read, wherever those were
defined, and it turns a named tuple's fields into positions.
"""

import hashlib
from collections.abc import Callable, Iterator
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

import numpy as np
from numba.extending import is_jitted

SHARED_HELPER = "is_shared_helper"  # the attribute that marks a plain function as a part of kernels


def digest_of(function: Callable[..., Any]) -> str:
    """A digest of a kernel and all that it uses, read from memory: a file may be edited after it was imported."""
    return hashlib.sha256("\n".join(_function(function, set())).encode()).hexdigest()


def _function(function: Any, seen: set[int]) -> Iterator[str]:
    if id(function) in seen:
        return
    seen.add(id(function))
    yield from _value((function.__code__, function.__defaults__), [], seen)
    names = sorted(set(_names_in(function.__code__)))
    for name in names:
        yield from _value(function.__globals__.get(name), names, seen)
    for cell in function.__closure__ or ():
        yield from _value(cell.cell_contents, names, seen)
    for value in (*function.__annotations__.values(), *function.__globals__.values()):
        yield from _fields_in(value)


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals and the attributes that the code reads."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _value(value: Any, attributes: list[str], seen: set[int]) -> Iterator[str]:
    """Texts that describe a value that a kernel reads. Of a module, only the `attributes` count."""
    if is_jitted(value):
        yield value.py_func.__name__
        yield from _function(value.py_func, seen)
    elif isinstance(value, FunctionType) and SHARED_HELPER in vars(value):
        yield from _function(value, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names}"
        yield from _value(value.co_consts, attributes, seen)
    elif isinstance(value, ModuleType):
        # What NumPy holds depends on which of its parts have been imported, and its constants do not change.
        if value.__name__.partition(".")[0] != "numpy":
            for name in attributes:
                if name in vars(value) and not _is_outer_module(vars(value)[name], value):
                    yield from _value(vars(value)[name], attributes, seen)
    elif isinstance(value, tuple):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for entry in value:
            yield from _value(entry, attributes, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, type):
        yield f"{value.__name__} {getattr(value, '__members__', '')}"  # an enum has members
        yield from _fields_in(value)
    elif isinstance(value, Number | str | bytes | np.generic | np.dtype):
        yield repr(value)


def _is_outer_module(value: object, holder: ModuleType) -> bool:
    return isinstance(value, ModuleType) and not value.__name__.startswith(f"{holder.__name__}.")


def _fields_in(annotation: Any) -> Iterator[str]:
    """The fields of each named tuple that a type is made of."""
    parts = get_args(annotation)
    if isinstance(annotation, type) and hasattr(annotation, "_field_defaults"):
        yield f"{vars(annotation).get('_fields')} {annotation._field_defaults}"
        parts = tuple(getattr(annotation, "__annotations__", {}).values())
    for part in parts:
        yield from _fields_in(part)
