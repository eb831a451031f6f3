"""Files written in each format version must open whole. Never regenerate them: add a folder for a new version."""

import shutil

import pytest
from cases import SHORT_SIGHTED
from folders import FORMATS

from qaoi_bench import evaluate, load_policy, sweep, train
from qaoi_bench.progress import listening
from qaoi_gym import Scenario

V1 = FORMATS / "v1"
SCENARIO = SHORT_SIGHTED.replace(max_age=2)


def test_a_scenario():
    assert Scenario.load(V1 / "scenario.toml") == SCENARIO


@pytest.mark.parametrize(
    ("name", "qaoi"),
    {
        "optimal": 2.1288,
        "truncated": 2.1288,
        "index": 2.1288,
        "mlp": 2.251195,
        "shared": 2.258684,
        "stock": 2.108299,
    }.items(),
)
def test_a_policy(name, qaoi):
    assert evaluate(load_policy(V1 / f"{name}.npz", SCENARIO)).qaoi == pytest.approx(qaoi, abs=2e-6)


def test_a_guarded_policy():
    guard = load_policy(V1 / "guard.npz")
    assert guard.burst.tolist() == [2, 2]
    assert type(guard.policy).__name__ == "GreedyPolicy"
    assert guard.scenario == SCENARIO


@pytest.mark.filterwarnings("ignore:training ended")
def test_an_unfinished_run(tmp_path):
    shutil.copytree(V1 / "run", tmp_path / "run")
    shares = []
    with listening(lambda report: shares.append(report.share)):
        run = train(SCENARIO, tmp_path / "run", resume=True, curve=False)
    assert shares[0] == pytest.approx(1 / 3)
    assert run.steps_taken == 49_152
    assert run.multipliers == pytest.approx((0.475, 0.038), abs=0.02)


def test_a_sweeps_cells(tmp_path):
    shutil.copytree(V1 / "sweep", tmp_path / "sweep")
    results = sweep({"s": SCENARIO}, tmp_path / "sweep", policies=["optimal"])
    assert results.computed == 0
    assert results.rows[0]["qaoi"] == pytest.approx(2.1288)
