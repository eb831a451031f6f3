"""How kernels are compiled: on first call, cached on disk, and free of the interpreter lock."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic, is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in the caller's arrays and allocate nothing, so numba's reference counting can be left out of the loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_OWN_PACKAGES = ("qaoi_gym", "baselines", "agents", "qaoi_bench")


def _files_behind(names: dict[str, Any], found: set[str]) -> set[str]:
    """The files of the compiled functions that a module's `names` lead to, in any number of steps."""
    for value in list(names.values()):
        if isinstance(value, ModuleType) and value.__name__.startswith(_OWN_PACKAGES):
            # What a package holds depends on what has been imported, so only plain modules are followed.
            path, further = None if hasattr(value, "__path__") else vars(value).get("__file__"), vars(value)
        elif is_jitted(value):
            path, further = value.py_func.__code__.co_filename, value.py_func.__globals__
        else:
            continue
        if path is not None and path not in found:
            found.add(path)
            _files_behind(further, found)
    return found


@cache
def _file_digest(path: str) -> bytes:
    try:
        return hashlib.sha256(Path(path).read_bytes()).digest()
    except OSError:  # with no source to edit, nothing can go stale
        return b""


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function`. It checks no index, so its caller must."""
    # numba checks a cached kernel against its own file only. The name of the cache entry covers the helpers' files.
    files = _files_behind(function.__globals__, {__file__, function.__code__.co_filename})
    function.__qualname__ += f"_{hashlib.sha256(b''.join(sorted(map(_file_digest, files)))).hexdigest()[:8]}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        # Neither the install folder nor the user's cache folder is writable.
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def vectorised_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they can use the processor's vector units."""
    return kernel(function, fastmath={"reassoc", "contract"})


def helper(function: Function) -> Function:
    """A piece of a kernel, which the compiler copies into each caller. Python cannot call it."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def template(function: Function) -> Function:
    """A loop that takes a helper as an argument. numba can cache its callers only if it is copied in before typing."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


@intrinsic
def _select(context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    result = context.unify_types(if_true, if_false)

    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return result(numba.boolean, result, result), emit


def _plain_select(condition: Any, if_true: Any, if_false: Any) -> Any:
    return if_true if condition else if_false


# For kernels only: `select(condition, a, b)` is `a if condition else b`, for a condition that hangs on a random draw.
# The compiler would often make that a branch, and the processor's wrong guesses then take a third of a simulation.
select: Callable[[Any, Any, Any], Any] = _plain_select if numba.config.DISABLE_JIT else _select
