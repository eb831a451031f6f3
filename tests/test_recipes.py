"""Each recipe of `docs/architecture.md`."""

import ast
from functools import partial
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import baselines
import qaoi_bench
import qaoi_gym
from agents import training
from agents.algorithms.settings import PPOSettings
from agents.learning.experience import batches, descend, value_loss
from agents.learning.learner import Learner
from baselines.policies.compiled import CompiledPolicy
from qaoi_bench import policies
from qaoi_gym import Chain, Scenario, Source, StationaryPolicy, read_logs, simulate
from qaoi_gym.kernels import Rule, helper, rule_kernels
from qaoi_gym.model import records, tables
from qaoi_gym.traces import known
from qaoi_gym.traces.forms import lines

ALWAYS = {"query_stay_on": 1, "query_stay_off": 0}
SURE = Scenario([Source("at_will", success_prob=1, **ALWAYS)], 6, 0.99, 1, 1)


def test_a_law_as_a_chain():
    rests_after_a_send = Chain([1, 0], on_idle=[0, 0], on_lost=[1, 1], on_delivered=[1, 1])
    solution = baselines.solve_exact(SURE.replace(battery=rests_after_a_send, discount=0.99999))
    assert (solution.qaoi, solution.transmissions) == pytest.approx((1.5, 0.5), abs=1e-4)


def test_an_arrival_law_and_a_penalty_as_lists():
    source = Source("random_arrival", None, 1, arrivals={"chances": [0, 1]}, penalty={"table": [0, 3, 7]}, **ALWAYS)
    assert baselines.solve_exact(Scenario([source], 6, 0.99999, 1, 1)).qaoi == pytest.approx(5, abs=1e-3)


@pytest.mark.slow
def test_a_new_field_moves_no_other(monkeypatch):
    def trajectory():
        env = gym.make("QAoI-v0", scenario="harvest")
        env.reset(seed=0)
        return [env.step(slot % 4)[0].tolist() for slot in range(200)]

    before = trajectory()
    for name in ("SOURCE", "SOURCE_LAWS"):
        fields = {field: kind for field, (kind, _) in getattr(tables, name).fields.items()}
        monkeypatch.setattr(tables, name, records.record(new=float, **fields))
    assert tables.Basics.of(SURE).sources.dtype.names[0] == "new"
    assert trajectory() == before


class AlwaysSample(StationaryPolicy):
    def probabilities(self, states):
        return np.tile([0.0, 0.0, 1.0], (len(states), 1))


def test_a_policy_with_a_name(monkeypatch):
    monkeypatch.setitem(policies.BUILT_IN, "always", AlwaysSample)
    assert qaoi_bench.evaluate("always", SURE).qaoi == pytest.approx(0.99)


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
    monkeypatch.setitem(qaoi_bench.training.AGENTS, "plain", "Policy gradient")
    qaoi_bench.train(SURE, tmp_path, agent="plain", steps=60_000, curve=False)
    assert qaoi_bench.evaluate(tmp_path, SURE).gap < 0.1


def test_a_tools_export_and_a_form_of_line(monkeypatch, tmp_path):
    monkeypatch.setattr(known, "KNOWN", (known.Known("a tool", sign="radio.n", counter="radio.n"), *known.KNOWN))
    (tmp_path / "a").write_text('{"radio": {"n": 1}}\n{"radio": {"n": 3}}\n')
    assert read_logs(deliveries=tmp_path / "a").deliveries[None].events.tolist() == [1, 0, 1]
    form = lines.LineForm("a radio's log", r"got #(?P<seq>\d+)")
    monkeypatch.setattr("qaoi_gym.traces.forms.files.LINE_FORMS", (form, *lines.LINE_FORMS))
    (tmp_path / "b").write_text("got #1, fine\ngot #3, weak\n")
    assert read_logs(deliveries=tmp_path / "b").deliveries[None].events.tolist() == [1, 0, 1]


def test_the_other_packages_use_only_declared_names():
    for package in ("baselines", "agents", "qaoi_bench"):
        for file in (Path(qaoi_gym.__file__).parents[1] / package).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("qaoi_gym"):
                    assert {one.name for one in node.names} <= set(import_module(node.module).__all__), file
