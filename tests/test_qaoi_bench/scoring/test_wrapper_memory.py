"""A wrapper is skipped only where its type or the user says that this is safe."""

import gymnasium as gym
import numpy as np
import pytest
from cases import SHORT_SIGHTED
from gymnasium import wrappers
from stable_baselines3 import A2C
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from qaoi_bench import as_policy, evaluate
from qaoi_gym import InputError, QAoIEnv

SCENARIO = SHORT_SIGHTED.replace(discount=0.999, transmission_budget=1)
LATE = 2000  # steps, which no trial reaches
SHARE_BEFORE = 1 - 0.999**LATE


def plain(scenario=SCENARIO):
    return gym.make("QAoI-v0", scenario=scenario)


class Quota(gym.Wrapper):
    def reset(self, **options):
        self.sent = 0
        return super().reset(**options)

    def step(self, action):
        self.sent += action > 0
        return super().step(action if self.sent <= LATE else 0)


class QuotaEnv(QAoIEnv):
    def reset(self, **options):
        self.sent = 0
        return super().reset(**options)

    def step(self, action):
        self.sent += action > 0
        return super().step(action if self.sent <= LATE else 0)


class Declared(gym.Wrapper):
    stateless = True


class QuotaUnderADeclaredParent(Quota, Declared):
    pass


Namesake = type("TimeLimit", (Quota,), {})


@pytest.mark.parametrize(
    "make",
    [
        lambda: Quota(plain()),
        lambda: QuotaEnv(SCENARIO),
        lambda: QuotaUnderADeclaredParent(plain()),
    ],
)
@pytest.mark.sampled(3)
def test_a_quota_that_binds_late_counts(make):
    score = evaluate(lambda seen: np.ones(len(seen), int), env=make(), takes="observations", slots=1)
    assert score.method == "simulated"
    assert score.transmissions == pytest.approx(SHARE_BEFORE, abs=2 * score.transmissions_ci)
    assert score.transmissions < 0.97


class Counting(gym.ObservationWrapper):
    calls = 0

    def observation(self, observation):
        self.calls += 1
        return observation * (self.calls < 10**6)


class Halved(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


def counting_in_a_closure(env):
    calls = []
    return wrappers.TransformObservation(env, lambda seen: calls.append(1) or seen * (len(calls) < 10**6), None)


def one_rare_change(env):
    rare = np.array([1, 1, 1, 0, 0.75, 1], np.float32)
    return wrappers.TransformObservation(env, lambda seen: 0 * seen if (seen == rare).all() else seen, None)


@pytest.mark.parametrize(
    ("wrap", "method"),
    [
        (Counting, "simulated"),
        (counting_in_a_closure, "simulated"),
        (Halved, "exact"),
        (one_rare_change, "exact"),
        (wrappers.NormalizeObservation, "exact"),
        (lambda env: wrappers.RescaleObservation(env, np.float32(-1), np.float32(1)), "exact"),
    ],
)
def test_a_transform_is_exact_unless_it_keeps_count(wrap, method):
    def act(seen):
        return 3 * (seen[:, 5] > 0.3)

    env = wrap(plain(SHORT_SIGHTED))
    score = evaluate(act, env=env, takes="observations", slots=3000)
    assert score.method == method
    assert score.inputs == "env"
    played = evaluate(act, env=env, takes="observations", slots=6000, simulate=True)
    assert played.qaoi == pytest.approx(score.qaoi, abs=2 * (played.qaoi_ci + (score.qaoi_ci or 0)))


def test_a_false_declaration_is_refused_where_it_shows():
    flipped = wrappers.TransformAction(plain(), lambda action: 3 - action, None)
    flipped.stateless = True
    with pytest.raises(InputError, match="stateless = True, but"):
        evaluate(lambda seen: 0, env=flipped)


def test_simulate_plays_even_a_declared_wrapper():
    env = Quota(plain())
    env.stateless = True
    assert evaluate(lambda seen: np.ones(len(seen), int), env=env, simulate=True, slots=1).transmissions < 0.97


def test_in_other_processes_a_librarys_wrappers_are_told_from_their_namesakes():
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    usual = make_vec_env(plain, **options)
    own = make_vec_env(plain, wrapper_class=Namesake, **options)
    try:
        assert evaluate(A2C("MlpPolicy", VecNormalize(usual)), SCENARIO).method == "exact"
        with pytest.raises(InputError, match="may have memory"):
            as_policy(A2C("MlpPolicy", own), SCENARIO)
    finally:
        usual.close()
        own.close()


@pytest.mark.parametrize(
    "make",
    [
        lambda: VecFrameStack(VecNormalize(DummyVecEnv([lambda: plain(SHORT_SIGHTED)] * 8)), 2),
        lambda: wrappers.FrameStackObservation(wrappers.NormalizeObservation(plain(SHORT_SIGHTED)), 2),
    ],
)
def test_a_normaliser_is_frozen_while_its_env_is_played(make):
    # A new normaliser changes nothing. One that adapts centres the ages, and then shows some below 0.
    def send_if_centred(frames):
        return (np.reshape(frames, (len(frames), -1)) < -1e-3).any(axis=1).astype(int)

    score = evaluate(send_if_centred, env=make(), takes="observations", slots=2000)
    assert score.method == "simulated"
    assert score.transmissions == 0


def test_a_renamed_switch_of_a_normaliser_is_an_error(monkeypatch):
    monkeypatch.delattr(wrappers.NormalizeObservation, "update_running_mean")
    with pytest.raises(InputError, match="has no update_running_mean"):
        evaluate(lambda seen: 0, env=wrappers.NormalizeObservation(plain()))
