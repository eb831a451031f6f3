"""What commit 0fa8129 stored must open whole. Never regenerate `formats/0.2`."""

import shutil

import gymnasium as gym
import pytest
import released
import stable_baselines3

import agents
import baselines
import qaoi_gym
from qaoi_bench import benchmark, load_policy, train

pytestmark = pytest.mark.filterwarnings("ignore:training ended", "ignore:.*kept cell")

SCENARIO = qaoi_gym.Scenario.from_dict(released.OWN_CHAIN)
RELEASE = released.Release("0.2", SCENARIO)
FOLDER = RELEASE.folder
EXPECTED = RELEASE.json("expected")
STORED = ("optimal", "index", "truncated", "greedy", "max-weight", "round-robin", "random", "guard")
AGENTS = {
    "ppo-lagrangian": agents.PPOLagrangian,
    "cpo": agents.CPO,
    "focops": agents.FOCOPS,
    "sac-lagrangian": agents.SACLagrangian,
    "ppo": stable_baselines3.PPO,
    "dqn": stable_baselines3.DQN,
}


@pytest.fixture
def pickled():
    return RELEASE.unpickled()


@pytest.mark.parametrize("name", released.LAW_ENVS)
def test_seeded_trajectories(name):
    RELEASE.assert_same_trajectory(name)


def test_a_scenario_with_a_chain():
    assert qaoi_gym.Scenario.load(FOLDER / "scenario.toml") == SCENARIO


def test_an_env_spec_with_a_wrapper():
    RELEASE.assert_spec_makes_the_same_env()


@pytest.mark.parametrize("name", ["dual-ascent", "vector", "safety", "logs"])
def test_an_env_pickled_in_mid_episode_carries_on(name, pickled):
    RELEASE.assert_carries_on(pickled[f"env {name}"], f"env {name}")


@pytest.mark.parametrize("name", STORED)
def test_a_policy_file(name):
    assert RELEASE.figures(load_policy(FOLDER / "policies" / f"{name}.npz")) == pytest.approx(
        EXPECTED[f"policy {name}"]
    )


@pytest.mark.parametrize("name", [*STORED, "function", "observation", "predictor", "network", "stock"])
def test_a_pickled_policy(name, pickled):
    assert RELEASE.figures(pickled[f"policy {name}"]) == pytest.approx(EXPECTED[f"policy {name}"], abs=2e-6)


def test_pickled_values_are_whole(pickled):
    assert pickled["scenario"] == SCENARIO
    assert hash(pickled["scenario"]) == hash(SCENARIO)
    assert pickled["presets"] == [qaoi_gym.Scenario.load(name) for name in released.WITH_LAWS]
    assert [pickled[name].qaoi for name in ("exact", "plain")] == pytest.approx([EXPECTED["optimum"]] * 2)
    assert RELEASE.figures(baselines.index_policy(pickled["relaxed"]))[0] <= 1.001 * EXPECTED["policy index"][0]
    assert pickled["score"].sources[1].quantile(1) == 3
    assert pickled["fit"].scenario == qaoi_gym.fit(pickled["logs"], "small").scenario
    then = released.TUNED_THEN | {"novelty": 0.0}  # a run of that release goes on without it
    ungained = {name: value for name, value in then.items() if not name.endswith("gain")}
    assert [settings.replace() for settings in pickled["settings"]] == [
        agents.PPOSettings(width=8, **then),
        agents.CPOSettings(cg_steps=3, **ungained | {"ent_decay": 1.0, "barrier_coef": 0.0, "max_kl": 0.01}),
        agents.FOCOPSSettings(max_kl=0.5, **then | {"integral_gain": 0.02, "proportional_gain": 0.0}),
        agents.SACSettings(tau=0.2, **then | {"barrier_coef": 0.15}),
    ]
    assert pickled["adapter"].reset().shape == (2, 10)
    assert pickled["error"].loosened == {"a": 1.0}
    assert all(repr(value) for value in pickled.values())


@pytest.mark.parametrize("agent", AGENTS)
def test_a_finished_run_and_its_model(agent):
    folder = FOLDER / "runs" / agent
    expected = pytest.approx(EXPECTED[f"run {agent}"], abs=1e-5)
    model = AGENTS[agent].load(folder / "model.zip")
    assert RELEASE.figures(folder) == expected
    assert RELEASE.figures(model) == expected
    if hasattr(model, "multipliers"):
        assert model.multipliers == pytest.approx(EXPECTED[f"multipliers {agent}"])
        model.set_env(gym.make("QAoI-v0", scenario=SCENARIO))
        assert RELEASE.figures(model.learn(2048)) != expected


@pytest.mark.parametrize("agent", AGENTS)
def test_an_unfinished_run_ends_where_it_would_have(agent, tmp_path):
    if (
        agent == "ppo"
        and stable_baselines3.__version__ != RELEASE.json("runs/ppo/run")["versions"]["stable-baselines3"]
    ):
        pytest.skip("stock PPO draws other numbers in another version of its library")
    shutil.copytree(FOLDER / "unfinished" / agent, tmp_path / "run")
    run = train(SCENARIO, tmp_path / "run", resume=True, curve=False)
    # Another processor rounds differently, and learning magnifies that.
    assert run.multipliers == pytest.approx(EXPECTED[f"multipliers {agent}"], rel=0.05, abs=0.02)
    assert RELEASE.figures(tmp_path / "run") == pytest.approx(EXPECTED[f"run {agent}"], rel=0.05, abs=0.02)


def test_a_benchmarks_folder(pickled, tmp_path):
    shutil.copytree(FOLDER / "benchmark", tmp_path / "benchmark")
    results = benchmark("focops", tmp_path / "benchmark", tasks=["default"], seeds=[1])
    assert results.computed == 0
    assert results.rows[0]["gap"] == pickled["benchmark"].rows[0]["gap"]
