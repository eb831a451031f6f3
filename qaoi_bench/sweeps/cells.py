"""One cell of a sweep, and the work that a worker does for it. Nothing here needs a disk shared with the client."""

import hashlib
import json
import tempfile
import threading
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import baselines
from baselines.mdp.limits import fits_bracket
from qaoi_bench.files.cost_columns import by_cost, usage_columns
from qaoi_bench.files.policy_files import POLICY_FILE
from qaoi_bench.files.records import read_json, versions
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.caveats import cap_warning, discount_warning
from qaoi_bench.scoring.scores import Score, evaluate, record
from qaoi_bench.training.runs import AGENTS, train, unplayable
from qaoi_gym import InfeasibleError, InputError, Scenario, TooLargeError

# stable-baselines3 draws from generators that all threads of a Dask worker share.
ONE_AGENT_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Cell:
    """One experiment: a policy or an agent, on a scenario, with a seed.

    `labels` say where the cell stands in its sweep. The other fields decide its result.
    """

    labels: dict[str, Any]
    scenario: Scenario
    policy: str
    seed: int = 0
    steps: int | None = None
    slots: int | None = None

    @property
    def definition(self) -> dict[str, Any]:
        deciding = {name: getattr(self, name) for name in ("policy", "seed", "steps", "slots")}
        return {"scenario": self.scenario.to_dict()} | deciding

    @property
    def trains(self) -> bool:
        return self.is_ours

    @property
    def is_ours(self) -> bool:
        """Whether it trains one of our agents."""
        return self.policy in AGENTS

    def settings(self) -> dict[str, Any] | None:
        from agents.training.catalogue import default_settings

        return default_settings(self.policy, self.scenario)

    def run(self) -> "Outcome":
        return _run_agent(self) if self.trains else _run_policy(self)

    @property
    def key(self) -> str:
        return key_of(self.definition)

    def record(self, outcome: "Outcome") -> dict[str, Any]:
        """The JSON record that a folder keeps of the finished cell."""
        kept = {"figures": outcome.figures, "message": outcome.message, "settings": outcome.settings}
        return {"cell": self.definition, **kept}

    def kept_in(self, store: Path) -> dict[str, Any] | None:
        """The cell's record in the folder `store`, or `None` if it has none."""
        return read_json(store / f"{self.key}.json", ("figures", "message"))

    def edit_since(self, kept: dict[str, Any]) -> str:
        """A description of any edit by the user that makes the kept record stale, or else ""."""
        return ""


def key_of(definition: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Outcome:
    """^ The result of running a cell. `status` is `done`, `skipped` or `failed`, and `policy_file` a trained policy."""

    status: str
    figures: dict[str, Any]
    message: str = ""
    policy_file: bytes | None = None
    settings: dict[str, Any] | None = None
    files_read: dict[str, str | None] | None = None
    """The digests of a user's files."""

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        figures = {} if isinstance(error, InputError) else {"traceback": "".join(traceback.format_exception(error))}
        kind = TooLargeError if isinstance(error, TooLargeError) else type(error)  # its subclasses are not public
        return cls("failed", figures, " ".join(f"{kind.__name__}: {error}".split()))


def run_cells(cells: Sequence[Cell]) -> list[Outcome]:
    """Run cells one after another, so that those of one scenario share its solutions."""
    outcomes = []
    for cell in cells:
        try:
            outcomes.append(cell.run())
        except InfeasibleError as error:
            outcomes.append(Outcome("skipped", {}, str(error)))
        except (Exception, SystemExit) as error:  # whatever one cell raises must not cost the others
            outcomes.append(Outcome.of_error(error))
    return outcomes


def changes_since(cell: Cell, kept: dict[str, Any]) -> str:
    """What differs between the making of a kept cell and how it would be made now, or "" if nothing does."""
    is_agent = cell.is_ours and find_spec("stable_baselines3") is not None  # a cluster's client may lack it
    changes = [
        f"{name.removesuffix('_version')} {kept['figures'].get(name)} (now {version})"
        for name, version in package_versions(is_agent).items()
        if kept["figures"].get(name) != version
    ]
    if is_agent and kept.get("settings") != cell.settings():
        changes.append(f"other settings of {cell.policy}")
    return ", ".join(changes)


def _run_policy(cell: Cell) -> Outcome:
    if cell.policy == "optimal" and not baselines.fits_exactly(cell.scenario):
        return Outcome("skipped", {}, "the exact problem is too large")
    if cell.policy == "bracket" and not fits_bracket(cell.scenario):
        return Outcome("skipped", {}, "the bracket is too large")
    with warnings.catch_warnings(record=True) as caught:
        score = evaluate(cell.policy, cell.scenario, seed=cell.seed, slots=cell.slots)
    figures = flat_figures(score, cell.scenario) | {"steps": 0} | package_versions(False)
    return Outcome("done", figures, _message(caught, score, cell))


def _run_agent(cell: Cell) -> Outcome:
    from agents.neural.threads import one_thread

    if reason := unplayable(cell.policy, cell.scenario):
        return Outcome("skipped", {}, reason)
    solutions.reference(cell.scenario)  # if there is none, say so before training
    with ONE_AGENT_AT_A_TIME, one_thread(), tempfile.TemporaryDirectory() as folder:
        with warnings.catch_warnings(record=True) as caught:
            run = train(cell.scenario, folder, agent=cell.policy, seed=cell.seed, steps=cell.steps, curve=False)
        score = evaluate(folder, cell.scenario, seed=cell.seed, slots=cell.slots)
        learning = {"steps": run.steps_taken, "train_seconds": run.seconds}
        learning |= by_cost("multiplier", run.multipliers or (), cell.scenario)
        figures = flat_figures(score, cell.scenario) | learning | package_versions(True)
        policy_file = Path(folder, POLICY_FILE)
        return Outcome("done", figures, _message(caught, score, cell), policy_file.read_bytes(), cell.settings())


def _message(caught: Sequence[warnings.WarningMessage], score: Score, cell: Cell) -> str:
    messages = [str(warning.message) for warning in caught]
    messages += [cap_warning({cell.policy: score.sources}, cell.scenario), discount_warning(cell.scenario)]
    return "; ".join(filter(None, dict.fromkeys(messages)))


def flat_figures(score: Score, scenario: Scenario) -> dict[str, Any]:
    """A score as one row."""
    figures = {name: value for name, value in record(score).items() if not name.startswith("own_usage")}
    del figures["budgets"], figures["prices"]
    figures |= dict(zip(usage_columns(scenario), score.own_usage, strict=True))
    figures |= by_cost("budget", score.budgets, scenario) | by_cost("price", score.prices, scenario)
    if not scenario.has_ages:
        figures["objective"] = scenario.objective_name
    return figures | {"capped_share": max((report.capped_share for report in score.sources), default=None)}


def package_versions(with_agents: bool) -> dict[str, str]:
    return {f"{package.replace('-', '_')}_version": number for package, number in versions(with_agents).items()}
