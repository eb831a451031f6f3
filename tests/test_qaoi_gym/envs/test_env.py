import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from cases import DEFAULT, THREE, custom_scenario, levels_scenario
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence

from qaoi_gym import PRESETS, InputError, Logs, SafetyCost, Scenario

CERTAIN = DEFAULT.replace(success_prob=1, arrival_rate=0, query_stay_on=1, query_stay_off=0, max_age=4, discount=0.5)


def play(env, actions):
    return [env.step(action) for action in actions]


@pytest.mark.parametrize("observation", ["normalized", "discrete"])
def test_both_checkers_pass_without_a_warning(observation):
    from stable_baselines3.common.env_checker import check_env as check_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make("QAoI-v0", observation=observation)
        check_env(env.unwrapped)
        check_sb3(env)


def test_a_run_worked_out_by_hand():
    env = gym.make("QAoI-v0", scenario=CERTAIN, observation="discrete", multipliers=(2, 10))
    assert env.reset(seed=0)[0].tolist() == [1, 0, 0, 1, 0, 0]
    steps = play(env, [0, 3, 2, 1, 0])
    assert [step[0].tolist() for step in steps] == [
        [1, 1, 1, 1, 1, 1],
        [1, 2, 2, 1, 1, 1],
        [1, 3, 3, 1, 2, 2],
        [1, 4, 4, 1, 3, 3],
        [1, 4, 4, 1, 4, 4],
    ]
    assert [step[4]["qaoi"] for step in steps] == [0, 2, 3, 5, 7]
    _, reward, _, _, info = steps[1]
    assert reward == pytest.approx(-(2 + 2 * 0.5 + 10 * 0.7))
    assert info["costs"].tolist() == [1, 1]
    assert steps[2][4]["usage"] == pytest.approx([0.75 / 1.75, 0.5 / 1.75])
    assert steps[2][4]["budget_slack"] == pytest.approx([0.5 - 0.75 / 1.75, 0.3 - 0.5 / 1.75])
    env.unwrapped.set_multipliers((0, 0))
    assert env.step(3)[1] == -8


def test_it_truncates_after_1000_slots_and_never_terminates():
    env = gym.make("QAoI-v0")
    env.reset(seed=0)
    assert [step[2:4] for step in play(env, [1] * 1000)] == [(False, False)] * 999 + [(False, True)]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(clone):
    env = gym.make("QAoI-v0", scenario=THREE)
    actions = np.random.default_rng(0).integers(6, size=60)
    env.reset(seed=1)
    play(env, actions)
    twin = clone(env)
    assert data_equivalence(*([play(one, actions), one.reset(), play(one, actions)] for one in (env, twin)), exact=True)


def test_a_seed_repeats_a_run_and_another_does_not():
    env = gym.make("QAoI-v0")
    first, again, other = ([env.reset(seed=seed), *play(env, [1, 3] * 30)] for seed in (5, 5, 6))
    assert data_equivalence(first, again, exact=True)
    assert not data_equivalence(first, other)


@pytest.mark.parametrize("action", [-1, 4, 1.0, True, None, "1", np.array([1, 2]), 2**70, np.float32(1)])
def test_an_invalid_action_changes_nothing(action):
    env = gym.make("QAoI-v0")
    env.reset(seed=0)
    env.step(1)
    twin = copy.deepcopy(env)
    with pytest.raises(InputError, match="from 0 to 3"):
        env.step(action)
    assert data_equivalence(play(env, [3] * 9), play(twin, [3] * 9), exact=True)


@pytest.mark.parametrize("multipliers", [(1,), (1, -1), (1, float("nan")), "ab", None])
def test_bad_multipliers_are_refused(multipliers):
    with pytest.raises(InputError, match="multipliers"):
        gym.make("QAoI-v0").unwrapped.set_multipliers(multipliers)


def test_rendering_shows_ages_queries_and_budgets():
    text, picture = (gym.make("QAoI-v0", scenario=CERTAIN, render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, picture):
        env.reset(seed=0)
    before = picture.render()
    for env in (text, picture):
        play(env, [3, 0, 0])
    lines = text.render().splitlines()
    assert lines[3].split()[:5] == ["2", "at_will", "yes", "3", "3"]
    assert "0.571 of budget 0.500  OVER" in lines[4]
    assert before.shape == (400, 640, 3)
    assert (picture.render() != before).any()


def test_logs_take_the_place_of_the_draws():
    logs = Logs(deliveries=[0, 1], arrivals=[0, 0, 1, 0], queries={1: [1, 0, 1], 2: [0]})
    env = gym.make("QAoI-v0", observation="discrete", logs=logs)
    for seed in (0, 1):
        assert env.reset(seed=seed)[0].tolist() == [1, 0, 0, 0, 0, 0]
        assert [step[0].tolist() for step in play(env, [3, 0, 1, 3])] == [
            [0, 1, 1, 0, 1, 1],
            [1, 0, 2, 0, 2, 2],
            [1, 1, 1, 0, 3, 3],  # the link's second packet arrives, since idling used none
            [0, 2, 2, 0, 1, 4],
        ]


def test_importing_and_help_load_no_torch_and_compile_nothing():
    code = """
import contextlib, sys
from numba.core import event
with event.install_recorder("numba:compile") as compiles, contextlib.suppress(SystemExit):
    import qaoi_gym, baselines, qaoi_bench.cli
    qaoi_bench.cli.main(["--help"])
modules = "qaoi_gym.envs.stepping", "baselines.mdp.mass_passes", "baselines.mdp.value_passes"
kernels = [k for name in modules for k in vars(sys.modules[name]).values()]
assert not compiles.buffer and not any(getattr(kernel, "signatures", None) for kernel in kernels)
assert not {"torch", "matplotlib", "pyarrow", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_a_resets_info_has_a_steps_keys_and_types():
    def form(info):
        return {key: (type(value), value.dtype, value.shape) for key, value in info.items()}

    for env in (gym.make("QAoI-v0"), SafetyCost(gym.make("QAoI-v0")), gym.make_vec("QAoI-v0", 2)):
        assert form(env.reset(seed=0)[1]) == form(env.step(env.action_space.sample())[-1])


@pytest.mark.parametrize(
    "scenario",
    [*PRESETS, *(make(seed) for make in (levels_scenario, custom_scenario) for seed in range(8))],
    ids=lambda value: value if isinstance(value, str) else "drawn",
)
def test_the_spec_of_any_scenario_goes_to_json_and_back(scenario):
    scenario = Scenario.load(scenario)
    text = gym.make("QAoI-v0", scenario=scenario).spec.to_json()
    assert gym.make(EnvSpec.from_json(text)).unwrapped.scenario == scenario


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_vector_envs_spec_goes_to_json_and_back(mode):
    scenario = Scenario.load("arms-relay")
    text = gym.make_vec("QAoI-v0", 2, mode, scenario=scenario).spec.to_json()
    assert gym.make_vec(EnvSpec.from_json(text)).get_attr("scenario") == (scenario, scenario)
