"""Learning takes one core."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums split over threads round differently, so a seed repeats a run only at a fixed number of threads.

    On products this small, torch's and NumPy's threads also wait on each other, and a run takes many times as long.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
