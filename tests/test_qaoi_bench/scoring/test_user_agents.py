"""An agent is scored on the inputs that it was made for, or is refused."""

import io
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import SHORT_SIGHTED as SCENARIO
from gymnasium import wrappers
from stable_baselines3 import A2C, DQN
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import baselines
import qaoi_gym
from agents import PPOLagrangian, VecEnvAdapter
from qaoi_bench import as_policy, evaluate, gap_callback
from qaoi_gym import InputError, Policy

pytestmark = pytest.mark.filterwarnings("ignore:training ended")
UNITS = np.array([1, 4, 4] * 2, dtype=np.float32)


def plain(**options):
    return gym.make("QAoI-v0", scenario=SCENARIO, **options)


def rule(states):
    return np.where(states[:, 1, 2] >= 3, 3, states[:, 0, 0])


def observed(states):
    return states.reshape(-1, 6).astype(np.float32) / UNITS


def assert_close(simulated, exact):
    assert simulated.method == "simulated"
    assert simulated.qaoi_ci < 0.05 * exact.qaoi
    for field in ("qaoi", "transmissions", "samples"):
        intervals = getattr(simulated, f"{field}_ci") + (getattr(exact, f"{field}_ci") or 0)
        assert abs(getattr(simulated, field) - getattr(exact, field)) <= 2 * intervals


def scrambled(model):
    torch.manual_seed(0)
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    return model


@pytest.mark.parametrize(
    ("takes", "function"),
    {
        "states": rule,
        "state": lambda state: rule(state[None])[0],
        "observations": lambda seen: np.where(seen[:, 5] > 0.6, 3, seen[:, 0].astype(int)),
        "observation": lambda seen: 3 if seen[5] > 0.6 else int(seen[0]),
        "discrete_observations": lambda seen: rule(seen.reshape(-1, 2, 3)),
        "discrete_observation": lambda seen: 3 if seen[5] >= 3 else seen[0],
    }.items(),
)
def test_a_stated_input_is_given_and_reported(takes, function):
    score = evaluate(function, SCENARIO, takes=takes)
    assert score == evaluate(rule, SCENARIO)
    assert score.inputs == takes


def test_a_guess_that_could_be_wrong_is_refused():
    network = scrambled(torch.nn.Linear(6, 4))
    rng = np.random.default_rng(0)

    def logits(inputs):
        return 3 * network(torch.tensor(np.reshape(inputs, (-1, 6)), dtype=torch.float32)).detach().numpy()

    def greedy(inputs):
        return logits(inputs).argmax(1).squeeze()

    def drawing(inputs):
        return (logits(inputs) + rng.gumbel(size=(np.size(inputs) // 6, 4))).argmax(1)

    for function in (greedy, drawing, lambda seen: 3 if seen[5] >= 3 else int(seen[0])):
        with pytest.raises(InputError, match="takes="):
            evaluate(function, SCENARIO)
    with pytest.raises(InputError, match="takes="):
        evaluate(network, SCENARIO, gives="logits")
    with pytest.raises(InputError, match="gives="):
        evaluate(network, SCENARIO, takes="observations")


def test_a_rule_on_whole_slots_may_flatten_its_states():
    def flattening(states):
        flat = states.reshape(len(states), -1)
        return np.where(flat[:, 5] >= 3, 3, flat[:, 0] > 0)

    assert evaluate(flattening, SCENARIO) == evaluate(rule, SCENARIO)


def test_a_torch_module_and_a_plain_predict():
    network = scrambled(torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(6, 4), torch.nn.Dropout(0.5)))

    class Classifier:
        def predict(self, inputs):
            return network[1](torch.tensor(inputs)).argmax(1).numpy()

    soft = evaluate(lambda s: network[1](torch.tensor(observed(s))).softmax(1), SCENARIO, takes="states")
    for how in ({"scenario": SCENARIO, "takes": "observations"}, {"env": plain()}):
        assert evaluate(network, gives="logits", **how).qaoi == pytest.approx(soft.qaoi, rel=1e-6)
        assert evaluate(network, gives="values", **how) == evaluate(Classifier(), **how)
    assert network.training


class Mirror(gym.Wrapper):
    """Stateless, though it is written as a wrapper that could have memory."""

    stateless = True

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return observation[::-1].copy(), info

    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation[::-1].copy(), *rest


@pytest.mark.parametrize(
    ("make", "transform"),
    [
        (lambda: wrappers.TransformObservation(plain(), np.sqrt, None), np.sqrt),
        (lambda: Mirror(plain()), lambda seen: seen[:, ::-1].copy()),
        (
            lambda: VecEnvAdapter(
                wrappers.vector.TransformObservation(gym.make_vec("QAoI-v0", 5, scenario=SCENARIO), np.sqrt)
            ),
            np.sqrt,
        ),
    ],
)
def test_a_model_behind_stateless_wrappers_is_scored_exactly_as_it_was_trained(make, transform):
    model = A2C("MlpPolicy", make(), seed=0).learn(50)
    network = scrambled(model.policy)

    def as_trained(states):
        return network.get_distribution(torch.tensor(transform(observed(states)))).distribution.probs.detach()

    score = evaluate(model, SCENARIO)
    assert score.method == "exact"
    assert score.inputs == "env"
    assert score.qaoi == pytest.approx(evaluate(as_trained, SCENARIO, takes="states").qaoi, rel=1e-6)
    model.save(file := io.BytesIO())
    assert evaluate(A2C.load(file), env=make()).qaoi == pytest.approx(score.qaoi, rel=1e-6)


@pytest.mark.parametrize("algorithm", [A2C, DQN, PPOLagrangian])
def test_a_normaliser_is_used_and_its_loss_is_refused(algorithm):
    env = VecNormalize(DummyVecEnv([plain] * 2))
    model = algorithm("MlpPolicy", env, seed=0).learn(200)
    scrambled(model.policy)
    live = evaluate(model, SCENARIO, deterministic=True)
    count = env.obs_rms.count
    played = evaluate(
        lambda s: model.predict(env.normalize_obs(observed(s)), deterministic=True)[0], SCENARIO, takes="states"
    )
    assert live == played
    assert env.obs_rms.count == count
    assert env.training
    model.save(file := io.BytesIO())
    assert evaluate(algorithm.load(file), env=env, deterministic=True) == live
    for lost in [algorithm.load(file)] + ([] if algorithm is DQN else [algorithm.load(file, plain())]):
        with pytest.raises(InputError, match=r"env=.*VecNormalize.load"):
            evaluate(lost, SCENARIO)


def test_our_own_saved_model_knows_that_it_had_a_wrapper():
    swapped = wrappers.TransformObservation(plain(), lambda seen: np.roll(seen, 3), None)
    PPOLagrangian("MlpPolicy", swapped, seed=0, n_steps=33).learn(33).save(file := io.BytesIO())
    with pytest.raises(InputError, match="env="):
        evaluate(PPOLagrangian.load(file), SCENARIO)


class TwoQueries(Policy):
    """Samples source 2 when it was queried in this slot and the last one."""

    def initial_memory(self, batch):
        return np.zeros((batch, 1))

    def act(self, states, memory, rng):
        actions = 3 * states[:, 1, 0] * memory[:, 0].astype(int)
        memory[:, 0] = states[:, 1, 0]
        return actions


def stacked():
    return wrappers.FrameStackObservation(plain(max_episode_steps=3), 2, padding_type="zero")


def with_closure():
    env = plain()
    last = [0]

    def frames(_):
        slot = env.unwrapped._batch.slot(0)
        query = env.unwrapped._batch.observe()[0, 3]
        shown = np.outer([last[0] * (slot > 0), query], np.ones(6))
        last[0] = query
        return shown

    return wrappers.TransformObservation(env, frames, gym.spaces.Box(0, 1, (2, 6)))


@pytest.mark.parametrize(
    "make",
    [
        stacked,
        with_closure,
        lambda: gym.vector.SyncVectorEnv([stacked] * 7),
        lambda: gym.vector.AsyncVectorEnv([stacked] * 2, context="fork"),
        lambda: SubprocVecEnv([stacked] * 2, start_method="fork"),
        lambda: VecFrameStack(VecEnvAdapter(gym.make_vec("QAoI-v0", 50, scenario=SCENARIO, max_episode_steps=3)), 2),
    ],
)
@pytest.mark.sampled(3)
def test_a_frame_stack_is_played_without_bias_past_its_time_limit(make):
    def act(frames):
        return 3 * np.reshape(frames, (len(frames), 2, 6))[:, :, 3].all(axis=1)

    env = make()
    assert_close(evaluate(act, env=env, slots=6000), evaluate(TwoQueries(SCENARIO), slots=200_000))
    env.close()


def test_a_recurrent_predict_keeps_its_state():
    class Recurrent:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            last = np.zeros(len(observation)) if state is None else state[0][0] * ~episode_start
            return (3 * observation[:, 3] * last).astype(int), (observation[None, :, 3].copy(),)

    assert_close(evaluate(Recurrent(), SCENARIO, slots=20_000), evaluate(TwoQueries(SCENARIO), slots=200_000))
    with pytest.raises(InputError, match="memory"):
        as_policy(Recurrent(), SCENARIO)


def test_masks_and_action_wrappers_take_effect():
    class Masked(gym.Wrapper):
        def action_masks(self):
            return np.array([True, False, False, self.unwrapped._batch.observe()[0, 5] > 0.6])

    exact = evaluate(lambda states: 3 * (states[:, 1, 2] >= 3), SCENARIO)
    assert evaluate(lambda seen, action_masks: np.flatnonzero(action_masks)[-1], env=Masked(plain())) == exact
    flipped = wrappers.TransformAction(plain(), lambda action: 3 - action, None)
    assert_close(evaluate(lambda seen: 3 * int(seen[5] < 0.6), env=flipped, slots=20_000), exact)


def test_scoring_leaves_the_env_and_the_training_as_they_were(tmp_path):
    def trained(callback):
        env = wrappers.NormalizeObservation(Monitor(plain(max_episode_steps=7), str(tmp_path / "log")))
        model = A2C("MlpPolicy", env, seed=0).learn(40, callback)
        lines = (tmp_path / "log.monitor.csv").read_text().count("\n")
        env.close()
        return pickle.dumps(model.policy.parameters_to_vector()), lines

    callback = gap_callback(SCENARIO, every=20)
    assert trained(callback) == trained(None)
    assert [point.exact for point in callback.points] == [True] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": "greedy", "env": stacked()}, "leave env out"),
        ({"policy": "greedy", "scenario": SCENARIO, "takes": "states"}, "leave them out"),
        ({"policy": rule, "scenario": "small", "env": plain()}, "not the one"),
        ({"policy": rule, "env": gym.make("CartPole-v1")}, "not built on QAoI-v0"),
        ({"policy": rule, "env": plain(logs=qaoi_gym.Logs([1]))}, "replay"),
        ({"policy": rule, "scenario": SCENARIO, "takes": "obs"}, "unknown takes"),
        ({"policy": lambda seen: 0, "env": stacked(), "burst": 2}, "burst"),
    ],
)
def test_an_argument_that_cannot_take_effect_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(**arguments)


@pytest.mark.parametrize("name", ["optimal", "index", "truncated", "greedy"])
@pytest.mark.parametrize("method", ["act", "probabilities", "predict"])
def test_a_subclass_is_played_by_its_own_method(name, method):
    never = {
        "act": lambda self, states, memory, rng: np.zeros(len(states), dtype=int),
        "probabilities": lambda self, states: np.tile([1.0, 0, 0, 0], (len(states), 1)),
        "predict": lambda self, observation, state=None, **_: (np.zeros(len(observation), dtype=int), state),
    }
    method = "act" if (name, method) == ("greedy", "probabilities") else method
    parent = as_policy(name, SCENARIO)
    policy = object.__new__(type("Never", (type(parent),), {method: never[method]}))
    vars(policy).update(vars(parent))
    for result in (
        evaluate(policy, slots=500),
        evaluate(policy, burst=2, slots=500),
        qaoi_gym.simulate(qaoi_gym.Guard(policy, 2), slots=500),
        qaoi_gym.replay(policy, qaoi_gym.Logs([1] * 50)),
    ):
        assert result.transmissions == 0


def test_the_reference_does_not_change_with_the_machine(monkeypatch):
    scenario = SCENARIO.replace(max_age=3, weight=1.25)
    monkeypatch.setattr(baselines.mdp.limits, "memory_limit", lambda: 50_000)
    assert baselines.fits_exactly(scenario)
    with pytest.raises(qaoi_gym.TooLargeError, match="--against bound"):
        evaluate("greedy", scenario, slots=100)
    assert evaluate("greedy", scenario, slots=100, against="bound").reference_kind == "relaxed bound"
