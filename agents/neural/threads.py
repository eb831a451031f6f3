"""Our networks run on one core.

Sums that are split over threads round differently, so a seed repeats a run only at a fixed number of threads. On
products this small the threads also wait on each other, and a run takes many times as long. And once torch has started
its threads, a forked process hangs as soon as it uses them.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Limit torch alone, which is quick enough to do for each call of a network."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch and NumPy's linear algebra, for the length of a training run."""
    with one_torch_thread(), threadpool_limits(1, "blas"):
        yield
