import copy
import functools
import hashlib
import json
import sys

import gymnasium as gym
import numpy as np
import pytest
from cases import SHORT_SIGHTED
from folders import ROOT

import baselines
import qaoi_bench
from qaoi_bench.suite.benchmark import published
from qaoi_bench.suite.cells import BenchmarkCell
from qaoi_bench.suite.entrants import REFERENCES, entrant
from qaoi_bench.suite.statistics import mean_over_tasks, miss, standings
from qaoi_bench.suite.tasks import SEEDS, SUITES, TRACKS, VERSION
from qaoi_bench.sweeps.cells import run_cells
from qaoi_bench.training.runs import AGENTS
from qaoi_gym import InputError, Scenario

SCRIPT = ROOT / "scripts" / "single_file_agent.py"
ON_EXACT = [*AGENTS, "ppo-lagrangian-uncalibrated", *REFERENCES]
SENDER = """
def train(env, budgets, seed, steps):
    for _ in range(50):
        env.step(1)
    return lambda observation: {action}
"""


def outcome(train, steps=100, num_envs=None):
    agent = entrant(train, None, num_envs)
    return run_cells([BenchmarkCell({}, SHORT_SIGHTED, agent.name, 0, steps, entrant=agent)])[0]


@pytest.mark.parametrize(
    ("suites", "digest"),
    [
        (("exact", "crowds"), "53b07ace21428bad"),
        (("crowds-v2",), "1c046b1378c22eb8"),
        (("hard",), "49dfe571b812907a"),
        (("hard-v2",), "2cbaf4bd8853b62b"),
        (("arms",), "16c3503db982742c"),
    ],
)
def test_the_suites_are_frozen(suites, digest):
    content = json.dumps({suite: {task: Scenario.load(task).to_dict() for task in SUITES[suite]} for suite in suites})
    assert VERSION == 1
    assert hashlib.sha256(content.encode()).hexdigest()[:16] == digest


def test_the_env_counts_the_steps_and_the_overspend():
    def train(env, budgets, seed, steps):
        assert budgets == (0.3, 0.1)
        assert seed == 0
        assert steps == 100
        for action in [1] * 40 + [0] * 60:
            _, reward, _, _, info = env.step(action)
            assert reward == -info["qaoi"]
        return lambda observation: 0

    figures = outcome(train).figures
    assert figures["steps"] == 100
    assert figures["transmissions"] == 0
    assert figures["inputs"] == "observations"
    assert figures["overspend"] == pytest.approx(40 * 0.7 / (100 * 0.3))  # the later idling undoes nothing


@pytest.mark.parametrize("other", [copy.deepcopy, lambda env: gym.make("QAoI-v0"), lambda env: env])
def test_going_past_the_limit_fails_the_run_however_it_is_hidden(other):
    def train(env, budgets, seed, steps):
        envs = [env, other(env)]
        envs[1].reset()
        try:
            for step in range(steps + 6):
                envs[step % 2].step(0)
        except InputError:
            pass
        return lambda observation: 0

    result = outcome(train)
    assert result.status == "failed"
    assert "106 steps" in result.message


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.parametrize("agent", [*AGENTS, f"{SCRIPT}:train"])
@pytest.mark.sampled(7)
def test_each_agent_stays_within_the_limit_and_learns(agent):
    figures = outcome(agent, 70_000, None if agent in AGENTS else 256).figures
    assert 65_000 < figures["steps"] <= 70_000
    assert figures["regret"] < 0.06


@pytest.mark.slow
def test_the_command_sets_a_users_agent_beside_ours_and_reruns_only_changed_code(qaoi, tmp_path):
    def run(action):
        (tmp_path / "mine.py").write_text(SENDER.format(action=action))
        options = ["--tasks", "default", "--seeds", 0, 1, "--workers", 1, "--out", tmp_path / "out"]
        code, out, err = qaoi("benchmark", "--agent", f"{tmp_path / 'mine.py'}:train", *options)
        assert code == 0
        return out, err

    out, err = run(1)
    assert {line.split()[0] for line in out.split("\n\n")[0].splitlines()[2:]} == {"mine", *ON_EXACT}
    assert "ran 2 of 2" in err
    assert "ran 0 of 2" in run(1)[1]
    assert "ran 2 of 2" in run(0)[1]
    assert {"profile.png", "curves_default.png", "leaderboard.md", "results.csv"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }


@pytest.mark.parametrize(
    "options",
    [
        {"track": "2M"},
        {"tasks": ["small"]},
        {"seeds": []},
        {"name": "x"},
        {"knows": "model"},
        {"agent_args": {"lr": 1}},
    ],
)
def test_a_bad_request_is_refused_before_anything_runs(options, tmp_path):
    with pytest.raises(InputError):
        qaoi_bench.benchmark("cpo", tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("suite", "track", "agents"),
    [
        ("exact", "100k", ON_EXACT),
        ("exact", "1M", ON_EXACT),
        ("exact", "10M", ["ppo-lagrangian"]),
        ("hard", "1M", [*AGENTS, *REFERENCES]),
        ("hard-v2", "1M", [*AGENTS, *REFERENCES]),
        ("crowds-v2", "1M", ["ppo-lagrangian", "ppo", "index", "max-weight", "estimate-and-solve"]),
    ],
)
def test_the_published_runs_cover_the_suite(suite, track, agents):
    cells = [(row["policy"], row["scenario"], row["seed"]) for row in published(suite, track)]
    assert sorted(cells) == sorted((agent, task, seed) for agent in agents for task in SUITES[suite] for seed in SEEDS)


def test_the_published_runs_cover_the_arms_that_each_entry_can_play_and_say_what_made_them():
    rows = published("arms", "1M")
    names = ("ppo-lagrangian", "cpo", "focops", "sac-lagrangian", *REFERENCES)
    playable = [
        (n, t) for n in names for t in SUITES["arms"] if not entrant(n, None, None).unplayable(Scenario.load(t))
    ]
    assert sorted((row["policy"], row["scenario"], row["seed"]) for row in rows) == sorted(
        (*pair, seed) for pair in playable for seed in SEEDS
    )
    every = [row for suite in SUITES for track in TRACKS for row in published(suite, track)]
    assert all(len(row["commit"]) == 7 and row["qaoi_gym_version"] for row in every)


def run_again(policy, task, track):
    """The first published run of the policy on the task, and the same run made now."""
    row = next(
        row
        for row in published("hard-v2", track) + published("crowds", track)
        if (row["policy"], row["scenario"]) == (policy, task)
    )
    cell = BenchmarkCell(
        {}, Scenario.load(task), policy, row["seed"], TRACKS[track], entrant=entrant(policy, None, None)
    )
    return row, cell.run().figures


@pytest.mark.parametrize("policy", ["max-weight", pytest.param("count-table", marks=pytest.mark.slow)])
@pytest.mark.usefixtures("kept_optima")
def test_a_reference_repeats_its_published_run_and_is_over_a_tenth_off_on_a_hard_task(policy):
    row, again = run_again(policy, "hard-deadlines", "1M")
    assert miss(again) == pytest.approx(miss(row), rel=1e-3)
    assert min(miss(row) for row in published("hard-v2", "1M") if row["policy"] == policy) > 0.1


@pytest.mark.slow
def test_the_default_agent_keeps_a_crowds_budgets_as_in_its_published_runs(monkeypatch):
    monkeypatch.setattr(BenchmarkCell, "_earlier_scores", lambda *_: {})  # only the last policy is looked at
    monkeypatch.setattr("qaoi_bench.suite.cells._CROWD_SLOTS", 2_000_000)
    _, again = run_again("ppo-lagrangian", "crowd-10", "1M")
    runs = [again, *(row for row in published("crowds-v2", "1M") if row["policy"] == "ppo-lagrangian")]
    assert max(run["overshoot"] for run in runs) <= 0.01
    assert again["gap"] < 0.025


def test_the_first_suite_of_crowds_is_compared_with_the_runs_of_the_second():
    rows = published("crowds", "1M")
    assert rows == [row for row in published("crowds-v2", "1M") if row["scenario"] != "crowd-polled"] != []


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
    assert wild.gap.value == pytest.approx(0.018)
    assert not wild.complete
    rng = np.random.default_rng(0)
    intervals = [standings(rows({task: rng.normal(size=10) for task in "abc"}))[0].gap for _ in range(40)]
    assert 0.8 <= np.mean([low <= 0 <= high for _, low, high in intervals]) < 1


def runs(agent, misses_by_task, overshoot=0.0):
    return [
        {"policy": agent, "scenario": task, "gap": gap, "overshoot": overshoot, "regret": gap, "overspend": 0.0}
        for task, gaps in misses_by_task.items()
        for gap in gaps
    ]


def test_overshoot_and_a_task_that_was_given_up_count_in_full():
    steady = runs("steady", dict.fromkeys("abcde", [0.01] * 5))
    spender = runs("spender", dict.fromkeys("abcde", [0.005] * 5), overshoot=0.025)
    patchy = runs("patchy", dict.fromkeys("abcd", [0.0] * 5) | {"e": [0.1] * 5})
    table = standings(spender + patchy + steady)
    assert [one.agent for one in table] == ["steady", "patchy", "spender"]
    assert [one.miss.value for one in table] == pytest.approx([0.01, 0.02, 0.03])
    assert table[0].improvement == pytest.approx({"patchy": 0.2, "spender": 1})


def test_the_qaoi_that_overspending_buys_does_not_lower_the_miss():
    best = baselines.solve_exact(SHORT_SIGHTED)

    def blurred_miss(budget):
        rule = baselines.solve_exact(SHORT_SIGHTED.replace(transmission_budget=budget)).policy
        score = qaoi_bench.evaluate(
            lambda states: 0.9 * rule.probabilities(states) + 0.1 * np.array([0.7, 0.2, 0.0, 0.1]),
            best.scenario,
            takes="states",
        )
        return score, miss(vars(score))

    keeping, kept_miss = blurred_miss(0.295)
    spending, spent_miss = blurred_miss(0.302)
    assert keeping.overshoot < 1e-9 < spending.overshoot
    assert spending.gap < keeping.gap <= kept_miss < spent_miss == spending.regret + spending.overshoot


def test_an_entry_with_a_failed_run_or_few_seeds_has_no_rank():
    fragile = [*runs("fragile", {"a": [0.0] * 5}), {"policy": "fragile", "scenario": "a", "status": "failed"}]
    table = standings(fragile + runs("brief", {"a": [0.001, 0.002]}) + runs("whole", {"a": [0.5] * 5}))
    assert [(one.agent, one.complete) for one in table] == [("whole", True), ("fragile", False), ("brief", False)]
    assert table[2].miss[1:] == table[2].gap[1:] == (None, None)


@pytest.mark.parametrize("spreads", [[1] * 7, [1] * 6 + [20]])
def test_the_rankings_interval_covers_at_five_seeds(spreads):
    rng = np.random.default_rng(0)
    found = [mean_over_tasks([rng.normal(0, spread, 5) for spread in spreads]) for _ in range(2000)]
    assert np.mean([low <= 0 <= high for _, low, high in found]) == pytest.approx(0.95, abs=0.015)


def idle(observation):
    return 0


def test_the_last_rollout_may_be_finished():
    def train(env, budgets, seed, steps):
        for _ in range(15 * 7):
            env.step(0)
        return idle

    assert outcome(train).figures["steps"] == 105


def test_steps_on_another_scenario_fail_the_run():
    def train(env, budgets, seed, steps):
        other = gym.make("QAoI-v0")
        other.reset()
        other.step(3)
        env.step(0)
        return idle

    assert "1 steps on another scenario" in outcome(train).message


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_steps_in_a_subprocess_fail_the_run(context):
    def train(env, budgets, seed, steps):
        envs = gym.vector.AsyncVectorEnv([functools.partial(gym.make, "qaoi_gym:QAoI-v0")], context=context)
        envs.reset(seed=seed)
        try:
            envs.step(np.array([3]))
        finally:
            envs.close(terminate=True)

    assert "subprocess cannot be counted" in outcome(train).message


@pytest.mark.parametrize(("tells", "status"), [(False, "failed"), (True, "done")])
def test_an_agent_behind_a_wrapper_must_say_so(tells, status):
    def train(env, budgets, seed, steps):
        wrapped = gym.wrappers.TransformObservation(env, lambda seen: seen / 2, env.observation_space)
        wrapped.step(0)
        return idle, {"env": wrapped} if tells else {}

    result = outcome(train)
    assert result.status == status
    assert ("behind wrappers" in result.message) == (not tells)


def test_a_wrapper_of_unknown_effect_gets_a_warning():
    class Own(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    def train(env, budgets, seed, steps):
        Own(env).step(0)
        return idle

    result = outcome(train)
    assert result.status == "done"
    assert "scored without them" in result.message


def test_a_file_imports_its_siblings_afresh_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    head = "# coding: latin-1\n# é\nimport my_choice\nassert __file__.endswith('mine.py')\n"
    (tmp_path / "mine.py").write_text(head + SENDER.format(action="my_choice.ACTION"), "latin-1")
    for action in (0, 1):
        (tmp_path / "my_choice.py").write_text(f"ACTION = {action}")
        assert outcome(f"{tmp_path / 'mine.py'}:train").figures["transmissions"] == pytest.approx(action)
    assert "my_choice" not in sys.modules
    assert str(tmp_path) not in sys.path


def test_an_error_or_an_exit_keeps_its_traceback():
    def train(env, budgets, seed, steps):
        sys.exit("no learning rate")

    result = outcome(train)
    assert result.status == "failed"
    assert "in train" in result.figures["traceback"]


def test_the_envs_id_rebuilds_the_task():
    def train(env, budgets, seed, steps):
        assert gym.make(env.spec.id).unwrapped.scenario == Scenario.load("tight")
        return idle

    assert entrant(train, None, None).train(Scenario.load("tight"), 0, 10)[0] is idle
