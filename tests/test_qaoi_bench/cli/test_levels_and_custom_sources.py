"""Levels and custom sources in the commands, the files and the agents."""

import csv
import json
import pickle

import pytest
import torch
from cases import custom_scenario, levels_scenario
from folders import FORMATS

import baselines
import qaoi_bench
from agents.neural.features import SourceFeatures
from agents.neural.network_policy import NetworkPolicy
from agents.neural.networks import source_actor, to_arrays
from qaoi_bench.training.runs import AGENTS
from qaoi_gym import InputError, Scenario, simulate

STORED = FORMATS / "0.3"
LOCKS = Scenario.load("arms-lock").replace(discount=0.99)
POWER = Scenario.load("power").replace(max_age=3, discount=0.99)


@pytest.mark.filterwarnings("ignore:queries meet max_age")
def test_compare_leaves_out_what_needs_ages_and_a_gap_is_above_a_negative_reference(qaoi, tmp_path):
    LOCKS.save(tmp_path / "s.toml")
    code, out, _ = qaoi("compare", tmp_path / "s.toml", "--slots", 20_000)
    assert code == 0
    assert "QAoI" not in out
    assert "greedy" not in out
    assert "round-robin" in out
    assert " cost " in out
    score = qaoi_bench.evaluate("random", LOCKS)
    assert score.reference < score.qaoi < 0
    assert score.gap == pytest.approx(1 - score.qaoi / score.reference)
    for command in (["export", "--policy", "timer"], ["plot", "ages"]):
        out = tmp_path / ("s.c" if command[0] == "export" else "s.png")
        code, _, error = qaoi(*command, tmp_path / "s.toml", "--out", out)
        assert code == 1, error
        assert "source 1 is custom" in error, error
    assert qaoi("plot", "policy", tmp_path / "s.toml", "--out", tmp_path / "states.png")[0] == 0
    assert (tmp_path / "states.png").exists()


@pytest.mark.parametrize("policy", ["optimal", "index"])
def test_a_table_shows_the_names_of_states_and_actions(policy, tmp_path):
    from qaoi_bench.files.policy_tables import write_policy_csv

    write_policy_csv(qaoi_bench.as_policy(policy, Scenario.load("arms-relay").replace(count=1)), tmp_path / "p.csv")
    first = next(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))
    if policy == "optimal":
        assert first["state_1"] == "(1,1)"
        assert "fetch_1" in first
    else:
        assert first["state"] == "(1,1)"
        assert first["action_2_name"] == "forward 1"
        assert "action_2_saving" in first


@pytest.mark.usefixtures("no_pictures")
def test_plots_show_each_level_and_each_resource(tmp_path):
    qaoi_bench.plot_tradeoff(POWER, tmp_path / "t.png", points=2)
    rows = [row for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines()) if "energy" in row["budget"]]
    assert float(rows[0]["qaoi"]) > float(rows[-1]["qaoi"])
    qaoi_bench.plot_policies({"best": "optimal"}, POWER, tmp_path / "m.png")
    assert "sample_1_at_level_2" in (tmp_path / "m.csv").read_text()


def test_tables_of_version_1_lose_the_rows_of_a_flag_that_is_always_on(tmp_path):
    folder = STORED / "always-queried"
    for name, expected in json.loads((folder / "qaoi.json").read_text()).items():
        pickled = pickle.loads((folder / f"{name}.pickle").read_bytes())
        qaoi_bench.save_policy(qaoi_bench.load_policy(folder / f"{name}.npz"), tmp_path / "again.npz")
        for policy in (getattr(pickled, "policy", pickled), qaoi_bench.load_policy(tmp_path / "again.npz")):
            assert baselines.evaluate_exact(policy).qaoi == pytest.approx(expected, rel=1e-9)
    relaxed = pickle.loads((folder / "truncated.pickle").read_bytes())
    assert relaxed.savings == pytest.approx(baselines.solve_relaxed(relaxed.scenario).savings, abs=1e-4)


@pytest.mark.parametrize("scenario", [draw(seed) for draw in (levels_scenario, custom_scenario) for seed in range(5)])
def test_a_network_takes_no_masked_action(scenario):
    states = scenario.state_layout.examples(64)
    layout = scenario.action_layout
    features = SourceFeatures(scenario, "normalized")(torch.from_numpy(scenario.state_layout.to_observations(states)))
    for network in ("mlp", "shared"):
        assert ((source_actor(scenario, network, 8, "learned")(features) > -1e3).numpy() == layout.masks(states)).all()


@pytest.mark.slow
def test_a_shared_networks_compiled_rule_has_an_output_for_each_level():
    scenario = Scenario.load("arms-power").replace(max_age=3, discount=0.9)
    actor = source_actor(scenario, "shared", 8, "learned")
    actor.body.last.weight.data *= 300
    policy = NetworkPolicy(
        scenario, {"network": "shared", "width": 8, "identity": "learned"}, to_arrays(actor.state_dict())
    )
    assert simulate(policy, slots=200_000).usage == pytest.approx(baselines.evaluate_exact(policy).usage, abs=0.02)


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.sampled(6)
def test_each_agent_learns_beside_a_custom_source_and_levels(agent, tmp_path):
    scenario = POWER.replace(sources=[*POWER.sources[:1], LOCKS.sources[0], LOCKS.sources[0]])
    qaoi_bench.train(scenario, tmp_path / "untrained", agent=agent, steps=1, curve=False)
    qaoi_bench.train(scenario, tmp_path / "trained", agent=agent, steps=30_000)
    untrained = qaoi_bench.evaluate(tmp_path / "untrained", scenario)
    score = qaoi_bench.evaluate(tmp_path / "trained", scenario)
    assert score.method == "exact"
    assert len(score.usage) == 3
    assert score.regret < untrained.regret / 2
    assert agent == "dqn" or min(score.usage) > 0  # the others still draw every action


def test_the_export_refuses_a_custom_source(tmp_path):
    with pytest.raises(InputError, match="the export needs ages"):
        qaoi_bench.export(LOCKS, tmp_path / "s.c", burst=2)
