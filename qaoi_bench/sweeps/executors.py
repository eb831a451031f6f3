"""Run a sweep's tasks on local processes or on Dask. A worker that dies takes only its own task with it."""

import multiprocessing
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any

from qaoi_bench.progress import Listener
from qaoi_bench.sweeps.cells import Cell, Outcome, run_cells
from qaoi_bench.workers import new_worker
from qaoi_gym import InputError
from qaoi_gym.support.machine import threads

Task = Sequence[Cell]
Finished = Generator[tuple[Task, list[Outcome]], None, None]
_CONNECT_SECONDS = 10
_SECONDS_A_LOOK = 0.25


def run_tasks(tasks: Sequence[Task], workers: int | None, scheduler: str | None, hear: Listener) -> Finished:
    """Yield each task with its outcomes, as it ends."""
    if scheduler is not None:
        return _on_dask(tasks, scheduler)
    if not multiprocessing.current_process().daemon:
        return _on_workers(tasks, workers or threads(), hear)
    if workers not in (None, 1):
        raise InputError(
            f"workers is {workers}, but this process is a pool's worker and cannot start others; "
            "leave workers out, or call from the main process"
        )
    return ((task, run_cells(task)) for task in tasks)


def _on_workers(tasks: Sequence[Task], workers: int, hear: Listener) -> Finished:
    """Run tasks on local processes, and tell `hear` what they are doing.

    Each worker is a pool of its own, so that one that dies does not break the others.
    """
    reports, sender = multiprocessing.Pipe(duplex=False)
    start = partial(new_worker, max(1, threads() // min(workers, len(tasks))), sender)
    waiting = list(reversed(tasks))
    pools = [start() for _ in tasks[:workers]]
    running: dict[Future, tuple[Task, int]] = {}
    try:
        while waiting or running:
            for place in set(range(len(pools))) - {place for _, place in running.values()}:
                if waiting:
                    task = waiting.pop()
                    running[pools[place].submit(run_cells, task)] = task, place
            ended = wait(running, _SECONDS_A_LOOK, FIRST_COMPLETED).done
            while reports.poll():
                hear(reports.recv())
            for future in ended:
                task, place = running.pop(future)
                if future.exception() is not None:
                    pools[place].shutdown(kill_workers=True)
                    pools[place] = start()
                yield task, _outcomes(future, task)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=bool(running))
        reports.close()
        sender.close()


def _on_dask(tasks: Sequence[Task], scheduler: str) -> Finished:
    """Run tasks on a cluster. Dask itself hands a dead worker's tasks to another worker."""
    try:
        from distributed import Client, as_completed
    except ModuleNotFoundError:
        raise InputError(
            '--scheduler needs Dask; install the extra `dask`, as in pip install ".[dask]" from the qaoi-gym checkout'
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {scheduler}; give its address, as tcp://HOST:PORT") from None
    with client:
        futures = {client.submit(run_cells, task, pure=False): task for task in tasks}
        for future in as_completed(futures, loop=client.loop):
            yield futures[future], _outcomes(future, futures[future])


def _outcomes(future: Any, task: Task) -> list[Outcome]:
    try:
        return future.result()
    except Exception as error:  # the worker died, or the cluster gave the task up
        return [Outcome.of_error(error)] * len(task)
