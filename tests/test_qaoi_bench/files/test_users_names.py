"""A user's names of states, actions and resources, in states, tables, plots and errors."""

import csv
import json

import gymnasium as gym
import numpy as np
import pytest

import baselines
import qaoi_bench
from qaoi_gym import InputError, Scenario, Source, Step, TooLargeError, build_source

REST = [[0.9, 0.1], [0, 1]]
REPAIR = [[1, 0], [0.8, 0.2]]
MACHINE = Source("custom", moves=[REST, REPAIR], costs=[[0, 1], [0.3, 1.3]], state_names=["Good", "Bad"])


def relay(state, action):
    held, shown = state
    older = min(held + 1, 3), min(shown + 1, 3)
    return Step({{"rest": older, "fetch": (1, older[1]), "forward": (older[0], older[0])}[action]: 1}, cost=shown)


RELAY = Scenario.custom([build_source((1, 1), relay, ["rest", "fetch", "forward"])], discount=0.9)


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_a_named_state_serves_policies_the_env_and_exact_values():
    scenario = Scenario.custom([MACHINE, Source("at_will", weight=0), MACHINE], max_age=2, discount=0.9)
    state = scenario.state("Good", "Bad")
    policy = baselines.solve_exact(scenario).policy
    assert scenario.action_names[policy.probabilities(state).argmax()] == "act 3"
    assert qaoi_bench.exact_values(policy).values(state)[0, 0] > 1
    env = gym.make("QAoI-v0", scenario=scenario)
    env.reset(seed=0, options={"state": state})
    assert env.step(0)[-1]["qaoi"] == 1
    np.testing.assert_array_equal(RELAY.state((2, 3)), RELAY.state("(2, 3)"))
    with pytest.raises(InputError, match=r"source 3 has no state 'bad'; its states are \('Good', 'Bad'\)"):
        scenario.state("Good", "bad")
    with pytest.raises(InputError, match="give one for each"):
        scenario.state("Good")


@pytest.mark.parametrize(
    "text",
    [
        'Sources = [{Kind = "Custom", moves = [[[1, 0], [0, 1]]], costs = [0, 1], state_names = ["Good", "Bad"]}]',
        '[[SOURCES]] # it\'s "mine\nkind = "custom"\nmoves = [[[1, 0], [0, 1]]]\ncosts = [0, 1]\n'
        '"State_Names" = ["""Good""", \'Bad\']',
    ],
)
def test_names_keep_their_case_however_the_file_is_written(text, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    assert Scenario.load(tmp_path / "s.toml").sources[0].state_names == ("Good", "Bad")


@pytest.mark.parametrize("names", [["query", "state"], ["go on", "go_on"], ["=2+3", "monitor age"]])
@pytest.mark.parametrize("policy", ["optimal", "truncated", "index"])
def test_a_policys_table_loses_no_column_and_holds_no_formula(names, policy, tmp_path):
    def table(states, actions):
        source = Source("custom", moves=[REST, REPAIR, REST], costs=[0, 1], state_names=states, action_names=actions)
        qaoi_bench.write_policy_csv(qaoi_bench.as_policy(policy, Scenario.custom([source])), tmp_path / "p.csv")
        return read(tmp_path / "p.csv")

    harmless = table(["a", "b"], ["rest", "c", "d"])
    awkward = table(["=1+1", "@SUM(1,2)"], ["rest", *names])
    assert len(set(awkward[0])) == len(harmless[0])
    assert not [cell for row in awkward for cell in row if cell.startswith(("=", "@"))]
    assert [row[-3:] for row in awkward[1:]] == [row[-3:] for row in harmless[1:]]


@pytest.mark.usefixtures("no_workers", "no_pictures")
def test_a_resource_never_takes_another_column_of_the_results(tmp_path):
    names = ["qaoi_ci", "discount", "a", "a_budget"]
    source = MACHINE.replace(uses={name: [0, amount] for amount, name in enumerate(names, 1)})
    scenario = Scenario.custom([source], resources=dict.fromkeys(names, 9))
    results = qaoi_bench.sweep({"s": scenario}, tmp_path, policies=["optimal"], parameters={"discount": [0.9]})
    (row,) = results.rows
    assert row["qaoi_ci"] is None
    assert row["discount"] == 0.9
    assert row["a_budget"] == 9
    used = [row[column] for column in ("qaoi_ci_", "discount_", "a", "a_budget_")]
    assert used == pytest.approx(row["transmissions"] * np.arange(1, 5))


def test_whittles_indices_are_shown_by_name(qaoi, tmp_path):
    Scenario.custom([MACHINE]).save(tmp_path / "s.toml")
    assert "Good" in qaoi("solve", tmp_path / "s.toml", "--whittle")[1]
    shown = json.loads(qaoi("solve", tmp_path / "s.toml", "--whittle", "--json")[1])["whittle_indices"]
    indices = baselines.whittle_indices(Scenario.custom([MACHINE])).by_state
    assert {one["name"]: one["index"] for one in shown} == dict(zip(("Good", "Bad"), indices, strict=True))


def test_an_error_names_the_state_and_the_action():
    with pytest.raises(InputError, match=r"action 'fix', state 'Bad'\) sums to 0.9"):
        MACHINE.replace(moves=[REST, [[1, 0], [0.8, 0.1]]], action_names=["run", "fix"])


def test_pairs_of_numbers_are_drawn_as_a_grid_and_other_names_in_a_row(figures, tmp_path):
    qaoi_bench.plot_policies({"best": "optimal"}, RELAY, tmp_path / "grid.png")
    qaoi_bench.plot_policies({"best": "optimal"}, Scenario.custom([MACHINE]), tmp_path / "row.png")
    qaoi_bench.plot_policies({"best": "optimal"}, Scenario.custom([MACHINE] * 2), tmp_path / "two.png")
    assert [figure.axes[0].images[0].get_array().shape[:2] for figure in figures] == [(3, 3), (1, 2), (2, 2)]
    assert [label.get_text() for label in figures[1].axes[0].get_xticklabels()] == ["Good", "Bad"]
    header, *rows = read(tmp_path / "grid.csv")
    assert header[2:6] == ["state_1", "rest", "fetch", "forward"]
    policy = qaoi_bench.as_policy("optimal", RELAY)
    for row in rows:
        assert list(map(float, row[3:6])) == policy.probabilities(RELAY.state(row[2]))[0].tolist()


def test_a_source_with_one_action_goes_through_the_commands(qaoi, tmp_path):
    Scenario.custom([Source("custom", moves=[REST], costs=[0, 1])], discount=0.9).save(tmp_path / "s.toml")
    assert qaoi("compare", tmp_path / "s.toml", "--slots", 1000)[0] == 0
    assert qaoi("solve", tmp_path / "s.toml", "--whittle")[0] == 0


def test_a_sources_repr_is_short_and_its_copies_are_one_object():
    source = Source("custom", moves=[np.eye(200)] * 2, costs=np.arange(200), state_names=range(200))
    assert len(repr(source)) < 300
    changed = Scenario([source, source.replace()]).replace(count=50).replace(weight=2)
    assert len(set(map(id, changed.sources))) == 1


@pytest.mark.parametrize(
    ("options", "error"),
    [({"actions": range(1000)}, TooLargeError), ({"actions": ["a", "a"]}, InputError), ({"weight": -1}, InputError)],
)
def test_the_builder_checks_what_it_can_before_it_walks(options, error):
    with pytest.raises(error):
        build_source(0, lambda state, action: pytest.fail("it walked"), **{"actions": ["rest"]} | options)
