"""Ways to spare a test the work that it does not check."""

from contextlib import contextmanager
from functools import cache

import pytest

from baselines.timer import search
from baselines.tuning import index_prices
from qaoi_bench.device import figures
from qaoi_bench.scoring import solutions

kept_optimum = cache(solutions.exact.__wrapped__)
_rough_index = cache(solutions.index.__wrapped__)
_rough_timer = cache(solutions.timer.__wrapped__)


@contextmanager
def rough_searches():
    """For a test that needs some index policy or timer, and not the best. No other test gets these from a cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index_prices, "_MAX_SOURCE_SLOTS", 4_000_000)
        patch.setattr(search, "_MOST_TRIES", 200)
        patch.setattr(figures, "_MOST_SOURCE_SLOTS", 1_000_000)  # those that an export only shows
        patch.setattr(solutions, "index", _rough_index)
        patch.setattr(solutions, "timer", _rough_timer)
        yield
