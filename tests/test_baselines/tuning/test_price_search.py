import numpy as np
import pytest

from baselines.tuning.price_search import Measured, PriceSearch


@pytest.mark.parametrize("seed", range(10))
def test_mixes_settle_noisy_prices_that_pull_on_each_other(seed):
    rng = np.random.default_rng(seed)
    count = 6
    right = rng.uniform(5, 15, count)
    slopes = 0.3 * (np.full((count, count), 0.85 / count) - np.eye(count))

    def with_noise(half_width):
        def measure(prices):
            excess = slopes @ (prices - right) + rng.normal(0, half_width / 2, count)
            return Measured(1.0, excess, np.full(count, half_width))

        return measure

    search = PriceSearch(right + rng.normal(0, 1, count), np.full(count, 0.01), np.zeros(count, dtype=bool))
    search.follow_signs(with_noise(0.01), 1e-3, 80, careful=False)
    measured = search.follow_mixes(with_noise(0.004), lambda one: search.risk(one) <= 0, 12)
    true_excess = slopes @ (search.prices - right)
    assert search.risk(measured) <= 0
    assert -0.03 < true_excess.min() <= true_excess.max() < 0.01
