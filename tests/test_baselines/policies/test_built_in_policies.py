"""Every built-in policy on laws and channels, and the field's usual baselines against closed forms."""

import gymnasium as gym
import numpy as np
import pytest
from cases import CHANNELS, MIXED, awkward_scenario, laws_scenario, processes_scenario

import baselines
import qaoi_bench
from baselines import MaxWeightPolicy, RoundRobinPolicy, evaluate_exact, random_policy
from qaoi_bench.scoring.policies import BUILT_IN, usual_policies
from qaoi_gym import Guard, InfeasibleError, Scenario, Source, simulate

ALWAYS = {"query_stay_on": 1, "query_stay_off": 0}
BOTH = MIXED.replace(channels=2, transmission_budget=0.9)


def identical(count, success, channels=1):
    return Scenario(
        [Source("at_will", success_prob=success, **ALWAYS)] * count, 90, 0.99999, channels, channels, channels
    )


@pytest.mark.parametrize(("count", "success", "channels"), [(3, 1, 1), (4, 0.6, 1), (6, 0.8, 2)])
def test_round_robin_has_the_age_of_a_fixed_cycle(count, success, channels):
    result = simulate(RoundRobinPolicy(identical(count, success, channels)), slots=1)
    cycle = count / channels
    assert result.qaoi / count == pytest.approx(cycle * (2 - success) / (2 * success) + 0.5, rel=3e-3)


def test_max_weight_is_optimal_for_identical_sources():
    assert simulate(MaxWeightPolicy(identical(4, 0.6)), slots=1).qaoi / 4 == pytest.approx(5 / 1.2, rel=3e-3)


@pytest.mark.parametrize("channels", [1, 2])
def test_the_best_random_shares_go_as_the_square_root_of_weight_over_success(channels):
    weights = np.array([1, 4, 2.0])
    successes = np.array([0.9, 0.7, 0.5])
    sources = [Source("at_will", success_prob=p, weight=w, **ALWAYS) for w, p in zip(weights, successes, strict=True)]
    budget = 0.9 * channels
    roots = np.sqrt(weights / successes)
    policy = random_policy(Scenario(sources, 70, 0.99999, budget, budget, channels))
    assert policy.shares[1::2] == pytest.approx(budget * roots / roots.sum(), rel=0.02)
    assert simulate(policy, slots=1).qaoi == pytest.approx(roots.sum() ** 2 / budget, rel=5e-3)


def test_random_serves_one_random_arrival_source_as_often_as_it_may():
    policy = random_policy(Scenario([Source("random_arrival", 0.4, 0.7, **ALWAYS)], max_age=80))
    assert evaluate_exact(policy).qaoi == pytest.approx(1 / 0.4 - 1 + 1 / (0.7 * 0.5), abs=3e-4)


@pytest.mark.parametrize(
    "scenario", [*map(awkward_scenario, range(12)), *map(laws_scenario, range(30)), *map(processes_scenario, range(15))]
)
@pytest.mark.sampled(5)
def test_the_usual_baselines_keep_the_shared_budgets_and_the_duty_cycles(scenario):
    scenario = scenario.replace(discount=min(scenario.discount, 0.999))
    spent = [budget.key != "late_share" for budget in scenario.budget_list]
    assert (np.subtract(evaluate_exact(random_policy(scenario)).usage, scenario.budgets)[spent] <= 1e-6).all()
    for policy in (RoundRobinPolicy(scenario), MaxWeightPolicy(scenario)):
        result = simulate(policy, slots=100_000)
        intervals = np.array([result.transmissions_ci, result.samples_ci, *result.own_usage_ci])
        assert (result.usage <= 1.001 * np.array(scenario.budgets) + 2 * intervals + 1e-12)[spent].all()


@pytest.mark.parametrize(
    "scenario", [*(laws_scenario(seed, 400) for seed in range(30)), *map(processes_scenario, range(15))]
)
def test_the_index_policy_keeps_every_budget_or_says_so(scenario, recwarn):
    try:
        policy = baselines.index_policy(scenario)
    except InfeasibleError:
        return
    missed = np.array(evaluate_exact(policy).usage) > 1.01 * np.array(scenario.budgets) + 1e-5
    assert missed.any() == any("could not keep" in str(warning.message) for warning in recwarn)
    assert not missed.any() or any(budget.key == "late_share" for budget in scenario.budget_list)


@pytest.mark.parametrize(
    ("name", "max_age", "gap"), [("deadline", 9, 0.02), ("harvest", 5, 0.02), ("crowd-40x4", 60, 0.015)]
)
@pytest.mark.sampled(3)
def test_the_index_policy_is_near_the_best(name, max_age, gap):
    score = qaoi_bench.evaluate("index", Scenario.load(name).replace(max_age=max_age), slots=1)
    assert score.gap <= gap
    assert score.overshoot <= 0.01


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("scenario", [MIXED, CHANNELS, BOTH], ids=["laws", "channels", "both"])
@pytest.mark.sampled(5)
@pytest.mark.usefixtures("rough_searches")
def test_the_compiled_rule_the_steps_in_the_env_and_the_exact_score_agree(name, scenario, tmp_path):
    qaoi_bench.save_policy(qaoi_bench.as_policy(name, scenario), tmp_path / "p")
    policy = qaoi_bench.load_policy(tmp_path / "p", scenario)
    policy.seed(0)
    envs = gym.make_vec("QAoI-v0", 300, scenario=scenario)
    totals = 0
    memory = None
    observations, _ = envs.reset(seed=0)
    for slot in range(700):
        actions, memory = policy.predict(observations, memory)
        observations, _, _, _, info = envs.step(actions)
        totals += 0.01 * 0.99**slot * np.column_stack([info["qaoi"], info["costs"]])
    score = qaoi_bench.evaluate(policy, slots=400_000)
    simulated = simulate(policy, slots=3_000_000, seed=1, by_source=True)
    scored = np.array([score.qaoi, *score.usage])
    assert (np.abs(totals.mean(axis=0) - scored) <= 5 * totals.std(axis=0) / 300**0.5 + 0.004 * scored + 1e-9).all()
    assert (simulated.qaoi, *simulated.usage) == pytest.approx(scored, rel=0.02, abs=1e-3)
    for ours, theirs in zip(simulated.sources, score.sources, strict=True):
        for field in ("qaoi", "mean_age", "peak_age", "transmissions", "samples", "late_share", "capped_share"):
            assert (getattr(ours, field) is None) == (getattr(theirs, field) is None)
            assert (getattr(ours, field) or 0) == pytest.approx(getattr(theirs, field) or 0, rel=0.03, abs=0.005)


def test_a_sources_report_on_a_cycle_that_can_be_worked_out_by_hand():
    scenario = Scenario([Source("at_will", success_prob=1, deadline=3, **ALWAYS)], 9)
    (report,) = qaoi_bench.evaluate(lambda states: 2 * (states[:, 0, 2] >= 4), scenario).sources
    figures = report.mean_age, report.peak_age, report.transmissions, report.late_share, report.capped_share
    assert figures == pytest.approx((2.5, 4, 0.25, 0.25, 0), abs=1e-4)
    assert [report.quantile(share) for share in (0.2, 0.6, 0.99)] == [1, 3, 4]


@pytest.mark.slow
@pytest.mark.usefixtures("rough_searches")
def test_a_crowds_joint_actions_are_never_listed():
    scenario = Scenario.load("crowd-40x4").replace(max_age=12, discount=0.9)
    observations, _ = gym.make_vec("QAoI-v0", 5, scenario=scenario).reset(seed=0)
    for name in usual_policies(scenario):
        policy = Guard(qaoi_bench.as_policy(name, scenario), 8)
        assert policy.predict(observations, deterministic=True)[0].shape == (5, 4)
        assert qaoi_bench.evaluate(policy.policy, slots=1, deterministic=True).method == "simulated"
    assert "joint" not in vars(scenario.action_layout)


@pytest.mark.parametrize(
    ("periods", "weight", "budget"),
    [((6, 6), 1, 1), ((4, 4), 1, 0.6), ((6, 6), 1, 0.32), ((3, 6), 3, 1), ((4, 6), 3, 0.7)],
)
@pytest.mark.sampled(5)
def test_the_index_policy_sends_early_before_polls_that_clash(periods, weight, budget):
    first, second = (Source("at_will", queries={"period": period}, success_prob=1) for period in periods)
    score = qaoi_bench.evaluate("index", Scenario([first, second.replace(weight=weight)], 9, 0.99999, budget, budget))
    assert score.gap < 0.02
    assert score.overshoot < 0.005


@pytest.mark.parametrize("penalty", [{"above": 4}, {"table": [0, 0, 0, 0, 0, 1, 1, 1]}])
def test_max_weight_foresees_a_penalty_that_is_flat_before_it_rises(penalty):
    scenario = Scenario([Source("at_will", penalty=penalty)] * 2, 8, 0.999, 0.7, 0.7)
    assert qaoi_bench.evaluate("max-weight", scenario, slots=1_000_000).gap < 0.25
