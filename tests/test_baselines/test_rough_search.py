"""Large problems are first searched with estimates. None of those may reach a result."""

import numpy as np
import pytest
from cases import extreme_scenario, further_scenario, wide_scenario

import baselines
from baselines.lp import blocks, solvers
from baselines.mdp import pricing
from qaoi_gym import InfeasibleError, Scenario


def search_roughly(patch):
    patch.setattr(solvers, "_GUESSED_STATES", 0)
    patch.setattr(pricing, "_WARM_STATES", 0)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("draw", [wide_scenario, further_scenario, extreme_scenario])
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
    assert (quick.qaoi, quick.lower_bound) == pytest.approx((plain.qaoi, plain.qaoi), rel=2e-7, abs=0)
    assert baselines.evaluate_exact(quick.policy).qaoi == pytest.approx(quick.qaoi, rel=2e-7, abs=0)


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_wrong_estimates_cost_only_time(factor, monkeypatch):
    scenario, average = Scenario.load("tight").replace(max_age=7), pricing.PricedProblem.average
    truth = baselines.solve_exact(scenario).qaoi
    search_roughly(monkeypatch)
    monkeypatch.setattr(pricing.PricedProblem, "average", lambda *given: factor * average(*given))
    assert baselines.solve_exact(scenario).qaoi == pytest.approx(truth, rel=1e-7)


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    found = []
    for count in (1, 3):
        monkeypatch.setattr(blocks, "threads", lambda count=count: count)
        found.append(baselines.solve_exact(Scenario.load("polled").replace(max_age=7)))
    assert (found[0].qaoi, found[0].prices) == (found[1].qaoi, found[1].prices)
    assert np.array_equal(found[0].policy.table, found[1].policy.table)
