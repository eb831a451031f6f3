import gymnasium as gym
import numpy as np
import pytest
from cases import DEFAULT, SHORT_SIGHTED, SMALL, THREE, awkward_scenario

import qaoi_bench
from baselines import GreedyPolicy, evaluate_exact, index_policy, solve_relaxed
from baselines.policies.truncated import TruncatedPolicy
from qaoi_gym import InputError, Scenario, simulate


@pytest.mark.parametrize(
    ("name", "truncated", "greedy"),
    [("default", 4.33, 5.38), ("tight", 5.62, 7.44), ("lossy", 8.36, 9.58), ("crowd-10", 37.55, 43.98)],
)
def test_the_letters_policies_reach_their_known_values(name, truncated, greedy):
    for policy, value in ((solve_relaxed(name).policy, truncated), (GreedyPolicy(name), greedy)):
        result = simulate(policy, slots=4_000_000)
        assert result.qaoi == pytest.approx(value, rel=0.004)
        assert (np.array(result.usage) <= np.array(policy.scenario.budgets) * 1.002).all()


@pytest.mark.parametrize(
    ("name", "gap"), [("default", 0.003), ("tight", 0.003), ("lossy", 0.003), ("crowd-10", 0.016), ("crowd-40", 0.005)]
)
@pytest.mark.sampled(5)
def test_the_index_policy_is_near_the_optimum_and_keeps_the_budgets(name, gap):
    score = qaoi_bench.evaluate("index", name, slots=8_000_000)
    assert score.gap <= gap
    assert score.overshoot <= 0.005


@pytest.mark.parametrize("seed", range(60))
def test_the_index_policy_keeps_awkward_budgets(seed):
    scenario = awkward_scenario(seed)
    assert (np.array(evaluate_exact(index_policy(scenario)).usage) <= np.array(scenario.budgets) * 1.005 + 1e-12).all()


def test_truncation_serves_the_most_urgent_wish_and_the_first_among_equals():
    wishes = np.zeros((2, 42, 2))
    wishes[0, :, 0] = 0.5
    wishes[1] = [0.2, 0.4]
    states = np.array([[[1, 0, 3], [1, 1, 3]], [[1, 1, 3], [1, 1, 3]]])
    expected = np.array([[0.2, 0.5, 0.1, 0.2], [0.2, 0.2, 0.2, 0.4]])
    assert TruncatedPolicy(SMALL, wishes).probabilities(states) == pytest.approx(expected)


@pytest.mark.parametrize("scenario", [SHORT_SIGHTED, THREE.replace(discount=0.97)])
def test_greedy_follows_the_letters_rule(scenario):
    env = gym.make("QAoI-v0", scenario=scenario, observation="discrete")
    policy = GreedyPolicy(scenario)
    observation, info = env.reset(seed=0)
    state = None
    for _ in range(150):
        pairs = zip(scenario.sources, observation.reshape(-1, 3), strict=True)
        served = int(
            np.argmax([s.weight * q * (monitor - buffer * (not s.at_will)) for s, (q, buffer, monitor) in pairs])
        )
        may_send, may_sample = info["budget_slack"] >= 0
        verb = ("sample" if may_sample else "resend") if scenario.sources[served].at_will else "send"
        action, state = policy.predict(observation, state)
        assert scenario.action_names[action] == (f"{verb} {served + 1}" if may_send else "idle")
        observation, _, _, _, info = env.step(action)


def test_greedy_never_spends_a_budget_of_zero():
    assert simulate(GreedyPolicy(SHORT_SIGHTED.replace(sampling_budget=0)), slots=10_000).samples == 0


@pytest.mark.parametrize("state", [[0, 3, 2], [2, 0, 0], [0, 0, 21], [0, -1, 0], [0.0, 0.0, 0.0]])
def test_impossible_states_never_reach_a_kernel(state):
    with pytest.raises(InputError, match="states"):
        solve_relaxed(Scenario(DEFAULT.sources[:1])).policy.probabilities(np.array([[state]]))
