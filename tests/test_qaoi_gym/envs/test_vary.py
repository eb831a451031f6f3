"""The vector env with a scenario of its own in each copy."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from cases import MIXED, SMALL

from qaoi_gym import InputError, QAoIVectorEnv, SafetyCost, Scenario, VectorDualAscent

BUDGETS = {"transmission_budget": (0.2, 0.8), "success_prob": (0.4, 0.9)}
CASES = [
    (SMALL, BUDGETS | {"discount": (0.5, 0.99), "sources.2.weight": (1e-6, 1e6), "query_stay_on": (0, 1)}),
    ("deadline", {"deadline": (2, 5), "late_share": (0.05, 0.2), "duty_cycle": (0.1, 0.3)}),
    ("harvest", {"battery.harvest_rate": (0, 1)}),
    ("fading", {"sources.1.link.stay_good": (0.6, 0.99), "penalty.power": (1, 3)}),
    ("power", {"resources.energy": (0.5, 2)}),
    ("versions", {"process.new_version": (0.1, 0.9)}),
    ("arms-lock", {"weight": (1, 2)}),
    (MIXED.replace(channels=2), {"sampling_budget": (0, 2)}),
]


@pytest.mark.parametrize(("scenario", "vary"), CASES)
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_each_copy_plays_as_a_plain_env_of_its_own_scenario(scenario, vary, mode):
    options = {"max_episode_steps": 25, "random_horizon": True, "autoreset_mode": mode}
    seeds = [5, 6, 7]
    envs = gym.make_vec("QAoI-v0", 3, scenario=scenario, vary=vary, **options)
    first, _ = envs.reset(seed=seeds)
    points = first[:, -len(vary) :]
    own = envs.get_attr("scenario")
    assert len(set(own)) == 3
    assert envs.budgets.tolist() == [list(one.budgets) for one in own]
    plain = [QAoIVectorEnv(1, one, **options) for one in own]
    assert (
        first[:, : -len(vary)] == [env.reset(seed=[seed])[0][0] for env, seed in zip(plain, seeds, strict=True)]
    ).all()
    envs.action_space.seed(0)
    for _ in range(80):
        observations, rewards, _, truncated, info = envs.step(actions := envs.action_space.sample())
        assert observations in envs.observation_space
        for copy, env in enumerate(plain):
            seen, reward, _, cut, told = env.step(actions[[copy]])
            assert observations[copy].tolist() == [*seen[0], *points[copy]]
            assert rewards[copy] == pytest.approx(reward[0], abs=1e-9)
            assert truncated[copy] == cut[0]
            for key in ("qaoi", "costs", "usage", "budget_slack", "multipliers"):
                assert info[key][copy] == pytest.approx(told[key][0], abs=1e-12)


def test_the_values_come_from_the_seed_and_follow_the_observation_and_survive_a_pickle():
    envs = gym.make_vec("QAoI-v0", 200, scenario="tight", vary=BUDGETS)
    points = envs.reset(seed=1)[0][:, -2:]
    assert envs.budgets[:, 0] == pytest.approx(0.2 + 0.6 * points[:, 0])
    assert [one.sources[1].success_prob for one in envs.get_attr("scenario")] == pytest.approx(0.4 + 0.5 * points[:, 1])
    assert points.mean(axis=0) == pytest.approx([0.5, 0.5], abs=0.06)
    assert (envs.reset()[0][:, -2:] == points).all()
    twin = pickle.loads(pickle.dumps(envs))
    actions = np.ones(200, dtype=int)
    assert (twin.step(actions)[1] == envs.step(actions)[1]).all()
    assert (twin.reset(seed=2)[0][:, -2:] != points).all()
    assert (twin.budgets != envs.budgets)[:, 0].all()
    assert (
        gym.make_vec(gym.envs.registration.EnvSpec.from_json(envs.spec.to_json())).reset(seed=1)[0][:, -2:] == points
    ).all()


@pytest.mark.parametrize(
    ("scenario", "vary", "message"),
    [
        (SMALL, {"max_age": (3, 5)}, "max_age changes the shapes"),
        (SMALL, {"duty_cycle": (0.1, 0.5)}, "duty_cycle changes the shapes"),
        ("harvest", {"battery.capacity": (2, 5)}, "battery.capacity changes the shapes"),
        (SMALL, {"success_prob": (0.5, 1.5)}, "success_prob = 1.5, which is invalid"),
        (SMALL, {"query_stay_on": (0, 1), "query_stay_off": (0, 1)}, "query_stay_on = 1, query_stay_off = 1, which is"),
        (SMALL, {"success_prob": (0.9, 0.4)}, "a lower value and then a higher"),
        (SMALL, {"success_prob": 0.5}, "its lowest and its highest"),
        (SMALL, {"sucess_prob": (0, 1)}, "did you mean 'success_prob'"),
        (SMALL, {"slot_seconds": (1, 2)}, "no effect"),
        (SMALL, {}, "give ranges for"),
    ],
)
def test_a_bad_range_is_refused(scenario, vary, message):
    with pytest.raises(InputError, match=message):
        QAoIVectorEnv(2, Scenario.load(scenario), vary=vary)


def test_what_holds_all_copies_to_one_budget_refuses_a_varied_one():
    envs = QAoIVectorEnv(4, SMALL, vary=BUDGETS)
    for wrap in (VectorDualAscent, lambda envs: SafetyCost(envs, "transmission")):
        with pytest.raises(InputError, match="different budgets"):
            wrap(envs)
    assert SafetyCost(envs, "sampling").budget == SMALL.sampling_budget
