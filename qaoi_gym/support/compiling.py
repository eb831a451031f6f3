"""How kernels are compiled: on first call, cached on disk, and free of the interpreter lock."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in the caller's arrays and allocate nothing, so numba's reference counting can be left out of the loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}

_helper_sources = hashlib.sha256()


def _note_source(path: str) -> None:
    with contextlib.suppress(OSError):  # with no source to edit, nothing can go stale
        _helper_sources.update(Path(path).read_bytes())


_note_source(__file__)


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function`. It checks no index, so its caller must."""
    # numba checks a cached kernel against its own file only. The name of the cache entry covers the helpers' files.
    function.__qualname__ += f"_{_helper_sources.hexdigest()[:8]}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        # Neither the install folder nor the user's cache folder is writable.
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def vectorised_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they can use the processor's vector units."""
    return kernel(function, fastmath={"reassoc", "contract"})


def helper(function: Function) -> Function:
    """A piece of a kernel, which the compiler copies into each caller."""
    _note_source(function.__code__.co_filename)
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def template(function: Function) -> Function:
    """A loop that takes a helper as an argument. numba can cache its callers only if it is copied in before typing."""
    _note_source(function.__code__.co_filename)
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
