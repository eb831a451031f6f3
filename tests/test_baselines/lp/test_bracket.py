"""The bracket holds the exact optimum, and its policy has in the true model the averages that it claims."""

import warnings

import numpy as np
import pytest
from cases import (
    DEFAULT,
    awkward_scenario,
    custom_scenario,
    extreme_scenario,
    laws_scenario,
    levels_scenario,
    processes_scenario,
    slot_limits_scenario,
)

import baselines
from baselines import BracketPolicy, TablePolicy, evaluate_exact, solve_bracketed, solve_exact
from baselines.mdp.occupancy import tabulate
from qaoi_gym import InfeasibleError, InputError, Scenario, Source, TooLargeError, simulate

ARRIVING, AT_WILL = DEFAULT.sources
SLOW_ARRIVALS = DEFAULT.replace(max_age=9, arrival_rate=0.15, success_prob=0.5, sampling_budget=0.1)


def on_true_states(policy, scenario=None):
    scenario = scenario or policy.scenario
    return evaluate_exact(TablePolicy(scenario, tabulate(policy, scenario)))


def with_higher_cap(scenario):
    """Most draws have so low a cap that every buffer age would be kept."""
    for max_age in (7, 5):
        if baselines.state_count(higher := scenario.replace(max_age=max(max_age, scenario.max_age))) < 15_000:
            return higher
    return scenario


@pytest.mark.parametrize("gap", [0.3, 1e-4])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "draw",
    [
        awkward_scenario,
        laws_scenario,
        processes_scenario,
        levels_scenario,
        custom_scenario,
        extreme_scenario,
        slot_limits_scenario,
    ],
)
@pytest.mark.filterwarnings("ignore:.*is not set")
def test_the_exact_optimum_lies_in_every_bracket(draw, seed, gap):
    scenario = draw(seed) if draw is extreme_scenario else with_higher_cap(draw(seed))
    try:
        exact = solve_exact(scenario)
    except InfeasibleError:
        with pytest.raises(InfeasibleError):
            solve_bracketed(scenario, gap=gap)
        return
    found = solve_bracketed(scenario, gap=gap)
    rounding = 2e-7 * exact.size
    assert found.lower_bound - rounding <= exact.qaoi <= found.qaoi + rounding
    assert found.width <= gap
    played = on_true_states(found.policy)
    assert played.qaoi == pytest.approx(found.qaoi, rel=0, abs=2e-7 * found.size)
    assert played.usage == pytest.approx(found.usage, rel=1e-6, abs=1e-9)
    assert (np.array(found.usage) <= scenario.budgets).all()


def test_a_smaller_gap_takes_more_buffer_ages_and_a_wide_one_leaves_the_optimum_strictly_inside():
    optimum = solve_exact(SLOW_ARRIVALS).qaoi
    wide = solve_bracketed(SLOW_ARRIVALS, gap=0.5)
    narrow = solve_bracketed(SLOW_ARRIVALS, gap=1e-6)
    assert wide.lower_bound < 0.995 * optimum
    assert wide.qaoi > 1.005 * optimum
    assert narrow.qaoi == pytest.approx(optimum, rel=1e-6)
    assert (wide.policy.buffer_ages < narrow.policy.buffer_ages).all()


def test_at_the_limit_on_states_it_says_what_width_it_reached(monkeypatch):
    optimum = solve_exact(SLOW_ARRIVALS).qaoi
    monkeypatch.setattr("baselines.mdp.limits.MAX_BRACKET_STATES", 5_000)
    with pytest.warns(UserWarning, match="the limit is 5,000") as caught:
        found = solve_bracketed(SLOW_ARRIVALS)
    assert f"width of {found.width:.1e}" in str(caught[0].message)
    assert found.width > 1e-4
    assert found.lower_bound < optimum < found.qaoi


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (ARRIVING.replace(penalty={"table": [0, 3, 1]}), "penalty falls"),
        (Source("at_will", link={"delay": [0.5]}), "in flight"),
        (Source("random_arrival", arrivals={"period": 3}), "arrivals depend"),
    ],
)
def test_a_source_that_needs_its_buffer_ages_keeps_them_or_is_refused_with_the_reason(source, reason):
    small = DEFAULT.replace(sources=[source, ARRIVING], max_age=5)
    found = solve_bracketed(small, gap=0.5)
    assert found.policy.buffer_ages.tolist() == [6, 2]
    assert found.lower_bound <= solve_exact(small).qaoi <= found.qaoi
    with pytest.raises(TooLargeError, match=reason):
        solve_bracketed(DEFAULT.replace(sources=[source] * 3))


def test_budgets_that_only_old_packets_can_keep_are_kept():
    source = Source("random_arrival", 0.1, 0.3, deadline=6, late_share=0.64)
    scenario = Scenario([source], 9, 0.99, 1, 1)
    found = solve_bracketed(scenario, gap=1)
    assert found.policy.buffer_ages[0] > 2
    assert on_true_states(found.policy).usage[2] <= 0.64 * (1 + 1e-8)


def test_its_policy_is_simulated_and_evaluated_on_its_own_states_also_under_other_laws():
    found = solve_bracketed(SLOW_ARRIVALS.replace(discount=0.99), gap=0.5)
    simulated = simulate(found.policy, slots=2_000_000)
    assert abs(simulated.qaoi - found.qaoi) < 2 * simulated.qaoi_ci
    periodic = found.scenario.replace(sources=[Source("random_arrival", arrivals={"period": 4}), AT_WILL])
    for scenario in (found.scenario, periodic):
        truth = on_true_states(found.policy, scenario).qaoi
        assert evaluate_exact(found.policy, scenario).qaoi == pytest.approx(truth, rel=1e-7)


def test_bad_arguments_name_their_field():
    policy = solve_bracketed(SLOW_ARRIVALS, gap=0.5).policy
    with pytest.raises(InputError, match="gap is 0"):
        solve_bracketed("small", gap=0)
    with pytest.raises(InputError, match="buffer_ages must hold 2"):
        BracketPolicy(SLOW_ARRIVALS, [2], policy.table)
    with pytest.raises(InputError, match="too old"):
        BracketPolicy(SLOW_ARRIVALS, policy.buffer_ages, np.full_like(policy.table, 1 / 4))


def test_progress_counts_on_through_all_searches():
    seen = []
    found = solve_bracketed(SLOW_ARRIVALS, progress=lambda *step: seen.append(step))
    rounds = [number for number, _ in seen]
    assert rounds == sorted(rounds)
    assert rounds[-1] == found.rounds
    assert seen[-1][1] <= 1e-4


@pytest.mark.slow
def test_three_sources_at_the_letters_cap():
    with warnings.catch_warnings(action="error"):
        found = solve_bracketed(DEFAULT.replace(sources=[ARRIVING, ARRIVING, AT_WILL]))
    assert found.width <= 1e-4
    # A narrower bracket is 8.755052 to 8.755062.
    assert found.lower_bound <= 8.755062
    assert found.qaoi >= 8.755052
