"""What a score says of the age cap, of a short memory, and of itself."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pytest
from cases import SHORT_SIGHTED

import baselines
import qaoi_bench
from qaoi_bench import evaluate
from qaoi_bench.scoring import solutions
from qaoi_gym import InputError, NotConvergedError, Policy, Scenario, Source

ALWAYS = {"query_stay_on": 1, "query_stay_off": 0}


def fading(memory, **link):
    link = {"stay_good": 0.9, "stay_bad": 0.8, "seen": "acks", "memory": memory} | link
    return Scenario([Source("at_will", link=link, **ALWAYS)], 30, 0.99, 0.3, 0.3)


@pytest.mark.parametrize("policy", ["optimal", "max-weight"])
def test_a_score_below_the_reference_is_refused(policy, monkeypatch, qaoi):
    honest = solutions.reference

    def too_high(*arguments):
        best = honest(*arguments)
        return dataclasses.replace(best, qaoi=1.5 * best.qaoi, lower_bound=1.5 * best.qaoi)

    monkeypatch.setattr(solutions, "reference", too_high)
    with pytest.raises(NotConvergedError, match="is below the certified bound"):
        evaluate(policy, SHORT_SIGHTED, slots=100_000)
    code, _, error = qaoi("compare", "small", "--policy", policy, "--slots", 1)
    assert code == 1
    assert "is below the certified bound" in error


def test_a_simulation_that_misses_the_costly_ages_is_refused():
    source = Source("at_will", success_prob=0.5, penalty={"table": 3.0 ** np.arange(61)}, **ALWAYS)
    with pytest.raises(NotConvergedError, match="rare states, such as old ages"):
        evaluate("greedy", Scenario([source], 60, 0.999, 1, 1), slots=100_000)


def test_a_baseline_that_nobody_asked_for_is_marked_and_not_warned_of(qaoi, tmp_path):
    SHORT_SIGHTED.replace(max_age=11, transmission_budget=0.6, sampling_budget=0.3).save(path := tmp_path / "s.toml")
    _, table, warnings = qaoi("compare", path, "--slots", 100_000)
    assert "\nrandom * " in table
    assert "\noptimal  " in table
    assert "* max_age 11 hides" in table
    assert "queries meet max_age" not in warnings
    assert "under random" in qaoi("compare", path, "--policy", "random")[2]


def test_a_short_memory_is_warned_of_unless_it_is_a_presets(qaoi, tmp_path):
    with pytest.warns(UserWarning, match="source 1's link.memory of 2 forgets an outcome while 34%"):
        evaluate("optimal", fading(2))
    for memory, warns in ((2, True), (None, False)):
        fading(memory).save(path := tmp_path / "s.toml")
        assert ("link.memory" in qaoi("solve", path)[2]) == warns
    assert "link.memory" not in qaoi("solve", "fading", "--max-age", 3)[2]


@pytest.mark.parametrize("burst", [None, 1000])
def test_the_hidden_link_does_not_forget(burst):
    """Sending at every third slot, the model with a memory of 1 draws each outcome afresh. The true link does not."""

    def timer(states):
        return 2 * (states[:, 0, 1] >= 3)

    scenario = fading(1).replace(transmission_budget=0.4, sampling_budget=0.4)
    true = evaluate(timer, scenario, hidden_link=True, burst=burst, slots=100_000)
    remembered = evaluate(timer, scenario.replace(**{"link.memory": 30}))
    assert true.qaoi == pytest.approx(remembered.qaoi, abs=2 * (true.qaoi_ci or 1e-7))
    assert true.method == ("simulated" if burst else "exact")
    assert true.reference_kind == "bound on the hidden link"
    with pytest.warns(UserWarning, match="link.memory"):
        assert evaluate(timer, scenario).qaoi < 0.9 * true.qaoi


@pytest.mark.parametrize("link", [{}, {"stay_good": 0.2, "stay_bad": 0.1}, {"stay_good": 0.5, "stay_bad": 0.5}])
def test_the_hidden_links_bound_lies_just_below_the_optimum_with_a_long_memory(link):
    best = baselines.solve_exact(fading(60, **link)).qaoi
    score = evaluate("optimal", fading(1, **link), hidden_link=True)
    assert 0.995 * best <= score.reference <= best * (1 + 1e-7)
    assert score.regret >= -1e-7


def test_hidden_link_from_the_command_and_where_none_is_hidden(qaoi, tmp_path):
    fading(2).save(path := tmp_path / "s.toml")
    _, out, warnings = qaoi("evaluate", path, "--policy", "index", "--hidden-link", "--json")
    assert json.loads(out)["reference_kind"] == "bound on the hidden link"
    assert "link.memory" not in warnings
    with pytest.raises(InputError, match="none is hidden"):
        evaluate("greedy", SHORT_SIGHTED, hidden_link=True)


def plain_crowd(count, **changes):
    return Scenario.plain_age([Source("at_will", success_prob=1)] * count, max_age=count + 5).replace(**changes)


@pytest.mark.parametrize("discount", [0.5, 0.99, 0.999, 0.99999, 0.9999999])
def test_the_discounts_bias_against_a_known_long_run_optimum(discount):
    """With no losses, each source is served once in `count` slots, and its age runs from 1 to `count`."""
    count = 40
    scenario = plain_crowd(count, discount=discount)
    long_run = count * (count + 1) / 2
    bias = baselines.discount_bias(scenario)
    assert bias.share == pytest.approx(baselines.solve_relaxed(scenario).qaoi / long_run - 1, abs=2e-5)
    assert abs(baselines.solve_relaxed(scenario.replace(discount=bias.enough_discount)).qaoi / long_run - 1) < 1e-3
    assert bias.enough_discount == max(discount, 0.99999)


@pytest.mark.parametrize("command", [["solve", "--method", "relaxed"], ["evaluate", "--policy", "round-robin"]])
def test_a_bias_above_a_thousandth_is_warned_of_with_a_discount_that_would_do(command, qaoi, tmp_path):
    for discount, warns in ((0.99, True), (0.9999, False)):
        plain_crowd(5, discount=discount).save(path := tmp_path / "crowd.toml")
        code, _, error = qaoi(command[0], path, *command[1:])
        assert code == 0
        assert ("below the long-run average" in error) == warns
        assert ("discount = 0.9999 in" in error) == warns


def test_a_budget_that_only_the_fresh_start_can_keep_is_warned_of(qaoi, tmp_path):
    Scenario([Source("at_will", deadline=3, late_share=0.1)], 5, 0.5, 0.01, 0.01).save(path := tmp_path / "s.toml")
    assert "but not in the long run" in qaoi("solve", path)[2]


class Bonus(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, *rest = self.env.step(actions)
        return observations, rewards + 1, *rest


def uniform(observations):
    return np.full((len(observations), 4), 0.25)


@pytest.mark.filterwarnings("error:scoring takes")
def test_a_long_simulation_is_announced_with_its_cause_and_both_remedies_work():
    envs = Bonus(gym.make_vec("QAoI-v0", 64, scenario="small"))
    with pytest.raises(UserWarning, match=r"minutes, because the env is played through Bonus, .*horizon.*stateless"):
        qaoi_bench.evaluate(uniform, env=envs)
    assert qaoi_bench.evaluate(uniform, env=envs, horizon=100, slots=6400).method == "extrapolated"
    envs.stateless = True
    assert qaoi_bench.evaluate(uniform, env=envs).method == "exact"


@pytest.mark.filterwarnings("error:scoring takes")
def test_a_long_simulation_of_a_policy_in_python_is_announced():
    class Idle(Policy):
        def act(self, states, memory, rng):
            return np.zeros(len(states), dtype=int)

    with pytest.raises(UserWarning, match=r"asked for its action in every slot.*horizon"):
        qaoi_bench.evaluate(Idle("small"))
