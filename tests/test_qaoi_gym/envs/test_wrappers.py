import gymnasium as gym
import numpy as np
import pytest
from cases import Menu
from gymnasium.vector import AutoresetMode

from qaoi_gym import DualAscent, InputError, MultiplierWarning, SafetyCost, VectorDualAscent


def test_dual_ascent_finds_the_prices_at_which_a_selfish_learner_keeps_the_budgets():
    budgets = np.array([0.3, 0.2, 0.1])
    rewards = np.array([1, 2, 3, 0]) / 3
    env = DualAscent(Menu(), budgets, interval=100)
    rng = np.random.default_rng(0)
    actions = []
    env.reset(seed=0)
    for _ in range(20_000):
        actions.append(np.argmax(rewards - np.append(env.multipliers, 0) + 0.3 * rng.gumbel(size=4)))
        before = env.multipliers
        _, reward, _, _, info = env.step(actions[-1])
    assert reward == pytest.approx(rewards[actions[-1]] - before @ (info["costs"] - budgets))
    assert np.bincount(actions[10_000:])[:3] / 10_000 == pytest.approx(budgets, abs=0.01)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("native", [True, False])
def test_the_vector_wrapper_counts_played_slots_only_and_prices_them_once(mode, native):
    how = {"autoreset_mode": mode}
    how = how if native else {"vectorization_mode": "sync", "vector_kwargs": how}
    envs = VectorDualAscent(gym.make_vec("QAoI-v0", 3, max_episode_steps=1, **how), interval=6, step_size=0.1)
    envs.reset(seed=0)
    for _ in range(2 if mode is AutoresetMode.SAME_STEP else 4):
        assert not envs.step([1, 1, 1])[1].any()  # the first slot has no QAoI, and the multipliers start at 0
    assert envs.multipliers == pytest.approx([6 * 0.1 / 0.5, 0])  # usage 1 is a relative error of 1
    assert envs.step([1, 1, 1])[1] == pytest.approx([-1.2 * 0.5] * 3)


def test_a_multiplier_stuck_at_its_cap_warns():
    env = DualAscent(gym.make("QAoI-v0"), budgets=(0, 0), interval=1, max_multiplier=0.5)
    env.reset(seed=0)
    with pytest.warns(MultiplierWarning, match="multiplier of transmissions is stuck"):
        for _ in range(20):
            env.step(1)
    assert env.multipliers.tolist() == [0.5, 0]


def test_an_env_without_costs_is_explained():
    envs = VectorDualAscent(gym.make_vec("CartPole-v1", 2), budgets=[1])
    envs.reset(seed=0)
    with pytest.raises(InputError, match="costs"):
        envs.step(np.array([0, 1]))


def test_safety_cost_gives_six_values_and_takes_its_own_penalty_out():
    env = SafetyCost(gym.make("QAoI-v0", multipliers=(2, 10)), "sampling")
    env.reset(seed=0)
    env.step(0)
    _, reward, cost, terminated, truncated, info = env.step(3)
    assert cost == 1
    assert info["cost"] == 1
    assert env.budget == 0.3
    assert terminated is False
    assert truncated is False
    assert reward == pytest.approx(-(info["qaoi"] + 2 * 0.5))
    five = SafetyCost(gym.make("QAoI-v0"), six_values=False)
    five.reset(seed=0)
    assert five.step(1)[4]["cost"] == 1


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("vectorization", ["vector_entry_point", "sync"])
def test_safety_cost_takes_a_vector_env(mode, vectorization):
    how = {"autoreset_mode": mode} if vectorization != "sync" else {"vector_kwargs": {"autoreset_mode": mode}}
    plain, inner = (
        gym.make_vec("QAoI-v0", 3, vectorization, multipliers=multipliers, max_episode_steps=2, **how)
        for multipliers in ((2, 0), (2, 10))
    )
    safe = SafetyCost(inner, "sampling")
    plain.reset(seed=0)
    assert safe.budget == 0.3
    assert safe.cost_name == "samples"
    assert safe.reset(seed=0)[1]["cost"].tolist() == [0, 0, 0]
    for step in range(5):
        _, rewards, costs, _, _, info = safe.step(np.array([3, 1, 3]))
        only_resets = mode == "NextStep" and step == 2
        assert costs.tolist() == info["cost"].tolist() == ([0, 0, 0] if only_resets else [1, 0, 1])
        assert rewards == pytest.approx(plain.step(np.array([3, 1, 3]))[1])
