"""Learning curves. They are for plots only: nothing recorded here reaches the training."""

import csv
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from qaoi_bench.files.cost_columns import usage_columns
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.policies import as_agent
from qaoi_bench.scoring.scores import score_of
from qaoi_gym import Averages, InputError, Policy, Scenario
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import is_stationary
from qaoi_gym.simulation.estimates import estimate, summarise
from qaoi_gym.simulation.runs import Plan, play_runs
from qaoi_gym.support.errors import whole_number
from qaoi_gym.support.package_names import check_not_hidden

_EXACT_STATES = 1_000_000  # above this, a point comes from a rough simulation
_ROUGH_RUNS = 64
_ROUGH_SLOTS = 1000  # of each such run


@dataclass(frozen=True)
class CurvePoint:
    """A point of a learning curve. The figures mean what they do in a `Score`.

    Attributes:
        steps: The env steps that the agent had taken.
        qaoi: The QAoI of its policy then.
        transmissions: Its transmissions a slot.
        samples: Its samples a slot.
        gap: Its gap to the reference.
        overshoot: Its largest relative excess over a budget.
        regret: Its gap once its overspend is priced.
        exact: False if the figures come from a short simulation.
        own_usage: Its usage of each further budget.
    """

    steps: int
    qaoi: float
    transmissions: float
    samples: float
    gap: float
    overshoot: float
    regret: float
    exact: bool
    own_usage: tuple[float, ...] = ()


def curve_row(point: CurvePoint, scenario: Scenario) -> dict[str, Any]:
    row = {name: value for name, value in vars(point).items() if name != "own_usage"}
    return row | dict(zip(usage_columns(scenario), point.own_usage, strict=True))


def read_curve(path: Path, scenario: Scenario) -> list[CurvePoint]:
    """The points of a file of `curve_row`s."""
    names = ("qaoi", "transmissions", "samples", "gap", "overshoot", "regret")
    try:
        with path.open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        return [
            CurvePoint(
                steps=int(row["steps"]),
                exact=row["exact"] == "True",
                # Release 0.4 added no _ to a column.
                own_usage=tuple(
                    float(row.get(column) or row[column.rstrip("_")]) for column in usage_columns(scenario)
                ),
                **{name: float(row[name]) for name in names},
            )
            for row in rows or [{}]
        ]
    except (KeyError, TypeError, ValueError, csv.Error):
        raise InputError(f"{path} is damaged, so it cannot be plotted; restore it, or remove it") from None


class Curve:
    """Scores a model whenever it has taken `every` more steps, and at the end."""

    def __init__(self, scenario: Scenario, every: int) -> None:
        self.scenario = scenario
        self.every = whole_number("every", every)
        self.points: list[CurvePoint] = []

    def __call__(self, model: Any, finished: bool) -> None:
        steps = model.num_timesteps
        if self.points and not finished and steps // self.every == self.points[-1].steps // self.every:
            return
        policy = as_agent(model, self.scenario)
        if (
            is_stationary(policy)
            and baselines.fits_exactly(self.scenario)
            and baselines.state_count(self.scenario) <= _EXACT_STATES
        ):
            averages = baselines.evaluate_exact(policy, self.scenario)
            exact = True
        else:
            averages = self._rough(policy)
            exact = False
        score = score_of(averages, solutions.reference(self.scenario))
        self.points.append(
            CurvePoint(
                steps,
                score.qaoi,
                score.transmissions,
                score.samples,
                score.gap,
                score.overshoot,
                score.regret,
                exact,
                score.own_usage,
            )
        )

    def _rough(self, policy: Policy | InEnv) -> Averages:
        play = policy.play_runs if isinstance(policy, InEnv) else partial(play_runs, policy, self.scenario)
        if self.scenario.discount < 1 - 1 / _ROUGH_SLOTS:
            return estimate(play, self.scenario, _ROUGH_RUNS * _ROUGH_SLOTS, seed=0)
        warm_up = np.zeros(_ROUGH_SLOTS // 2)
        lengths = np.full(_ROUGH_RUNS, _ROUGH_SLOTS)
        return summarise(play(Plan(warm_up, lengths), np.random.default_rng(0)), self.scenario, int(lengths.sum()))


def gap_callback(scenario: ScenarioLike, every: int = 500_000) -> Any:
    """Make a stable-baselines3 callback that records the model's exact gap as it learns.

    Above a million states, the figures come from a short simulation. The training runs as it would without the
    callback.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        every: The env steps between two points.

    Returns:
        The callback. Its list `points` gains a `CurvePoint` each time.
    """
    check_not_hidden("agents")
    from agents.training.callbacks import BetweenRollouts

    curve = Curve(Scenario.load(scenario), every)
    callback: Any = BetweenRollouts(curve)
    callback.points = curve.points
    return callback
