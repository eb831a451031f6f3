"""Laws, own budgets and channels in scenarios, envs, the guard and replay."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from cases import CHANNELS, DEFAULT, MIXED, harq, laws_scenario, processes_scenario
from gymnasium.utils.env_checker import check_env, data_equivalence

import baselines
from qaoi_gym import (
    PRESETS,
    Chain,
    DualAscent,
    Guard,
    InputError,
    Logs,
    Policy,
    SafetyCost,
    Scenario,
    Source,
    TooLargeError,
    replay,
)

ACKS = {"stay_good": 0.95, "stay_bad": 0.9, "seen": "acks"}
SURE = {"success_prob": 1, "query_stay_on": 1, "query_stay_off": 0}


@pytest.mark.parametrize("seed", range(40))
def test_a_scenario_with_laws_is_saved_and_pickled_whole(seed, tmp_path):
    scenario = laws_scenario(seed).replace(slot_seconds=0.5)
    scenario.save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == pickle.loads(pickle.dumps(scenario)) == scenario


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"queries": {"period": 0}}, r"sources\[0\]: queries: period"),
        ({"queries": {"period": 2, "chances": [1]}}, "exactly one of"),
        ({"queries": {"chances": [0.5, 1.5]}}, r"chances\[1\]"),
        ({"queries": {"chances": [1, 0]}}, "without a law"),
        ({"queries": {"perid": 3}}, "did you mean 'period'"),
        ({"queries": 10}, r"queries = \{ period"),
        ({"queries": {"period": 3}, "query_stay_on": 0.7}, "both given"),
        ({"queries": Chain([1, 0], [1, 0], on_lost=[0, 0])}, "cannot react"),
        ({"queries": {"chances": [1, 0], "on_idle": [1, 0], "start": 0}}, "stationary"),
        ({"arrivals": {"period": 2}}, "no effect on an at_will"),
        ({"kind": "random_arrival", "arrivals": {"period": 22}}, "max_age 20"),
        ({"link": ACKS, "success_prob": 0.8}, "both given"),
        ({"link": {"stay_good": 0.9, "stay_bad": 0.9}}, 'seen is missing.*"acks"'),
        ({"link": ACKS | {"success_bad": 0.1}}, "success_bad has no effect"),
        ({"link": ACKS | {"seen": "state", "memory": 3}}, "memory has no effect"),
        ({"link": ACKS | {"stay_good": 0, "stay_bad": 0}}, "memory is missing"),
        ({"link": {"chances": [0.1, 0.9], "on_lost": [1, 2]}}, r"on_lost\[1\] is 2"),
        ({"link": {"chances": [0.1, 0.9], "on_idle": [[0.5, 0.6], 0]}}, "sum to 1.1"),
        ({"link": {"chances": [0.1, 0.9]}}, "start is missing"),
        ({"battery": {"capacity": 2}}, "harvest_rate is missing"),
        ({"battery": {"chances": [0.5], "start": 0}}, "0 or 1"),
        ({"penalty": {"table": [0, -1]}}, r"table\[1\]"),
        ({"penalty": {"power": 0}}, "power"),
        ({"late_share": 0.1}, "without a deadline"),
        ({"deadline": 20, "late_share": 0.1}, "raise max_age"),
        ({"deadline": 2, "late_share": 0.1, "query_stay_on": 0, "query_stay_off": 1}, "never queried"),
        ({"duty_cycle": 2}, "duty_cycle"),
        ({"kind": "tracked"}, "process is missing"),
        ({"process": {"new_version": 0.3}}, "process has no effect"),
        ({"kind": "tracked", "process": {"new_version": 1.5}}, "process: new_version"),
        ({"kind": "tracked", "process": {"values": 1, "stay": 0.5}}, "process: values"),
        ({"kind": "tracked", "process": {"values": 3}}, "process: give new_version alone"),
        ({"kind": "tracked", "process": {"ages": [0, 21], "on_idle": [1, 1]}}, "process: ages go up to 21"),
        ({"kind": "tracked", "process": {"new_version": 0.3}, "arrival_rate": 0.5}, "arrival_rate has no effect"),
        ({"kind": "random_arrival", "link": {"delay": [0.5]}}, 'link: a delay is for kind "at_will"'),
        ({"link": {"delay": [0.5, 2]}}, r"link: delay\[1\]"),
        ({"link": {"delay": []}}, "link: delay"),
        ({"queries": {"period": 4, "phase": 4}}, "queries: phase"),
        ({"queries": {"chances": [0.5], "phase": 0}}, "queries: phase"),
        ({"kind": "random_arrival", "arrivals": {"period": 4, "phase": 1}}, "arrivals: phase"),
    ],
)
def test_a_bad_law_is_named(source, message):
    with pytest.raises(InputError, match=message):
        Scenario([{"kind": "at_will"} | source])


@pytest.mark.parametrize("law", [{"queries": {"period": 10**9}}, {"battery": {"capacity": 10**9, "harvest_rate": 1}}])
def test_a_huge_law_is_refused_before_it_is_built(law):
    with pytest.raises(TooLargeError):
        Source("at_will", **law)


def test_an_acks_link_remembers_until_under_one_percent_is_left():
    chain = Source("at_will", link=ACKS).chain("link")
    assert len(chain) == 2 * 29 + 1  # 0.85**28 > 0.01 > 0.85**29
    assert np.take(chain.chances, [0, 29, 58]) == pytest.approx([0.1, 2 / 3, 0.95])


def test_replace_reaches_nested_keys_and_single_sources():
    fading = Scenario.load("fading").replace(**{"link.stay_bad": 0.1, "sources.2.duty_cycle": 0.2})
    assert [(s.link.stay_good, s.link.stay_bad, s.duty_cycle) for s in fading.sources] == [
        (0.9, 0.1, None),
        (0.85, 0.1, 0.2),
    ]
    assert fading.replace(duty_cycle=0.3).budgets[2:] == (0.3,)
    polled = DEFAULT.replace(**{"queries.period": 4})
    assert polled == Scenario([Source(source.kind, queries={"period": 4}) for source in DEFAULT.sources])
    assert polled.replace(queries=None) == DEFAULT
    for changes, message in [
        ({"success_prob": 1}, "in place of"),
        ({"sources.3.weight": 1}, "1 to 2"),
        ({"link.stay": 1}, "stay"),
    ]:
        with pytest.raises(InputError, match=message):
            fading.replace(**changes)


def test_short_laws_add_no_column_and_replay_the_letters_trajectories():
    short = DEFAULT.replace(queries={"chances": [0.7, 0.6]}, arrivals={"chances": [0.6]})
    envs = [gym.make("QAoI-v0", scenario=scenario) for scenario in (short, DEFAULT)]
    runs = [[env.reset(seed=0), *(env.step(action % 4) for action in range(50))] for env in envs]
    assert data_equivalence(*runs, exact=True)
    assert MIXED.columns == ("query", "buffer_age", "monitor_age", "query_state", "link_state", "battery")


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_has_an_id_and_passes_the_checker(name):
    env = gym.make(f"QAoI-{name.title().replace('-', '').replace('X4', 'x4')}-v0", render_mode="ansi")
    assert env.unwrapped.scenario == Scenario.load(name)
    check_env(env.unwrapped, skip_render_check=True)


def test_a_run_with_a_battery_own_budgets_and_two_channels_worked_out_by_hand():
    first = Source("at_will", battery={"capacity": 2, "harvest_rate": 0}, duty_cycle=0.5, **SURE)
    second = Source("at_will", deadline=1, late_share=0.1, penalty={"power": 2}, **SURE)
    scenario = Scenario([first, second], 5, 0.5, 1.5, 1, channels=2)
    env = gym.make("QAoI-v0", scenario=scenario, observation="discrete", render_mode="ansi")
    assert env.reset(seed=0)[0].tolist() == [1, 0, 0, 2, 1, 0, 0, 0]
    steps = [env.step(np.array(actions)) for actions in ([2, 1], [0, 1], [2, 4], [4, 3])]
    assert [step[4]["costs"].tolist() for step in steps] == [[1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [1, 1, 0, 0]]
    assert [step[4]["qaoi"] for step in steps] == [0, 2, 6, 4]
    assert steps[2][1] == pytest.approx(-(6 + (1 - 1.5) + (1 - 1) + (0 - 0.5) + (1 - 0.1)))
    assert env.unwrapped.action_masks().tolist() == [True, False, False, True, True] * 2
    assert "battery 0" in env.render()
    assert "late_share 2" in env.render()
    with pytest.raises(InputError, match="shape"):
        env.step(1)
    with pytest.raises(InputError, match="4 numbers"):
        gym.make("QAoI-v0", scenario=scenario, multipliers=[1, 1])


@pytest.mark.parametrize(
    "scenario", [MIXED, CHANNELS, Scenario.load("crowd-mixed"), *map(processes_scenario, range(6))]
)
def test_the_single_and_the_vector_env_agree_and_copies_carry_on(scenario):
    native, sync = (gym.make_vec("QAoI-v0", 3, mode, scenario=scenario, max_episode_steps=9) for mode in (None, "sync"))
    assert (native.reset(seed=[1, 2, 3])[0] == sync.reset(seed=[1, 2, 3])[0]).all()
    for step, actions in enumerate(scenario.action_layout.examples((30, 3), np.random.default_rng(0))):
        native = copy.deepcopy(native) if step == 12 else native
        ours = native.step(actions)
        theirs = sync.step(actions)
        for left, right in [*zip(ours[:4], theirs[:4], strict=True), (ours[4]["usage"], theirs[4]["usage"])]:
            np.testing.assert_array_equal(left, right)
    picture = gym.make("QAoI-v0", scenario=scenario, render_mode="rgb_array")
    picture.reset(seed=0)
    assert picture.render().shape == (400, 640, 3)


def test_the_wrappers_price_own_budgets():
    priced = DualAscent(gym.make("QAoI-v0", scenario=MIXED), interval=50)
    safe = SafetyCost(gym.make("QAoI-v0", scenario=MIXED), "duty_cycle 1")
    for env in (priced, safe):
        env.reset(seed=0)
    for _ in range(50):
        priced.step(1)
    assert (priced.multipliers > 0).tolist() == [True, False, True, True]
    assert safe.budget == 0.3
    assert safe.step(1)[2] == 1
    assert safe.step(3)[2] == 0


class Spender(Policy):
    def act(self, states, memory, rng):
        return self.scenario.action_layout.examples((len(states),), rng)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("draw", [laws_scenario, processes_scenario])
def test_the_guard_holds_each_duty_cycle_over_every_window(draw, seed):
    scenario = draw(seed)
    guard = Guard(Spender(scenario), (2.5, 1))
    envs = gym.make_vec("QAoI-v0", 4, scenario=scenario)
    costs = []
    guard.seed(seed)
    observations, _ = envs.reset(seed=seed)
    for _ in range(100):
        observations, _, _, _, info = envs.step(guard.predict(observations)[0])
        costs.append(info["costs"] - scenario.budgets)
    excess = np.cumsum([0 * costs[0], *costs], axis=0)[
        ..., [budget.key != "late_share" for budget in scenario.budget_list]
    ]
    assert (excess - np.minimum.accumulate(excess) <= guard.burst + 1e-9).all()


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        (ACKS | {"memory": 2}, [(2, 1), (2, 2), (0, 3), (4, 1)]),  # the log moves on while the link is not used
        (ACKS | {"seen": "state"}, [(1, 1), (0, 2), (1, 3), (1, 1)]),
        (harq(0.5, 0.9), [(0, 1), (0, 2), (0, 1), (0, 1)]),  # a chain that reacts reads one entry a packet
    ],
)
def test_a_log_drives_a_link_with_memory(link, expected):
    env = gym.make(
        "QAoI-v0", scenario=Scenario([Source("at_will", link=link)]), logs=Logs([1, 1, 0, 1]), observation="discrete"
    )
    env.reset(seed=0)
    assert [tuple(env.step(action)[0][[3, 2]]) for action in (0, 0, 2, 2)] == expected


def test_a_log_drives_periodic_queries_even_where_it_breaks_the_period():
    scenario = Scenario([Source("at_will", queries={"period": 3})])
    queries = [1, 0, 0, 1, 1, 0, 0, 0, 1]
    env = gym.make("QAoI-v0", scenario=scenario, logs=Logs(queries=queries), observation="discrete")
    seen = np.array([env.reset(seed=0)[0], *(env.step(0)[0] for _ in range(8))])
    assert seen[:, 0].tolist() == queries
    assert seen[:, 3].tolist() == [0, 1, 2, 0, 0, 1, 2, 2, 0]


def test_replay_with_channels_equals_the_env():
    logs = Logs(*(np.random.default_rng(0).random((3, 300)) < 0.6))
    policy = Guard(baselines.MaxWeightPolicy(CHANNELS), 3)
    env = gym.make("QAoI-v0", scenario=CHANNELS, logs=logs)
    infos = []
    observation, _ = env.reset(seed=0)
    for _ in range(300):
        observation, _, _, _, info = env.step(policy.predict(observation)[0])
        infos.append([info["qaoi"], *info["costs"]])
    result = replay(policy, logs)
    assert (result.qaoi, *result.usage) == pytest.approx(np.mean(infos, axis=0))
    assert result.transmissions > 1
