"""One run of the benchmark: train under a step limit, and score what comes back."""

import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from qaoi_bench.files.policy_files import POLICY_FILE, save_policy
from qaoi_bench.files.records import commit, write_json
from qaoi_bench.progress import report
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.policies import as_agent
from qaoi_bench.scoring.scores import Score, evaluate, likeliest, relative_excess
from qaoi_bench.suite.entrants import REFERENCES, Entrant, OurAgent
from qaoi_bench.suite.file_watch import first_edited, path_of
from qaoi_bench.suite.kept import CELL_VERSION, read_cell
from qaoi_bench.suite.step_counter import StepCounter
from qaoi_bench.suite.tasks import VERSION
from qaoi_bench.suite.trained import Trained
from qaoi_bench.suite.users_agent import UsersAgent
from qaoi_bench.suite.watching import steps_unwatched
from qaoi_bench.sweeps.cells import ONE_AGENT_AT_A_TIME, Cell, Outcome, flat_figures, key_of, package_versions
from qaoi_gym import InputError, Policy, Scenario
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.policies.base import is_stationary
from qaoi_gym.simulation.runs import compiled_form

FINAL_FIGURES = ("gap", "overshoot", "regret")
_BINS = 25  # points of the sampled learning curve
_CROWD_SLOTS = 5_000_000  # simulated for a score. A slot of many sources takes longer, and its mean varies less.
_LAST_ROLLOUT = 0.05  # of the limit: how far a learner that works in whole rollouts may go past it
_HORIZON = 10_000  # of the runs that score an agent which is asked in each slot
_COPIES = 512  # the number of those runs
_ASSUMPTION = (
    f"the score is an estimate from runs of {_HORIZON:,} slots, which assumes that the agent's memory has settled "
    f"after {_HORIZON // 10:,} and does nothing new later"
)


@dataclass(frozen=True, kw_only=True)
class BenchmarkCell(Cell):
    """One run of the benchmark. `policy` is the entrant's name, and `steps` the limit."""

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
        return self.entrant.settings(self.scenario)

    def record(self, outcome: Outcome) -> dict[str, Any]:
        record = super().record(outcome)
        agent = self.entrant
        if not isinstance(agent, UsersAgent):
            return record
        # A file that is not here was a temporary one, or is on a cluster's own disk.
        files = {
            name: digest
            for name, digest in (outcome.files_read or {}).items()
            if digest is None or path_of(name, agent.home, Path.cwd()).exists()
        }
        made_from = {"files": files, "values": agent.values, "home": str(agent.home), "cwd": str(Path.cwd())}
        return record | {"format_version": CELL_VERSION, "knows": self.labels.get("knows"), "made_from": made_from}

    def kept_in(self, store: Path) -> dict[str, Any] | None:
        """The cell's record, if it has one. A changed declaration of what the entry knows is written to it."""
        record = read_cell(path := store / f"{self.key}.json")
        if not isinstance(self.entrant, UsersAgent):
            return record
        if record is None:
            return self._of_version_1(self.entrant, store)
        if record["knows"] != self.labels["knows"] and not self.edit_since(record):
            write_json(path, record | {"format_version": CELL_VERSION, "knows": self.labels["knows"]})
        return record

    def _of_version_1(self, agent: UsersAgent, store: Path) -> dict[str, Any] | None:
        """Convert the record, which is found only while the code is unchanged. It lists no other file that was read."""
        if agent.arguments or not store.exists():
            return None
        identity = {"suite_version": VERSION, "num_envs": agent.num_envs, "code": agent.fingerprint}
        old = store / f"{key_of(super().definition | identity)}.json"
        if (found := read_cell(old)) is None:
            return None
        message = "; ".join(filter(None, [found["message"], "release 0.3 made it, and noted no file but its code"]))
        record = self.record(Outcome("done", found["figures"], message, files_read=agent.imported_files()))
        if old.with_suffix(".npz").exists():
            old.with_suffix(".npz").replace(store / f"{self.key}.npz")
        write_json(store / f"{self.key}.json", record)
        old.unlink()
        return record

    def edit_since(self, kept: dict[str, Any]) -> str:
        if not isinstance(agent := self.entrant, UsersAgent):
            return ""
        if not kept["figures"]["steps"] and not self._knows_the_model:
            return "they took no steps, and it no longer says that it knows the model"
        if "made_from" not in kept:
            return ""
        if edited := first_edited(kept["made_from"]["files"], agent.home, Path.cwd()):
            return f"{edited} has changed"
        changed = sorted({name for name, _ in kept["made_from"]["values"].items() ^ agent.values.items()})
        return f"its function's {', '.join(changed)} has changed" if changed else ""

    @property
    def _knows_the_model(self) -> bool:
        return self.labels.get("knows", REFERENCES.get(self.policy)) == "model"

    def run(self) -> Outcome:
        if reason := self.entrant.unplayable(self.scenario):
            return Outcome("skipped", {}, reason)
        assert self.steps is not None
        counter = StepCounter(self.scenario, self.steps, _BINS, int(_LAST_ROLLOUT * self.steps))
        curve = _ExactCurve(self.scenario, counter, warns=not self.is_ours)
        with ONE_AGENT_AT_A_TIME, warnings.catch_warnings(record=True) as caught, self.entrant.at_work() as files:
            start = time.perf_counter()
            with counter.counting():
                trained = self.entrant.train(self.scenario, self.seed, self.steps, curve.hand_in)
            seconds = time.perf_counter() - start - curve.seconds
            if not (counter.steps or self._knows_the_model):
                raise InputError(
                    "no step was counted; step the env that was handed over, in the same process, or declare "
                    "--knows model"
                )
            score = self._score(trained.agent, **trained.how)
            earlier = self._earlier_scores(trained, curve.points, score, counter.steps)
            policy_file = None if isinstance(trained.agent, str) else self._policy_file(trained)
        learning = self._while_training(counter.sums) if counter.steps else {"overspend": 0.0}
        figures = flat_figures(score, self.scenario) | {"steps": counter.steps, "train_seconds": seconds}
        figures |= learning | earlier | package_versions(self.is_ours)
        figures |= {"commit": commit(), "settings": self.settings() or {}}
        messages = [str(warning.message) for warning in caught]
        if score.method == "extrapolated":
            messages.append(_ASSUMPTION)
        return Outcome("done", figures, "; ".join(dict.fromkeys(messages)), policy_file, self.settings(), files)

    def _score(self, agent: object, deterministic: bool = False, **how: Any) -> Score:
        played = as_agent(agent, self.scenario, **how)
        fits = baselines.fits_exactly(self.scenario)
        slots = None if fits else _CROWD_SLOTS
        horizon = None
        if isinstance(played, InEnv):
            slots = _HORIZON * (played.lanes or _COPIES)
            horizon = _HORIZON
        elif not (fits and is_stationary(played)) and compiled_form(played)[0] is None:
            slots = _HORIZON * _COPIES
            horizon = _HORIZON
        options: dict[str, Any] = {"slots": self.slots or slots, "horizon": horizon, "deterministic": deterministic}
        return evaluate(agent, self.scenario, seed=self.seed, **options, **how)

    def _earlier_scores(
        self, trained: Trained, points: list[tuple[int, Score]], last: Score, steps: int
    ) -> dict[str, Any]:
        has_curve = bool(points) and last.method == "exact"
        figures: dict[str, Any] = {}
        if (before := trained.before_calibration) is not None:
            points = [*points, (before.steps, score := self._score(before.policy))]
            figures = {f"uncalibrated_{name}": getattr(score, name) for name in FINAL_FIGURES}
        if has_curve:
            points = [*points, (steps, last)]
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
        steps = sums[sums[:, 0] > 0, 0]
        means = sums[sums[:, 0] > 0, 1:] / sums[sums[:, 0] > 0, :1]
        best = solutions.reference(self.scenario)
        budgets = self.scenario.budgets
        excess = np.maximum(relative_excess(means[:, 1:], budgets), 0)
        regret = (means[:, 0] + (means[:, 1:] - budgets) @ best.prices - best.qaoi) / (abs(best.qaoi) or 1.0)
        curve = {"steps": steps.cumsum(), "regret": regret, "overshoot": excess.max(axis=1)}
        overspend = float((steps @ excess).max() / steps.sum())
        return {"overspend": overspend, "curve": {name: values.round(5).tolist() for name, values in curve.items()}}


class _ExactCurve:
    """A run's exact learning curve. No score goes back to the agent.

    An agent is scored as soon as it is handed in, since a function may change as its network learns.
    """

    def __init__(self, scenario: Scenario, counter: StepCounter, warns: bool) -> None:
        self._scenario = scenario
        self._counter = counter
        self._warns = warns
        self.points: list[tuple[int, Score]] = []
        self.seconds = 0.0

    def hand_in(self, agent: object, how: dict[str, Any]) -> None:
        start = time.perf_counter()
        inputs = {name: value for name, value in how.items() if name != "deterministic"}
        with steps_unwatched():
            if baselines.fits_exactly(self._scenario) and is_stationary(as_agent(agent, self._scenario, **inputs)):
                self.points.append((self._counter.steps, evaluate(agent, self._scenario, **how)))
            elif self._warns:
                warnings.warn("what was handed in has no exact score, so the curve is the sampled one", stacklevel=1)
        self.seconds += time.perf_counter() - start
        report("training")
