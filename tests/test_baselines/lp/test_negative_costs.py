"""The certificate and the long-run estimate where costs are negative, and budgets that can just be kept."""

import math
import warnings

import numpy as np
import pytest

import baselines
import qaoi_bench
from qaoi_gym import NotConvergedError, Scenario, Source, TooLargeError

FOREST = Source(
    "custom",
    moves=[[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3],
    costs=[[0, 0, -4], [0, -1, -2]],
)
SOLVERS = [baselines.solve_exact, baselines.solve_relaxed, baselines.solve_plain_lp]


def lottery(reward):
    return Source("custom", moves=[[[1 - 1 / reward, 1 / reward], [1, 0]]] * 2, costs=[0, -reward])


@pytest.mark.parametrize("reward", [1e3, 1e7, 1e9, 1e12])
def test_a_rare_large_reward_adds_its_mean_and_no_error(reward):
    alone = Scenario([Source("at_will")], max_age=6, transmission_budget=0.5, sampling_budget=0.3)
    scenario = alone.replace(sources=[lottery(reward), Source("at_will")])
    winnings = scenario.discount / (1 + scenario.discount / reward)
    optimum = pytest.approx(baselines.solve_exact(alone).qaoi - winnings, abs=3e-7)
    exact = baselines.solve_exact(scenario)
    assert exact.qaoi == optimum
    assert exact.lower_bound == optimum
    assert exact.size == pytest.approx(exact.qaoi + 2 * winnings, rel=1e-6)
    assert baselines.solve_relaxed(scenario).qaoi == optimum
    assert baselines.evaluate_exact(exact.policy).qaoi == optimum
    priced = baselines.solve_priced(scenario, [1, 1]).value
    assert priced == pytest.approx(baselines.solve_priced(alone, [1, 1]).value - winnings, abs=4e-7)
    assert qaoi_bench.evaluate("index", scenario).gap == pytest.approx(0, abs=0.02)


def test_a_reward_that_rounding_hides_is_refused():
    jackpot = Source("custom", moves=[[[1 - 1e-17, 1e-17], [0, 1]]], costs=[0, -1e12])
    with pytest.raises(NotConvergedError, match="seldom met; shrink that reward"):
        baselines.solve_exact(Scenario.custom([jackpot, Source("at_will")], max_age=3, discount=0.9))


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_budget_of_zero_that_only_resting_uses(solve):
    moves = [[[0.3, 0.7], [0.3, 0.7]], [[0.8, 0.2], [0, 1]]]
    source = Source("custom", moves=moves, costs=[[0, 1], [1, 2]], uses={"energy": [1, 0]})
    assert solve(Scenario.custom([source], resources={"energy": 0}, discount=0.5)).qaoi == pytest.approx(7 / 6)


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_default_budget_that_binds_is_named(solve):
    arms = [Source("custom", moves=[[[1]], [[1]]], costs=[[0], [-1]])] * 4
    with pytest.warns(UserWarning, match="transmission_budget is not set.* = 4 or use Scenario.custom"):
        assert solve(Scenario(arms, channels=4).replace(discount=0.9)).qaoi == pytest.approx(-0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve(Scenario(arms, channels=4, transmission_budget=0.5)).qaoi == pytest.approx(-0.5)
        assert solve(Scenario.custom(arms, channels=4)).qaoi == pytest.approx(-4)
        solve(Scenario(max_age=2))  # the letter's own problem


def test_the_discounts_bias_is_relative_to_the_long_runs_absolute_value():
    bias = baselines.discount_bias(Scenario.custom([FOREST], discount=0.9))
    assert bias.share == pytest.approx((3.24 - 2.6244) / 3.24, abs=1e-4)
    assert not bias.ends


@pytest.mark.parametrize("discount", [0.9, 0.99999])
@pytest.mark.parametrize("cost", [1, -1])
def test_a_model_that_ends_gets_its_total_cost_and_no_advice(discount, cost, qaoi, tmp_path):
    scenario = Scenario.custom([Source("custom", moves=[[[0.75, 0.25], [0, 1]]], costs=[cost, 0])], discount=discount)
    bias = baselines.discount_bias(scenario)
    assert bias.ends
    assert math.isnan(bias.share)
    scenario.save(tmp_path / "s.toml")
    _, out, err = qaoi("solve", tmp_path / "s.toml")
    assert f"total cost is {cost / (1 - 0.75 * discount):.7g}" in out
    assert "discount" not in err


def test_twelve_small_arms_take_memory_by_their_states_and_actions():
    rng = np.random.default_rng(0)
    arms = [Source("custom", moves=rng.dirichlet([1, 1], (2, 2)), costs=rng.random((2, 2))) for _ in range(12)]
    scenario = Scenario.custom(arms, discount=0.9)
    truth = qaoi_bench.exact_values("random", scenario)
    assert truth._model.phases.landing_count == 2**12 * 13
    assert baselines.solve_relaxed(scenario).qaoi <= baselines.solve_exact(scenario).qaoi


@pytest.mark.parametrize(
    ("states", "actions", "count", "channels"), [(2, 3, 10, 6), (1, 2, 100, 1), (1, 2, 1000, 400), (60, 2, 5, 1)]
)
def test_what_cannot_be_solved_exactly_is_said_at_once_with_no_word_of_max_age(states, actions, count, channels):
    arm = Source("custom", moves=[np.eye(states)] * actions, costs=np.arange(states))
    scenario = Scenario.custom([arm] * count, channels=channels)
    assert not baselines.fits_exactly(scenario)
    with pytest.raises(TooLargeError, match="fewer states or actions"):
        baselines.solve_exact(scenario)


def test_hundreds_of_actions_and_of_channels():
    many_actions = Source("custom", moves=[[[1]]] * 300, costs=400 - np.arange(300)[:, None])
    assert baselines.solve_exact(Scenario.custom([many_actions])).qaoi == pytest.approx(101)
    arms = [Source("custom", moves=[[[1]], [[1]]], costs=[[0], [-1]])] * 1000
    assert baselines.solve_relaxed(Scenario.custom(arms, channels=400)).qaoi == pytest.approx(-400)
