import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import SMALL, Menu
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import threadpool_info, threadpool_limits

import baselines
import qaoi_bench
from agents import PPOLagrangian, VecEnvAdapter
from agents.envs import adapter
from agents.learning.rollout import advantages
from qaoi_gym import InputError

pytestmark = pytest.mark.filterwarnings("ignore:training ended")


def small_model(**options):
    env = gym.make("QAoI-v0", scenario=SMALL, multipliers=options.pop("multipliers", (1, 1)), max_episode_steps=50)
    return PPOLagrangian("MlpPolicy", env, seed=0, n_steps=64, **options)


def weights(model):
    return model.policy.parameters_to_vector()


def test_advantages_reduce_to_one_step_errors_and_to_returns():
    signals, values, next_values = np.random.default_rng(0).random((3, 3, 1, 2))
    next_values[0] = values[1]
    ended = np.array([[False], [True], [False]])
    errors = signals + 0.5 * next_values - values
    assert advantages(signals, values, next_values, ended, 0.5, 0) == pytest.approx(errors)
    whole = advantages(signals, values, next_values, ended, 0.5, 1)
    assert whole[0] == pytest.approx(signals[0] + 0.5 * signals[1] + 0.25 * next_values[1] - values[0])
    assert whole[1:] == pytest.approx(errors[1:])


class Corridor(gym.Env):
    """Starts in room 0 and stays in room 1, where each step pays 1 and costs 2."""

    observation_space = gym.spaces.Discrete(2)
    action_space = gym.spaces.Discrete(2, start=5)

    def __init__(self, terminates):
        self.terminates = terminates

    def reset(self, *, seed=None, options=None):
        self.room = 0
        return 0, {}

    def step(self, action):
        assert action in self.action_space
        paid = float(self.room)
        self.room = 1
        return 1, paid, self.terminates and paid > 0, not self.terminates and paid > 0, {"cost": 2 * paid}


@pytest.mark.parametrize(("terminates", "expected"), [(False, [2, -4]), (True, [1, -2])])
@pytest.mark.parametrize("vectorise", [DummyVecEnv, gym.vector.SyncVectorEnv])
@pytest.mark.slow
def test_every_critic_bootstraps_at_a_truncation_and_not_at_a_termination(terminates, expected, vectorise):
    envs = vectorise([lambda: Corridor(terminates)] * 2)
    model = PPOLagrangian("MlpPolicy", envs, budgets=[4], gamma=0.5, n_steps=32, seed=0).learn(3000)
    policy = model.policy
    values = policy.centre / 0.5 + policy.scale * policy.critics(policy.features(torch.tensor([1])))[0]
    assert values.tolist() == pytest.approx(expected, abs=0.05)  # the cost's critic values cost - budget


def test_the_envs_own_multipliers_play_no_part():
    plain, priced = (small_model(multipliers=multipliers).learn(512) for multipliers in ((0, 0), (50, 50)))
    assert (weights(plain) == weights(priced)).all()
    assert (weights(plain) != weights(small_model())).any()


def test_a_short_call_after_a_long_one_still_learns():
    model = small_model().learn(2048)
    before = weights(model)
    assert (weights(model.learn(128, reset_num_timesteps=False)) != before).any()


def test_watching_the_gap_does_not_change_the_training():
    callback = qaoi_bench.gap_callback(SMALL, every=256)
    watched = small_model().learn(512, callback)
    assert (weights(watched) == weights(small_model().learn(512))).all()
    assert [point.steps for point in callback.points] == [0, 256, 512]
    assert callback.points[-1].gap == qaoi_bench.evaluate(watched, SMALL).gap


def test_the_fast_path_builds_no_dict_for_each_copy(monkeypatch):
    model = PPOLagrangian("MlpPolicy", gym.make("QAoI-v0"), seed=0, n_envs=64).learn(1)
    picks = []
    monkeypatch.setattr(adapter, "_pick", lambda info, copy: picks.append(copy) or {})
    model.learn(4096, reset_num_timesteps=False)
    assert model.num_timesteps == 512 + 4096
    assert len(picks) < 5


def test_save_and_load_keep_the_multipliers_the_settings_and_the_policy(tmp_path):
    model = small_model(gae_lambda=0.7).learn(512)
    buffer = io.BytesIO()
    model.save(tmp_path / "model")
    model.save(buffer)
    for loaded in (
        PPOLagrangian.load(tmp_path / "model"),
        PPOLagrangian.load(buffer, gym.make("QAoI-v0", scenario=SMALL)),
    ):
        assert loaded.multipliers.tolist() == model.multipliers.tolist() != [0, 0]
        assert loaded.settings == model.settings
        assert qaoi_bench.evaluate(loaded, SMALL) == qaoi_bench.evaluate(model, SMALL)
    assert (weights(loaded.learn(1)) != weights(model)).any()


def test_stable_baselines_callbacks_and_tensorboard_work(tmp_path):
    evaluation = EvalCallback(
        Monitor(gym.make("QAoI-v0", scenario=SMALL, max_episode_steps=9)), eval_freq=100, verbose=0
    )
    model = small_model(tensorboard_log=str(tmp_path))
    model.learn(256, [evaluation, CheckpointCallback(200, str(tmp_path))], progress_bar=True)
    assert np.isfinite(evaluation.best_mean_reward)
    assert PPOLagrangian.load(tmp_path / "rl_model_200_steps.zip").num_timesteps == 200
    tags = EventAccumulator(str(tmp_path / "PPOLagrangian_1")).Reload().Tags()["scalars"]
    assert {"constraints/multiplier_1", "constraints/usage_0", "train/value_loss", "rollout/ep_rew_mean"} <= set(tags)
    assert small_model().learn(256, lambda *_: False).num_timesteps == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: small_model(learning_rte=1), "did you mean 'learning_rate'"),
        (lambda: small_model(gamma=1), "gamma"),
        (lambda: PPOLagrangian("MlpPolicy", Menu()), "budgets is missing"),
        (lambda: PPOLagrangian("MlpPolicy", Menu(), budgets=[1]).learn(1), "3 entries, but there are 1 budgets"),
        (lambda: PPOLagrangian("MlpPolicy", "CartPole-v1", budgets=[1]).learn(1), "no info"),
        (lambda: PPOLagrangian("MlpPolicy", "Pendulum-v1", budgets=[1]), "Discrete"),
    ],
)
def test_misuse_is_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_adapter_behaves_as_stable_baselines_own_vec_env(mode):
    ours = VecEnvAdapter(gym.make_vec("QAoI-v0", 1, max_episode_steps=3, autoreset_mode=mode))
    theirs = DummyVecEnv([lambda: gym.make("QAoI-v0", max_episode_steps=3)])
    for envs in (ours, theirs):
        envs.seed(4)
        envs.env_method("set_multipliers", (2, 3))
    assert (ours.reset() == theirs.reset()).all()
    for action in [1, 3, 0, 2, 3, 1, 1]:
        (*left, (our_info,)), (*right, (their_info,)) = (envs.step(np.array([action])) for envs in (ours, theirs))
        np.testing.assert_equal(left, right)
        np.testing.assert_equal(our_info, their_info)


def test_stable_baselines_tools_take_a_built_in_policy():
    envs = VecMonitor(VecEnvAdapter(gym.make_vec("QAoI-v0", 16, multipliers=(0, 0))))
    envs.seed(0)
    assert evaluate_policy(baselines.GreedyPolicy("default"), envs, 32)[0] == pytest.approx(-5380, rel=0.02)


def test_learning_takes_one_thread_and_gives_the_others_back():
    def threads():
        return {torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())}

    seen = set()
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with threadpool_limits(2, "blas"):
            small_model().learn(512, callback=lambda *_: seen.update(threads()) or True)
            assert seen == {1}
            assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
