"""The solvers on laws, own budgets and channels."""

from itertools import product

import numpy as np
import pytest
from cases import DEFAULT, MIXED, laws_scenario, periodic_pair, processes_scenario
from laws_optima import OPTIMA

from baselines import (
    evaluate_exact,
    find_max_age,
    fits_exactly,
    index_policy,
    solve_exact,
    solve_plain_lp,
    solve_relaxed,
)
from baselines.mdp.grid import table_shape
from baselines.policies.table import TablePolicy
from qaoi_gym import InfeasibleError, Scenario, Source, TooLargeError, simulate

ALWAYS = {"query_stay_on": 1, "query_stay_off": 0}


def highest(scenario, budget):
    if "." not in budget:
        return scenario.channels
    _, number, key = budget.split(".")
    return (key == "late_share" and scenario.sources[int(number) - 1].clock_period) or 1


@pytest.mark.parametrize("name", OPTIMA)
def test_known_optima(name):
    scenario, optimum, bound = OPTIMA[name]
    assert solve_relaxed(scenario).qaoi == pytest.approx(bound, rel=1e-7)
    if optimum is not None:
        exact = solve_exact(scenario)
        assert exact.qaoi == pytest.approx(optimum, rel=1e-7)
        assert evaluate_exact(exact.policy).qaoi == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize(
    ("first", "second", "optimum"),
    [
        ({"weight": 13}, {"penalty": {"power": 2}}, 22),
        ({"penalty": {"power": 2}}, {"penalty": {"table": 3.0 ** np.arange(8)}}, 8.5),
    ],
)
def test_the_penalties_of_tripathi_and_modiano(first, second, optimum):
    sources = [Source("at_will", success_prob=1, **ALWAYS, **own) for own in (first, second)]
    assert solve_exact(Scenario(sources, 7, 0.99999, 1, 1)).qaoi == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize(
    ("draw", "seed"), [*product([laws_scenario], range(150)), *product([processes_scenario], range(80))]
)
@pytest.mark.parametrize("relaxed", [False, True])
@pytest.mark.sampled(7)
def test_any_mix_of_laws_against_the_plain_lp(draw, seed, relaxed):
    scenario = draw(seed, 400)
    solve = solve_relaxed if relaxed else solve_exact
    try:
        solution = solve(scenario)
    except InfeasibleError as error:
        with pytest.raises(InfeasibleError):
            solve_plain_lp(scenario, relaxed=relaxed)
        if not relaxed:
            loosened = {name: min(value, highest(scenario, name)) for name, value in error.loosened.items()}
            assert solve(scenario.replace(**loosened)).qaoi >= 0
        return
    assert solution.qaoi == pytest.approx(solve_plain_lp(scenario, relaxed=relaxed).qaoi, rel=1e-6, abs=1e-9)
    assert sum(report.qaoi for report in solution.sources) == pytest.approx(solution.qaoi, rel=1e-6, abs=1e-9)
    table = np.random.default_rng(seed).dirichlet(
        np.full(scenario.action_layout.joint_count, 0.3), table_shape(scenario)
    )
    any_policy = evaluate_exact(TablePolicy(scenario, table))
    excess = np.subtract(any_policy.usage, scenario.budgets)
    assert solution.lower_bound <= any_policy.qaoi + excess @ solution.prices + 1e-7
    if not relaxed:
        afresh = evaluate_exact(solution.policy)
        assert afresh.qaoi == pytest.approx(solution.qaoi, rel=1e-7, abs=1e-9)
        assert (np.subtract(afresh.usage, scenario.budgets) <= 1e-8).all()


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.sampled(5)
def test_periodic_arrivals_beside_polls_with_a_phase(seed):
    scenario = periodic_pair(seed)
    solution = solve_exact(scenario)
    assert solution.qaoi == pytest.approx(solve_plain_lp(scenario).qaoi, rel=2e-7)
    assert evaluate_exact(solution.policy).qaoi == pytest.approx(solution.qaoi, rel=1e-7)


def test_a_sensor_that_reports_as_often_as_its_neighbour_is_polled():
    reporting = Source("random_arrival", arrivals={"period": 3}, weight=5)
    polled = Source("at_will", queries={"period": 3, "phase": 0})
    scenario = Scenario([reporting, polled], max_age=8, sampling_budget=0.1)
    assert solve_exact(scenario).qaoi == pytest.approx(9.332289893094437, rel=2e-7)


def test_an_infeasible_problem_names_the_conflict_and_how_far_it_must_give():
    impossible = Scenario([Source("at_will", deadline=1, late_share=0.01), Source("random_arrival")], max_age=5)
    for solve in (solve_exact, solve_relaxed):
        with pytest.raises(InfeasibleError, match=r"^no policy.*sources.1.late_share = 0.01.*late_share to 0.2"):
            solve(impossible)
    starved = Scenario([Source("at_will", success_prob=1, deadline=2, late_share=0, **ALWAYS)], 6, 0.99999, 0.9, 0.3)
    with pytest.raises(InfeasibleError, match=r"sampling_budget = 0.3 and sources.1.late_share = 0 together") as found:
        solve_exact(starved)
    assert found.value.loosened == pytest.approx({"sources.1.late_share": 0.4}, rel=1e-3)
    assert solve_exact(starved.replace(sampling_budget=0.5)).own_usage == (0,)


@pytest.mark.parametrize(("index", "key"), [(2, "sources.1.duty_cycle"), (3, "sources.2.late_share")])
def test_own_prices_are_the_slopes_of_the_optimum(index, key):
    scenario = Scenario.load("deadline").replace(max_age=6)
    exact = solve_exact(scenario)
    nudged = solve_exact(scenario.replace(**{key: scenario.budgets[index] + 1e-5}))
    assert exact.prices[index] > 1
    assert (exact.qaoi - nudged.qaoi) / 1e-5 == pytest.approx(exact.prices[index], rel=0.02)


def test_many_different_sources_start_from_a_sample_and_do_not_depend_on_the_threads(monkeypatch):
    rates = np.linspace(0.2, 0.9, 101).tolist()
    crowd = Scenario([Source("at_will", success_prob=rate) for rate in rates], 3, 0.9, 1, 0.7)
    assert solve_relaxed(crowd).qaoi == pytest.approx(solve_plain_lp(crowd, relaxed=True).qaoi, rel=1e-6)
    results = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        solution = solve_relaxed(MIXED.replace(max_age=100))
        results.append((solution.qaoi, solution.prices, solution.savings.tobytes()))
    assert results[0] == results[1]


def test_the_limit_counts_joint_actions():
    crowded = Scenario([Source("at_will")] * 8, max_age=1, channels=3, transmission_budget=2)
    assert fits_exactly(crowded.replace(channels=1, transmission_budget=1))
    assert not fits_exactly(crowded)
    with pytest.raises(TooLargeError, match="joint action"):
        solve_exact(crowded)


def test_a_cap_that_no_longer_matters():
    scenario = DEFAULT.replace(transmission_budget=0.04, sampling_budget=0.04, arrival_rate=0.2)
    assert max(report.capped_share for report in solve_relaxed(scenario).sources) > 0.5
    cap = find_max_age(scenario)
    found, truth = (solve_relaxed(scenario.replace(max_age=age)) for age in (cap, 300))
    assert found.qaoi == pytest.approx(truth.qaoi, rel=1e-3)
    assert max(report.capped_share for report in found.sources) <= 1e-3
    assert cap < 120
    # A source that nothing is lost by abandoning must not drive the cap up.
    assert find_max_age(Scenario([Source("at_will", penalty={"above": 30})], 5, transmission_budget=0)) == 31


@pytest.mark.slow
def test_the_index_policy_is_near_the_bound_at_a_duty_cycle_of_one_percent():
    relaxed = solve_relaxed(
        DEFAULT.replace(max_age=318, transmission_budget=0.01, sampling_budget=0.01, arrival_rate=0.05)
    )
    found = simulate(index_policy(relaxed))
    assert found.qaoi < 1.01 * relaxed.qaoi
    assert found.transmissions < 0.0101
