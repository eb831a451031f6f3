"""Each recipe of `docs/architecture.md`."""

import dataclasses
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import baselines
import qaoi_bench
from agents import training
from agents.algorithms.settings import PPOSettings
from agents.learning.experience import batches, descend, value_loss
from agents.learning.learner import Learner
from baselines.policies.compiled import CompiledPolicy
from qaoi_bench.scoring import policies
from qaoi_gym import Chain, InputError, Policy, Scenario, Source, StationaryPolicy, read_logs, simulate
from qaoi_gym.compiled import records, tables
from qaoi_gym.logs.traces import known
from qaoi_gym.logs.traces.forms import lines
from qaoi_gym.policies.rules import Rule
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, kernel

ALWAYS = {"query_stay_on": 1, "query_stay_off": 0}
SURE = Scenario([Source("at_will", success_prob=1, **ALWAYS)], 6, 0.99, 1, 1)


def test_a_law_as_a_chain():
    rests_after_a_send = Chain([1, 0], on_idle=[0, 0], on_lost=[1, 1], on_delivered=[1, 1])
    solution = baselines.solve_exact(SURE.replace(battery=rests_after_a_send, discount=0.99999))
    assert solution.qaoi == pytest.approx(1.5, abs=1e-4)
    assert solution.transmissions == pytest.approx(0.5, abs=1e-4)


def test_a_link_queries_and_a_process_as_chains():
    good_every_other_slot = Chain([0, 1], on_idle=[1, 0], start=1)
    every_third_slot = Chain([1, 0, 0], on_idle=[1, 2, 0])
    stale_until_delivered = Chain(on_idle=[1, 1], on_delivered=[0, 0], ages=[0, 4])
    long_run = SURE.replace(discount=0.99999)
    tracked = Source("tracked", success_prob=0.75, process=stale_until_delivered, **ALWAYS)
    assert baselines.solve_exact(long_run.replace(link=good_every_other_slot)).qaoi == pytest.approx(1.5, abs=1e-4)
    assert baselines.solve_exact(long_run.replace(queries=every_third_slot)).qaoi == pytest.approx(1 / 3, abs=1e-4)
    assert baselines.solve_exact(long_run.replace(sources=[tracked])).qaoi == pytest.approx(1, abs=1e-4)


def assert_solved_and_simulated_alike(scenario, qaoi):
    solution = baselines.solve_exact(scenario)
    assert solution.qaoi == pytest.approx(qaoi, rel=1e-3)
    simulated = simulate(solution.policy, slots=200_000, horizon=2000)
    assert simulated.qaoi == pytest.approx(qaoi, abs=3 * simulated.qaoi_ci)


def test_an_action_as_a_level():
    """The free level arrives half the time. The budget just pays for the sure one after each of its losses."""
    levels = [{"success_prob": 0.5}, {"success_prob": 1, "uses": {"energy": 1}}]
    scenario = SURE.replace(levels=levels, resources={"energy": 1 / 3}, discount=0.99999)
    assert_solved_and_simulated_alike(scenario, 4 / 3)


def test_an_action_in_a_custom_source():
    """A machine wears out with the chance 0.25 in each slot, and a worn slot costs 1. The third action mends it."""
    wearing = [[0.75, 0.25], [0, 1]]
    machine = Source("custom", moves=[wearing, wearing, [[0.75, 0.25], [1, 0]]], costs=[0, 1])
    assert_solved_and_simulated_alike(Scenario([machine], transmission_budget=1), 0.2)


@pytest.mark.parametrize(
    "change",
    [
        lambda resend, sample: (resend, sample, sample._replace(verb="boost", level=1)),
        lambda resend, sample: (resend, resend._replace(verb="whisper"), sample),
        lambda resend, sample: (sample, resend),
        lambda resend, sample: (resend, sample._replace(fallback=0)),
        lambda resend, sample: (resend, sample._replace(success=(0.1,))),
    ],
)
def test_an_arm_refuses_a_table_that_the_kernels_cannot_play(change):
    arm = Source("at_will").arm
    with pytest.raises(InputError, match="another level"):
        dataclasses.replace(arm, actions=change(*arm.actions))


def test_an_arrival_law_and_a_penalty_as_lists():
    source = Source("random_arrival", None, 1, arrivals={"chances": [0, 1]}, penalty={"table": [0, 3, 7]}, **ALWAYS)
    assert baselines.solve_exact(Scenario([source], 6, 0.99999, 1, 1)).qaoi == pytest.approx(5, abs=1e-3)


@kernel
def new_field_of_first_source(basics):
    return basics.sources[0].new


@pytest.mark.slow
def test_a_new_field_reaches_kernels_and_moves_no_other(monkeypatch):
    def trajectory():
        env = gym.make("QAoI-v0", scenario="harvest")
        env.reset(seed=0)
        return [env.step(slot % 4)[0].tolist() for slot in range(200)]

    before = trajectory()
    for name in ("SOURCE", "SOURCE_LAWS"):
        fields = {field: kind for field, (kind, _) in getattr(tables, name).fields.items()}
        monkeypatch.setattr(tables, name, records.record(new=float, **fields))
    basics = tables.Basics.of(SURE)
    basics.sources["new"] = 2.5
    assert new_field_of_first_source(basics) == 2.5
    assert trajectory() == before


class AlwaysSample(StationaryPolicy):
    def probabilities(self, states):
        return np.tile([0.0, 0.0, 1.0], (len(states), 1))


def test_a_policy_with_a_name(monkeypatch):
    monkeypatch.setitem(policies.BUILT_IN, "always", AlwaysSample)
    assert qaoi_bench.evaluate("always", SURE).qaoi == pytest.approx(0.99)


class EveryOtherSlot(Policy):
    def initial_memory(self, batch):
        return np.zeros((batch, 1))

    def act(self, states, memory, rng):
        return np.where(memory[:, 0] == 0, 2, 0)

    def remember(self, memory, actions):
        memory[:, 0] = actions


def test_a_policy_with_memory():
    score = qaoi_bench.evaluate(EveryOtherSlot(SURE), slots=20_000)
    assert score.method == "simulated"
    assert score.transmissions == pytest.approx(0.5, abs=0.01)


@helper
def choose(last_source, basics, law_tables, state, memory, picks, stream):
    picks.actions[0] = basics.sources[last_source].first_action + 1
    return stream


KERNELS = rule_kernels(choose)


class SampleTheLast(CompiledPolicy):
    act_kernel = KERNELS.act

    def make_tables(self):
        return self.scenario.num_sources - 1

    def compiled_rule(self):
        return Rule(KERNELS.play, self.make_tables())


def test_a_compiled_policy():
    policy = SampleTheLast(SURE)
    assert policy.act(np.array([[[1, 0, 0]]]), policy.initial_memory(1), None).tolist() == [2]
    assert simulate(policy, slots=10_000).qaoi == pytest.approx(0.99)


class PolicyGradient(Learner):
    settings_class = PPOSettings

    def loss(self, batch, multipliers):
        log_probs = self.policy.distribution(batch.features, batch.actions).log_prob()
        advantages = batch.priced(multipliers)
        return -(log_probs * advantages / advantages.std()).mean() + value_loss(self.policy, batch)

    def _update(self, rollout, signals):
        multipliers = self._move_multipliers(signals)
        for batch in batches(self._samples(rollout, signals), self.run_settings, self._rng):
            loss = descend(self.policy, partial(self.loss, batch, multipliers), self.settings.max_grad_norm)
        return {"loss": loss}


def test_an_agent(monkeypatch, tmp_path):
    monkeypatch.setitem(training.LEARNERS, "plain", PolicyGradient)
    monkeypatch.setitem(qaoi_bench.training.runs.AGENTS, "plain", "Policy gradient")
    qaoi_bench.train(SURE, tmp_path, agent="plain", steps=60_000, curve=False)
    assert qaoi_bench.evaluate(tmp_path, SURE).gap < 0.1


def test_a_log_by_its_pattern(tmp_path):
    (tmp_path / "log").write_text("frame <1> in\nframe <3> in\n")
    logs = read_logs(deliveries=tmp_path / "log", pattern=r"frame <(?P<counter>\d+)>")
    assert logs.deliveries[None].events.tolist() == [1, 0, 1]


def test_a_tools_export_and_a_form_of_line(monkeypatch, tmp_path):
    monkeypatch.setattr(
        known, "KNOWN_FORMATS", (known.KnownFormat("a tool", sign="radio.n", counter="radio.n"), *known.KNOWN_FORMATS)
    )
    (tmp_path / "a").write_text('{"radio": {"n": 1}}\n{"radio": {"n": 3}}\n')
    assert read_logs(deliveries=tmp_path / "a").deliveries[None].events.tolist() == [1, 0, 1]
    form = lines.LineForm("a radio's log", r"got #(?P<seq>\d+)")
    monkeypatch.setattr("qaoi_gym.logs.traces.forms.files.LINE_FORMS", (form, *lines.LINE_FORMS))
    (tmp_path / "b").write_text("got #1, fine\ngot #3, weak\n")
    assert read_logs(deliveries=tmp_path / "b").deliveries[None].events.tolist() == [1, 0, 1]
