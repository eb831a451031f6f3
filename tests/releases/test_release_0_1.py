"""Each release's public surface, and the trajectories, pickles, env specs and models of commit d0da2a5."""

import json
import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest
import released
import stable_baselines3
import torch
from cases import SHORT_SIGHTED, Menu
from folders import FORMATS
from gymnasium.envs.registration import EnvSpec

import baselines
import qaoi_gym
from agents import PPOLagrangian, PPOSettings
from qaoi_bench import evaluate, train
from qaoi_bench.cli import build_parser

pytestmark = pytest.mark.filterwarnings("ignore:training ended")

V1 = FORMATS / "v1"
each_release = pytest.mark.parametrize(
    "folder", [V1, *map(V1.with_name, ["0.2", "0.3", "0.4"])], ids=["0.1", "0.2", "0.3", "0.4"]
)
TWO = SHORT_SIGHTED.replace(max_age=2)
THREE = qaoi_gym.Scenario.from_dict(released.MIXED).replace(max_age=2)


def assert_recorded(rows, file, name):
    with np.load(V1 / file) as recorded:
        np.testing.assert_allclose(rows, recorded[name], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", released.ENVS)
def test_seeded_trajectories(name):
    assert_recorded(released.trajectory(name), "trajectories.npz", name)


@each_release
def test_every_call_that_worked_still_binds(folder):
    today = released.signatures()
    for name, then in json.loads((folder / "signatures.json").read_text()).items():
        now = {parameter: (kind, default) for parameter, kind, default in today[name]}
        for parameter, kind, default in then:
            assert now[parameter][0] in (kind, "POSITIONAL_OR_KEYWORD" if kind == "KEYWORD_ONLY" else kind), name
            is_retuned = name.endswith("Settings") and parameter in released.TUNED_THEN | {"max_kl": 0}
            assert is_retuned or default in (None, now[parameter][1]), (name, parameter)
        positional = [parameter for parameter, kind, _ in then if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(now)[: len(positional)] == positional, name
        for added in now.keys() - {parameter for parameter, _, _ in then}:
            assert now[added][1] is not None or now[added][0].startswith("VAR_"), (name, added)


@each_release
def test_every_flag_and_choice_is_still_taken(folder):
    today = released.flags(build_parser())
    for flag, choices in json.loads((folder / "flags.json").read_text()).items():
        assert set(choices) <= set(today[flag]), flag


def test_an_env_spec():
    env = gym.make(EnvSpec.from_json((V1 / "env_spec.json").read_text()))
    env.reset(seed=7)
    assert_recorded(released.play(env), "continuations.npz", "env_spec")


@pytest.fixture
def pickled():
    return pickle.loads((V1 / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", ["env mixed", "env logs", "env vector-random-horizon"])
def test_an_env_pickled_in_mid_episode_carries_on(name, pickled):
    assert_recorded(released.play(pickled[name]), "continuations.npz", name)


def test_pickled_policies_play_as_they_did(pickled):
    assert qaoi_gym.simulate(pickled["relaxed"].policy, slots=1000).qaoi == pytest.approx(2.1626090987356825)
    assert qaoi_gym.simulate(pickled["guard"], slots=1000).qaoi == pytest.approx(2.231145232897164)
    for policy in (pickled["exact"].policy, pickled["index"], baselines.index_policy(pickled["relaxed"])):
        assert evaluate(policy).qaoi == pytest.approx(2.1288, abs=1e-4)
    assert evaluate(pickled["network"]).qaoi == pytest.approx(2.258684, abs=2e-6)


def test_pickled_values_are_whole(pickled):
    assert (pickled["scenario"], hash(pickled["scenario"])) == (THREE, hash(THREE))
    assert pickled["settings"].replace() == PPOSettings(width=8, **released.TUNED_THEN).replace(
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
    model = PPOLagrangian.load(V1 / "models" / f"{name}.zip")
    assert evaluate(model, scenario).qaoi == pytest.approx(qaoi, abs=2e-6)
    assert model.multipliers == pytest.approx(multipliers, abs=1e-7)
    assert (model.settings.ent_decay, model.settings.barrier_coef) == (1, 0)
    model.set_env(gym.make("QAoI-v0", scenario=scenario))
    assert evaluate(model.learn(1024), scenario).qaoi != pytest.approx(qaoi, abs=2e-6)


def test_a_saved_model_of_another_env():
    model = PPOLagrangian.load(V1 / "models" / "other_env.zip", Menu())
    assert model.policy(torch.zeros(1, 1)).softmax(1)[0].tolist() == pytest.approx(
        [0.3238162, 0.3218233, 0.1050273, 0.2493331], abs=1e-6
    )
    assert model.learn(64).budgets == [0.3, 0.2, 0.1]


@pytest.mark.parametrize(("name", "qaoi"), [("PPO", 2.0816482), ("DQN", 2.24544)])
def test_a_saved_stock_model(name, qaoi):
    model = getattr(stable_baselines3, name).load(V1 / "models" / f"{name.lower()}.zip")
    assert evaluate(model, TWO).qaoi == pytest.approx(qaoi, abs=2e-6)


def test_an_unfinished_run_of_the_shared_network(tmp_path):
    shutil.copytree(V1 / "run_shared", tmp_path / "run")
    run = train(THREE, tmp_path / "run", resume=True, curve=False)
    assert run.multipliers == pytest.approx((0.5452, 0.0102), abs=0.02)
    assert evaluate(tmp_path / "run", THREE).qaoi == pytest.approx(3.67283, abs=2e-3)
