"""A benchmark's tables say what they show, and its folder loses no result."""

import json

import pytest

import qaoi_bench
import qaoi_gym
from qaoi_bench.suite.statistics import standings
from qaoi_bench.suite.tables import footnote, standings_table, task_table

ENTRY = """
from pathlib import Path
import numpy as np

def train(env, budgets, seed, steps):
    action = int(Path(__file__).with_name("action.txt").read_text())
    return (lambda states: np.full(len(states), action)), {"takes": "states"}
"""
ON_THE_LOCK = {"suite": "arms", "tasks": ["arms-lock"], "seeds": [1], "workers": 1, "knows": "model"}


def runs(agent, overshoots, task="one", **more):
    figures = {"gap": 0.001, "regret": 0.001, "overspend": 0.0}
    return [{"policy": agent, "scenario": task, "overshoot": one, **figures, **more} for one in overshoots]


def test_one_run_that_overspends_shows_and_the_miss_has_no_negative_end():
    table = standings(runs("mine", [0, 0, 0, 0, 0, 0.074]))
    shown = dict(zip(*standings_table(table), strict=True))
    assert shown["worst overshoot %"] == "7.40"
    assert shown["mean miss %"].startswith("1.33 (0.00 to ")
    assert task_table(table)[1] == ["one", "0.10% / 7.50%"]


def test_the_note_names_the_tasks_and_each_other_release():
    rows = runs("new", [0] * 5, qaoi_gym_version=qaoi_gym.__version__, commit="1111111")
    rows += runs("old", [0.1] * 5, qaoi_gym_version="0.3.1", commit="2222222")
    rows += runs("newer", [0.2] * 5, "two", qaoi_gym_version="0.4.0", commit="3333333")
    table = standings(rows)
    assert [line[0] for line in standings_table(table)[1:]] == ["new", "old †", "newer ‡"]
    assert standings_table(table[2:], marked_as=table)[1][0] == "newer ‡"
    assert footnote(table).startswith("Tasks: one, two.")
    assert footnote(table).endswith(
        "† Made by release 0.3.1, at commit 2222222. ‡ Made by release 0.4.0, at commit 3333333."
    )


def test_latex_has_both_tables_with_their_notes_and_our_uncalibrated_row(qaoi, tmp_path):
    options = ["--agent", "index", "--tasks", "tight", "--seeds", 31, "--workers", 1, "--out", tmp_path]
    text = qaoi("benchmark", *options, "--track", "100k", "--latex")[1]
    assert text.count(r"\begin{tabular}") == 2
    assert "Tasks: tight." in text
    assert "interquartile" in text
    assert r"\dag{} Made by release" in text
    assert "ppo-lagrangian-uncalibrated &" in text
    assert text.isascii()


def test_an_edit_in_a_cache_folder_is_noticed_and_the_earlier_result_is_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    project = tmp_path / ".cache" / "project"
    project.mkdir(parents=True)
    (project / "mine.py").write_text(ENTRY)

    def run(action):
        (project / "action.txt").write_text(action)
        return qaoi_bench.benchmark(f"{project / 'mine.py'}:train", tmp_path / "out", **ON_THE_LOCK).rows[0]["gap"]

    first = run("0")
    with pytest.warns(UserWarning, match="earlier results move to .*replaced"):
        assert run("1") != first
    (kept,) = (tmp_path / "out" / "cells" / "replaced").glob("*.json")
    assert json.loads(kept.read_text())["figures"]["gap"] == first
    assert kept.with_suffix(".npz").exists()


def test_progress_goes_back_to_training_after_a_hand_in(tmp_path):
    def train(env, budgets, seed, steps, hand_in):
        import numpy as np

        from qaoi_bench import progress

        heard = []
        idle = lambda states: np.zeros(len(states), int)  # noqa: E731
        with progress.listening(heard.append):
            hand_in(idle, takes="states")
        assert heard[-1].activity == "training"
        return idle, {"takes": "states"}

    assert not qaoi_bench.benchmark(train, tmp_path, **ON_THE_LOCK).failed
