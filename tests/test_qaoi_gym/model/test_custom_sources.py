"""Reading levels, resources and custom sources, and building one from a step function."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest
import scipy
from cases import custom_scenario, levels_scenario
from gymnasium.utils.env_checker import check_env

from qaoi_gym import InputError, Logs, QAoIEnv, Scenario, Source, Step, TooLargeError, build_source

MOVES = [[[0.9, 0.1], [0, 1]], [[1, 0], [0.8, 0.2]]]
BATTERY = {"capacity": 2, "harvest_rate": 0.5}


def custom(**keys):
    return {"kind": "custom", "moves": MOVES, "costs": [0, 1]} | keys


def levelled(**keys):
    return {"kind": "at_will", "levels": [{}, keys]}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (levelled(uses={"enrgy": 1}), r"sources\[0\]: levels\[1\].uses.*enrgy.*energy"),
        (levelled(uses={"energy": -1e13}), r"levels\[1\]: uses.energy is -1"),
        (levelled(charge=3) | {"battery": BATTERY}, r"levels\[1\]: charge is 3, above battery.capacity 2"),
        (levelled(charge=2), "charge needs a battery"),
        (levelled(success_good=0.5), "success_good does not fit the source's link; give success_prob"),
        ({"kind": "random_arrival", "sample_uses": {"energy": 1}}, "sample_uses has no effect"),
        (custom(moves=[MOVES[0], [[1, 0], [0.7, 0.2]]]), r"action 1, state 1\) sums to 0.9"),
        (custom(moves=[MOVES[0], [[[2, 1.0]], [1, 0]]]), r"action 1, state 0\) names state 2"),
        (custom(moves=[np.eye(2), np.array([[2, -1], [0, 1]])]), r"action 1, state 0\) has -1"),
        (custom(moves=[scipy.sparse.eye_array(2_000_000)]), "the number of states in moves"),
        (custom(costs=[0, float("nan")]), "costs of action 0 in state 1"),
        (custom(allowed=[[1, 0], [1, 0]]), "forbids every action in state 1"),
        (custom(success_prob=0.5), 'success_prob has no effect on kind "custom"'),
        ({"kind": "at_will", "costs": [1]}, 'costs has no effect on kind "at_will"'),
    ],
)
def test_an_error_names_the_field(source, message):
    with pytest.raises(InputError, match=message):
        Scenario([source], resources={"energy": 1})


def test_every_form_of_moves_is_the_same_source():
    pairs = [[[[0, 0.9], [1, 0.1]], [[1, 1]]], [[[0, 1]], [[0, 0.8], [1, 0.2]]]]
    forms = MOVES, pairs, np.array(MOVES), [scipy.sparse.csc_array(np.array(one)) for one in MOVES]
    assert len({Source(**custom(moves=moves)) for moves in forms}) == 1


@pytest.mark.parametrize("scenario", [draw(seed) for draw in (levels_scenario, custom_scenario) for seed in range(8)])
def test_a_file_and_a_pickle_hold_the_whole_scenario(scenario, tmp_path):
    scenario.save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == scenario == pickle.loads(pickle.dumps(scenario))


def test_an_action_has_a_name_and_its_uses_are_in_the_info():
    env = QAoIEnv("power")
    check_env(env, skip_render_check=True)
    assert env.scenario.cost_names == ("transmissions", "samples", "energy")
    action = env.scenario.action_names.index("sample 1 at level 2")
    assert env.step(action)[-1]["costs"].tolist() == [1, 1, 3]


def test_a_log_cannot_say_what_another_level_would_have_delivered():
    with pytest.raises(InputError, match="level"):
        QAoIEnv("power", logs=Logs(deliveries=[1, 0, 1]))


class Queue(NamedTuple):
    Waiting: int


def serve(state, action):
    if action == "Wait":
        return Step(
            {Queue(min(state.Waiting + 1, 2)): 0.25, state: 0.75} if state.Waiting < 2 else {state: 1}, state[0]
        )
    return Step({Queue(0): 1, Queue(9): 0}, -1, {"energy": state.Waiting}) if state.Waiting else None


def test_the_builder_walks_what_can_be_reached_and_keeps_the_names(tmp_path):
    source = build_source(Queue(0), serve, ["Wait", "Serve"], weight=2)
    assert source.state_names == ("Queue(Waiting=0)", "Queue(Waiting=1)", "Queue(Waiting=2)")
    assert source.moves.row(0, 1) == [(1, 0.75), (2, 0.25)]
    assert source.allowed[1] == (0, 1, 1)
    assert source.uses["energy"][1] == (0, 1, 2)
    assert source.costs[1][1:] == (-1, -1)
    (scenario := Scenario([source], resources={"energy": 1})).save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == scenario
    env = QAoIEnv(scenario)
    env.reset(options={"state": [[1, 0, 0, 2]]})
    info = env.step(scenario.action_names.index("Serve 1"))[-1]
    assert info["qaoi"] == -2
    assert info["costs"].tolist() == [1, 0, 2]
    assert env.action_masks().tolist() == [True, False]


@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        (lambda state, action: Step({state + 1: 1}), TooLargeError, "over 50 states"),
        (lambda state, action: Step({0: 0.5}), InputError, r"step\(0, 'rest'\) has chances that sum to 0.5"),
        (lambda state, action: None, InputError, "None for every action in the state 0"),
        (lambda state, action: {0: 1}, InputError, "return Step"),
    ],
)
def test_the_builder_names_the_step_at_fault(step, error, message):
    with pytest.raises(error, match=message):
        build_source(0, step, ["rest"], limit=50)
