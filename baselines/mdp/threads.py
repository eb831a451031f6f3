"""A pool of threads that ends with the call that opened it, also after Ctrl-C.

Ctrl-C reaches only the main thread, which would otherwise wait until the others had finished their work.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager

_this_thread = threading.local()


@contextmanager
def thread_pool(size: int) -> Iterator[ThreadPoolExecutor]:
    """Leaving it by an error ends each thread's work at its next `stop_if_abandoned`."""
    abandoned = threading.Event()
    with ThreadPoolExecutor(size, initializer=setattr, initargs=(_this_thread, "abandoned", abandoned)) as pool:
        try:
            yield pool
        except BaseException:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
            raise


def stop_if_abandoned() -> None:
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError
