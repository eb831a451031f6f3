"""Where a sweep's tasks run. Both executors yield each task with its outcomes as it ends, and survive a dead worker."""

from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from qaoi_bench.sweeps.cells import Cell, Outcome, run_cells
from qaoi_bench.workers import new_worker
from qaoi_gym import InputError
from qaoi_gym.internal import threads

Task = Sequence[Cell]
Finished = Generator[tuple[Task, list[Outcome]], None, None]
_CONNECT_SECONDS = 10


def run_locally(tasks: Sequence[Task], workers: int) -> Finished:
    """Each worker is a pool of its own, so that a worker that dies takes only its own task with it."""
    share = max(1, threads() // min(workers, len(tasks)))
    waiting, pools = list(reversed(tasks)), [new_worker(share) for _ in tasks[:workers]]
    running: dict[Future, tuple[Task, int]] = {}
    try:
        while waiting or running:
            for place in set(range(len(pools))) - {place for _, place in running.values()}:
                if waiting:
                    task = waiting.pop()
                    running[pools[place].submit(run_cells, task)] = task, place
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, place = running.pop(future)
                if future.exception() is not None:
                    pools[place].shutdown(kill_workers=True)
                    pools[place] = new_worker(share)
                yield task, _outcomes(future, task)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=bool(running))


def run_on_dask(tasks: Sequence[Task], scheduler: str) -> Finished:
    """Dask itself hands a dead worker's tasks to another worker."""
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
