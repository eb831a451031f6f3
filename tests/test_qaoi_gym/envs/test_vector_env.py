import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from cases import DEFAULT, THREE
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from qaoi_gym import InputError, QAoIVectorEnv, TooLargeError


def assert_same_info(native, sync):
    assert native.keys() == sync.keys()
    for key in (key for key in sync if key[0] != "_"):
        mask = sync[f"_{key}"]
        if key in ("qaoi", "costs"):  # a reset plays no slot, which only the native env can mark
            played = native[f"_{key}"]
            assert (mask | ~played).all()
            assert not sync[key][~played].any()
        else:
            assert (native[f"_{key}"] == mask).all()
        if key == "final_info":
            assert_same_info(native[key], sync[key])
        else:
            np.testing.assert_allclose(np.stack(native[key][mask]), np.stack(sync[key][mask]), atol=1e-12)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_equals_gymnasiums_own_vectorisation_of_the_single_env(mode):
    shared = {"num_envs": 19, "scenario": THREE, "max_episode_steps": 7, "multipliers": (2, 3)}
    native = gym.make_vec("QAoI-v0", autoreset_mode=mode, **shared)
    sync = gym.make_vec("QAoI-v0", vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **shared)
    assert isinstance(native, QAoIVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    rng = np.random.default_rng(0)
    truncations = 0

    def both(call):
        *ours, our_info = call(native)
        *theirs, their_info = call(sync)
        for left, right in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(left, right, atol=1e-12)
        assert_same_info(our_info, their_info)
        return ours

    both(lambda env: env.reset(seed=list(range(19))))
    for slot in range(40):
        actions = rng.integers(6, size=19)
        truncated = both(lambda env, actions=actions: env.step(actions))[3]
        truncations += truncated.sum()
        mask = truncated & (mode is AutoresetMode.DISABLED) | (slot == 2) & (np.arange(19) < 5)
        if mask.any():
            both(lambda env, mask=mask: env.reset(options={"reset_mask": mask}))
    assert truncations >= 19 * 4


def test_it_truncates_itself_and_reset_clears_every_counter():
    envs = gym.make_vec("QAoI-v0", 2)
    ones = np.ones(2, dtype=int)
    for _ in range(2):
        envs.reset(seed=0)
        assert [envs.step(ones)[3].all() for _ in range(1000)] == [False] * 999 + [True]
    envs.reset()
    info = envs.step(0 * ones)[4]
    assert info["_qaoi"].all()
    assert not info["usage"].any()


@pytest.mark.parametrize("actions", [[0, 4], [0, -1], [0], [[0, 1]], [0.0, 1.0], [True, False], np.uint64([0, 2**63])])
def test_invalid_actions_change_nothing(actions):
    envs = gym.make_vec("QAoI-v0", 2)
    envs.reset(seed=0)
    twin = pickle.loads(pickle.dumps(envs))
    with pytest.raises(InputError, match="actions"):
        envs.step(actions)
    assert data_equivalence(*([one.step([1, 3]) for _ in range(9)] for one in (envs, twin)), exact=True)


def test_results_are_not_overwritten_by_later_steps():
    envs = gym.make_vec("QAoI-v0", 3, max_episode_steps=2)
    envs.reset(seed=0)
    first = envs.step([1, 2, 3])
    kept = copy.deepcopy(first)
    for _ in range(4):
        envs.step([0, 0, 0])
    assert data_equivalence(first, kept, exact=True)


def test_streams_are_independent_within_and_between_adjacent_seeds():
    flags = []
    for seed in (0, 1, 2):
        envs = gym.make_vec("QAoI-v0", 16, scenario=DEFAULT.replace(query_stay_on=0.5, query_stay_off=0.5))
        envs.reset(seed=seed)
        flags.append([envs.step(np.zeros(16, dtype=int))[0][:, ::3].ravel() for _ in range(900)])
    series = np.hstack(flags)
    correlations = np.corrcoef(np.hstack([series[1:], series[:-1]]).T)
    assert np.abs(correlations - np.eye(len(correlations))).max() < 5.2 / np.sqrt(900)


def test_a_random_horizon_ends_episodes_at_the_discounts_rate():
    envs = gym.make_vec("QAoI-v0", 50_000, scenario=DEFAULT.replace(discount=0.9), random_horizon=True)
    envs.reset(seed=0)
    assert envs.step(np.zeros(50_000, dtype=int))[3].mean() == pytest.approx(0.1, abs=0.005)


def test_too_many_copies_are_refused():
    with pytest.raises(TooLargeError, match="num_envs"):
        gym.make_vec("QAoI-v0", 10**10)
