"""`exactly`, capacities, "at least" and a forbidden rest, from the env to the agent."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import awkward_custom_scenario, slot_limits_scenario
from folders import TESTS

import agents
import baselines
import qaoi_bench
from agents.neural.channel_sampling import Picker
from baselines.mdp.reduction import all_states
from qaoi_gym import Guard, InfeasibleError, InputError, Scenario, Source, simulate

pytestmark = pytest.mark.filterwarnings("ignore:training ended", "ignore:the index policy could not keep")

# Optima by column generation with sparse LU, written apart from this project. The arms under `exactly` are those of
# Hong, Xie, Chen and Wang (arXiv 2306.00196), and of Gast, Gaujal and Yan (arXiv 2012.09064).
CASES = {case["name"]: case for case in json.loads((TESTS / "slot_limits_optima.json").read_text())}
SMALL_CASES = [name for name, case in CASES.items() if case.get("exact") is not None]
WORKER = Source("custom", moves=[[[1]]] * 3, costs=[[0], [-1], [-10]], uses={"effort": [0, 1, 2]})
THREE_EFFORTS = Scenario.custom([WORKER] * 3, channels=3, capacities={"effort": 3})
TWO_ALWAYS = Scenario.custom([WORKER] * 3, channels=2, exactly=True, resources={"effort": 4})
MUST_REPAIR = Scenario.custom(
    [Source("custom", moves=[[[0.5, 0.5], [0, 1]], [[1, 0], [1, 0]]], costs=[[0, 0], [6, 6]], allowed=[[1, 0], [1, 1]])]
)
ALL_KINDS = [THREE_EFFORTS, TWO_ALWAYS, MUST_REPAIR, Scenario.from_dict(CASES["at-least-throughput"]["scenario"])]


def case(name):
    return Scenario.from_dict(CASES[name]["scenario"])


@pytest.mark.parametrize("name", CASES)
def test_known_optima(name):
    assert baselines.solve_relaxed(case(name)).qaoi == pytest.approx(CASES[name]["relaxed"], rel=1e-6)
    if name in SMALL_CASES:
        assert baselines.solve_exact(case(name)).qaoi == pytest.approx(CASES[name]["exact"], rel=1e-6)


def test_under_exactly_the_channels_price_can_be_negative():
    assert baselines.solve_relaxed(case("exactly-crowd")).prices[0] == pytest.approx(-0.025, rel=1e-3)


def test_a_machine_that_must_be_repaired():
    assert baselines.solve_exact(MUST_REPAIR).qaoi == pytest.approx(2, abs=1e-4)
    assert qaoi_bench.evaluate("index", MUST_REPAIR).gap == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", SMALL_CASES)
def test_the_index_policy_is_near_the_optimum(name):
    score = qaoi_bench.evaluate("index", case(name))
    assert score.gap < 0.05
    assert score.overshoot < 0.01


@pytest.mark.parametrize(
    ("scenario", "action", "cost", "usage"),
    [
        (THREE_EFFORTS, [2, 4, 5], -11, [2, 0, 3]),  # the second would pass the capacity, and the third fits
        (THREE_EFFORTS, [1, 2, 4], -11, [2, 0, 3]),  # a source's second action takes no room
        (TWO_ALWAYS, [0, 0], -2, [2, 0, 2]),
        (TWO_ALWAYS, [0, 2], -11, [2, 0, 3]),  # the first source is served, so the second is
        (TWO_ALWAYS, [6, 5], -11, [2, 0, 3]),
    ],
)
def test_what_both_envs_make_of_an_action(scenario, action, cost, usage):
    env = gym.make("QAoI-v0", scenario=scenario)
    envs = gym.make_vec("QAoI-v0", 2, scenario=scenario)
    env.reset(seed=0)
    envs.reset(seed=0)
    actions = np.array([action] * 2)
    info = env.step(actions[0])[-1]
    assert info["qaoi"] == cost
    assert info["costs"].tolist() == usage
    assert envs.step(actions)[-1]["costs"].tolist() == [usage] * 2
    assert actions.tolist() == [action] * 2


def drawn(seed):
    return (slot_limits_scenario if seed % 4 else awkward_custom_scenario)(seed, 60)


@pytest.mark.parametrize("seed", range(48))
@pytest.mark.sampled(3)
def test_the_env_plays_any_action_as_the_model_does(seed):
    scenario = drawn(seed)
    layout = scenario.action_layout
    model = baselines.matrices(scenario)
    rng = np.random.default_rng(seed)
    rows = rng.integers(len(model.states), size=200)
    actions = rng.integers(layout.count, size=(200, scenario.channels))
    envs = gym.make_vec("QAoI-v0", 200, scenario=scenario)
    envs.reset(seed=0, options={"state": model.states[rows]})
    info = envs.step(layout.shaped(actions))[-1]
    expected = model.costs[rows, layout.joint_index(actions, model.states[rows])]
    np.testing.assert_allclose(np.column_stack([info["qaoi"], info["costs"]]), expected, rtol=1e-12, atol=1e-9)
    assert not scenario.exactly or (info["costs"][:, 0] == scenario.channels).all()
    assert not scenario.capacities or info["costs"][:, 2].max() <= scenario.capacities["effort"] + 1e-12


@pytest.mark.parametrize("seed", range(48))
@pytest.mark.sampled(5)
def test_each_policy_scores_the_same_exactly_and_in_simulation(seed):
    scenario = slot_limits_scenario(seed, 60).replace(discount=0.9)
    layout = scenario.action_layout
    try:
        size = baselines.solve_exact(scenario).size
    except InfeasibleError:
        pytest.skip("this draw has no policy")

    def each_channel_at_random(states):
        return np.full((len(states), *layout.shape, layout.count), 1 / layout.count)

    own = qaoi_bench.as_policy(each_channel_at_random, scenario, takes="states", gives="probabilities")
    for policy in (
        *(qaoi_bench.as_policy(name, scenario) for name in ("optimal", "index", "truncated", "random")),
        own,
    ):
        exact = baselines.evaluate_exact(policy)
        simulated = simulate(policy, slots=100_000)
        assert simulated.qaoi == pytest.approx(exact.qaoi, abs=3 * simulated.qaoi_ci + 2e-3 * size)
        assert simulated.usage == pytest.approx(exact.usage, abs=0.03)
    states = all_states(scenario)
    wanted = qaoi_bench.as_policy("index", scenario).act(states, np.zeros((len(states), 0)), np.random.default_rng(0))
    wanted = layout.checked(wanted, len(states))
    np.testing.assert_array_equal(layout.carried_out(states, wanted), wanted)


def test_exact_values_hold_negative_costs_and_uses():
    scenario = case("at-least-throughput").replace(discount=0.9)
    best = baselines.solve_exact(scenario.replace(**{"resources.shortfall": -0.2}))
    values = qaoi_bench.exact_values(best.policy).values(scenario.state(0))
    assert 0.1 * values[0] == pytest.approx([best.qaoi, *best.usage], abs=1e-7)


def test_overshoot_is_relative_to_the_budgets_absolute_value():
    score = qaoi_bench.evaluate(lambda states: np.zeros(len(states), int), case("at-least-throughput"), takes="states")
    assert score.usage[2] == 0
    assert score.overshoot == pytest.approx(1, abs=1e-3)


def test_too_high_a_demand_is_named_with_the_most_that_can_be_had():
    with pytest.raises(InfeasibleError, match=r"resources.shortfall = -2") as found:
        baselines.solve_exact(case("at-least-throughput").replace(**{"resources.shortfall": -2}))
    assert found.value.loosened["resources.shortfall"] == pytest.approx(-0.4, abs=0.01)


@pytest.mark.parametrize("scenario", [THREE_EFFORTS, TWO_ALWAYS])
def test_an_agents_draws_their_log_probabilities_and_its_joint_probabilities_agree(scenario):
    layout = scenario.action_layout
    picker = Picker.of(scenario)
    logits = np.random.default_rng(0).normal(size=(1, layout.count))
    joint = picker.joint_probabilities(logits, layout.joint)[0]
    draws = picker.draw(np.repeat(logits, 40_000, axis=0), np.random.default_rng(1))
    np.testing.assert_array_equal(layout.carried_out(None, draws), draws)
    assert np.bincount(layout.joint_index(draws), minlength=len(joint)) / len(draws) == pytest.approx(joint, abs=0.01)
    orders = np.unique(draws, axis=0)
    distribution = picker.distribution(torch.tensor(logits).expand(len(orders), -1), torch.tensor(orders))
    summed = np.bincount(layout.joint_index(orders), distribution.log_prob().exp().numpy(), len(joint))
    assert summed == pytest.approx(joint, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exactly-three-states", "capacity-visits", "at-least-throughput"])
def test_ppo_lagrangian_learns_under_each_limit(name):
    scenario = case(name)
    if name == "at-least-throughput":  # its own demand is 97.5% of all arrivals, which takes far more steps
        scenario = scenario.replace(resources={"shortfall": -0.25, "waiting": 6})
    model = agents.PPOLagrangian("MlpPolicy", gym.make("QAoI-v0", scenario=scenario), seed=0).learn(300_000)
    score = qaoi_bench.evaluate(model, scenario)
    assert score.regret < qaoi_bench.evaluate("random", scenario).regret / 2
    assert score.overshoot < 0.03
    simulated = simulate(qaoi_bench.as_policy(model, scenario), scenario.replace(discount=0.99), slots=100_000)
    exact = baselines.evaluate_exact(qaoi_bench.as_policy(model, scenario), scenario.replace(discount=0.99))
    assert simulated.qaoi == pytest.approx(exact.qaoi, abs=3 * simulated.qaoi_ci)


@pytest.mark.parametrize("scenario", ALL_KINDS)
def test_files_keep_the_limits(scenario, tmp_path):
    scenario.save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == scenario
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    spec = gym.envs.registration.EnvSpec.from_json(gym.make("QAoI-v0", scenario=scenario).spec.to_json())
    assert gym.make(spec).unwrapped.scenario == scenario
    for name in ("optimal", "index", "truncated", "random"):
        policy = qaoi_bench.as_policy(name, scenario)
        qaoi_bench.save_policy(policy, tmp_path / "p.npz")
        qaoi_bench.write_policy_csv(policy, tmp_path / "p.csv")
        assert baselines.evaluate_exact(qaoi_bench.load_policy(tmp_path / "p.npz")) == baselines.evaluate_exact(policy)


def test_a_policy_for_other_capacities_is_refused():
    with pytest.raises(InputError, match="other capacities"):
        qaoi_bench.evaluate(
            baselines.solve_exact(THREE_EFFORTS).policy, THREE_EFFORTS.replace(capacities={"effort": 2})
        )


@pytest.mark.usefixtures("no_workers", "no_pictures")
@pytest.mark.parametrize(
    ("scenario", "setting", "optima"),
    [
        (THREE_EFFORTS, "capacities.effort=2,6", [-10, -30]),
        (TWO_ALWAYS.replace(resources={"effort": 2}), "exactly=true,false", [-2, -10]),
        (TWO_ALWAYS, "channels=2,3", [-20, -12]),
    ],
)
def test_a_sweep_over_a_limit(scenario, setting, optima, qaoi, tmp_path):
    scenario.save(tmp_path / "s.toml")
    _, out, _ = qaoi("sweep", tmp_path / "s.toml", "--set", setting, "--policy", "optimal", "--out", tmp_path, "--json")
    assert [row["qaoi"] for row in json.loads(out)["rows"]] == pytest.approx(optima)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("scenario", ALL_KINDS)
def test_the_commands_take_each_limit(scenario, qaoi, tmp_path):
    scenario.save(tmp_path / "s.toml")
    assert qaoi("compare", tmp_path / "s.toml")[0] == 0
    assert qaoi("plot", "tradeoff", tmp_path / "s.toml", "--points", 2, "--out", tmp_path / "t.png")[0] == 0
    assert qaoi("collect", tmp_path / "s.toml", "--steps", 50, "--noise", 0.5, "--out", tmp_path / "d.npz")[0] == 0


@pytest.mark.parametrize("limit", ["exactly", "capacities"])
@pytest.mark.parametrize("name", ["greedy", "max-weight", "round-robin", "timer"])
def test_a_policy_that_cannot_keep_a_limit_refuses_it_by_name(limit, name):
    sensor = Source("at_will", levels=[{"uses": {"effort": 1}}])
    keys = {"exactly": True, "resources": {"effort": 1}} if limit == "exactly" else {"capacities": {"effort": 1}}
    with pytest.raises(InputError, match=f"{name} cannot take {limit}"):
        qaoi_bench.as_policy(name, Scenario.custom([sensor] * 2, max_age=3, **keys))


def test_a_guard_refuses_exactly_and_keeps_capacities():
    with pytest.raises(InputError, match=r"guard.* cannot take exactly"):
        Guard(baselines.solve_exact(TWO_ALWAYS).policy, 2)
    assert simulate(Guard(baselines.solve_exact(THREE_EFFORTS).policy, 4), slots=1).qaoi == pytest.approx(-11)


@pytest.mark.parametrize(
    ("scenario", "changes", "message"),
    [
        (TWO_ALWAYS, {"transmission_budget": 1}, "set transmission_budget = 2"),
        (TWO_ALWAYS, {"capacities": {"effort": 3}}, "exactly and capacities are both given"),
        (TWO_ALWAYS, {"channels": 4}, "a source for each of the 4 channels"),
        (TWO_ALWAYS, {"exactly": 2}, "use true or false"),
        (TWO_ALWAYS, {"allowed": [1, 0, 1]}, "source 1 cannot always take it"),
        (THREE_EFFORTS, {"uses": {"effort": [1, 1, 2]}}, "uses it while resting"),
        (THREE_EFFORTS, {"uses": {"effort": [0, -1, 2]}}, "uses a negative amount"),
        (THREE_EFFORTS, {"capacities": {"effort": -1}}, "capacities.effort is -1"),
        (MUST_REPAIR, {"count": 2}, "only a source that is alone"),
        (MUST_REPAIR, {"uses": {"samples": [0, -1]}}, "uses.samples of action 1"),
        (
            MUST_REPAIR,
            {"allowed": None, "uses": {"a": [[0, 0], [1, 2]]}, "capacities": {"a": 2}},
            "depends on its state",
        ),
    ],
)
def test_a_limit_that_cannot_hold_is_refused(scenario, changes, message):
    with pytest.raises(InputError, match=message):
        scenario.replace(**changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [("exactly-crowd", {"sampling_budget": 70, "channels": 70, "count": 100}), ("capacity-crowd", {})],
)
def test_the_index_policy_is_near_the_bound_in_a_crowd(name, changes):
    assert qaoi_bench.evaluate("index", case(name).replace(**changes), horizon=20_000, slots=1).gap < 0.05
