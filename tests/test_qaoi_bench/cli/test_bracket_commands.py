"""A bracket from the command line, in files and as the reference of a score."""

import json

import numpy as np
import pytest
from cases import DEFAULT, SMALL

import baselines
import qaoi_bench
from baselines.mdp.reduction import all_states
from qaoi_bench.scoring.caveats import cap_warning


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_its_policy_is_stored_and_scored_like_any_other(qaoi, tmp_path):
    solved = json.loads(qaoi("solve", "small", "--method", "bracket", "--gap", 0.1, "--out", "p.npz", "--json")[1])
    assert solved["method"] == "bracket"
    assert solved["lower_bound"] < 3.9804313 < solved["qaoi"] <= 1.1 * solved["lower_bound"]
    score = json.loads(qaoi("evaluate", "small", "--policy", "p.npz", "--json")[1])
    assert score["qaoi"] == pytest.approx(solved["qaoi"], rel=1e-7)
    states = all_states(SMALL)
    policy = baselines.solve_bracketed(SMALL, gap=0.1).policy
    assert np.allclose(qaoi_bench.load_policy("p.npz").probabilities(states), policy.probabilities(states))
    qaoi_bench.write_policy_csv(policy, "p.csv")
    assert len((tmp_path / "p.csv").read_text().splitlines()) - 1 == policy.table[..., 0].size < len(states)


def test_past_the_exact_limit_a_score_names_the_bracket_and_can_be_against_it(qaoi):
    large = ("default", "--max-age", 60)
    assert "--method bracket" in qaoi("solve", *large)[2]
    assert "add --against bracket" in qaoi("evaluate", *large, "--policy", "greedy", "--slots", 1e4)[1]
    score = json.loads(qaoi("evaluate", *large, "--policy", "bracket", "--against", "bracket", "--json")[1])
    assert score["method"] == "exact"
    assert score["reference_kind"] == "bracket"
    assert 0 <= score["gap"] <= 1e-4
    assert "bracket" not in qaoi("solve", "crowd-10")[2]


def test_the_advice_on_a_cap_names_the_bracket_only_where_it_fits():
    starved = DEFAULT.replace(transmission_budget=0.05)
    reports = {"it": baselines.solve_relaxed(starved).sources}
    assert "--method bracket" in cap_warning(reports, starved)
    assert "--max-age auto" in cap_warning(reports, starved.replace(count=3))
    assert "bracket" not in cap_warning(reports, starved.replace(count=3))


@pytest.mark.parametrize("given", [("--gap", 0.1), ("--method", "bracket", "--prices", 1, 1)])
def test_a_flag_that_would_be_ignored_is_refused(qaoi, given):
    code, _, error = qaoi("solve", "small", *given)
    assert code == 1
    assert "--method bracket" in error
