"""Exact reductions change no optimum, no price and no policy's averages."""

import numpy as np
import pytest
from cases import DEFAULT, extreme_scenario, harq, laws_scenario, levels_scenario

import baselines
from baselines.lp import exact as exact_lp
from baselines.mdp.age_pairs import AgePairs
from baselines.mdp.grid import table_shape
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy, tabulate
from baselines.mdp.reduction import Reduction, all_states
from qaoi_gym import InfeasibleError, Scenario, Source

POLLED = Scenario(
    [
        Source("at_will", queries={"period": 2, "phase": 1}, battery={"capacity": 1, "harvest_rate": 0.4}),
        Source("random_arrival", queries={"period": 4, "phase": 2}),
        Source("tracked", queries={"period": 4, "phase": 3}, process={"new_version": 0.5}),
    ],
    max_age=2,
    discount=0.95,
)


def on_all_states(patch):
    patch.setattr("baselines.mdp.reduction.clock_leaders", lambda scenario: {})
    patch.setattr("baselines.mdp.reduction.never_needs_to_resend", lambda source, scenario: False)


@pytest.fixture
def searched(monkeypatch):
    """The number of states of each search that the exact solver starts, with small problems treated as large ones."""
    sizes = []
    search = exact_lp.JointSearch
    monkeypatch.setattr(exact_lp, "_GUESSED_STATES", 0)
    monkeypatch.setattr(exact_lp, "JointSearch", lambda kept, **keys: sizes.append(kept.size) or search(kept, **keys))
    return sizes


@pytest.mark.parametrize("kept", range(8))
def test_the_kept_pairs_are_the_young_and_the_delivered_ones_in_the_order_of_all(kept):
    whole = AgePairs(5, 6)
    pairs = AgePairs(5, kept)
    is_kept = (whole.buffer_age < kept) | (whole.buffer_age == whole.monitor_age)
    assert np.array_equal(pairs.buffer_age, whole.buffer_age[is_kept])
    assert np.array_equal(pairs.monitor_age, whole.monitor_age[is_kept])
    assert np.array_equal(pairs.number(pairs.buffer_age, pairs.monitor_age), np.arange(pairs.count))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("draw", [laws_scenario, levels_scenario, extreme_scenario])
def test_the_optimum_is_that_of_all_states(draw, seed, searched, monkeypatch):
    scenario = draw(seed)
    scenario = scenario.replace(sampling_budget=scenario.channels) if seed % 2 else scenario
    try:
        reduced = baselines.solve_exact(scenario)
    except InfeasibleError as refusal:
        on_all_states(monkeypatch)
        with pytest.raises(InfeasibleError) as other:
            baselines.solve_exact(scenario)
        assert other.value.loosened.keys() == refusal.loosened.keys()
        return
    prices = np.where(np.arange(len(scenario.budgets)) == 1, 0.0, 0.7)
    priced = baselines.solve_priced(scenario, prices)
    on_all_states(monkeypatch)
    whole = baselines.solve_exact(scenario)
    assert reduced.qaoi == pytest.approx(whole.qaoi, rel=2e-7, abs=0)
    assert baselines.evaluate_exact(reduced.policy).qaoi == pytest.approx(whole.qaoi, rel=2e-7, abs=0)
    assert priced.value == pytest.approx(baselines.solve_priced(scenario, prices).value, rel=2e-7, abs=0)


def test_slack_samples_need_no_buffer_age_and_scarce_ones_are_not_tried_without(searched):
    scenario = DEFAULT.replace(max_age=8)
    solution = baselines.solve_exact(scenario)
    assert searched == [45 * 9 * 4]
    assert solution.prices[1] == 0
    assert solution.policy.table.shape == (*table_shape(scenario), 4)
    baselines.solve_exact(scenario.replace(sampling_budget=0.1))
    assert searched[1:] == [45 * 45 * 4]


def test_a_sampling_budget_that_turns_out_to_bind_is_solved_in_full(searched):
    scenario = Scenario([Source("at_will", success_prob=0.5)], 8, 0.99, 0.6, 0.2)
    solution = baselines.solve_exact(scenario)
    assert searched == [9 * 2, 45 * 2]
    assert solution.qaoi == pytest.approx(baselines.solve_plain_lp(scenario).qaoi, rel=1e-6)
    assert solution.transmissions > solution.samples


@pytest.mark.parametrize(
    "source",
    [
        Source("at_will", link=harq(0.1, 0.9)),
        Source("at_will", penalty={"table": [5, 5, 0, 9]}),
        Source("at_will", link={"delay": [0.5]}),
    ],
)
def test_a_source_that_can_gain_by_its_buffer_age_keeps_it(source):
    assert Reduction.for_free_samples(Scenario([source], 4, 0.99, 0.5, 1)).keeps_all_ages


def test_polls_on_one_clock_have_one_digit_and_the_same_averages():
    reduction = Reduction(POLLED)
    assert reduction.size * 8 == baselines.state_count(POLLED)
    policy = baselines.index_policy(baselines.solve_relaxed(POLLED))
    whole = Occupancy(Model(POLLED), tabulate(policy, POLLED))
    visited = all_states(POLLED)[whole.visits.ravel() > 1e-12]
    assert {state.tobytes() for state in visited} <= {state.tobytes() for state in reduction.states()}
    found = baselines.evaluate_exact(policy)
    assert [found.qaoi, *found.usage] == pytest.approx(whole.averages(), rel=1e-7)


def test_clock_readings_that_never_occur_get_an_allowed_action(monkeypatch):
    solution = baselines.solve_exact(POLLED)
    assert np.array_equal(Model(POLLED).carried_out(solution.policy.table), solution.policy.table)
    on_all_states(monkeypatch)
    whole = baselines.solve_exact(POLLED)
    assert solution.qaoi == pytest.approx(whole.qaoi, rel=2e-7)
    assert solution.prices == pytest.approx(whole.prices, abs=1e-3)
