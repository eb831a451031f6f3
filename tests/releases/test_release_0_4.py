"""What commit 2a90268 stored must open whole. Never regenerate `formats/0.4`."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pytest
import released

import agents
import baselines
import qaoi_gym
from agents.training import LEARNERS
from qaoi_bench import collect, load_policy, train

pytestmark = pytest.mark.filterwarnings("ignore:training ended", "ignore:under the guard")

SCENARIO = qaoi_gym.Scenario.from_dict(released.LEVELS_AND_CUSTOM)
RELEASE = released.Release("0.4", SCENARIO)
FOLDER = RELEASE.folder
EXPECTED = RELEASE.json("expected")
SMALL = qaoi_gym.Scenario.load("small")
STORED = ("optimal", "index", "truncated", "random", "round-robin", "whittle", "guard")
AGENTS = ("ppo-lagrangian", "cpo", "focops", "sac-lagrangian")


@pytest.fixture
def pickled():
    return RELEASE.unpickled()


@pytest.mark.parametrize("name", released.ARM_ENVS)
def test_seeded_trajectories(name):
    RELEASE.assert_same_trajectory(name)


def test_a_scenario_with_levels_and_a_custom_source():
    assert qaoi_gym.Scenario.load(FOLDER / "scenario.toml") == SCENARIO


def test_an_env_spec():
    RELEASE.assert_spec_makes_the_same_env()


@pytest.mark.parametrize("name", ["env single", "env varied"])
def test_an_env_pickled_in_mid_episode_carries_on(name, pickled):
    RELEASE.assert_carries_on(pickled[name], name)


@pytest.mark.parametrize("name", STORED)
def test_a_policy_as_a_file_and_as_a_pickle(name, pickled):
    expected = pytest.approx(EXPECTED[f"policy {name}"])
    assert RELEASE.figures(load_policy(FOLDER / "policies" / f"{name}.npz")) == expected
    assert RELEASE.figures(pickled[f"policy {name}"]) == expected


def test_pickled_values_are_whole(pickled):
    assert pickled["scenario"] == SCENARIO
    assert hash(pickled["scenario"]) == hash(SCENARIO)
    assert pickled["presets"] == [qaoi_gym.Scenario.load(name) for name in released.ARM_PRESETS]
    assert pickled["exact"].qaoi == EXPECTED["optimum"]
    assert pickled["relaxed"].qaoi == EXPECTED["bound"]
    assert pickled["priced"].value == EXPECTED["priced"]
    assert pickled["score"].qaoi == pytest.approx(EXPECTED["optimum"])
    assert pickled["indices"].of(pickled["matrices"].states[::17]).tolist() == EXPECTED["indices"]
    assert pickled["thresholds"] == baselines.thresholds(SMALL)
    assert RELEASE.figures(pickled["policy network"]) == pytest.approx(EXPECTED["policy network"], abs=1e-5)
    assert all(repr(value) for value in pickled.values())


@pytest.mark.parametrize("name", ["values", "unsolved values"])
def test_pickled_exact_values(name, pickled):
    truth = pickled[name]
    states = pickled["matrices"].states[::17]
    values = np.einsum("sa,sac->sc", truth.probabilities(states), truth.action_values(states))
    np.testing.assert_allclose(truth.values(states), EXPECTED["values"], atol=1e-9)
    np.testing.assert_allclose(values, EXPECTED["values"], atol=1e-9)
    np.testing.assert_allclose(truth.occupancy(states), EXPECTED["occupancy"], atol=1e-9)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_finished_run_and_its_model(agent):
    folder = FOLDER / "runs" / agent
    expected = pytest.approx(EXPECTED[f"run {agent}"], abs=1e-5)
    model = LEARNERS[agent].load(folder / "model.zip", gym.make("QAoI-v0", scenario=SCENARIO))
    assert RELEASE.figures(folder) == expected
    assert RELEASE.figures(model) == expected
    assert model.multipliers == pytest.approx(EXPECTED[f"multipliers {agent}"])
    assert RELEASE.figures(model.learn(2048)) != expected


def test_an_agent_that_learned_under_vary():
    folder = FOLDER / "runs" / "varied"
    other = SMALL.replace(transmission_budget=0.25, success_prob=0.6)
    expected = pytest.approx(EXPECTED["run varied elsewhere"], abs=1e-5)
    envs = gym.make_vec("QAoI-v0", 64, scenario=SMALL, vary=released.RANGES)
    model = agents.PPOLagrangian.load(folder / "model.zip", envs)
    assert RELEASE.figures(folder, SMALL) == pytest.approx(EXPECTED["run varied"], abs=1e-5)
    assert RELEASE.figures(folder, other) == expected
    assert RELEASE.figures(model, other) == expected
    assert model.multipliers_in(other) == pytest.approx(EXPECTED["multipliers varied elsewhere"])
    assert RELEASE.figures(model.learn(2048), other) != expected


@pytest.mark.parametrize("name", [*AGENTS, "varied"])
def test_an_unfinished_run_ends_where_it_would_have(name, tmp_path):
    scenario = SMALL if name == "varied" else SCENARIO
    shutil.copytree(FOLDER / "unfinished" / name, tmp_path / "run")
    run = train(scenario, tmp_path / "run", resume=True, curve=False)
    # Another processor rounds differently, and learning magnifies that.
    assert run.multipliers == pytest.approx(EXPECTED[f"multipliers {name}"], rel=0.05, abs=0.02)
    assert RELEASE.figures(tmp_path / "run", scenario) == pytest.approx(EXPECTED[f"run {name}"], rel=0.05, abs=0.02)


def test_a_data_set_is_made_again_from_its_seed(tmp_path):
    mix = [FOLDER / "policies" / "optimal.npz", FOLDER / "policies" / "random.npz"]
    collect(mix, SCENARIO, steps=200, episode_steps=25, noise=0.1, seed=5, out=tmp_path / "data.npz")
    with np.load(FOLDER / "data.npz") as stored, np.load(tmp_path / "data.npz") as again:
        assert qaoi_gym.Scenario.from_dict(json.loads(str(stored["scenario"]))) == SCENARIO
        for name, values in stored.items():
            if values.dtype.kind == "f":
                np.testing.assert_allclose(again[name], values, rtol=1e-7, err_msg=name)
            else:
                np.testing.assert_array_equal(again[name], values, err_msg=name)
