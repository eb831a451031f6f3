"""One run of the benchmark: train under a step limit, and score what comes back."""

import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from qaoi_bench import solutions
from qaoi_bench.policies import as_agent
from qaoi_bench.policy_files import POLICY_FILE, save_policy
from qaoi_bench.scoring import Score, evaluate, likeliest, relative_excess
from qaoi_bench.suite.entrants import REFERENCES, Entrant, OurAgent, Reference, Trained
from qaoi_bench.suite.tasks import VERSION
from qaoi_bench.sweeps.cells import ONE_AGENT_AT_A_TIME, Cell, Outcome, flat_figures, package_versions
from qaoi_gym import InputError, Policy
from qaoi_gym.internal import StepCounter

FINAL_FIGURES = ("gap", "overshoot", "regret")
_BINS = 25
_CROWD_SLOTS = 5_000_000  # simulated for a score. A slot of many sources takes longer, and its mean varies less.
_LAST_ROLLOUT = 0.05  # of the limit: how far a learner that works in whole rollouts may go past it


@dataclass(frozen=True, kw_only=True)
class BenchmarkCell(Cell):
    """`policy` is the entrant's name, and `steps` the limit."""

    entrant: Entrant

    @property
    def definition(self) -> dict[str, Any]:
        return super().definition | {"suite_version": VERSION, **self.entrant.identity()}

    @property
    def trains(self) -> bool:
        return True

    @property
    def is_ours(self) -> bool:
        return isinstance(self.entrant, OurAgent)

    def settings(self) -> dict[str, Any] | None:
        return self.entrant.settings()

    def run(self) -> Outcome:
        if reason := self.entrant.unplayable(self.scenario):
            return Outcome("skipped", {}, reason)
        assert self.steps is not None
        takes_steps = not isinstance(self.entrant, Reference) or REFERENCES[self.policy] != "model"
        counter = StepCounter(self.scenario, self.steps, _BINS, int(_LAST_ROLLOUT * self.steps))
        with ONE_AGENT_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
            start = time.perf_counter()
            with counter:
                trained = self.entrant.train(self.scenario, self.seed, self.steps)
            seconds = time.perf_counter() - start
            if takes_steps and not counter.sums.any():
                raise InputError("no step was counted; step the env that was handed over, in the same process")
            score = self._score(trained.agent, **trained.how)
            earlier = self._earlier_scores(trained, score, counter.steps)
            policy_file = self._policy_file(trained) if takes_steps else None
        learning = self._while_training(counter.sums) if takes_steps else {"overspend": 0.0}
        figures = flat_figures(score, self.scenario) | {"steps": counter.steps, "train_seconds": seconds}
        figures |= learning | earlier | package_versions(self.is_ours)
        message = "; ".join(dict.fromkeys(str(warning.message) for warning in caught))
        return Outcome("done", figures, message, policy_file, self.settings())

    def _score(self, agent: object, **how: Any) -> Score:
        slots = self.slots or (None if baselines.fits_exactly(self.scenario) else _CROWD_SLOTS)
        return evaluate(agent, self.scenario, seed=self.seed, slots=slots, **how)

    def _earlier_scores(self, trained: Trained, last: Score, steps: int) -> dict[str, Any]:
        """Scores of copies that were put aside in training. They are made afterwards, so that none can reach it."""
        has_curve = bool(trained.snapshots) and last.method == "exact"
        points = [(one.steps, self._score(one.policy)) for one in trained.snapshots if has_curve]
        figures: dict[str, Any] = {}
        if (before := trained.before_calibration) is not None:
            points.append((before.steps, score := self._score(before.policy)))
            figures = {f"uncalibrated_{name}": getattr(score, name) for name in FINAL_FIGURES}
        if has_curve:
            points.append((steps, last))
            figures["exact_curve"] = {"steps": [taken for taken, _ in points]} | {
                name: [round(getattr(score, name), 6) for _, score in points] for name in FINAL_FIGURES
            }
        return figures

    def _policy_file(self, trained: Trained) -> bytes | None:
        """The policy that was scored, unless it cannot be stored without its code."""
        how = dict(trained.how)
        is_deterministic = how.pop("deterministic", False)
        policy = as_agent(trained.agent, self.scenario, **how)
        if not isinstance(policy, Policy):
            return None
        with tempfile.TemporaryDirectory() as folder:
            try:
                save_policy(likeliest(policy, self.scenario) if is_deterministic else policy, Path(folder, POLICY_FILE))
            except InputError:  # it has memory, or too many states for a table
                return None
            return Path(folder, POLICY_FILE).read_bytes()

    def _while_training(self, sums: np.ndarray) -> dict[str, Any]:
        """The overspend, which saving in one stretch does not undo in another, and the sampled learning curve."""
        steps, means = sums[sums[:, 0] > 0, 0], sums[sums[:, 0] > 0, 1:] / sums[sums[:, 0] > 0, :1]
        best, budgets = solutions.reference(self.scenario), self.scenario.budgets
        excess = np.maximum(relative_excess(means[:, 1:], budgets), 0)
        regret = (means[:, 0] + (means[:, 1:] - budgets) @ best.prices) / best.qaoi - 1
        curve = {"steps": steps.cumsum(), "regret": regret, "overshoot": excess.max(axis=1)}
        overspend = float((steps @ excess).max() / steps.sum())
        return {"overspend": overspend, "curve": {name: values.round(5).tolist() for name, values in curve.items()}}
