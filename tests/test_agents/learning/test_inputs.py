"""Whatever a user passes to an agent takes effect or is refused."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import SMALL, THREE, processes_scenario
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import TransformObservation, TransformReward
from gymnasium.wrappers import vector as wrappers

from agents import PPOLagrangian, VecEnvAdapter
from qaoi_bench import as_policy, evaluate
from qaoi_gym import DualAscent, InputError, SafetyCost, VectorDualAscent, simulate

pytestmark = pytest.mark.filterwarnings("ignore:training ended")


def make(scenario=SMALL, **options):
    return gym.make("QAoI-v0", scenario=scenario, **options)


def saved(model):
    model.save(file := io.BytesIO())
    return file


def seen_while_learning(model, key, steps=32):
    found = []
    model.learn(steps, lambda names, _: found.append(names[key].copy()) or True)
    return np.array(found)


@pytest.mark.slow
def test_a_new_envs_budgets_and_size_take_effect():
    new = SMALL.replace(sampling_budget=0.05, discount=0.9)
    model = PPOLagrangian("MlpPolicy", make(), seed=0, n_envs=64, width=16)
    loaded = PPOLagrangian.load(saved(model), make(new))
    model.set_env(gym.make_vec("QAoI-v0", 128, scenario=new))
    assert [(m.budgets, m.n_envs, m.gamma) for m in (loaded, model)] == [([0.5, 0.05], n, 0.9) for n in (64, 128)]
    assert evaluate(model.learn(200_000), new).overshoot < 0.1
    assert as_policy(model, new).scenario == new
    with pytest.raises(InputError, match="max_age 5"):
        model.set_env(make(SMALL.replace(max_age=9)))


def test_budgets_of_ones_own_outlast_the_same_env():
    file = saved(PPOLagrangian("MlpPolicy", make(), budgets=(0.2, 0.1), n_envs=2))
    assert PPOLagrangian.load(file, make()).budgets == [0.2, 0.1]
    assert PPOLagrangian.load(file, make(), budgets=(0.3, 0.3))._controller.budgets.tolist() == [0.3, 0.3]


def test_settings_given_to_load_apply_or_are_refused():
    file = saved(PPOLagrangian("MlpPolicy", make(), n_envs=8))
    model = PPOLagrangian.load(
        file, make(), n_steps=3, n_envs=5, integral_gain=0.5, custom_objects={"learning_rate": 0}
    )
    before = model.policy.parameters_to_vector()
    assert model.learn(1).num_timesteps == 15
    assert model._controller.integral_gain == 0.5
    assert (model.policy.parameters_to_vector() == before).all()
    for changes, message in [({"width": 7}, "width"), ({"n_stpes": 1}, "n_steps"), ({"n_envs": 3}, "n_envs")]:
        with pytest.raises(InputError, match=message):
            PPOLagrangian.load(file, make(max_episode_steps=9), **changes)


def test_set_parameters_brings_the_multipliers():
    trained = PPOLagrangian("MlpPolicy", make(), seed=0, n_envs=8).learn(2048)
    for parameters in (trained.get_parameters(), saved(trained)):
        model = PPOLagrangian("MlpPolicy", make(), n_envs=8)
        model.set_parameters(parameters)
        assert model.multipliers.tolist() == trained.multipliers.tolist() != [0, 0]


def test_learning_on_after_load_meets_new_chance_events_and_repeats_itself():
    model = PPOLagrangian("MlpPolicy", make(), seed=0, n_envs=4, n_steps=8)
    first = seen_while_learning(model, "new_obs")[..., 0]
    second, again = (seen_while_learning(PPOLagrangian.load(saved(model), make()), "new_obs")[..., 0] for _ in "12")
    assert (second == again).all()
    assert (first != second).any()


def test_a_reward_wrapper_is_the_objective_and_sees_no_penalty():
    def squared(multipliers=(5, 7)):
        return TransformReward(make(multipliers=multipliers), lambda reward: -(reward**2))

    env = squared()
    steps = []
    model = PPOLagrangian("MlpPolicy", env, seed=0, n_steps=32)
    model.learn(32, lambda names, _: steps.append((names["signals"][0, 0], names["infos"][0]["qaoi"])) or True)
    assert [objective for objective, _ in steps] == [-(qaoi**2) for _, qaoi in steps]
    assert env.unwrapped.multipliers.tolist() == [5, 7]
    for priced in (
        DualAscent(squared(), interval=3),
        VectorDualAscent(gym.vector.SyncVectorEnv([squared]), interval=3),
    ):
        priced.reset(seed=0)
        for _ in range(9):
            before = priced.multipliers
            _, reward, _, _, info = priced.step(np.ones(priced.action_space.shape, dtype=int))
        assert before[0] > 0
        assert reward == pytest.approx(-(info["qaoi"] ** 2) - (info["costs"] - SMALL.budgets) @ before)
    safe = SafetyCost(squared())
    safe.reset(seed=0)
    with pytest.raises(InputError, match="penalty"):
        safe.step(1)


@pytest.mark.parametrize("vectorise", [lambda make: make(), lambda make: gym.vector.SyncVectorEnv([make] * 2)])
def test_dict_observations_train_and_are_scored(vectorise):
    def split():
        env = make(max_episode_steps=9)
        half = gym.spaces.Box(0, 1, (3,), np.float32)
        return TransformObservation(env, lambda seen: {"a": seen[:3], "b": seen[3:]}, gym.spaces.Dict(a=half, b=half))

    model = PPOLagrangian("MultiInputPolicy", vectorise(split), seed=0, n_steps=32)
    before = evaluate(model, SMALL)
    assert before.method == "exact"
    assert evaluate(model.learn(512), SMALL).qaoi != before.qaoi


def test_safety_cost_gives_one_budget_and_keeps_the_other_in_the_reward():
    env = SafetyCost(make(multipliers=(2, 9)), "sampling", six_values=False)
    model = PPOLagrangian("MlpPolicy", env, seed=0, n_steps=16)
    steps = []
    model.learn(16, lambda names, _: steps.append((names["signals"][0], names["infos"][0])) or True)
    assert model.budgets == [0.3]
    for signals, info in steps:
        assert signals == pytest.approx([-info["qaoi"] - 2 * (info["costs"][0] - 0.5), info["costs"][1]])
    with pytest.raises(InputError, match="six_values=False"):
        PPOLagrangian("MlpPolicy", SafetyCost(make()))


def test_a_shared_network_is_not_told_the_probabilities():
    other = THREE.replace(success_prob=0.1, arrival_rate=0.9, query_stay_on=0.2, query_stay_off=0.3)
    first, second = (PPOLagrangian("MlpPolicy", make(scenario), seed=0, n_envs=2) for scenario in (THREE, other))
    observations = torch.rand(5, 9)
    assert torch.equal(first.policy(observations), second.policy(observations))


# Before 1.4, Gymnasium's own RecordEpisodeStatistics and NormalizeReward miscount episodes reset in the same step.
COUNTS_SAME_STEP = tuple(map(int, gym.__version__.split(".")[:2])) >= (1, 4)
WRAPPERS = {
    "RecordEpisodeStatistics": {},
    "NormalizeObservation": {},
    "NormalizeReward": {},
    "TransformObservation": {"func": lambda seen: 2 * seen},
    "FlattenObservation": {},
    "ReshapeObservation": {"shape": (2, 2)},
    "DtypeObservation": {"dtype": np.float64},
    "TransformAction": {"func": lambda actions: actions},
    "TransformReward": {"func": lambda rewards: -rewards},
    "ClipReward": {"max_reward": 0.5},
}


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", WRAPPERS)
def test_the_adapter_works_through_each_vector_wrapper(name, mode):
    def carts():
        return gym.make_vec("CartPole-v1", 4, "sync", vector_kwargs={"autoreset_mode": mode})

    try:
        wrapped = getattr(wrappers, name)(carts(), **WRAPPERS[name])
    except (ValueError, AssertionError):
        pytest.skip("Gymnasium itself refuses this pair")
    ours = VecEnvAdapter(wrappers.RecordEpisodeStatistics(wrapped, stats_key="outer"))
    bare = VecEnvAdapter(carts())
    rng = np.random.default_rng(0)
    lengths = np.zeros(4)
    returns = np.zeros(4)
    discounted = np.zeros(4)
    miscounts = mode == AutoresetMode.SAME_STEP and not COUNTS_SAME_STEP
    unadapted = wrappers.NormalizeReward(carts())
    unadapted.reset(seed=0)
    for envs in (ours, bare):
        envs.seed(0)
        envs.reset()
    for step in range(1, 121):
        actions = rng.integers(2, size=4)
        seen, rewards, ended, infos = ours.step(actions)
        raw, _, raw_ended, raw_infos = bare.step(actions)
        lengths = lengths + 1
        returns = returns + rewards
        discounted = (0.99 * discounted + 1) * ~ended
        assert (ended == raw_ended).all()
        if name == "NormalizeObservation":
            assert wrapped.obs_rms.count == pytest.approx(4 * (step + 1), abs=0.01)
            assert seen == pytest.approx((raw - wrapped.obs_rms.mean) / np.sqrt(wrapped.obs_rms.var + 1e-8), abs=1e-4)
        else:
            factor = 2 if name == "TransformObservation" else 1
            assert (seen.reshape(4, 4) == factor * raw).all()
            for copy in np.flatnonzero(ended):
                assert (
                    infos[copy]["terminal_observation"].ravel() == factor * raw_infos[copy]["terminal_observation"]
                ).all()
        if name == "NormalizeReward" and miscounts:
            assert rewards == pytest.approx(unadapted.step(actions)[1], rel=1e-5)
            assert (wrapped.accumulated_reward == unadapted.accumulated_reward).all()
        elif name == "NormalizeReward":
            assert wrapped.accumulated_reward == pytest.approx(discounted, rel=1e-5)
        for copy in () if miscounts else np.flatnonzero(ended):
            assert infos[copy]["outer"]["l"] == pytest.approx(lengths[copy], rel=1e-5)
            assert infos[copy]["outer"]["r"] == pytest.approx(returns[copy], rel=1e-5)
        lengths[ended] = 0
        returns[ended] = 0


@pytest.mark.parametrize("name", ["DictInfoToList", "NumpyToTorch"])
def test_the_adapter_refuses_wrappers_that_change_types(name):
    layer = object.__new__(
        wrappers.DictInfoToList
        if name == "DictInfoToList"
        else type("ArrayConversion", (gym.vector.VectorWrapper,), {})
    )
    gym.vector.VectorWrapper.__init__(layer, gym.make_vec("QAoI-v0", 2))
    with pytest.raises(InputError, match="leave the wrapper"):
        VecEnvAdapter(layer)


def test_episode_statistics_and_attributes_get_through():
    envs = wrappers.RecordEpisodeStatistics(gym.make_vec("QAoI-v0", 3, max_episode_steps=5))
    model = PPOLagrangian("MlpPolicy", VectorDualAscent(envs, interval=10**6), n_steps=10).learn(30)
    assert [episode["l"] for episode in model.ep_info_buffer] == [5] * 6
    carts = VecEnvAdapter(gym.make_vec("CartPole-v1", 3, "sync"))
    carts.set_attr("gravity", 1.0, indices=[1])
    assert [env.unwrapped.gravity for env in carts.envs.envs] == carts.get_attr("gravity") == [9.8, 1.0, 9.8]
    native = VecEnvAdapter(gym.make_vec("QAoI-v0", 2))
    native.set_attr("multipliers", (4, 5))
    native.reset()
    assert native.step(np.array([0, 0]))[3][0]["multipliers"].tolist() == [4, 5]


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_an_agent_learns_and_is_scored_on_processes_delays_and_clocks(seed):
    scenario = processes_scenario(seed).replace(late_share=None, discount=0.99)
    model = PPOLagrangian("MlpPolicy", make(scenario), seed=0, n_envs=16, width=16).learn(2_000)
    policy = as_policy(model, scenario)
    played = simulate(policy, slots=100_000)
    assert evaluate(model, scenario).qaoi == pytest.approx(played.qaoi, abs=3 * played.qaoi_ci + 1e-9)


@pytest.mark.filterwarnings("ignore:training ended")
def test_an_agent_keeps_the_one_budget_of_a_vector_safety_cost():
    envs = gym.make_vec("QAoI-v0", 64, scenario="small", multipliers=(0, 0), max_episode_steps=200)
    model = PPOLagrangian("MlpPolicy", SafetyCost(envs, "transmission", six_values=False), seed=0).learn(60_000)
    assert model.budgets == [0.5]
    assert evaluate(model, "small").transmissions == pytest.approx(0.5, abs=0.03)
