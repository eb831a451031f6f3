"""How kernels are compiled: on first call, cached on disk, and free of the interpreter lock.

The cache is only a convenience. If it is damaged, full, unwritable or cannot be locked, the kernel is compiled and the
work goes on.

This is the only module that uses names or options that numba does not document, which is why `pyproject.toml` caps
numba's version.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event, serialize, sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, is_jitted, overload, register_jitable

from qaoi_gym.support.kernel_sources import SHARED_HELPER, digest_of

Function = TypeVar("Function", bound=Callable[..., Any])

JIT_IS_DISABLED = bool(numba.config.DISABLE_JIT)
# Kernels work in the caller's arrays and allocate nothing, so numba's reference counting can be left out of the loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OWN_DIGEST = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()  # this file has the options, and `select`
_LONGEST_WAIT = 60  # seconds, for another process that is compiling the same kernel and may have been suspended


def kernel(function: Function, short_loops: bool = False, **options: Any) -> Function:
    """Compile `function` when it is first called. It checks no index, so its caller must.

    With `short_loops`, such as those over a slot's channels, no loop is vectorised: setting that up would not pay.
    """
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if not is_jitted(dispatcher):
        return function
    compile_or_load = dispatcher.compile
    lock_file = cache(partial(_enable_cache, dispatcher))

    def compile_once(signature: Any) -> Any:
        # numba's own lock comes first. A process then waits for one file at a time, and none can wait in a circle.
        with global_compiler_lock, _locked_if_possible(lock_file()), ExitStack() as settings:
            if short_loops:
                settings.enter_context(_no_vectorising())
            return compile_or_load(signature)

    dispatcher.compile = compile_once
    return cast(Function, dispatcher)


@contextmanager
def _no_vectorising() -> Iterator[None]:
    """numba has this setting only for the whole process, so it is changed under the compiler's lock."""
    before = numba.config.LOOP_VECTORIZE
    numba.config.LOOP_VECTORIZE = False
    try:
        yield
    finally:
        numba.config.LOOP_VECTORIZE = before


class _WithChecksum(caching.CompileResultCacheImpl):
    """Stores machine code with a checksum. Damaged code would otherwise crash the process, or compute wrong numbers."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        payload = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(payload).digest(), payload

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, payload = stored
        if hashlib.sha256(payload).digest() != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(payload))


class _OptionalCache(caching.FunctionCache):
    """numba's cache, in which any failure counts as a miss."""

    _impl_class = _WithChecksum

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can fail in any way
            with suppress(OSError):
                self.flush()
            return None
        # After a full disk, or two writers with no lock, the index can name another signature's file.
        argument_types, _ = sigutils.normalize_signature(signature)
        return compiled if compiled is not None and compiled.signature.args == tuple(argument_types) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # saving reads the index first, and that may be damaged past repair
            super().save_overload(signature, compiled)


def _enable_cache(dispatcher: Any) -> Path | None:
    """Name the cache entry after all that goes into the kernel. Return its lock file, or `None` if it has no cache."""
    function = dispatcher.py_func
    function.__qualname__ += "_" + hashlib.sha256((_OWN_DIGEST + digest_of(function)).encode()).hexdigest()[:12]
    try:
        dispatcher._cache = _OptionalCache(function)
    except (RuntimeError, OSError):  # neither the install folder nor the user's cache folder is writable
        return None
    return Path(dispatcher.stats.cache_path, f"{function.__module__}.{function.__name__}.lock")


@contextmanager
def _locked_if_possible(lock_file: Path | None) -> Iterator[None]:
    """Wait for any process that is compiling the same kernel, and so load its result instead of compiling it again.

    The lock lasts for this block alone, so a forked process inherits none.
    """
    from filelock import FileLock

    with ExitStack() as held:
        if lock_file is not None:
            with suppress(OSError):  # a file system with no locks, or the end of the wait
                held.enter_context(FileLock(lock_file, _LONGEST_WAIT, fallback_to_soft=False))
        yield


class _CompileListener(event.Listener):
    def __init__(self, on_start: Callable[[], None], on_end: Callable[[], None]) -> None:
        self._on_start = on_start
        self._on_end = on_end

    def on_start(self, _: event.Event) -> None:
        self._on_start()

    def on_end(self, _: event.Event) -> None:
        self._on_end()


@contextmanager
def watching_compiler(on_start: Callable[[], None], on_end: Callable[[], None]) -> Iterator[None]:
    """Call these functions before and after each compilation, which may lie inside another one."""
    with event.install_listener("numba:compile", _CompileListener(on_start, on_end)):
        yield


def vectorised_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they can use the processor's vector units."""
    return kernel(function, fastmath={"reassoc", "contract"})


def helper(function: Function) -> Function:
    """A piece of a kernel, which the compiler copies into each caller. Python cannot call it."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def shared_helper(function: Function) -> Function:
    """A helper that Python can call too, as the plain function that it is."""
    vars(function)[SHARED_HELPER] = True
    return cast(Function, register_jitable(_nrt=False, forceinline=True)(function))


def allow_in_kernels(function: Function, choose: Callable[..., Any]) -> None:
    """Let kernels call `function` as a helper. `choose` is given the arguments' types, and returns what to compile."""
    overload(function, jit_options={"_nrt": False, "forceinline": True})(choose)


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


# For kernels only: `select(condition, a, b)` is `a if condition else b`, for a condition that depends on a random draw.
# The compiler would often make that a branch, and the processor's wrong guesses then take a third of a simulation.
select: Callable[[Any, Any, Any], Any] = _plain_select if JIT_IS_DISABLED else _select
