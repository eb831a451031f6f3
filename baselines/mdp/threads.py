"""Threads for long solves. Ctrl-C reaches only the main thread, which would then wait until the others are done."""

import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from queue import SimpleQueue
from typing import TypeVar

Result = TypeVar("Result")
_SECONDS_A_LOOK = 0.1  # on Windows, Ctrl-C does not end a wait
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


class SideThread:
    """A thread for library calls that do not hear Ctrl-C, which it runs in turn.

    Unlike a pool's threads, it does not keep the process from ending. It ends once this object is dropped.
    """

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        threading.Thread(target=self._serve, args=(self._jobs,), daemon=True).start()
        weakref.finalize(self, self._jobs.put, None)

    @staticmethod
    def _serve(jobs: SimpleQueue[Callable[[], None] | None]) -> None:
        while (job := jobs.get()) is not None:
            job()
            del job  # with all that it refers to

    def later(self, job: Callable[[], None]) -> None:
        """`job` must not raise. A finaliser may call this."""
        self._jobs.put(job)

    def call(self, work: Callable[[], Result]) -> Result:
        """Wait for the result. After Ctrl-C, work that has begun runs on unheeded."""
        answer: Future[Result] = Future()

        def job() -> None:
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(work())
                except Exception as error:
                    answer.set_exception(error)

        self.later(job)
        try:
            while not wait([answer], _SECONDS_A_LOOK).done:
                stop_if_abandoned()
        finally:
            answer.cancel()
        return answer.result()
