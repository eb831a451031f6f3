"""How kernels are compiled: on first call, cached on disk, and free of the interpreter lock."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, is_jitted

from qaoi_gym.support.kernel_sources import digest_of

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in the caller's arrays and allocate nothing, so numba's reference counting can be left out of the loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OWN_DIGEST = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()  # this file has the options, and `select`


def kernel(function: Function, short_loops: bool = False, **options: Any) -> Function:
    """Compile `function`. It checks no index, so its caller must.

    With `short_loops`, such as those over a slot's channels, none is vectorised: setting that up would not pay.
    """
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if is_jitted(dispatcher):  # unless NUMBA_DISABLE_JIT is set
        lock = cache(partial(_enable_cache, dispatcher))
        # numba's own lock comes first. A process then waits for one file at a time, and none can wait in a circle.
        _compile_within(dispatcher, lock, *[_no_vectorising] * short_loops)
    return cast(Function, dispatcher)


def _compile_within(dispatcher: Any, *contexts: Callable[[], AbstractContextManager[Any]]) -> None:
    compile_or_load = dispatcher.compile

    def compile_in_contexts(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as stack:
            for context in contexts:
                stack.enter_context(context())
            return compile_or_load(signature)

    dispatcher.compile = compile_in_contexts


@contextmanager
def _no_vectorising() -> Iterator[None]:
    """numba has this setting only for the whole process, so it is changed under the compiler's lock."""
    before, numba.config.LOOP_VECTORIZE = numba.config.LOOP_VECTORIZE, False
    try:
        yield
    finally:
        numba.config.LOOP_VECTORIZE = before


def _enable_cache(dispatcher: Any) -> AbstractContextManager[Any]:
    """Name the cache entry after all that goes into the kernel, and return the lock on it.

    A process that finds the lock taken waits and loads the result, where it would else compile the same and race to
    write numba's index.
    """
    from filelock import FileLock

    function = dispatcher.py_func
    function.__qualname__ += "_" + hashlib.sha256((_OWN_DIGEST + digest_of(function)).encode()).hexdigest()[:12]
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return nullcontext()
    return FileLock(Path(dispatcher.stats.cache_path, f"{function.__module__}.{function.__name__}.lock"))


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
