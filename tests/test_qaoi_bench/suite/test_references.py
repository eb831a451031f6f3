"""The leaderboard's rows to compare with, and what a cell keeps beside its score."""

import pytest
from cases import SHORT_SIGHTED

import baselines
import qaoi_bench
from qaoi_bench.suite.cells import BenchmarkCell
from qaoi_bench.suite.entrants import Reference, entrant
from qaoi_bench.suite.references.estimate_and_solve import estimated_scenario
from qaoi_bench.suite.statistics import before_calibration, miss, standings
from qaoi_bench.suite.task_env import task_env
from qaoi_gym import Scenario, Source


def outcome(train, steps, scenario=SHORT_SIGHTED):
    agent = entrant(train, None, None)
    return BenchmarkCell({}, scenario, agent.name, 0, steps, entrant=agent).run()


def rescored(result, folder):
    (folder / "kept.npz").write_bytes(result.policy_file)
    return qaoi_bench.evaluate(folder / "kept.npz", SHORT_SIGHTED)


def test_each_kind_of_chance_is_estimated():
    sources = [
        Source("random_arrival", 0.25, 0.45, 0.9, 0.2, battery={"capacity": 2, "harvest_rate": 0.15}),
        Source("at_will", link={"delay": [0, 0.3, 0.8]}, queries={"period": 3}),
        Source("at_will", link={"stay_good": 0.9, "stay_bad": 0.6, "seen": "acks", "memory": 2}),
        Source("tracked", process={"values": 4, "stay": 0.35}, queries={"chances": [0.2, 0.6, 0.4]}),
    ]
    scenario = Scenario(sources, 6, transmission_budget=1.5, sampling_budget=1.0, channels=2)
    envs = task_env(scenario, 500, random_horizon=True, autoreset_mode="SameStep")
    first, second, third, fourth = estimated_scenario(envs, 0, 300_000).sources
    found = [first.arrival_rate, first.success_prob, first.query_stay_on, first.query_stay_off]
    found += [first.battery.harvest_rate, *second.link.delay, third.link.stay_good, third.link.stay_bad]
    found += [fourth.process.stay, *fourth.queries.chances]
    assert found == pytest.approx([0.25, 0.45, 0.9, 0.2, 0.15, 0, 0.3, 0.8, 0.9, 0.6, 0.35, 0.2, 0.6, 0.4], abs=0.015)
    assert first.arrival_rate != 0.25  # it was estimated, and not read


@pytest.mark.parametrize(("name", "within"), [("estimate-and-solve", 0.01), ("count-table", 0.06)])
def test_a_reference_learns_and_its_policy_is_kept(name, within, tmp_path):
    result = outcome(name, 100_000, Scenario.load("small"))
    assert result.figures["steps"] == 100_000
    assert max(result.figures["gap"], result.figures["overshoot"]) < within
    (tmp_path / "kept.npz").write_bytes(result.policy_file)
    assert qaoi_bench.evaluate(tmp_path / "kept.npz", "small").qaoi == pytest.approx(result.figures["qaoi"])


@pytest.mark.slow
def test_the_count_table_keeps_a_small_budget_that_binds():
    assert outcome("count-table", 300_000, Scenario.load("tight")).figures["overshoot"] < 0.02


def test_a_reference_that_knows_the_model_takes_no_step():
    figures = outcome("index", 100).figures
    assert figures["steps"] == 0
    assert figures["qaoi"] == qaoi_bench.evaluate("index", SHORT_SIGHTED).qaoi


@pytest.mark.filterwarnings("ignore:training ended")
def test_the_exact_curve_changes_nothing_and_passes_through_the_uncalibrated_policy(tmp_path):
    from agents.neural.threads import one_thread
    from agents.training.catalogue import make_agent

    result = outcome("ppo-lagrangian", 32_768)
    figures = result.figures
    curve = result.figures["exact_curve"]
    with one_thread():
        unwatched = make_agent("ppo-lagrangian", SHORT_SIGHTED, 0).learn(32_768)
    assert figures["qaoi"] == qaoi_bench.evaluate(unwatched, SHORT_SIGHTED).qaoi
    assert rescored(result, tmp_path).qaoi == pytest.approx(figures["qaoi"])
    assert curve["steps"] == [2048, 8192, 26_624, 32_768]
    assert curve["gap"][2:] == pytest.approx([figures["uncalibrated_gap"], figures["gap"]], abs=1e-6)
    assert min(curve["regret"]) > 0


def test_a_function_is_kept_as_it_was_scored_unless_it_has_memory(tmp_path):
    def leaning(env, budgets, seed, steps):
        env.step(0)
        return (lambda observation: [0.1, 0.6, 0.1, 0.2]), {"gives": "probabilities", "deterministic": True}

    class OwnMemory(baselines.RoundRobinPolicy):
        pass

    def remembering(env, budgets, seed, steps):
        env.step(0)
        return OwnMemory(SHORT_SIGHTED), {}

    assert rescored(outcome(leaning, 10), tmp_path).usage == pytest.approx((1, 0))
    assert outcome(remembering, 10).policy_file is None


def test_the_uncalibrated_table_has_only_agents_that_calibrate_and_keeps_their_failures():
    row = {"scenario": "a", "gap": 0.0, "overshoot": 0.0, "regret": 0.0, "overspend": 0.0}
    earlier = {"uncalibrated_gap": 0.02, "uncalibrated_overshoot": 0.03, "uncalibrated_regret": 0.01}
    rows = [row | {"policy": "stock"}, *[row | earlier | {"policy": "ours"}] * 5]
    (whole,) = standings(before_calibration(rows))
    (broken,) = standings(before_calibration([*rows, {"policy": "ours", "scenario": "a", "status": "failed"}]))
    assert whole.agent == "ours"
    assert whole.miss.value == 0.05
    assert whole.complete
    assert not broken.complete


@pytest.mark.parametrize("with_ages", [False, True])
def test_estimate_and_solve_finds_a_custom_sources_far_off_reward(with_ages):
    scenario = Scenario.load("arms-lock")
    if with_ages:
        scenario = scenario.replace(sources=[scenario.sources[0], Source("at_will", weight=0.05)], max_age=4)
    trained = Reference("estimate-and-solve").train(scenario, 0, 200_000)
    assert trained.agent.scenario.sources[0] != scenario.sources[0]
    assert miss(vars(qaoi_bench.evaluate(trained.agent, scenario))) < 0.03


def test_estimate_and_solve_gains_nothing_by_an_action_that_it_never_tried():
    """The relay's first states are left for good, so only resting is ever tried there."""
    scenario = Scenario.load("arms-relay")
    trained = Reference("estimate-and-solve").train(scenario, 0, 200_000)
    assert miss(vars(qaoi_bench.evaluate(trained.agent, scenario))) < 0.02
