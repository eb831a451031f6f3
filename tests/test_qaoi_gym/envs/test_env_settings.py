"""What an env is told once it is built takes effect, or is refused."""

import gymnasium as gym
import numpy as np
import pytest
from cases import MIXED, SMALL

from qaoi_gym import InputError, QAoIEnv, QAoIVectorEnv, SafetyCost, Scenario, VectorDualAscent

OTHER = SMALL.replace(transmission_budget=0.1)
each_env = pytest.mark.parametrize("make", [QAoIEnv, lambda scenario: QAoIVectorEnv(2, scenario)], ids=["one", "two"])


@each_env
@pytest.mark.parametrize(("name", "value"), [("scenario", OTHER), ("budgets", OTHER.budgets), ("logs", "other")])
def test_what_the_env_was_built_from_cannot_be_changed(make, name, value):
    env = make(SMALL)
    setattr(env, name, before := getattr(env, name))
    with pytest.raises(InputError, match=f"{name} cannot be changed"):
        setattr(env, name, value)
    assert getattr(env, name) == before


@each_env
def test_an_unknown_reset_option_is_refused(make):
    with pytest.raises(InputError, match="unknown reset option 'scenario'"):
        make(SMALL).reset(options={"scenario": OTHER})


@each_env
def test_envs_share_no_metadata(make):
    first = make(SMALL)
    first.metadata["autoreset_mode"] = "changed"
    first.metadata["render_modes"].append("changed")
    assert "changed" not in str(make(SMALL).metadata)


@pytest.mark.parametrize("wrapper", [VectorDualAscent, SafetyCost])
@pytest.mark.parametrize("vector", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_copies_with_different_budgets_are_refused(wrapper, vector):
    envs = vector([lambda scenario=scenario: QAoIEnv(scenario) for scenario in (SMALL, OTHER)])
    with pytest.raises(InputError, match="different budgets"):
        wrapper(envs)
    envs.close()


def test_call_and_the_attributes_are_as_in_gymnasiums_own_vector_env():
    answers = []
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec("QAoI-v0", 3, mode, scenario=MIXED, render_mode="ansi")
        envs.reset(seed=[1, 2, 3])
        envs.set_attr("multipliers", np.arange(4.0))
        first = envs.get_attr("multipliers")
        envs.call("set_multipliers", [4, 3, 2, 1])
        names = ("action_masks", "multipliers", "scenario", "action_space", "render")
        answers.append([first, *map(envs.get_attr, names), envs.call("has_wrapper_attr", "budgets")])
    np.testing.assert_equal(*answers)


@pytest.mark.parametrize(
    ("name", "values"),
    [("multipliers", [[1, 2], [3, 4]]), ("multipliers", [[1, 2]]), ("success_prob", 0.5), ("scenario", OTHER)],
)
def test_a_setting_that_the_copies_cannot_take_is_refused(name, values):
    with pytest.raises(InputError, match=name):
        QAoIVectorEnv(2, SMALL).set_attr(name, values)


def test_a_reset_starts_in_a_chosen_state():
    state = np.array([[1, 2, 4], [1, 3, 5]])
    env = QAoIEnv(SMALL, observation="discrete")
    assert env.reset(options={"state": state.tolist()})[0].tolist() == state.ravel().tolist()
    assert env.step(0)[4]["qaoi"] == 9
    envs = QAoIVectorEnv(3, SMALL, observation="discrete")
    envs.reset(options={"state": state})
    observations, _ = envs.reset(options={"state": [0 * state] * 3, "reset_mask": np.array([False, True, False])})
    assert observations.sum(axis=1).tolist() == [16, 0, 16]


@each_env
@pytest.mark.parametrize(
    ("preset", "source", "column", "value"),
    [("small", 0, 1, 3), ("small", 1, 2, 99), ("versions", 0, 1, 1), ("polled", 0, 0, None)],
)
def test_an_impossible_state_is_refused(make, preset, source, column, value):
    scenario = Scenario.load(preset)
    state = scenario.state_layout.examples(1)[0]
    state[source, 1:3] = 0, 2
    make(scenario).reset(options={"state": state})
    state[source, column] = 1 - state[source, column] if value is None else value
    with pytest.raises(InputError, match="state"):
        make(scenario).reset(options={"state": state})


@each_env
def test_a_new_generator_seeds_the_next_reset_and_no_later_one(make):
    def two_episodes(first_seed):
        env = make(SMALL)
        env.reset(seed=first_seed)
        env.np_random = np.random.default_rng(1)
        idle = np.zeros(env.action_space.shape, dtype=int)
        return [[env.reset()[0], *(env.step(idle)[0] for _ in range(50))] for _ in range(2)]

    first, second = two_episodes(5)
    np.testing.assert_array_equal([first, second], two_episodes(6))
    assert not np.array_equal(first, second)


def test_a_new_generator_also_seeds_the_copies_that_a_masked_reset_left_out():
    def played(first_seed):
        envs = QAoIVectorEnv(2, SMALL)
        envs.reset(seed=first_seed)
        envs.np_random = np.random.default_rng(1)
        for mask in ([True, False], [False, True]):
            envs.reset(options={"reset_mask": np.array(mask)})
        return [envs.step([1, 1])[0] for _ in range(50)]

    np.testing.assert_array_equal(played(5), played(6))


def test_a_vector_envs_time_limit_is_read_as_in_its_constructor():
    envs = QAoIVectorEnv(2, SMALL, max_episode_steps=1)
    envs.reset(seed=0)
    envs.set_attr("max_episode_steps", -1)
    assert envs.max_episode_steps is None
    assert not envs.step([0, 0])[3].any()
    envs.max_episode_steps = 2
    assert envs.step([0, 0])[3].all()
    for invalid in (0, -2, 1.5, "3"):
        with pytest.raises(InputError, match="max_episode_steps is"):
            envs.max_episode_steps = invalid
