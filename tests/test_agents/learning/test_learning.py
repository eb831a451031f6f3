import gymnasium as gym
import numpy as np
import pytest
from cases import SHORT_SIGHTED, SMALL, SMALL_TIGHT, THREE, Menu

import qaoi_bench
from agents import PPOLagrangian, PPOSettings
from agents.neural.networks import SharedActor, SourceFeatures
from qaoi_gym import MultiplierWarning, SafetyCost, Scenario, Source
from qaoi_gym.envs.multipliers import MultiplierController


@pytest.mark.parametrize("scenario", [SMALL_TIGHT, SHORT_SIGHTED])
@pytest.mark.slow
def test_it_learns_the_constrained_optimum(scenario):
    model = PPOLagrangian("MlpPolicy", gym.make("QAoI-v0", scenario=scenario), seed=0, n_envs=256, width=32)
    assert qaoi_bench.evaluate(model, scenario).regret > 0.1
    score = qaoi_bench.evaluate(model.learn(700_000), scenario)
    assert score.gap < 0.01
    assert score.regret < 0.01
    assert score.overshoot < 0.02


@pytest.mark.slow
def test_the_shared_network_is_the_default_above_two_sources_and_beats_greedy():
    scenario = THREE.replace(max_age=4)
    model = PPOLagrangian("MlpPolicy", gym.make("QAoI-v0", scenario=scenario), seed=0, n_envs=128).learn(250_000)
    assert isinstance(model.policy.actor.body, SharedActor)
    score = qaoi_bench.evaluate(model, scenario)
    assert score.regret < 0.02 < qaoi_bench.evaluate("greedy", scenario, slots=1).regret
    assert score.overshoot < 0.03


def test_the_shared_network_treats_identical_sources_alike():
    import torch

    scenario = Scenario([Source("at_will"), Source("random_arrival"), Source("at_will")])
    observations = torch.rand(5, 3, 3)
    actor = SharedActor(scenario, 8)
    features = SourceFeatures(scenario, "normalized")
    logits = actor(features(observations))
    swapped = actor(features(observations[:, [2, 1, 0]]))
    assert torch.allclose(logits[:, [0, 4, 5, 3, 1, 2]], swapped, atol=1e-6)
    assert not torch.allclose(logits, swapped, atol=1e-6)


@pytest.mark.slow
def test_it_solves_another_env_with_three_budgets():
    envs = gym.vector.SyncVectorEnv([Menu] * 32)
    budgets = (0.3, 0.2, 0.1)
    model = PPOLagrangian("MlpPolicy", envs, budgets=budgets, seed=0, width=16, n_steps=32).learn(150_000)
    shares = np.bincount(model.predict(np.zeros((40_000, 1), np.float32))[0], minlength=4) / 40_000
    assert shares[:3] == pytest.approx(budgets, abs=0.015)
    assert model.multipliers == pytest.approx([1 / 3, 2 / 3, 1], abs=0.2)  # each resource is worth its action's reward


@pytest.mark.slow
def test_a_budget_of_zero_gives_no_nan_and_is_all_but_unspent():
    scenario = SMALL.replace(sampling_budget=0)
    model = PPOLagrangian("MlpPolicy", gym.make("QAoI-v0", scenario=scenario), seed=0, n_envs=128).learn(300_000)
    score = qaoi_bench.evaluate(model, scenario)
    assert np.isfinite([*model.multipliers, score.gap, score.regret]).all()
    assert score.samples < 1e-3


@pytest.mark.filterwarnings("ignore:training ended")
def test_a_multiplier_stuck_at_its_cap_warns():
    model = PPOLagrangian("MlpPolicy", gym.make("QAoI-v0", scenario=SMALL), seed=0, n_envs=64, max_multiplier=0.01)
    with pytest.warns(MultiplierWarning, match="the multiplier of (transmissions|samples) is stuck at its cap"):
        model.learn(40_000)


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
@pytest.mark.slow
def test_stock_learners_learn_under_dual_ascent(agent, tmp_path):
    run = qaoi_bench.train(SMALL, tmp_path, agent=agent, steps=80_000, curve=False)
    assert run.multipliers[0] > 1
    assert qaoi_bench.evaluate(tmp_path, SMALL).regret < 0.1  # acting at random has 0.35


@pytest.mark.parametrize("make", [lambda env: env, lambda env: SafetyCost(env, "duty_cycle 2", six_values=False)])
def test_a_budget_that_ends_unmet_is_named(make):
    scenario = SMALL.replace(transmission_budget=1, sampling_budget=1, **{"sources.2.duty_cycle": 0.001})
    model = PPOLagrangian(
        "MlpPolicy", make(gym.make("QAoI-v0", scenario=scenario)), seed=0, n_steps=4, calibration_share=0.8
    )
    with pytest.warns(MultiplierWarning, match="training ended with duty_cycle 2 at"):
        model.learn(40 * model.n_envs)


def test_a_budget_just_below_the_most_that_can_be_spent_moves_its_multiplier_faster():
    plain, told = (MultiplierController([3.8, 0.8], 0.05) for _ in range(2))
    plain.update(np.array([3.9, 0.9]), 1.0)
    told.update(np.array([3.9, 0.9]), 1.0, highest=np.array([4.0, 1.0]))
    assert told.multipliers / plain.multipliers == pytest.approx([3.8, 1])


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.parametrize("given", [{}, {"n_steps": 5, "batch_size": 40, "n_epochs": 3}])
def test_a_run_takes_the_gradient_steps_that_its_settings_say(given):
    batch_sizes = []

    class Counting(PPOLagrangian):
        def loss(self, batch):
            batch_sizes.append(len(batch.advantages))
            return super().loss(batch)

    model = Counting("MlpPolicy", gym.make("QAoI-v0", scenario=SMALL), seed=0, n_envs=32, calibration_share=0, **given)
    model.learn(1600)
    planned = PPOSettings(**given).for_run(32, 1600)
    assert max(batch_sizes) == given.get("batch_size", planned.batch_size)
    assert sum(batch_sizes) == given.get("n_epochs", planned.n_epochs) * model.num_timesteps


def test_a_longer_run_has_longer_rollouts_fewer_passes_and_gentler_multipliers():
    short, long = (PPOSettings().for_run(128, steps) for steps in (100_000, 10_000_000))
    assert long.n_steps > short.n_steps
    assert long.n_epochs < short.n_epochs
    assert long.integral_gain < short.integral_gain


def test_a_multiplier_at_zero_takes_a_share_of_a_step_and_a_large_one_the_whole():
    plain, careful = (MultiplierController([0.5, 0.5], 0.1) for _ in range(2))
    plain.integral = np.array([0.0, 1.0])
    careful.integral = np.array([0.0, 1.0])
    plain.update(np.array([0.6, 0.6]), 1.0)
    careful.update(np.array([0.6, 0.6]), 1.0, from_zero=0.25)
    assert (careful.integral - [0, 1]) / (plain.integral - [0, 1]) == pytest.approx([0.25, 1])


def test_rollouts_cover_whole_periods_unless_their_length_is_set():
    lengths = [PPOSettings().rollout_length(512, 1_000_000, period) for period in (1, 12, 1000)]
    assert lengths == [8, 12, 8]
    assert PPOSettings(n_steps=5).rollout_length(512, 1_000_000, 12) == 5
