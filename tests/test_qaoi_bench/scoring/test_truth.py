"""The exact answers, against dense linear algebra on the matrices, the env, and closed forms."""

import json

import numpy as np
import pytest
import scipy
from cases import CHANNELS, MIXED, SMALL, awkward_scenario, extreme_scenario, laws_scenario, processes_scenario

import baselines
import qaoi_bench
from baselines.mdp.grid import table_shape
from baselines.policies.table import TablePolicy
from qaoi_gym import InputError, QAoIVectorEnv, Scenario, Source, TooLargeError

DRAWS = [draw(seed, 300) for seed in range(12) for draw in (laws_scenario, processes_scenario, extreme_scenario)]
DRAWS += map(awkward_scenario, range(12))


def any_policy(scenario):
    chances = np.random.default_rng(0).dirichlet(
        np.full(scenario.action_layout.joint_count, 0.3), table_shape(scenario)
    )
    return TablePolicy(scenario, chances)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("scenario", DRAWS)
@pytest.mark.parametrize("discount", [0, 0.99, 0.99999])
def test_values_and_occupancy_solve_the_bellman_equations(scenario, discount):
    policy = any_policy(scenario)
    mdp = baselines.matrices(scenario)
    truth = qaoi_bench.exact_values(policy, discount=discount)
    chances = policy.probabilities(mdp.states)
    moves = np.array([matrix.toarray() for matrix in mdp.moves])
    system = np.eye(len(chances)) - discount * np.einsum("sa,ast->st", chances, moves)
    values = np.linalg.solve(system, np.einsum("sa,sak->sk", chances, mdp.costs))
    unit = np.abs(values).max(axis=0) + 1e-9
    np.testing.assert_allclose(truth.values(mdp.states) / unit, values / unit, atol=1e-7)
    action_values = mdp.costs + discount * np.einsum("ast,tk->sak", moves, values)
    np.testing.assert_allclose(truth.action_values(mdp.states) / unit, action_values / unit, atol=1e-7)
    occupancy = np.linalg.solve(system.T, (1 - discount) * mdp.start)
    np.testing.assert_allclose(truth.occupancy(mdp.states), occupancy, atol=1e-7)


def test_differences_between_actions_stay_accurate_near_a_discount_of_one():
    """Sampling always on a perfect link, a slot of idling costs one slot of age 2 in place of 1, and saves a send."""
    scenario = Scenario.plain_age([Source("at_will", success_prob=1)], max_age=9)
    truth = qaoi_bench.exact_values(lambda state: 2, scenario, takes="state")
    ((idle, _, sample),) = truth.action_values([[[1, 1, 1]]])
    assert idle - sample == pytest.approx([scenario.discount, -1, -1], abs=1e-9)


def test_an_action_value_is_what_the_env_pays_from_that_state_on():
    scenario = MIXED.replace(discount=0.8)
    copies = 20_000
    policy = any_policy(scenario)
    state = scenario.state_layout.examples(2)[1]
    rng = np.random.default_rng(0)
    envs = QAoIVectorEnv(copies, scenario)
    actions = np.full(copies, 2)
    totals = 0
    envs.reset(seed=0, options={"state": state})
    for slot in range(60):
        observations, _, _, _, info = envs.step(actions)
        totals += 0.8**slot * np.column_stack([info["qaoi"], info["costs"]])
        actions = policy.act(scenario.state_layout.to_states(observations), None, rng)
    errors = totals.mean(axis=0) - qaoi_bench.exact_values(policy).action_values([state])[0, 2]
    assert (np.abs(errors) < 4 * totals.std(axis=0) / copies**0.5 + 1e-4).all()


@pytest.mark.parametrize("scenario", [MIXED.replace(max_age=3), CHANNELS.replace(max_age=1)])
def test_a_plain_lp_on_the_matrices_finds_our_optimum(scenario):
    mdp = baselines.matrices(scenario)
    discount = scenario.discount
    balance = scipy.sparse.hstack([scipy.sparse.eye_array(len(mdp.start)) - discount * moves.T for moves in mdp.moves])
    qaoi, *costs = mdp.costs.T.reshape(1 + len(scenario.budgets), -1)
    found = scipy.optimize.linprog(qaoi, costs, scenario.budgets, balance, (1 - discount) * mdp.start)
    assert found.fun == pytest.approx(baselines.solve_exact(scenario).qaoi, rel=1e-6)


def test_what_has_no_exact_answer_is_refused():
    with pytest.raises(TooLargeError, match="entries"):
        baselines.matrices(Scenario(max_age=54))
    with pytest.raises(TooLargeError):
        qaoi_bench.exact_values("index", "crowd-40")
    with pytest.raises(InputError, match="has memory"):
        qaoi_bench.exact_values("greedy", SMALL)
    with pytest.raises(InputError, match="prices"):
        baselines.solve_priced(MIXED, [1, 1])


@pytest.mark.sampled(3)
@pytest.mark.parametrize("scenario", DRAWS)
def test_no_policy_beats_the_priced_optimum_and_its_own_reaches_it(scenario):
    prices = np.random.default_rng(0).choice([0, 1e-6, 0.7, 3, 1e6], len(scenario.budgets))
    best = baselines.solve_priced(scenario, prices)
    own = baselines.evaluate_exact(best.policy)
    other = baselines.evaluate_exact(any_policy(scenario))
    assert [best.value, best.lower_bound] == pytest.approx([own.qaoi + prices @ own.usage] * 2, rel=1e-7)
    assert best.lower_bound <= (other.qaoi + prices @ other.usage) * (1 + 1e-9)


def test_at_the_lps_prices_the_priced_optimum_is_the_dual_value_even_past_a_budget_of_zero(qaoi):
    solution = baselines.solve_exact(scenario := SMALL.replace(sampling_budget=0.1))
    record = json.loads(qaoi("solve", "small", "--prices", *solution.prices, "--json")[1])
    assert record["value"] - np.dot(solution.prices, scenario.budgets) == pytest.approx(solution.qaoi, rel=1e-7)
    assert baselines.solve_priced(SMALL.replace(sampling_budget=0), solution.prices).value == record["value"]


def test_the_threshold_of_one_sensor_and_its_chance():
    """Sending at age 3 with chance p, and else at 4, takes 4 - p slots a send."""
    sensor = Scenario.plain_age([Source("at_will", success_prob=1)], transmission_budget=0.3)
    for given in (sensor, baselines.solve_exact(sensor)):
        (found,) = [one for one in baselines.thresholds(given) if one.state == {"query": 1, "buffer_age": 3}]
        assert found.age == 3
        assert found.chance == pytest.approx(4 - 1 / 0.3, abs=1e-4)
        assert found.actions == ("sample 1",)


def test_a_policy_that_is_no_threshold_is_said_to_be_none(qaoi, tmp_path):
    """Only the age 2 costs anything, so sends pay just before it and never later."""
    source = Source("tracked", process={"new_version": 0.5}, success_prob=0.5, penalty={"table": [0, 0, 1, 0]})
    Scenario.plain_age([source], max_age=4, discount=0.9).save(path := tmp_path / "bump.toml")
    assert [one.is_threshold for one in baselines.thresholds(path)] == [False]
    assert "is not a threshold in 1" in qaoi("solve", path, "--thresholds")[1]
    with pytest.raises(InputError, match="relaxed"):
        baselines.thresholds(baselines.solve_exact(SMALL))


def test_the_command_prints_each_sources_thresholds_and_whittles_indices(qaoi):
    record = json.loads(qaoi("solve", "small", "--thresholds", "--whittle", "--json")[1])
    solution = baselines.solve_relaxed(SMALL)
    assert {one["source"] for one in record["thresholds"]} == {0, 1}
    fresh = next(one for one in record["thresholds"] if one["state"] == {"query": 1, "buffer_age": 0})
    states = np.array([[[1, 0, age], [0, 1, 1]] for age in range(6)])
    assert solution.policy.probabilities(states)[:, 1].round(6).tolist() == [age >= fresh["age"] for age in range(6)]
    last = record["whittle_indices"][-1]
    assert last["index"] == baselines.whittle_indices(SMALL).of([list(last["state"].values())] * 2)[1]


def test_compare_is_the_commands_function_and_its_table_can_be_latex(qaoi):
    scores = qaoi_bench.compare(SMALL, {"best": "optimal", "mine": baselines.solve_relaxed(SMALL).policy})
    assert scores == {"best": qaoi_bench.evaluate("optimal", SMALL), "mine": qaoi_bench.evaluate("truncated", SMALL)}
    first, _, header, _, row, _, last = qaoi("compare", "small", "--policy", "optimal", "--latex")[1].splitlines()
    assert first == r"\begin{tabular}{lrrrrrrr}"
    assert last == r"\end{tabular}"
    assert r"($\le$ 0.5)" in header
    assert f"& {scores['best'].qaoi:.4f} &" in row
    assert r"0.00\% &" in row
