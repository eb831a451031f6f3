import gymnasium as gym
import numpy as np
import pytest
from cases import SHORT_SIGHTED, SMALL, SMALL_TIGHT

import baselines
from qaoi_bench import as_policy, evaluate
from qaoi_gym import InputError, Scenario, Source


def test_the_optimal_policy_scores_zero():
    score = evaluate("optimal", SMALL_TIGHT)
    assert score.method == "exact"
    assert score.reference_kind == "optimum"
    assert score.qaoi_ci is None
    assert score.gap == pytest.approx(0, abs=1e-7)
    assert score.overshoot == pytest.approx(0, abs=1e-7)
    assert score.regret == pytest.approx(0, abs=1e-7)


def test_overspending_lowers_the_gap_and_not_the_regret():
    score = evaluate(baselines.solve_exact(SMALL).policy, SMALL_TIGHT)
    assert score.gap < 0 < score.regret
    assert score.overshoot == pytest.approx(score.samples / 0.1 - 1)
    priced = score.qaoi + np.dot(score.prices, np.subtract(score.usage, (0.5, 0.1)))
    assert score.regret == pytest.approx(priced / 4.3185787 - 1, abs=1e-7)


def test_zeros_make_the_shares_absolute():
    score = evaluate(
        lambda states: np.full(len(states), 3), SMALL.replace(weight=0, transmission_budget=1, sampling_budget=0)
    )
    assert score.reference == pytest.approx(0)
    assert score.gap == pytest.approx(0)
    assert score.overshoot == pytest.approx(1)


def test_each_form_of_a_function_gets_the_same_exact_score():
    class Model:
        def predict(self, observations, deterministic=False):
            return np.where(observations[:, 2] > observations[:, 5], 1, 3), None

    def on_states(states):
        return np.where(states[:, 0, 2] > states[:, 1, 2], 1, 3)

    forms = (on_states, lambda states: np.eye(4)[on_states(states)], lambda seen: 1 if seen[2] > seen[5] else 3)
    first, *others = (evaluate(form, SHORT_SIGHTED) for form in forms)
    assert first.method == "exact"
    assert others == [first, first]
    assert [score.inputs for score in others] == ["states", "observation"]
    simulated = evaluate(Model(), SHORT_SIGHTED, slots=300_000)
    assert abs(simulated.qaoi - first.qaoi) < 2 * simulated.qaoi_ci


def test_a_function_that_draws_its_own_actions_is_simulated():
    rng = np.random.default_rng(0)
    drawn = evaluate(lambda states: rng.integers(4, size=len(states)), SHORT_SIGHTED, slots=300_000)
    exact = evaluate(lambda states: np.full((len(states), 4), 0.25), SHORT_SIGHTED)
    assert drawn.method == "simulated"
    assert abs(drawn.qaoi - exact.qaoi) < 2 * drawn.qaoi_ci


@pytest.mark.parametrize("policy", [lambda s: np.full(len(s), 9), lambda s: np.ones((len(s), 4)), 3, "optimum"])
def test_what_is_no_policy_is_refused(policy):
    with pytest.raises(InputError, match=r"function|policy"):
        evaluate(policy, SMALL)


def test_too_large_a_problem_is_scored_against_the_bound():
    score = evaluate("truncated", Scenario([Source("at_will")] * 4, discount=0.99), slots=100_000)
    assert score.method == "simulated"
    assert score.reference_kind == "relaxed bound"
    assert score.gap > 0


def test_a_guard_costs_qaoi_and_less_with_a_larger_burst():
    scenario = SMALL.replace(discount=0.999)
    tight, loose = (evaluate("optimal", scenario, burst=burst, slots=1_000_000) for burst in (1, 20))
    assert tight.gap > loose.gap + 0.02


@pytest.mark.parametrize(("name", "observation"), [("PPO", "normalized"), ("DQN", "normalized"), ("A2C", "discrete")])
def test_a_stock_model_becomes_the_policy_that_it_plays(name, observation):
    import stable_baselines3
    import torch

    from baselines.mdp.reduction import all_states

    model = getattr(stable_baselines3, name)(
        "MlpPolicy", gym.make("QAoI-v0", scenario=SMALL, observation=observation), seed=0
    )
    for parameter in model.policy.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    states = all_states(SMALL)
    played = model.predict(SMALL.state_layout.to_observations(states, observation), deterministic=True)[0]
    assert len(set(played)) > 1
    assert (as_policy(model, SMALL).probabilities(states).argmax(axis=1) == played).all()
    assert evaluate(model, SMALL, deterministic=True).method == "exact"
    with pytest.raises(InputError, match="spaces"):
        evaluate(model, "crowd-10")
    for other in (SMALL.replace(max_age=6), SMALL.replace(sources=SMALL.sources[::-1])):
        with pytest.raises(InputError, match="for this scenario"):
            evaluate(model, other)
