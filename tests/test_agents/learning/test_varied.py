"""One agent for a range of scenarios."""

import csv
import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import MIXED, SMALL, SMALL_TIGHT

import baselines
import qaoi_bench
from agents import CPO, FOCOPS, PPOLagrangian, SACLagrangian
from baselines.mdp.reduction import all_states
from qaoi_gym import InputError

pytestmark = pytest.mark.filterwarnings("ignore:training ended")
RANGES = {"transmission_budget": (0.2, 0.8), "sampling_budget": (0.05, 0.4)}


def varied(scenario=SMALL, vary=RANGES, copies=32):
    return gym.make_vec("QAoI-v0", copies, scenario=scenario, vary=vary)


@pytest.mark.parametrize("network", ["mlp", "shared"])
def test_the_policy_for_one_scenario_is_the_network_told_its_values(network, tmp_path):
    model = PPOLagrangian("MlpPolicy", varied(MIXED), seed=0, network=network, width=8)
    for parameter in model.policy.actor.parameters():
        torch.nn.init.normal_(parameter, std=0.4)
    qaoi_bench.save_policy(qaoi_bench.as_policy(model, MIXED.replace(sampling_budget=0.3)), tmp_path / "p.npz")
    there = MIXED.replace(transmission_budget=0.35, sampling_budget=0.4)
    states = all_states(MIXED)[::50]
    observations = np.pad(MIXED.state_layout.to_observations(states), ((0, 0), (0, 2)))
    observations[:, -2:] = 0.25, 1
    wanted = model.policy(observations).softmax(1).detach().numpy()
    for given in (model, tmp_path / "p.npz", qaoi_bench.load_policy(tmp_path / "p.npz")):
        assert qaoi_bench.as_policy(given, there).probabilities(states) == pytest.approx(wanted, abs=1e-5)
    with pytest.raises(InputError, match="for_scenario"):
        baselines.evaluate_exact(qaoi_bench.load_policy(tmp_path / "p.npz"), there)
    with pytest.warns(UserWarning, match="transmission_budget is 0.9, outside the range 0.2 to 0.8"):
        qaoi_bench.as_policy(model, MIXED.replace(transmission_budget=0.9, sampling_budget=0.3))


def test_it_is_saved_loaded_and_learns_on_with_other_copies():
    model = PPOLagrangian("MlpPolicy", varied(), seed=0, width=8).learn(2048)
    model.save(file := io.BytesIO())
    loaded = PPOLagrangian.load(file, varied(copies=16))
    corner = SMALL.replace(sampling_budget=0.05)
    assert loaded.multipliers_in(corner).tolist() == model.multipliers_in(corner).tolist() != model.multipliers.tolist()
    assert loaded.learn(1024).multipliers_in(corner).tolist() != model.multipliers_in(corner).tolist()
    with pytest.raises(InputError, match="give the same"):
        loaded.set_env(varied(vary=RANGES | {"sampling_budget": (0.1, 0.4)}))


def test_what_cannot_use_the_ranges_refuses_them(qaoi, tmp_path):
    for algorithm in (CPO, FOCOPS, SACLagrangian):
        with pytest.raises(InputError, match="cannot learn under vary"):
            algorithm("MlpPolicy", varied())
    with pytest.raises(InputError, match="leave budgets"):
        PPOLagrangian("MlpPolicy", varied(), budgets=(0.5, 0.3))
    with pytest.raises(InputError, match="different scenarios"):
        qaoi_bench.evaluate(lambda observation: 0, env=varied())
    assert (
        "dqn cannot learn under vary"
        in qaoi("train", "small", "--agent=dqn", "--vary=weight=1:2", "--out", tmp_path)[2]
    )
    SMALL.replace(deadline=3, late_share=0.5).save(tmp_path / "late.toml")
    code, _, error = qaoi("train", tmp_path / "late.toml", "--vary=late_share=0.001:0.5", "--out", tmp_path / "run")
    assert code == 1
    assert "vary holds late_share = 0.001, where" in error


def test_the_command_trains_resumes_and_draws_one_agent_beside_the_curve(qaoi, tmp_path, no_pictures):
    train = ("train", "small", "--out", tmp_path, "--steps", 4096)
    assert qaoi(*train, "--vary", "transmission_budget=0.2:0.8", "success_prob=0.5:0.9")[0] == 0
    assert qaoi(*train, "--resume")[0] == 0
    assert "leave --vary out" in qaoi(*train, "--resume", "--vary", "transmission_budget=0.1:0.8")[2]
    assert qaoi("plot", "tradeoff", "small", "--points", 3, "--policy", tmp_path, "--out", tmp_path / "t.png")[0] == 0
    with (tmp_path / "t.csv").open() as file:
        drawn = {float(row["value"]): float(row["qaoi"]) for row in csv.DictReader(file) if row["kind"] == "agent"}
    assert drawn == {
        value: qaoi_bench.evaluate(tmp_path, SMALL.replace(transmission_budget=value)).qaoi for value in (0.2, 0.5, 0.8)
    }


@pytest.mark.slow
def test_it_learns_the_optimum_at_points_that_it_never_met():
    model = PPOLagrangian("MlpPolicy", varied(SMALL_TIGHT, {"transmission_budget": (0.15, 0.6)}, 256), seed=0)
    model.learn(1_000_000)
    for budget in (0.18, 0.3, 0.5):
        score = qaoi_bench.evaluate(model, SMALL_TIGHT.replace(transmission_budget=budget))
        assert max(score.gap, score.regret) + score.overshoot < 0.04
