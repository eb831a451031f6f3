"""What the benchmark hands to a user's entry, and how it keeps and scores that."""

import csv
import functools
import json
import os
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from cases import SHORT_SIGHTED
from gymnasium.envs.registration import EnvSpec

import baselines
import qaoi_bench
from qaoi_bench.progress import listening
from qaoi_bench.suite.cells import BenchmarkCell
from qaoi_bench.suite.entrants import entrant
from qaoi_bench.suite.held_values import held_values
from qaoi_bench.suite.statistics import standings
from qaoi_bench.suite.task_env import task_env
from qaoi_bench.sweeps.cells import run_cells
from qaoi_gym import InputError, Scenario

pytestmark = pytest.mark.usefixtures("no_workers", "no_pictures", "kept_optima")
ONE_RUN = {"suite": "hard-v2", "track": "10M", "tasks": ["hard-deadlines"], "seeds": [1]}
ENTRY = """
import json, pathlib
import numpy as np
from agents.rule import CHANCE

HERE = pathlib.Path(__file__).parent
SHARE = json.loads((HERE / "config.json").read_text())["share"]

def train(env, budgets, seed, steps, factor=1):
    env.step(0)
    (HERE / "log.txt").write_text(str(seed))
    (HERE / "log.txt").read_text()
    try:
        factor *= float(open("factor.txt").read())
    except FileNotFoundError:
        pass
    row = np.zeros(env.action_space.n)
    row[1] = CHANCE * SHARE * factor
    row[0] = 1 - row[1]
    return (lambda states: np.tile(row, (len(states), 1))), {"takes": "states"}
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A project whose own package has the name of one of ours."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    folder = tmp_path / "lab"
    (folder / "agents").mkdir(parents=True)
    files = {
        "agents/__init__.py": "",
        "agents/rule.py": "CHANCE = 0.2",
        "config.json": '{"share": 0.5}',
        "mine.py": ENTRY,
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    monkeypatch.chdir(folder)
    return folder


def run(**options):
    results = qaoi_bench.benchmark("mine.py:train", "out", **ONE_RUN | options)
    return results.computed, round(results.rows[0]["transmissions"], 9)


def outcome(train, num_envs=None, scenario=SHORT_SIGHTED, **labels):
    agent = entrant(train, None, num_envs)
    return run_cells([BenchmarkCell(labels, scenario, agent.name, 0, 100, entrant=agent)])[0]


@pytest.mark.parametrize(
    ("name", "text"), [("agents/rule.py", "CHANCE = 0.4"), ("config.json", '{"share": 1.0}'), ("factor.txt", "2")]
)
def test_a_run_is_kept_until_a_file_that_it_imported_read_or_looked_for_changes(lab, name, text):
    assert run() == (1, 0.1)
    (lab / "log.txt").write_text("what the run wrote itself does not count")
    assert run() == (0, 0.1)
    (lab / name).write_text(text)
    with pytest.warns(UserWarning, match=f"stale, since .*{name} has changed"):
        assert run() == (1, 0.2)


@pytest.mark.slow
def test_a_copied_project_resumes_and_follows_its_own_files(lab, monkeypatch):
    run()
    monkeypatch.chdir(shutil.copytree(lab, lab.with_name("copy")))
    assert run() == (0, 0.1)
    lab.with_name("copy").joinpath("config.json").write_text('{"share": 1.0}')
    assert run(redo_stale=True) == (1, 0.2)


def test_a_folder_keeps_all_entries_and_marks_those_that_are_stale(lab, qaoi):
    command = [
        "benchmark",
        "--agent",
        "mine.py:train",
        "--suite",
        "hard-v2",
        "--tasks",
        "hard-deadlines",
        "--track",
        "10M",
    ]
    command += ["--seeds", 1, "--out", "out"]
    qaoi(*command, "--agent-args", "factor=2e-1")
    qaoi(*command, "--agent-args", "factor=2")
    assert "ran 0 of 1 cells, and kept 1 from an earlier" in qaoi(*command, "--agent-args", "factor=2")[2]
    (lab / "config.json").write_text('{"share": 1.0}')
    _, table, _ = qaoi(*command, "--name", "ablation")
    expected = {"ablation": 0.2, "mine (factor=0.2, stale)": 0.02, "mine (factor=2, stale)": 0.2}
    with (lab / "out" / "results.csv").open() as file:
        assert {row["policy"]: float(row["transmissions"]) for row in csv.DictReader(file)} == pytest.approx(expected)
    assert all(name in table and name in (lab / "out" / "leaderboard.md").read_text() for name in expected)
    runs = {run["policy"]: run for run in json.loads((lab / "out" / "runs.json").read_text())["runs"]}
    assert runs["mine (factor=2, stale)"]["settings"] == {"factor": 2}
    assert "commit" in runs["ablation"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"name": "index"}, "one of our entries"),
        ({"agent_args": {"rate": 1}}, "unexpected keyword argument 'rate'"),
        ({"agent_args": {"factor": print}}, "functools.partial"),
    ],
)
def test_a_bad_entry_is_refused_before_anything_runs(lab, options, words):
    with pytest.raises(InputError, match=words):
        run(**options)
    assert not (lab / "out").exists()


@pytest.mark.parametrize(("module", "line"), [("baselines", "import baselines"), ("agents", "import sb3_contrib")])
def test_a_module_in_the_way_of_ours_is_named_before_any_training(lab, module, line):
    (lab / "baselines.py").write_text("")
    (lab / "mine.py").write_text(f"def train(env, budgets, seed, steps):\n    {line}")
    with pytest.raises(InputError, match=f"lab.{module}.* rename it"):
        run()


@pytest.mark.parametrize(("module", "call"), [("baselines", ""), ("agents", "qaoi_bench.train('small', 'out')")])
def test_a_script_beside_such_a_module_is_told_what_to_rename(tmp_path, module, call):
    (tmp_path / f"{module}.py").write_text("")
    error = subprocess.run(
        [sys.executable, "-c", f"import qaoi_bench; {call}"], cwd=tmp_path, capture_output=True
    ).stderr
    assert f"rename it, say to my_{module}".encode() in error


def test_our_agents_take_settings_under_another_name():
    agent = entrant("cpo", None, None, {"width": 8})
    assert agent.name == "cpo (width=8)"
    assert agent.settings()["width"] == 8


HOLDER = """
import dataclasses, enum, json, threading
import numpy as np
from qaoi_bench.suite.held_values import held_values

class Kind(enum.Enum):
    A = "a"

@dataclasses.dataclass
class Config:
    names: frozenset = frozenset(["ppo", "a2c", "trpo", "dqn"])
    def rate(self): return {rate}

CONFIG, LOCK, TABLE = Config(), threading.Lock(), np.arange(3)

def train(env, budgets, seed, steps):
    return str(seed) in {{"ppo", "a2c", "sac"}}, CONFIG.rate(), LOCK, TABLE, Kind.A, train
print(json.dumps(held_values(train)))
"""


def test_a_scripts_function_is_the_same_in_every_process_until_a_part_of_it_changes():
    def digests(hash_seed, rate, head=""):
        command = [sys.executable, "-c", head + HOLDER.format(rate=rate)]
        return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": hash_seed}))

    first = digests("1", 0.1)
    moved = digests("2", 0.1, "\n\n")
    edited = digests("1", 0.2)
    assert first == moved
    assert {name for name in first if first[name] != edited[name]} == {"CONFIG", "train"}


def test_a_closure_or_a_bound_argument_with_another_value_is_run_again(tmp_path):
    def sender(action):
        def train(env, budgets, seed, steps, unused=None):
            env.step(0)
            return lambda observation: action

        return train

    assert held_values(functools.partial(sender(0), unused={1})) != held_values(
        functools.partial(sender(0), unused={2})
    )
    assert [qaoi_bench.benchmark(sender(0), tmp_path, **ONE_RUN).computed for _ in range(2)] == [1, 0]
    with pytest.warns(UserWarning, match="its function's action has changed"):
        assert qaoi_bench.benchmark(sender(1), tmp_path, **ONE_RUN).rows[0]["transmissions"] > 0


@pytest.mark.parametrize("scenario", [Scenario.load("deadline"), SHORT_SIGHTED])
@pytest.mark.parametrize("num_envs", [None, 3])
def test_the_spec_goes_to_json_and_rebuilds_the_task(scenario, num_envs):
    spec = EnvSpec.from_json(task_env(scenario, num_envs).spec.to_json())
    for env in (gym.make(spec), gym.make_vec(spec)):
        env.reset(seed=0)
        _, reward, _, _, info = [env.step(np.ones(env.action_space.shape, dtype=int)) for _ in range(9)][-1]
        assert env.unwrapped.scenario == scenario
        assert np.array_equal(reward, -info["qaoi"])
    assert env.num_envs == (num_envs or 1)


@pytest.mark.parametrize("wrapper", ["NormalizeObservation", "FlattenObservation", "RecordEpisodeStatistics"])
def test_gymnasiums_vector_wrappers_take_the_env(wrapper):
    def train(envs, budgets, seed, steps):
        wrapped = getattr(gym.wrappers.vector, wrapper)(envs)
        wrapped.reset()
        assert not any(wrapped.step(np.zeros(4, dtype=int))[3].any() for _ in range(25))
        return (lambda seen: np.zeros(len(seen), dtype=int)), {"env": wrapped}

    assert outcome(train, 4, SHORT_SIGHTED.replace(discount=0.99999)).figures["method"] == "exact"


def test_a_normaliser_of_rewards_alone_is_no_obstacle():
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def train(env, budgets, seed, steps, norm_obs):
        envs = VecNormalize(DummyVecEnv([lambda: env]), norm_obs=norm_obs)
        envs.reset()
        envs.step(np.zeros(1, dtype=int))
        return lambda observation: 0

    plain, normalised = (outcome(functools.partial(train, norm_obs=norm_obs)) for norm_obs in (False, True))
    assert plain.status == "done"
    assert plain.message == ""
    assert normalised.status == "failed"


def test_only_an_entry_that_knows_the_model_may_take_no_steps():
    def planner(env, budgets, seed, steps):
        return baselines.solve_exact(env.unwrapped.scenario).policy

    assert outcome(planner, knows="model").figures["gap"] == pytest.approx(0, abs=1e-6)
    assert "no step was counted" in outcome(planner, knows="nothing").message


def test_what_is_handed_in_is_scored_as_it_was_then_and_costs_no_step():
    def train(env, budgets, seed, steps, hand_in):
        wrapped = gym.wrappers.TransformObservation(env, np.sqrt, env.observation_space)
        row = np.zeros(4)

        def policy(observations):
            return np.tile(row, (len(observations), 1))

        for chance in (0.9, 0.6, 0.3):
            row[:2] = 1 - chance, chance
            assert hand_in(policy, env=wrapped) is None
            for _ in range(30):
                wrapped.step(0)
        return policy, {"env": wrapped}

    curve = outcome(train).figures["exact_curve"]
    assert curve["steps"] == [0, 30, 60, 90]
    assert curve["overshoot"] == pytest.approx([2, 1, 0, 0], abs=1e-6)


class InTurns:
    """A recurrent agent, which samples the second source in every fourth slot."""

    calls = 0
    widest = 0

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        self.calls = self.calls + 1
        self.widest = max(self.widest, len(observation))
        turn = np.zeros(len(observation), dtype=int) if state is None else state + 1
        return np.array([3, 0, 0, 0])[turn % 4], turn


def test_an_entry_with_memory_is_estimated_on_many_short_runs_and_says_so():
    agent = InTurns()
    shares = []
    scenario = SHORT_SIGHTED.replace(discount=0.99999, success_prob=1, query_stay_on=1, query_stay_off=0)

    def train(env, budgets, seed, steps):
        env.step(0)
        return agent

    with listening(lambda report: report.activity == "simulating" and shares.append(report.share)):
        result = outcome(train, scenario=scenario)
    assert result.figures["qaoi"] == pytest.approx(4 + 2.5, rel=1e-4)  # one age at its cap, and the other 1 to 4
    assert agent.calls < 10_100
    assert agent.widest == 512
    assert len(shares) > 30
    assert "assumes that the agent's memory has settled" in result.message
    assert standings([{"policy": "a", "scenario": "b", **result.figures}])[0].estimated
