"""Levels, resources and custom sources, in the solvers and the built-in policies."""

import json

import numpy as np
import pytest
from cases import awkward_custom_scenario, custom_scenario, custom_source, levels_scenario, slot_limits_scenario
from folders import TESTS

import baselines
from baselines.lp.pools import Pooled
from baselines.mdp.grid import table_shape
from baselines.mdp.reduction import all_states
from baselines.policies.table import TablePolicy
from qaoi_gym import Chain, Guard, InfeasibleError, InputError, QAoIEnv, Scenario, Source, simulate

# Optima by column generation with sparse LU, written apart from this project. The published arms are those of Gast,
# Gaujal and Yan (arXiv 2012.09064), of Hong, Xie, Chen and Wang (arXiv 2306.00196), and of GittinsIndices.jl's tests.
CASES = {case["name"]: case for case in json.loads((TESTS / "arms_optima.json").read_text())}
DRAWS = [(draw, seed) for draw in (levels_scenario, custom_scenario) for seed in range(60)]
AWKWARD_DRAWS = [(draw, seed) for draw in (awkward_custom_scenario, slot_limits_scenario) for seed in range(120)]


def case(name):
    return Scenario.from_dict(CASES[name]["scenario"])


@pytest.mark.parametrize("name", CASES)
def test_known_optima(name):
    assert baselines.solve_relaxed(case(name)).qaoi == pytest.approx(CASES[name]["relaxed"], rel=1e-6)
    if CASES[name].get("exact") is not None:
        assert baselines.solve_exact(case(name)).qaoi == pytest.approx(CASES[name]["exact"], rel=1e-6)


@pytest.mark.parametrize("relaxed", [False, True])
@pytest.mark.parametrize(("draw", "seed"), DRAWS + AWKWARD_DRAWS)
@pytest.mark.sampled(7)
def test_against_the_plain_lp(draw, seed, relaxed):
    scenario = draw(seed, 120)
    solve = baselines.solve_relaxed if relaxed else baselines.solve_exact
    try:
        solution = solve(scenario)
    except InfeasibleError:
        with pytest.raises(InfeasibleError):
            baselines.solve_plain_lp(scenario, relaxed=relaxed)
        return
    near = pytest.approx(solution.qaoi, abs=1e-6 * solution.size + 1e-13)
    assert baselines.solve_plain_lp(scenario, relaxed=relaxed).qaoi == near
    assert sum(report.qaoi for report in solution.sources) == near
    table = np.random.default_rng(seed).dirichlet(np.ones(scenario.action_layout.joint_count), table_shape(scenario))
    any_policy = baselines.evaluate_exact(TablePolicy(scenario, table))
    priced = any_policy.qaoi + np.subtract(any_policy.usage, scenario.budgets) @ solution.prices
    assert solution.lower_bound <= priced + 1e-7 * (1 + abs(priced))
    if not relaxed:
        afresh = baselines.evaluate_exact(solution.policy)
        assert afresh.qaoi == near
        assert (np.subtract(afresh.usage, scenario.budgets) <= 1e-8 * scenario.action_layout.units).all()


def test_costs_that_cancel_are_certified_relative_to_their_absolute_values():
    swing = Source("custom", moves=[[[0, 1], [1, 0]]], costs=[1, -1], start=[0.5, 0.5])
    solution = baselines.solve_exact(Scenario([swing]))
    assert solution.qaoi == pytest.approx(0, abs=1e-7)
    assert solution.lower_bound == pytest.approx(0, abs=1e-7)
    assert solution.size == pytest.approx(1, abs=1e-7)


def test_a_budget_that_resting_breaks_is_kept_by_acting_or_is_named():
    heater = Source("custom", moves=[[[1]], [[1]]], costs=[[0], [1]], uses={"heat": [1, 0]})
    scenario = Scenario([heater], resources={"heat": 0.7})
    assert baselines.solve_exact(scenario).qaoi == pytest.approx(0.3)
    with pytest.raises(InfeasibleError, match=r"resources.heat = 0.2"):
        baselines.solve_relaxed(scenario.replace(**{"resources.heat": 0.2}))


def test_one_level_with_no_uses_is_no_level():
    plain = Scenario.load("small")
    levelled = plain.replace(levels=[{}])
    assert levelled.action_names == plain.action_names
    for make in (baselines.GreedyPolicy, baselines.MaxWeightPolicy, baselines.RoundRobinPolicy):
        assert simulate(make(levelled), slots=20_000).qaoi == simulate(make(plain), slots=20_000).qaoi
    assert baselines.solve_exact(levelled).qaoi == pytest.approx(baselines.solve_exact(plain).qaoi, rel=1e-8)


def test_the_power_preset_uses_every_level():
    policy = baselines.solve_exact(scenario := Scenario.load("power").replace(max_age=8)).policy
    states = all_states(scenario)
    truth = baselines.ExactValues.of(policy, scenario)
    shares = dict(zip(scenario.action_names, truth.occupancy(states) @ truth.probabilities(states), strict=True))
    assert all(shares[f"{name} at level {level}"] > 0.01 for name in ("sample 1", "send 2") for level in (1, 2))


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].get("exact") is not None])
@pytest.mark.sampled(3)
def test_the_index_policy_is_near_the_optimum(name):
    scenario = case(name)
    found = baselines.evaluate_exact(baselines.index_policy(scenario))
    best = CASES[name]["exact"]
    assert (found.qaoi - best) / abs(best) < (0.015 if scenario.has_ages else 0.02)
    assert (np.array(found.usage) <= 1.01 * np.array(scenario.budgets)).all()


@pytest.mark.parametrize(("draw", "seed"), DRAWS[:8] + DRAWS[60:68])
@pytest.mark.sampled(4)
@pytest.mark.filterwarnings("ignore:the guard does not hold")
def test_the_usual_policies_keep_what_actions_spend_and_a_guard_holds_it_in_every_window(draw, seed):
    scenario = draw(seed, 120).replace(discount=0.9)
    layout = scenario.action_layout
    budgets = np.array(scenario.budgets)
    policies = [baselines.RoundRobinPolicy(scenario)]
    if scenario.has_ages:
        policies += [baselines.MaxWeightPolicy(scenario), baselines.timer_policy(scenario, longest=6)]
    for policy in policies:
        averages = simulate(policy, slots=40_000)
        noise = 3 * np.array([averages.transmissions_ci, averages.samples_ci, *(averages.own_usage_ci or ())])
        assert (averages.usage <= 1.01 * budgets + noise)[layout.is_spent].all()
    table = np.random.default_rng(seed).dirichlet(np.ones(layout.joint_count), table_shape(scenario))
    guard = Guard(TablePolicy(scenario, table), 1.5)
    env = QAoIEnv(scenario)
    observation = env.reset(seed=seed)[0]
    memory = None
    debt = np.zeros(len(budgets))
    for _ in range(200):
        action, memory = guard.predict(observation, memory)
        observation, *_, info = env.step(action)
        debt = np.maximum(debt - budgets, 0) + info["costs"]
        assert (debt <= 1.5 * layout.units * (1 + 1e-6))[layout.is_spent].all()


@pytest.mark.parametrize("name", ["levels-two", "levels-battery", "three-actions", "relay-beside-ages"])
@pytest.mark.sampled(2)
def test_the_compiled_rules_are_the_policies_that_are_scored_exactly(name):
    scenario = case(name).replace(discount=0.95)
    relaxed = baselines.solve_relaxed(scenario)
    for policy in (relaxed.policy, baselines.index_policy(relaxed), random := baselines.random_policy(scenario)):
        exact = baselines.evaluate_exact(policy)
        played = simulate(policy, slots=400_000, by_source=True)
        assert abs(played.qaoi - exact.qaoi) < 3 * played.qaoi_ci
        assert played.usage == pytest.approx(exact.usage, abs=0.02)
        assert [one.qaoi for one in played.sources] == pytest.approx([one.qaoi for one in exact.sources], rel=0.03)
    assert (np.array(baselines.evaluate_exact(random).usage) <= np.array(scenario.budgets) * (1 + 1e-6)).all()


def test_greedy_takes_the_surest_level_that_the_battery_allows():
    policy = baselines.GreedyPolicy(scenario := case("levels-battery"))
    actions = policy.act(np.array([[[1, 3, 5, charge]] for charge in range(3)]), policy.initial_memory(3), None)
    assert np.take(scenario.action_names, actions).tolist() == ["idle", "sample 1 at level 1", "sample 1 at level 2"]


@pytest.mark.parametrize(
    "call", [baselines.GreedyPolicy, baselines.MaxWeightPolicy, baselines.timer_policy, baselines.thresholds]
)
def test_what_needs_ages_refuses_a_custom_source(call):
    with pytest.raises(InputError, match="needs ages, and source 1 is custom"):
        call(case("relay"))


def gains_at(price, moves, costs, discount):
    """What acting saves in each state under the best policy at the price, by policy iteration."""
    charged = costs + np.array([[0], [price]])
    states = np.arange(len(costs[0]))
    acts = np.zeros(len(costs[0]), int)
    for _ in range(50):
        values = np.linalg.solve(np.eye(len(states)) - discount * moves[acts, states], charged[acts, states])
        resting, acting = charged + discount * moves @ (values - values[0])
        if (acts == (acts := (resting > acting).astype(int))).all():
            break
    return resting - acting


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.filterwarnings("ignore:.*not indexable")
def test_a_custom_source_acts_just_below_its_whittle_index_and_not_above(seed):
    rng = np.random.default_rng(seed)
    while (source := custom_source(rng)).moves.actions != 2:
        pass
    moves = source.moves.matrix.toarray().reshape(2, source.moves.states, -1)
    costs = np.array(source.costs)
    if seed % 10 == 0:  # more changes than are gathered at once
        moves = rng.dirichlet(np.full(70, 0.1), (2, 70))
        costs = rng.normal(size=(2, 70))
    discount = (0.5, 0.99, 0.9999)[seed % 3]
    found = baselines.whittle_indices(Scenario([Source("custom", moves=moves, costs=costs)], discount=discount))
    for state, index in enumerate(found.by_state):
        step = 1e-6 * max(abs(index), np.abs(costs).max()) or 1e-6
        below, above = (gains_at(index + change, moves, costs, discount)[state] for change in (-step, step))
        assert below > 0 > above


def test_a_state_that_goes_back_to_acting_makes_an_arm_not_indexable():
    moves = np.eye(4)[[[1, 2, 3, 3], [3, 2, 3, 3]]]  # resting in state 0 leads to two sends, and acting avoids both
    costs = np.array([[0, 5, 5, 0], [1, 0, 0, 0]])
    assert [gains_at(price, moves, costs, 0.9)[0] > 0 for price in (0.5, 4, 20)] == [False, True, False]
    with pytest.warns(UserWarning, match="not indexable"):
        found = baselines.whittle_indices(Scenario([Source("custom", moves=moves, costs=costs)], discount=0.9))
    assert found.not_indexable == (0,)
    assert baselines.whittle_indices(case("gast-gaujal-yan-5")).not_indexable == ()


def test_another_kinds_negative_index_is_not_clipped():
    moves = np.array([[[0.5, 0.5], [0.2, 0.8]], [[0.2, 0.8], [0.9, 0.1]]])
    tracked = Source("tracked", process=Chain(ages=[0, 1], on_idle=moves[0], on_delivered=moves[1]), success_prob=1)
    swept, exact = (
        baselines.whittle_indices(Scenario.plain_age([source], max_age=2, discount=0.9)).by_state
        for source in (tracked, Source("custom", moves=moves, costs=[0, 1]))
    )
    assert exact[0] < 0
    assert swept == pytest.approx(exact, rel=0.01)


def test_a_long_chain_has_the_optimum_of_the_same_ages_on_a_grid():
    tracked, plain = (
        Scenario.plain_age([source], max_age=300, transmission_budget=0.01)
        for source in (Source("tracked", process={"new_version": 1}), Source("at_will"))
    )
    assert baselines.state_count(tracked) == 301
    assert baselines.solve_exact(tracked).qaoi == pytest.approx(baselines.solve_exact(plain).qaoi, rel=2e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sampled(4)
def test_pooling_many_small_sources_changes_no_answer(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    arms = [
        Source(
            "custom",
            moves=rng.dirichlet(np.full(size, 0.3), (actions, size)),
            costs=rng.normal(size=(actions, size)),
            weight=10 ** rng.uniform(-2, 2),
            uses={"energy": np.arange(actions) * rng.random()},
        )
        for size, actions in rng.integers((1, 2), (6, 4), (9, 2))
    ]
    others = [arms[0], arms[1].replace(duty_cycle=0.1), Source("at_will", deadline=3, late_share=0.5)]
    scenario = Scenario(arms + others, 4, (0.9, 0.99999)[seed % 2], 2, 1, 2, resources={"energy": 1})
    apart = baselines.solve_relaxed(scenario)
    monkeypatch.setattr("baselines.lp.pools._FEWEST_MEMBERS", 2)
    assert len(set(Pooled(scenario).scenario.sources)) == 4
    pooled = baselines.solve_relaxed(scenario)
    assert pooled.qaoi == pytest.approx(apart.qaoi, abs=2e-7 * apart.size)
    assert pooled.lower_bound == pytest.approx(apart.qaoi, abs=2e-7 * apart.size)
    assert pooled.savings == pytest.approx(apart.savings, abs=1e-3)
    assert [one.qaoi for one in pooled.sources] == pytest.approx([one.qaoi for one in apart.sources], abs=1e-3)
    assert sum(one.transmissions for one in pooled.sources) == pytest.approx(pooled.transmissions)


@pytest.mark.parametrize("seed", range(12))
def test_the_rough_search_of_a_large_custom_source_ends_on_the_same_optimum(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(40, 0.02), (3, 40))
    costs = rng.normal(size=(3, 40)) * 10 ** rng.uniform(-6, 6)
    scenario = Scenario([Source("custom", moves=moves, costs=costs)], transmission_budget=rng.uniform(0, 0.5))
    direct = baselines.solve_exact(scenario)
    monkeypatch.setattr("baselines.lp.exact._GUESSED_STATES", 0)
    assert baselines.solve_exact(scenario).qaoi == pytest.approx(direct.qaoi, abs=2e-7 * direct.size)
