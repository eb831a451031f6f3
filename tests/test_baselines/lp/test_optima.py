"""Known optima. Other programs found them: HiGHS on the whole LP up to max_age 5, and column generation above."""

import numpy as np
import pytest
from cases import DEFAULT, SHORT_SIGHTED, SMALL, SMALL_TIGHT, THREE

from baselines import evaluate_exact, solve_exact, solve_relaxed
from baselines.lp import exact as exact_lp
from baselines.lp import relaxed as relaxed_lp
from baselines.lp.certified import solve_certified
from qaoi_bench import as_policy
from qaoi_gym import Scenario, Source

FOUR = DEFAULT.replace(max_age=4)
SURE = FOUR.replace(transmission_budget=0.6, sampling_budget=0.2, success_prob=1, query_stay_off=0)
OPTIMA = {
    "default": ("default", 4.1647003, 4.1879987),
    "tight": ("tight", 5.4806259, 5.5038036),
    "lossy": ("lossy", 7.2565345, 7.7094136),
    "small": (SMALL, 3.9710651, 3.9804313),
    "small-tight": (SMALL_TIGHT, 4.3172953, 4.3185787),
    "short-sighted": (SHORT_SIGHTED, 3.3006048, 3.3006048),
    "no-sampling-budget": (FOUR.replace(sampling_budget=0), 4.035177, 4.035177),
    "no-arrivals": (FOUR.replace(arrival_rate=0), 4.2551947, 4.2551947),
    "deterministic": (SURE.replace(arrival_rate=1, query_stay_on=1), 4.599876, 4.599876),
    "alternating-queries": (SURE.replace(arrival_rate=0.5, query_stay_on=0), 2.1374458, 2.1405708),
    "three-weighted": (THREE, 9.1821249, 9.3141675),
    "crowd-10": ("crowd-10", 34.4982339, None),
    "crowd-40": ("crowd-40", 532.6303546, None),
}
ALWAYS = {"query_stay_on": 1, "query_stay_off": 0}


@pytest.mark.parametrize("name", OPTIMA)
def test_known_optima(name, monkeypatch):
    proved = []  # the bounds as they were proved, before `Solution` clamps them to the value

    def recording(*arguments):
        proved.append(solve_certified(*arguments))
        return proved[-1]

    monkeypatch.setattr(exact_lp, "solve_certified", recording)
    monkeypatch.setattr(relaxed_lp, "solve_certified", recording)
    scenario, bound, optimum = OPTIMA[name]
    relaxed = solve_relaxed(scenario)
    assert relaxed.qaoi == pytest.approx(bound, rel=1e-7)
    assert -1e-12 * bound <= relaxed.qaoi - proved[-1].lower_bound <= 1e-7 * bound
    if optimum is not None:
        exact = solve_exact(scenario)
        assert exact.qaoi == pytest.approx(optimum, rel=1e-7)
        assert -1e-12 * optimum <= exact.qaoi - proved[-1].lower_bound <= 1e-7 * optimum
        afresh = evaluate_exact(exact.policy)
        assert (afresh.qaoi, *afresh.usage) == pytest.approx((exact.qaoi, exact.transmissions, exact.samples), abs=1e-7)
        assert (np.array(afresh.usage) <= np.add(exact.scenario.budgets, 1e-8)).all()
        if name == "default":
            assert exact.prices + relaxed.prices == pytest.approx((6.514, 0, 6.313, 0), abs=1e-3)
        if name == "tight":
            assert relaxed.prices == pytest.approx((2.739, 28.761), abs=1e-3)


@pytest.mark.parametrize(("success", "budget", "age"), [(0.8, 0.3, 2.63), (0.5, 0.4, 3.2), (1, 0.3, 2.2)])
def test_one_at_will_source_time_shares_two_thresholds(success, budget, age):
    scenario = Scenario([Source("at_will", success_prob=success, **ALWAYS)], 60, 0.99999, budget, 1)
    assert solve_exact(scenario).qaoi == pytest.approx(age, abs=2e-4)


def test_one_random_arrival_source_served_at_random():
    scenario = Scenario([Source("random_arrival", 0.4, 0.7, **ALWAYS)], max_age=80)
    policy = as_policy(lambda states: np.tile([0.5, 0.5], (len(states), 1)), scenario)
    assert evaluate_exact(policy).qaoi == pytest.approx(1 / 0.4 - 1 + 1 / (0.7 * 0.5), abs=3e-4)


@pytest.mark.parametrize(("count", "success", "max_age"), [(2, 0.8, 14), (3, 1, 4)])
def test_identical_at_will_sources_take_turns(count, success, max_age):
    scenario = Scenario([Source("at_will", success_prob=success, **ALWAYS)] * count, max_age, 0.99999, 1, 1)
    assert solve_exact(scenario).qaoi / count == pytest.approx((count + 1) / (2 * success), abs=2e-4)
