"""A second process to hand work to."""

import signal
from typing import Any

_IDLE_SECONDS = 30  # after which a worker whose parent was killed gives up


def new_worker(threads: int) -> Any:
    """An executor of one process, whose libraries use at most `threads` threads. It leaves Ctrl-C to its parent."""
    from loky import ProcessPoolExecutor

    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    return ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_ignore_interrupts, env=limits)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
