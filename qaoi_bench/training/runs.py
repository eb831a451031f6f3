"""A training run in a folder, which can be stopped at any moment and resumed to the same end."""

import shutil
import time
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from qaoi_bench.files.folders import held
from qaoi_bench.files.policy_files import POLICY_FILE, save_policy
from qaoi_bench.files.records import read_json, versions, write_json
from qaoi_bench.files.tables import write_csv
from qaoi_bench.plots.learning import plot_learning
from qaoi_bench.plots.style import FORMATS, checked_format
from qaoi_bench.progress import report
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.policies import as_policy
from qaoi_bench.training.curves import Curve, CurvePoint, curve_row, read_curve
from qaoi_gym import InfeasibleError, InputError, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.variation import Ranges, Variation
from qaoi_gym.support.errors import unknown, whole_number
from qaoi_gym.support.package_names import check_not_hidden
from qaoi_gym.support.storage import (
    PathLike,
    atomic_file,
    check_storable,
    check_writable,
    open_archive,
    read_all,
    write_archive,
)

AGENTS = {
    "ppo-lagrangian": "PPO-Lagrangian",
    "cpo": "CPO",
    "focops": "FOCOPS",
    "sac-lagrangian": "SAC-Lagrangian",
    "ppo": "PPO + dual ascent",
    "dqn": "DQN + dual ascent",
}
RUN_FILE = "run.json"
CHECKPOINT_FILE = "checkpoint.npz"
MODEL_FILE = "model.zip"
CURVE_FILE = "learning_curve.csv"
TENSORBOARD_FOLDER = "tensorboard"
_RUN_FILES = (RUN_FILE, CHECKPOINT_FILE, POLICY_FILE, MODEL_FILE, CURVE_FILE)
_CHECKPOINT_SECONDS = 3.0
_CURVE_POINTS = 25
_VARIED_COPIES = 1024  # each has one scenario of the ranges
_VARIED_VERSION = 2  # of `run.json`


@dataclass(frozen=True)
class Run:
    """A training run, as its `run.json` records it.

    Attributes:
        scenario: The scenario that was given.
        agent: The agent's name, such as `ppo-lagrangian`.
        seed: The seed of the run.
        steps: The env steps that were asked for.
        steps_taken: The steps really taken, or `None` until the run has finished.
        seconds: The time spent training, or `None` until then.
        multipliers: The learned Lagrange multipliers, or `None` until then.
        vary: The range of each key that was varied, if any was.
    """

    scenario: Scenario
    agent: str
    seed: int
    steps: int
    steps_taken: int | None = None
    seconds: float | None = None
    multipliers: tuple[float, ...] | None = None
    vary: dict[str, list[float]] | None = None

    @property
    def scored_on(self) -> Scenario:
        """The scenario of the learning curve: `scenario`, or the middle of `vary` if it lies outside the ranges."""
        return self.scenario if self.vary is None else Variation(self.scenario, self.vary).example

    @property
    def finished(self) -> bool:
        """Whether the run has taken all its steps, and stored its policy."""
        return self.steps_taken is not None

    def write(self, folder: Path) -> None:
        """Write the record.

        Args:
            folder: The run's folder.
        """
        content = vars(self) | {"scenario": self.scenario.to_dict(), "versions": versions(True)}
        if self.vary is None:
            del content["vary"]
        write_json(folder / RUN_FILE, content if self.vary is None else {"format_version": _VARIED_VERSION, **content})

    @classmethod
    def read(cls, folder: Path) -> "Run | None":
        """Read a run's record.

        Args:
            folder: The run's folder.

        Returns:
            The run, or `None` if there is none or its record is damaged.
        """
        content = read_json(folder / RUN_FILE, list(cls.__annotations__.keys() - {"vary"}), _VARIED_VERSION)
        if content is None:
            return None
        content["scenario"] = Scenario.from_dict(content["scenario"])
        content["multipliers"] = content["multipliers"] and tuple(content["multipliers"])
        return cls(**{name: content[name] for name in cls.__annotations__.keys() & content.keys()})


def default_steps(agent: str, is_varied: bool = False) -> int:
    if agent in ("ppo", "dqn"):
        return 500_000
    return 10_000_000 if is_varied else 5_000_000


def unplayable(agent: str, scenario: Scenario) -> str:
    """Why one of our agents cannot play the scenario, or ""."""
    if scenario.channels > 1 and agent in AGENTS and agent not in ("ppo-lagrangian", "ppo"):
        return f"{agent} cannot play {scenario.channels} channels; use ppo-lagrangian or ppo"
    return ""


def train(
    scenario: ScenarioLike,
    out: PathLike,
    *,
    agent: str | None = None,
    seed: int | None = None,
    steps: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    curve: bool = True,
    plot_format: str = "png",
    vary: Ranges | None = None,
) -> Run:
    """Train an agent, and leave its policy, model and learning curve in a folder.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        out: The folder. A run that is there already is left alone, unless `resume` or `overwrite` is set.
        agent: `ppo-lagrangian` (the default), `cpo`, `focops`, `sac-lagrangian`, `ppo` or `dqn`.
        seed: The seed of the run; by default 0.
        steps: The env steps; by default 5 million, 10 million with `vary`, or 500,000 for `ppo` and `dqn`.
        resume: Carry on from the folder's checkpoint, to the same end as an unbroken run.
        overwrite: Replace the folder's run.
        curve: Record and plot the learning curve. The training is the same either way.
        plot_format: `png`, `pdf` or `svg`.
        vary: Ranges of scenario keys, as the vector env takes them, so that one agent learns them all.

    Returns:
        The record of the finished run.

    Raises:
        InputError: If the agent cannot play the scenario, or the folder holds another run.
    """
    check_not_hidden("agents")
    scenario = Scenario.load(scenario)
    ranges = None if vary is None else {key: list(ends) for key, ends in Variation(scenario, vary).ranges.items()}
    folder = Path(out)
    asked = {"agent": agent, "seed": seed, "steps": steps, "vary": ranges}
    plan = partial(_plan, scenario, folder, asked, resume, overwrite)
    picture = (folder / CURVE_FILE).with_suffix(f".{checked_format(plot_format)}")
    if resume and (run := plan()).finished and (picture.exists() or not curve):  # its folder may be read-only
        return run
    with held(folder):
        run = plan()
        if not run.finished:
            run = _carry_out(run, folder, overwrite, curve)
        if curve and (folder / CURVE_FILE).exists():
            points = read_curve(folder / CURVE_FILE, run.scenario)
            plot_learning(points, solutions.reference(run.scored_on), AGENTS[run.agent], picture)
    return run


def _carry_out(run: Run, folder: Path, overwrite: bool, curve: bool) -> Run:
    from agents.neural.threads import one_thread

    if reason := unplayable(run.agent, run.scenario):
        raise InputError(reason)
    check_storable(run.scored_on.to_dict())
    for name in _RUN_FILES:
        check_writable(folder / name)
    if run.vary is not None:
        _check_ranges(run.agent, Variation(run.scenario, run.vary))
    if curve:
        solutions.reference(run.scored_on)
    if overwrite:
        for name in _RUN_FILES:
            (folder / name).unlink(missing_ok=True)
        for ending in FORMATS:
            (folder / CURVE_FILE).with_suffix(f".{ending}").unlink(missing_ok=True)
        shutil.rmtree(folder / TENSORBOARD_FOLDER, ignore_errors=True)
    run.write(folder)
    with one_thread():
        run = _Trainer(run, folder, curve).finish()
    run.write(folder)
    for path in (folder / CHECKPOINT_FILE, *folder.glob(f".{CHECKPOINT_FILE}.*.part")):  # a kill can leave a draft
        path.unlink(missing_ok=True)
    return run


def _check_ranges(agent: str, variation: Variation) -> None:
    """Refuse ranges that hold an infeasible scenario.

    Idling keeps every budget that only actions spend. Any other budget is hardest to keep at some corner of the ranges.
    """
    if agent != "ppo-lagrangian":
        raise InputError(f"{agent} cannot learn under vary; use ppo-lagrangian")
    for point, corner in zip(variation.corner_points, variation.corners, strict=True):
        try:
            if not corner.action_layout.is_spent.all():
                solutions.reference(corner)
        except InfeasibleError as error:
            raise InfeasibleError(f"vary holds {variation.in_words(point)}, where {error}", error.loosened) from None


def _plan(scenario: Scenario, folder: Path, asked: dict[str, Any], resume: bool, overwrite: bool) -> Run:
    """The run to carry out: a new one, or the folder's own if it is resumed."""
    if resume and overwrite:
        raise InputError("resume and overwrite are both set; choose one")
    if (agent := asked["agent"] or "ppo-lagrangian") not in AGENTS:
        raise unknown("agent", agent, AGENTS)
    steps = (
        default_steps(agent, bool(asked["vary"])) if asked["steps"] is None else whole_number("steps", asked["steps"])
    )
    wanted = Run(scenario, agent, whole_number("seed", asked["seed"] or 0, 0, 2**32 - 1), steps, vary=asked["vary"])
    if overwrite or not any((folder / name).exists() for name in (RUN_FILE, CHECKPOINT_FILE, POLICY_FILE, MODEL_FILE)):
        return wanted
    found = Run.read(folder)
    if found is None:
        raise InputError(
            f"{folder} holds a run whose {RUN_FILE} is missing or damaged; use another --out, or --overwrite"
        )
    if not resume:
        state = "a finished" if found.finished else "an unfinished"
        fix = "use another --out" if found.finished else "continue with --resume"
        raise InputError(f"{folder} holds {state} run; {fix}, or replace it with --overwrite")
    if scenario != found.scenario:
        raise InputError(f"{folder} holds a run on another scenario; resume it with the one in its {RUN_FILE}")
    for name, value in asked.items():
        if value not in (None, getattr(found, name)):
            raise InputError(
                f"{folder} holds a run with {name} {getattr(found, name)}; leave --{name} out to resume it"
            )
    return found


class _Trainer:
    """Takes a run from its checkpoint, if it has one, to its end."""

    def __init__(self, run: Run, folder: Path, with_curve: bool) -> None:
        from agents.older_releases import FIRST_SETTINGS
        from agents.training.catalogue import default_settings, make_agent
        from agents.training.checkpoints import restore_training_state

        self.run = run
        self.folder = folder
        self.with_curve = with_curve
        self.curve = Curve(run.scored_on, max(1, run.steps // _CURVE_POINTS))
        self.seconds = 0.0
        self.resumed = (folder / CHECKPOINT_FILE).exists()
        log = str(folder / TENSORBOARD_FOLDER) if with_curve else None
        make = partial(make_agent, run.agent, run.scenario, run.seed, log, vary=run.vary, steps=run.steps)
        if self.resumed:
            with open_archive(folder / CHECKPOINT_FILE, "checkpoint") as content:
                # A run ends with the settings that it began with, whatever the defaults are now.
                self.settings = content.get("settings") or FIRST_SETTINGS[run.agent]
                self.model = make(self.settings)
                restore_training_state(self.model, read_all(content["model"]))
                self.curve.points += [CurvePoint(**point) for point in content["curve"]]
                self.seconds = float(content["seconds"])
        else:
            copies = {"n_envs": _VARIED_COPIES} if run.vary else {}
            self.settings = default_settings(run.agent, run.scenario) | copies
            self.model = make(self.settings)
        self.saved_at = time.monotonic()
        self.looked_at = self.saved_at

    def finish(self) -> Run:
        from agents.training.callbacks import BetweenRollouts
        from agents.training.catalogue import multipliers_of

        model = self.model
        run = self.run
        model.learn(run.steps - model.num_timesteps, BetweenRollouts(self._watch), reset_num_timesteps=not self.resumed)
        model.logger.close()
        save_policy(as_policy(model, run.scored_on), self.folder / POLICY_FILE)
        with atomic_file(self.folder / MODEL_FILE) as file:
            model.save(file)  # type: ignore[arg-type]
        if self.with_curve:
            write_csv(self.folder / CURVE_FILE, [curve_row(point, run.scenario) for point in self.curve.points])
        return replace(run, steps_taken=model.num_timesteps, seconds=self.seconds, multipliers=multipliers_of(model))

    def _watch(self, model: Any, finished: bool) -> None:
        from agents.training.checkpoints import training_state

        self.seconds += time.monotonic() - self.looked_at
        if self.with_curve:
            self.curve(model, finished)
        report(f"training {AGENTS[self.run.agent]}", min(1.0, model.num_timesteps / self.run.steps))
        if not finished and time.monotonic() - self.saved_at >= _CHECKPOINT_SECONDS:
            points = [asdict(point) for point in self.curve.points]
            content = {
                "model": training_state(model),
                "curve": points,
                "seconds": self.seconds,
                "settings": self.settings,
            }
            write_archive(self.folder / CHECKPOINT_FILE, "checkpoint", content)
            self.saved_at = time.monotonic()
        self.looked_at = time.monotonic()
