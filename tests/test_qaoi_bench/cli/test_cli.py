import csv
import json
import subprocess
import sys
import time
import tomllib

import numba
import numpy as np
import pytest
from cases import MIXED, SMALL

import baselines
from qaoi_bench import as_policy, plot_ages, plot_policies
from qaoi_bench.cli import activity
from qaoi_bench.plots.map_slices import Slices
from qaoi_bench.progress import report
from qaoi_gym import Scenario, Source


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_solve_stores_what_evaluate_reads(qaoi, tmp_path):
    solved = json.loads(qaoi("solve", "small", "--out", "p.npz", "--csv", "p.csv", "--json")[1])
    score = json.loads(qaoi("evaluate", "small", "--policy", "p.npz", "--json")[1])
    assert [solved["qaoi"], score["qaoi"], score["reference"]] == pytest.approx([3.9804313] * 3)
    assert {"lower_bound", "transmissions", "samples", "prices"} <= set(solved)
    assert {"method", "gap", "overshoot", "regret"} <= set(score)
    assert (tmp_path / "p.csv").read_text().startswith("query_1,")
    assert "3.9710651" in qaoi("solve", "small", "--method", "relaxed")[1]


def test_compare_lists_every_policy_and_how_it_was_scored(qaoi):
    code, out, _ = qaoi("compare", "small", "--slots", "1e6")
    rows = [line.split() for line in out.splitlines()[2:9]]
    assert code == 0
    assert [(row[0], row[-1]) for row in rows] == [
        *((name, "exact") for name in ("optimal", "index", "truncated")),
        *((name, "simulated") for name in ("greedy", "max-weight", "round-robin")),
        ("random", "exact"),
    ]


def test_compare_falls_back_to_the_bound_and_says_so(qaoi):
    Scenario([Source("at_will")] * 4, discount=0.99).save("big.toml")
    code, out, _ = qaoi("compare", "big.toml", "--slots", "1e5")
    assert code == 0
    assert "optimal" not in out
    assert "against the relaxed bound" in out


def test_evaluate_shows_what_a_guard_costs(qaoi):
    score = json.loads(qaoi("evaluate", "small", "--policy", "optimal", "--burst", "2,3", "--slots", "1", "--json")[1])
    assert score["guard_cost"] == pytest.approx(score["qaoi"] / score["unguarded"]["qaoi"] - 1)
    assert score["guard_cost"] > 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve tigth", "did you mean 'tight'"),
        ("solve crowd-10", "--method relaxed"),
        ("solve small --out .", "folder"),
        ("solve small --method fast", "invalid choice"),
        ("evaluate small --policy gredy", "did you mean 'greedy'"),
        ("evaluate small --policy gone.npz", "no policy file"),
        ("evaluate small --policy greedy --seed -1", "seed"),
        ("evaluate small --policy greedy --burst 0", "burst"),
        ("train small --out run --steps 0", "steps"),
        ("fit", "no log was given"),
        ("fit --queries gone.csv", "cannot read"),
        ("fit --queries gone.csv --slot 0", "slot"),
        ("plot policy crowd-10 --out a.png", "exactly two"),
        ("plot policy small --policy greedy --out a.png", "stationary"),
        ("plot tradeoff small --out a.doc", ".png"),
        ("sweep small --out s --set max_age", "--set"),
        ("", "required"),
    ],
)
def test_an_error_is_one_line(qaoi, arguments, message):
    code, out, err = qaoi(*arguments.split())
    assert code > 0
    assert out == ""
    assert err.count("\n") == 1
    assert message in err


def test_without_torch_solving_works_and_train_says_what_to_install():
    code = "import sys; sys.modules['torch'] = None; from qaoi_bench.cli import main; "
    code += "assert main(['solve', 'small']) == 0; sys.exit(main(['train', 'small', '--out', 'run']))"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 1
    assert '".[agents]"' in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


def test_from_logs_to_a_guarded_schedule(qaoi, tmp_path):
    rng = np.random.default_rng(0)
    (tmp_path / "link.csv").write_text("ok\n" + "1\n1\n1\n0\n" * 100)
    for name in ("a", "b"):
        busy = np.flatnonzero(rng.random(3000) < np.repeat([0.1, 0.9, 0.1], 1000))
        (tmp_path / f"{name}.csv").write_text("time\n" + "\n".join(map(str, busy)))
    logs = ["--deliveries", "link.csv", "--queries", "1=a.csv", "2=b.csv"]
    code, out, err = qaoi("fit", *logs, "--base", "small", "--out", "mine.toml", "--json")
    assert code == 0
    assert json.loads(out) == tomllib.loads((tmp_path / "mine.toml").read_text())
    assert json.loads(out)["sources"][1]["success_prob"] == 0.75
    assert "defaults (from --base small): arrival_rate (source 1)" in err
    assert "drifts" in err
    code, out, err = qaoi("replay", "mine.toml", *logs, "--policy", "optimal", "--burst", "4", "--json")
    result = json.loads(out)
    (record,) = result["policies"]
    assert "starts again" in err
    assert [line.split(",")[0] for line in result["notes"] if "shared" in line] == ["sources 1"]
    assert record["replayed"]["qaoi_ci"] is None
    assert record["replayed"]["uncapped_age"] > 0
    assert record["predicted"]["method"] == "exact"
    assert record["guarded"]["transmissions"] <= 0.5 + 4 / result["slots"]
    assert record["guarded"]["guard_cost"] == pytest.approx(record["guarded"]["qaoi"] / record["replayed"]["qaoi"] - 1)
    assert "logs, guarded" in qaoi("replay", "mine.toml", *logs, "--policy", "index", "--burst", "4")[1]
    assert "one of the logs" in qaoi("fit", *logs, "--out", "a.csv")[2]


def test_from_a_polled_log_to_laws_and_a_cap(qaoi, tmp_path):
    (tmp_path / "polls.csv").write_text("time\n" + "\n".join(map(str, range(0, 12_000, 120))))
    logs = ["--queries", "polls.csv", "--base", "small"]
    code, out, _ = qaoi("fit", *logs, "--slot", "30", "--laws", "auto", "--max-age", "auto", "--out", "mine.toml")
    assert code == 0
    assert all(text in out for text in ("held-out loss", "queries = { period = 4, phase = 0 }", "1,440 messages"))
    written = tomllib.loads((tmp_path / "mine.toml").read_text())
    assert written["slot_seconds"] == 30
    assert written["max_age"] > 5
    assert "397 slots of logs" in qaoi("replay", "mine.toml", *logs[:2], "--policy", "greedy")[1]


def test_a_map_colours_each_state_by_its_action(qaoi, figures, tmp_path):
    policies = {"old": lambda states: 3 * (states[:, 1, 2] >= 3), "never": lambda states: 0 * states[:, 0, 0]}
    plot_policies({name: as_policy(rule, SMALL, takes="states") for name, rule in policies.items()}, SMALL, "maps.png")
    (figure,) = figures
    legend = figure.legends[0]
    colours = {
        text.get_text(): patch.get_facecolor()[:3]
        for text, patch in zip(legend.texts, legend.legend_handles, strict=True)
    }
    old, never = (figure.axes[row].images[0].get_array() for row in (3, 7))
    assert np.allclose(old[:2], colours["idle"])
    assert np.allclose(old[2:], colours["sample 2"])
    assert np.allclose(never, colours["idle"])
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")


def test_the_tradeoff_draws_the_optimum_at_each_budget(qaoi, figures, tmp_path):
    assert qaoi("plot", "tradeoff", "small", "--points", "3", "--out", "tradeoff.pdf")[0] == 0
    for panel, key in zip(figures[0].axes, ("transmission_budget", "sampling_budget"), strict=True):
        budgets, optima = panel.lines[0].get_data()
        assert len(budgets) == 4
        assert optima == pytest.approx([baselines.solve_exact(SMALL.replace(**{key: one})).qaoi for one in budgets])
    assert (tmp_path / "tradeoff.pdf").read_bytes().startswith(b"%PDF")


def test_a_plots_numbers_are_written_beside_it_and_replace_no_other_table(qaoi, figures, tmp_path):
    qaoi("plot", "tradeoff", "small", "--points", "2", "--out", "curve.svg")
    with (tmp_path / "curve.csv").open() as file:
        written = [float(row["qaoi"]) for row in csv.DictReader(file)]
    assert written == [value for panel in figures[0].axes for value in panel.lines[0].get_ydata()]
    (tmp_path / "mine.csv").write_text("my table")
    assert "mine.png.csv" in qaoi("plot", "ages", "small", "--policy", "optimal", "--out", "mine.png")[1]
    assert (tmp_path / "mine.csv").read_text() == "my table"


def test_a_map_reaches_the_ages_at_which_a_policy_acts_and_names_its_slice(figures, tmp_path):
    link = {"stay_good": 0.5, "stay_bad": 0.9, "seen": "state"}
    scenario = Scenario([Source("at_will", queries={"period": 6}, link=link), Source("random_arrival")], max_age=60)
    late_and_good = as_policy(lambda states: 2 * (states[:, 0, 2] >= 30) * states[:, 0, 4], scenario, takes="states")
    plot_policies({"late": late_and_good}, scenario, "map.svg", law_states={"query_state": [3, 0]})
    with (tmp_path / "map.csv").open() as file:
        acting = [row for row in csv.DictReader(file) if float(row["sample_1"])]
    assert {int(row["monitor_age_1"]) for row in acting} == set(range(30, 46))
    assert "link_state: 1" in figures[0].legends[0].get_title().get_text()
    assert figures[0].axes[0].get_title() == "no query\n3 slots since query 1"


def test_the_plot_of_ages_sums_to_each_sources_mean_age(figures):
    score = plot_ages({"optimal": "optimal"}, SMALL, "ages.svg")["optimal"]
    beyond = [panel.lines[0].get_ydata().sum() for panel in figures[0].axes]
    assert beyond == pytest.approx(
        [report.qaoi / source.query_prob for report, source in zip(score.sources, SMALL.sources, strict=True)], abs=1e-3
    )


@pytest.mark.parametrize(
    ("source", "upright", "panels"),
    [
        ({"kind": "random_arrival"}, "buffer_age", 2),
        ({"kind": "at_will", "queries": {"period": 4}, "link": {"delay": [0.5]}}, "query_state", 1),
        ({"kind": "tracked", "process": {"new_version": 0.3}}, "query", 1),
    ],
)
def test_a_single_source_has_a_map(source, upright, panels, qaoi):
    scenario = Scenario([source], max_age=6)
    slices = Slices(scenario)
    assert slices.upright.column == upright
    assert len(slices.panels) == panels
    sends_when_old = as_policy(lambda state: int(state[0, 2] >= 3), scenario, takes="state")
    assert slices.actions(sends_when_old, (0,))[0, :, 1].tolist() == [age >= 3 for age in slices.across.values]
    scenario.save("one.toml")
    assert qaoi("plot", "policy", "one.toml", "--policy", "optimal", "whittle", "--out", "maps.png")[0] == 0


def test_an_action_map_has_the_first_sources_age_along_its_rows():
    policy = as_policy(lambda states: (states[:, 0, 2] >= 3) * states[:, 0, 0], SMALL)
    assert Slices(policy.scenario, (0, 5), 4).actions(policy, (1, 0)).argmax(axis=2).tolist() == [[0, 0, 1, 1]] * 4


@pytest.mark.parametrize(
    "command",
    [
        "solve",
        "evaluate --policy index",
        "compare --policy greedy --slots 1",
        "plot ages --policy index --out a.png",
        "train --out run --steps 1",
    ],
)
def test_every_command_that_reports_a_qaoi_warns_of_the_cap(qaoi, command):
    Scenario(SMALL.sources[1:], 5, 0.99, 0.1, 0.1).save("s.toml")
    name, *options = command.replace("plot ages", "plot_ages").split()
    code, _, err = qaoi(*name.split("_"), "s.toml", *options)
    assert code == 0
    assert "queries meet max_age 5" in err
    if name != "train":
        assert "queries meet" not in qaoi(*name.split("_"), "s.toml", *options, "--max-age", "60")[2]


def test_max_age_auto_falls_back_to_the_relaxed_method(qaoi):
    SMALL.replace(transmission_budget=0.04, sampling_budget=0.04).save("s.toml")
    code, out, err = qaoi("solve", "s.toml", "--max-age", "auto", "--json")
    assert code == 0
    assert json.loads(out)["method"] == "relaxed"
    assert "warning" not in err
    assert f"using max_age {json.loads(out)['max_age']}" in err


def test_laws_and_own_budgets_reach_tables_csv_and_plots(qaoi, tmp_path):
    MIXED.save("s.toml")
    out = qaoi("compare", "s.toml", "--policy", "optimal", "--by-source")[1]
    assert all(words in out for words in ("duty_cycle 1 (≤ 0.3)", "late_share 2 (≤ 0.6)", "peak age", "95% of queries"))
    assert len(json.loads(qaoi("solve", "s.toml", "--csv", "a.csv", "--json", "--by-source")[1])["sources"]) == 2
    assert qaoi("solve", "s.toml", "--method", "relaxed", "--index", "--out", "b.csv")[0] == 0
    assert "link_state_1,battery_1,query_2" in (tmp_path / "a.csv").read_text()
    header, *rows = (tmp_path / "b.csv").read_text().splitlines()
    assert "late_share_price_low" in header
    assert "send_late_saving" in header
    assert len(rows) == 15 * (6 + 6)
    for plot in ("policy --batteries 0 1", "tradeoff --points 3", "ages"):
        assert qaoi("plot", plot.split()[0], "s.toml", *plot.split()[1:], "--out", "p.png")[0] == 0
    code, out, err = qaoi(
        "sweep", "s.toml", "--set", "battery.harvest_rate=0.01,0.9", "--policy", "optimal", "--out", "grid"
    )
    assert code == 0
    assert out.count("exact") == 1
    assert "skipped: scenario s.toml, battery.harvest_rate 0.01, policy optimal, seed 0: no policy" in err


def test_a_slow_step_says_what_it_is_doing_without_being_asked_again(capsys, monkeypatch):
    def wait_for(text):
        seen = ""
        for _ in range(600):
            if text in (seen := seen + capsys.readouterr().err):
                return True
            time.sleep(0.05)
        return False

    monkeypatch.setattr(activity, "_FIRST_SECONDS", 0)
    with activity.showing_progress():
        report("solving")
        assert wait_for("solving")
        with numba.core.event.trigger_event("numba:compile"):
            assert wait_for("compiling")
