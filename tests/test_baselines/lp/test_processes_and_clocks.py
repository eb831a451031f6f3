"""The solvers on tracked sources, delays and polls with a phase."""

import numpy as np
import pytest
from processes_optima import OPTIMA

from baselines import evaluate_exact, find_max_age, index_policy, solve_exact, solve_plain_lp, solve_relaxed
from qaoi_gym import InfeasibleError, InputError, Scenario, Source, simulate


@pytest.mark.parametrize("name", OPTIMA)
def test_known_optima(name):
    scenario, optimum, bound, clocked = OPTIMA[name]
    assert solve_relaxed(scenario, clocked=False).qaoi == pytest.approx(bound, rel=1e-7)
    assert solve_relaxed(scenario).qaoi == pytest.approx(clocked or bound, rel=1e-7)
    if optimum is not None:
        exact = solve_exact(scenario)
        assert exact.qaoi == pytest.approx(optimum, rel=1e-7)
        assert evaluate_exact(exact.policy).qaoi == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize(
    ("process", "budget", "long_run"),
    [
        ({"new_version": 0.3}, 1, 0.375),
        ({"new_version": 0.3}, 0.25, 0.6583),
        ({"new_version": 0.3}, 0.1, 1.7150),
        ({"values": 8, "stay": 0.2}, 0.1, 6.3946),
        ({"values": 8, "stay": 0.4}, 0.1, 5.4534),
        ({"values": 8, "stay": 0.6}, 0.1, 4.5804),
        ({"values": 8, "stay": 0.8}, 0.1, 2.8033),
    ],
)
def test_long_run_values_of_tracked_sources(process, budget, long_run):
    scenario = Scenario.plain_age([Source("tracked", process=process)], max_age=200, transmission_budget=budget)
    assert solve_exact(scenario).qaoi == pytest.approx(long_run, rel=2e-4)


def test_sending_as_soon_as_the_link_is_free_has_its_closed_form():
    scenario = Scenario.plain_age([Source("at_will", link={"delay": [0.5]})], max_age=50)
    assert solve_exact(scenario).qaoi == pytest.approx(2 + 6 / 4 - 0.5, rel=1e-4)


def test_plain_age_does_not_drop_a_sources_queries():
    with pytest.raises(InputError, match="leave the sources' queries out"):
        Scenario.plain_age([Source("at_will", queries={"period": 3})])


def polled_together(count, **keys):
    return Scenario([Source("at_will", queries={"period": 4, "phase": 0}, **keys)] * count, 5, 0.99, 1, 1)


def test_the_clock_prices_the_slot_before_the_poll_most():
    scenario = polled_together(2)
    clocked = solve_relaxed(scenario)
    assert solve_relaxed(scenario, clocked=False).qaoi * 1.1 < clocked.qaoi <= solve_exact(scenario).qaoi
    assert clocked.qaoi == pytest.approx(solve_plain_lp(scenario, relaxed=True).qaoi, rel=1e-7)
    assert len(clocked.clock_prices) == 4
    assert np.argmax(clocked.clock_prices) == 3


def test_the_plain_lp_leaves_out_the_clock_only_where_there_is_one():
    scenario = polled_together(2)
    plain = solve_plain_lp(scenario, relaxed=True, clocked=False)
    assert plain.qaoi == pytest.approx(solve_relaxed(scenario, clocked=False).qaoi, rel=1e-7)
    with pytest.raises(InputError, match="add relaxed=True"):
        solve_plain_lp(scenario, clocked=False)


def test_the_clock_proves_that_two_sources_cannot_both_be_fresh():
    scenario = polled_together(2, success_prob=1, deadline=1, late_share=0.1)
    assert solve_relaxed(scenario, clocked=False).qaoi > 0
    with pytest.raises(InfeasibleError, match=r"late_share = 0.1.*same slots"):
        solve_relaxed(scenario)


@pytest.mark.parametrize("name", ["one-poller", "staggered-polls", "version-two", "incorrect-beside-ages", "delay-two"])
def test_the_index_policy_is_near_the_optimum(name):
    scenario, optimum, _, _ = OPTIMA[name]
    assert evaluate_exact(index_policy(scenario)).qaoi <= 1.02 * optimum


@pytest.mark.slow
def test_the_index_policy_is_near_the_clocks_bound_in_a_crowd():
    scenario, _, _, clocked = OPTIMA["one-poller-crowd"]
    result = simulate(index_policy(scenario), slots=400_000)
    assert clocked <= result.qaoi <= 1.1 * clocked
    assert result.transmissions <= 1.01 * scenario["transmission_budget"]


@pytest.mark.parametrize("name", ["version-one", "incorrect-one", "delay-polled"])
def test_a_cap_that_no_longer_matters(name):
    scenario = Scenario.load(OPTIMA[name][0])
    found = solve_exact(scenario.replace(max_age=find_max_age(scenario))).qaoi
    assert found == pytest.approx(solve_exact(scenario.replace(max_age=120)).qaoi, rel=5e-3)
