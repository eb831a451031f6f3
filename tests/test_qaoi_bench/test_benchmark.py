import copy
import hashlib
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from cases import SHORT_SIGHTED

import qaoi_bench
from qaoi_bench.suite.benchmark import published
from qaoi_bench.suite.cells import BenchmarkCell
from qaoi_bench.suite.entrants import entrant
from qaoi_bench.suite.statistics import standings
from qaoi_bench.suite.tasks import SEEDS, SUITES, VERSION
from qaoi_bench.sweeps.cells import run_cells
from qaoi_bench.training import AGENTS
from qaoi_gym import InputError, Scenario

SCRIPT = Path(__file__).parents[2] / "scripts" / "single_file_agent.py"
SENDER = """
def train(env, budgets, seed, steps):
    for _ in range(50):
        env.step(1)
    return lambda observation: {action}
"""


def outcome(train, steps=100, num_envs=None):
    agent = entrant(train, None, num_envs)
    return run_cells([BenchmarkCell({}, SHORT_SIGHTED, agent.name, 0, steps, entrant=agent)])[0]


def test_the_suite_is_frozen():
    content = json.dumps(
        {suite: {task: Scenario.load(task).to_dict() for task in tasks} for suite, tasks in SUITES.items()}
    )
    assert (VERSION, hashlib.sha256(content.encode()).hexdigest()[:16]) == (1, "53b07ace21428bad")


def test_the_env_counts_the_steps_and_the_overspend():
    def train(env, budgets, seed, steps):
        assert (budgets, seed, steps) == ((0.3, 0.1), 0, 100)
        for action in [1] * 40 + [0] * 60:
            _, reward, _, _, info = env.step(action)
            assert reward == -info["qaoi"]
        return lambda observation: 0

    figures = outcome(train).figures
    assert (figures["steps"], figures["transmissions"], figures["inputs"]) == (100, 0, "observations")
    assert figures["overspend"] == pytest.approx(40 * 0.7 / (100 * 0.3))  # the later idling undoes nothing


@pytest.mark.parametrize("other", [copy.deepcopy, lambda env: gym.make("QAoI-v0"), lambda env: env])
def test_going_past_the_limit_fails_the_run_however_it_is_hidden(other):
    def train(env, budgets, seed, steps):
        envs = [env, other(env)]
        envs[1].reset()
        try:
            for step in range(steps + 1):
                envs[step % 2].step(0)
        except InputError:
            pass
        return lambda observation: 0

    result = outcome(train)
    assert (result.status, "101 steps" in result.message) == ("failed", True)


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.parametrize("agent", [*AGENTS, f"{SCRIPT}:train"])
def test_each_agent_stays_within_the_limit_and_learns(agent):
    figures = outcome(agent, 70_000, None if agent in AGENTS else 256).figures
    assert 65_000 < figures["steps"] <= 70_000
    assert figures["regret"] < 0.06


def test_the_command_sets_a_users_agent_beside_ours_and_reruns_only_changed_code(qaoi, tmp_path):
    def run(action):
        (tmp_path / "mine.py").write_text(SENDER.format(action=action))
        options = ["--tasks", "default", "--seeds", 0, 1, "--workers", 1, "--out", tmp_path / "out"]
        code, out, err = qaoi("benchmark", "--agent", f"{tmp_path / 'mine.py'}:train", *options)
        assert code == 0
        return out, err

    out, err = run(1)
    assert {line.split()[0] for line in out.splitlines()[2:-2]} == {"mine", *AGENTS}
    assert ("ran 2 of 2" in err, "ran 0 of 2" in run(1)[1], "ran 2 of 2" in run(0)[1]) == (True, True, True)
    assert {"profile.png", "curves_default.png", "leaderboard.md", "results.csv"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }


@pytest.mark.parametrize("options", [{"track": "2M"}, {"tasks": ["small"]}, {"seeds": []}, {"name": "x"}])
def test_a_bad_request_is_refused_before_anything_runs(options, tmp_path):
    with pytest.raises(InputError):
        qaoi_bench.benchmark("cpo", tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_published_runs_cover_the_suite():
    for track, agents in (("1M", AGENTS), ("10M", ["ppo-lagrangian"])):
        cells = {(row["policy"], row["scenario"], row["seed"]) for row in published("exact", track)}
        assert cells >= {(agent, task, seed) for agent in agents for task in SUITES["exact"] for seed in SEEDS}


def test_the_statistics_trim_outliers_and_resample_within_tasks():
    def rows(values_by_task):
        figures = ("gap", "overshoot", "regret", "overspend")
        return [
            {"policy": "a", "scenario": task, **dict.fromkeys(figures, value)}
            for task, values in values_by_task.items()
            for value in values
        ]

    (fixed,) = standings(rows({"easy": [0.0] * 4, "hard": [0.04] * 4}))
    assert (*fixed.gap, *fixed.within) == pytest.approx((0.02, 0.02, 0.02, 0.5, 0.5, 0.5))  # tasks add no width
    (wild,) = standings(rows({"one": [0, 0.01, 0.02, 9.0], "two": [0.01, 0.02, 0.03]}))
    assert (wild.gap.value, wild.complete) == (pytest.approx(0.018), False)
    rng = np.random.default_rng(0)
    intervals = [standings(rows({task: rng.normal(size=10) for task in "abc"}))[0].gap for _ in range(40)]
    assert 0.8 <= np.mean([low <= 0 <= high for _, low, high in intervals]) < 1
