"""What commit b0e06aa stored must open whole. Never regenerate `formats/0.3`."""

import shutil

import numpy as np
import pytest
import released

import baselines
import qaoi_gym
from qaoi_bench import benchmark, load_policy

pytestmark = pytest.mark.filterwarnings("ignore:.*kept cell", "ignore:under the guard")

SCENARIO = qaoi_gym.Scenario.from_dict(released.PROCESSES_AND_CLOCKS)
RELEASE = released.Release("0.3", SCENARIO)
FOLDER = RELEASE.folder
EXPECTED = RELEASE.json("expected")
STORED = ("timer", "whittle", "index", "optimal", "truncated", "max-weight")


@pytest.fixture
def pickled():
    return RELEASE.unpickled()


@pytest.mark.parametrize("name", released.NEWER_ENVS)
def test_seeded_trajectories(name):
    RELEASE.assert_same_trajectory(name)


def test_a_scenario_with_a_process_a_clock_and_a_delay():
    assert qaoi_gym.Scenario.load(FOLDER / "scenario.toml") == SCENARIO


def test_the_spec_of_a_presets_env():
    RELEASE.assert_spec_makes_the_same_env()


@pytest.mark.parametrize("name", ["env single", "env vector"])
def test_an_env_pickled_in_mid_episode_carries_on(name, pickled):
    assert pickled[name].unwrapped.scenario == SCENARIO
    RELEASE.assert_carries_on(pickled[name], name)


@pytest.mark.parametrize("name", STORED)
def test_a_policy_as_a_file_and_as_a_pickle(name, pickled):
    expected = pytest.approx(EXPECTED[f"policy {name}"])
    assert RELEASE.figures(load_policy(FOLDER / "policies" / f"{name}.npz")) == expected
    assert RELEASE.figures(pickled[f"policy {name}"]) == expected


def test_pickled_values_are_whole(pickled):
    assert pickled["scenario"] == SCENARIO
    assert hash(pickled["scenario"]) == hash(SCENARIO)
    assert pickled["presets"] == [qaoi_gym.Scenario.load(name) for name in released.NEWER_PRESETS]
    assert pickled["exact"].qaoi == EXPECTED["optimum"]
    assert pickled["relaxed"].qaoi == EXPECTED["bound"]
    assert RELEASE.figures(baselines.index_policy(pickled["relaxed"]))[0] <= 1.001 * EXPECTED["policy index"][0]
    assert pickled["indices"].of(np.array(EXPECTED["index states"])).tolist() == EXPECTED["indices"]
    assert pickled["score"].qaoi == pytest.approx(EXPECTED["policy index"][0])
    assert all(repr(value) for value in pickled.values())


def test_a_benchmarks_folder(pickled, tmp_path):
    shutil.copytree(FOLDER / "benchmark", tmp_path / "benchmark")
    entries = ["cpo", "index", f"{FOLDER / 'entry.py'}:train"]
    task = {"suite": "hard-v2", "track": "100k", "tasks": ["hard-deadlines"], "seeds": [1]}
    results = benchmark(entries, tmp_path / "benchmark", **task)
    assert results.computed == 0
    assert [row["gap"] for row in results.rows] == [row["gap"] for row in pickled["benchmark"].rows]


@pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")
@pytest.mark.parametrize("policy", ["timer", "index"])
@pytest.mark.slow
@pytest.mark.usefixtures("rough_searches")
def test_firmware_for_the_exported_header_builds_and_does_the_same(policy, tmp_path):
    assert released.firmware_output(tmp_path, policy) == EXPECTED[f"firmware {policy}"]
