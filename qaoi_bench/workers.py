"""The product's own processes: workers to hand work to, and how they and the command collect garbage."""

import atexit
import contextlib
import gc
import os
import signal
import threading
import time
from multiprocessing.connection import Connection
from typing import Any

from qaoi_bench import progress

_OBJECTS_A_COLLECTION = 50_000  # new objects between two runs of the garbage collector
_SECONDS_A_LOOK = 0.25  # between two checks that the parent lives


def new_worker(threads: int, reports: Connection | None = None) -> Any:
    """An executor of one process, whose libraries use at most `threads` threads.

    It leaves Ctrl-C to its parent, ends when that does, and sends what it is doing to `reports`.
    """
    from loky import ProcessPoolExecutor

    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    return ProcessPoolExecutor(1, initializer=_set_up, initargs=(os.getpid(), reports), env=limits)


def collect_garbage_rarely() -> None:
    """numba and SciPy keep many small objects, and Python's searches of them take a tenth of a short command."""
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)


def _set_up(parent: int, reports: Connection | None) -> None:
    collect_garbage_rarely()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    latest: dict[str, progress.Report] = {}
    progress.listen(lambda report: latest.update(report=report))
    threading.Thread(target=_keep_in_touch, args=(parent, reports, latest), daemon=True).start()


def _keep_in_touch(parent_id: int, reports: Connection | None, latest: dict[str, progress.Report]) -> None:
    """Pass on the latest report while the parent lives. Then end this process, and any that a user's code started."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            if reports is not None and latest:
                with contextlib.suppress(OSError):  # nobody listens any more
                    reports.send(latest.pop("report"))
            time.sleep(_SECONDS_A_LOOK)
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            child.kill()
    os._exit(1)
