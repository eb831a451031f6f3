"""A user's own agent that was trained under `vary`, scored on one scenario."""

import gymnasium as gym
import numpy as np
import pytest
from cases import SHORT_SIGHTED
from stable_baselines3 import PPO

import agents
from qaoi_bench import evaluate
from qaoi_gym import InputError

POOR = SHORT_SIGHTED.replace(transmission_budget=0.35)


def varied_envs():
    return gym.make_vec("QAoI-v0", 8, scenario=SHORT_SIGHTED, vary={"transmission_budget": (0.2, 0.8)})


def sending(chance):
    return np.column_stack([1 - chance, chance, 0 * chance, 0 * chance])


def told_its_budget(observations):
    return sending(0.2 + 0.6 * observations[:, -1])


class ShowsBudgets(gym.vector.VectorObservationWrapper):
    def observations(self, observations):
        return np.column_stack([observations, self.unwrapped.budgets[:, 0]])


def test_it_is_told_the_scenarios_values_and_the_env_is_left_as_it_was():
    envs = varied_envs()
    envs.reset(seed=0)
    budgets = envs.budgets.copy()
    score = evaluate(told_its_budget, POOR, env=envs)
    blind = evaluate(lambda states: sending(np.full(len(states), 0.35)), POOR, takes="states")
    assert score.method == "exact"
    assert score.transmissions == pytest.approx(0.35)
    assert score.gap == pytest.approx(blind.gap, rel=1e-5)
    assert evaluate(told_its_budget, POOR, env=envs, simulate=True, slots=20_000).transmissions == pytest.approx(
        0.35, abs=0.02
    )
    assert np.array_equal(envs.budgets, budgets)
    assert len(set(envs.step(np.zeros(8, int))[0][:, -1])) == 8


def test_a_wrapper_that_reads_the_budgets_reads_that_scenarios():
    score = evaluate(lambda seen: sending(seen[:, -1]), POOR, env=ShowsBudgets(varied_envs()), slots=20_000)
    assert score.transmissions == pytest.approx(0.35, abs=0.02)


def test_a_stock_model_is_scored_on_the_observations_that_it_would_get():
    model = PPO("MlpPolicy", agents.VecEnvAdapter(varied_envs()), seed=0)

    def by_hand(observations):
        told = np.column_stack([observations, np.full(len(observations), 0.25)]).astype(np.float32)
        return model.predict(told, deterministic=True)[0]

    expected = evaluate(by_hand, POOR, takes="observations").qaoi
    assert evaluate(model, POOR, deterministic=True).qaoi == pytest.approx(expected)


def test_the_scenario_must_be_named_and_belong_to_the_ranges():
    with pytest.raises(InputError, match="give the scenario"):
        evaluate(told_its_budget, env=varied_envs())
    with pytest.raises(InputError, match="a key that vary does not change"):
        evaluate(told_its_budget, POOR.replace(success_prob=0.1), env=varied_envs())
    with pytest.warns(UserWarning, match="outside the range"):
        evaluate(told_its_budget, POOR.replace(transmission_budget=0.9), env=varied_envs())
