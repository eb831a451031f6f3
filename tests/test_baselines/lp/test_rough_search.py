"""Large problems are first searched with estimates. None of those may reach a result."""

import numpy as np
import pytest
from cases import extreme_scenario, laws_scenario, processes_scenario

import baselines
from baselines.lp import exact as exact_lp
from baselines.lp import joint_search, rough_block
from baselines.mdp import krylov, pricing
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy
from qaoi_gym import InfeasibleError, Scenario


def search_roughly(patch):
    patch.setattr(exact_lp, "_GUESSED_STATES", 0)
    patch.setattr(pricing, "_WARM_STATES", 0)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("draw", [laws_scenario, processes_scenario, extreme_scenario])
def test_the_optimum_is_the_same_with_and_without_it(draw, seed, monkeypatch):
    scenario = draw(seed)
    try:
        plain = baselines.solve_exact(scenario)
    except InfeasibleError:
        search_roughly(monkeypatch)
        with pytest.raises(InfeasibleError):
            baselines.solve_exact(scenario)
        return
    search_roughly(monkeypatch)
    quick = baselines.solve_exact(scenario)
    assert quick.qaoi == pytest.approx(plain.qaoi, rel=2e-7, abs=0)
    assert quick.lower_bound == pytest.approx(plain.qaoi, rel=2e-7, abs=0)
    assert baselines.evaluate_exact(quick.policy).qaoi == pytest.approx(quick.qaoi, rel=2e-7, abs=0)


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_wrong_estimates_cost_only_time(factor, monkeypatch):
    scenario = Scenario.load("tight").replace(max_age=7)
    true_step = pricing.PricedProblem.step_roughly
    truth = baselines.solve_exact(scenario).qaoi
    search_roughly(monkeypatch)

    def wrong_step(*given):
        step = true_step(*given)
        return step._replace(level=factor * step.level)

    monkeypatch.setattr(pricing.PricedProblem, "step_roughly", wrong_step)
    assert baselines.solve_exact(scenario).qaoi == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("name", ["default", "polled", "harvest"])
def test_rough_values_and_a_rough_occupancy_give_a_fine_average(name):
    model = Model(Scenario.load(name).replace(max_age=6))
    priced = pricing.PricedProblem(model)
    prices = np.array([1.0, 3.0, 1.0])
    priced.solve(np.array([1.0, 2.0, 2.0]), 1e-3)
    actions = priced.actions.copy()
    truth = prices @ Occupancy(model, actions).averages()
    step = priced.step_roughly(prices, 1e-3, priced.workspace())
    estimate = step.level + Occupancy(model, actions, None, 1e-3, 1e-2).carry @ step.mismatch
    assert abs(estimate - truth) < 1e-5 * truth < abs(step.level - truth)


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    found = []
    for count in (1, 3):
        for module in (rough_block, joint_search):
            monkeypatch.setattr(module, "threads", lambda count=count: count)
        found.append(baselines.solve_exact(Scenario.load("polled").replace(max_age=7)))
    assert found[0].qaoi == found[1].qaoi
    assert found[0].prices == found[1].prices
    assert np.array_equal(found[0].policy.table, found[1].policy.table)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("draw", [laws_scenario, processes_scenario, extreme_scenario])
def test_an_occupancy_is_the_same_when_its_zeros_are_left_out(draw, seed, monkeypatch):
    model = Model(draw(seed))
    priced = pricing.PricedProblem(model)
    priced.solve(np.append(1.0, np.full(len(model.scenario.budgets), 0.5)), 1e-3)
    whole = Occupancy(model, priced.actions).averages()
    monkeypatch.setattr(krylov, "_LONG", 0)
    monkeypatch.setattr(krylov, "_SPARSE_SHARE", 1.0)
    assert Occupancy(model, priced.actions).averages() == pytest.approx(whole, rel=1e-7, abs=0)
