"""What commit d0da2a5 stored must open whole. Never regenerate `formats/v1`."""

import shutil

import gymnasium as gym
import pytest
import released
import stable_baselines3
import torch
from cases import SHORT_SIGHTED, Menu

import baselines
import qaoi_gym
from agents import PPOLagrangian, PPOSettings
from qaoi_bench import evaluate, train

pytestmark = pytest.mark.filterwarnings("ignore:training ended")

RELEASE = released.Release("v1")
FOLDER = RELEASE.folder
TWO = SHORT_SIGHTED.replace(max_age=2)
THREE = qaoi_gym.Scenario.from_dict(released.MIXED).replace(max_age=2)


@pytest.mark.parametrize("name", released.ENVS)
def test_seeded_trajectories(name):
    RELEASE.assert_same_trajectory(name)


def test_an_env_spec():
    RELEASE.assert_spec_makes_the_same_env()


@pytest.fixture
def pickled():
    return RELEASE.unpickled()


@pytest.mark.parametrize("name", ["env mixed", "env logs", "env vector-random-horizon"])
def test_an_env_pickled_in_mid_episode_carries_on(name, pickled):
    RELEASE.assert_carries_on(pickled[name], name)


def test_pickled_policies_play_as_they_did(pickled):
    assert qaoi_gym.simulate(pickled["relaxed"].policy, slots=1000).qaoi == pytest.approx(2.1626090987356825)
    assert qaoi_gym.simulate(pickled["guard"], slots=1000).qaoi == pytest.approx(2.231145232897164)
    for policy in (pickled["exact"].policy, pickled["index"], baselines.index_policy(pickled["relaxed"])):
        assert evaluate(policy).qaoi == pytest.approx(2.1288, abs=1e-4)
    assert evaluate(pickled["network"]).qaoi == pytest.approx(2.258684, abs=2e-6)


def test_pickled_values_are_whole(pickled):
    assert pickled["scenario"] == THREE
    assert hash(pickled["scenario"]) == hash(THREE)
    assert pickled["settings"].replace() == PPOSettings(width=8, novelty=0.0, **released.TUNED_THEN).replace(
        ent_decay=2.5, barrier_coef=0.06
    )
    assert pickled["fit"].scenario == qaoi_gym.fit(pickled["logs"], "small").scenario
    assert pickled["score"].usage == pytest.approx((0.3, 0))
    assert pickled["averages"].usage == pytest.approx((0.2852557738842334, 0))
    assert pickled["plain"].qaoi == pytest.approx(pickled["exact"].qaoi)
    assert isinstance(pickled["error"], qaoi_gym.TooLargeError)
    assert all(repr(value) for value in pickled.values())


@pytest.mark.parametrize(
    ("name", "scenario", "qaoi", "multipliers"),
    [("mlp", TWO, 2.2037913, (0.3707873, 0.0222787)), ("shared", THREE, 3.6757370, (0.2361712, 0.3316547))],
)
def test_a_saved_model_scores_as_it_did_and_learns_on(name, scenario, qaoi, multipliers):
    model = PPOLagrangian.load(FOLDER / "models" / f"{name}.zip")
    assert evaluate(model, scenario).qaoi == pytest.approx(qaoi, abs=2e-6)
    assert model.multipliers == pytest.approx(multipliers, abs=1e-7)
    assert model.settings.ent_decay == 1
    assert model.settings.barrier_coef == 0
    model.set_env(gym.make("QAoI-v0", scenario=scenario))
    assert evaluate(model.learn(1024), scenario).qaoi != pytest.approx(qaoi, abs=2e-6)


def test_a_saved_model_of_another_env():
    model = PPOLagrangian.load(FOLDER / "models" / "other_env.zip", Menu())
    assert model.policy(torch.zeros(1, 1)).softmax(1)[0].tolist() == pytest.approx(
        [0.3238162, 0.3218233, 0.1050273, 0.2493331], abs=1e-6
    )
    assert model.learn(64).budgets == [0.3, 0.2, 0.1]


@pytest.mark.parametrize(("name", "qaoi"), [("PPO", 2.0816482), ("DQN", 2.24544)])
def test_a_saved_stock_model(name, qaoi):
    model = getattr(stable_baselines3, name).load(FOLDER / "models" / f"{name.lower()}.zip")
    assert evaluate(model, TWO).qaoi == pytest.approx(qaoi, abs=2e-6)


def test_an_unfinished_run_of_the_shared_network(tmp_path):
    shutil.copytree(FOLDER / "run_shared", tmp_path / "run")
    run = train(THREE, tmp_path / "run", resume=True, curve=False)
    assert run.multipliers == pytest.approx((0.5452, 0.0102), abs=0.02)
    assert evaluate(tmp_path / "run", THREE).qaoi == pytest.approx(3.67283, abs=2e-3)
