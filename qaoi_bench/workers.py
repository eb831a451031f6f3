"""The product's own processes: workers to hand work to, and how they and the command collect garbage."""

import atexit
import gc
import signal
from typing import Any

_IDLE_SECONDS = 30  # after which a worker whose parent was killed gives up
_OBJECTS_A_COLLECTION = 50_000


def new_worker(threads: int) -> Any:
    """An executor of one process, whose libraries use at most `threads` threads. It leaves Ctrl-C to its parent."""
    from loky import ProcessPoolExecutor

    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    return ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_set_up, env=limits)


def collect_garbage_rarely() -> None:
    """numba and SciPy keep many small objects, and Python's searches of them take a tenth of a short command."""
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)


def _set_up() -> None:
    collect_garbage_rarely()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
