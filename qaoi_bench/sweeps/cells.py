"""One cell of a sweep, and the work that a worker does for it. Nothing here needs a disk shared with the client."""

import hashlib
import json
import tempfile
import threading
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import baselines
from qaoi_bench.policy_files import POLICY_FILE
from qaoi_bench.records import versions
from qaoi_bench.scoring import evaluate
from qaoi_bench.training import AGENTS, train
from qaoi_gym import Scenario

# stable-baselines3 draws from generators that all threads of a Dask worker share.
_ONE_AGENT_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Cell:
    """`labels` say where the cell stands in its sweep. The other fields decide its result."""

    labels: dict[str, Any]
    scenario: Scenario
    policy: str
    seed: int = 0
    steps: int | None = None
    slots: int | None = None

    @property
    def definition(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "labels"} | {
            "scenario": self.scenario.to_dict()
        }

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.definition, sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Outcome:
    """`status` is `done`, `skipped` or `failed`. A trained policy comes back as the bytes of its file."""

    status: str
    figures: dict[str, Any]
    message: str = ""
    policy_file: bytes | None = None
    settings: dict[str, Any] | None = None

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        return cls("failed", {}, " ".join(f"{type(error).__name__}: {error}".split()))


def run_cells(cells: Sequence[Cell]) -> list[Outcome]:
    """Run cells one after another, so that those of one scenario share its solutions."""
    outcomes = []
    for cell in cells:
        try:
            outcomes.append(_run_agent(cell) if cell.policy in AGENTS else _run_policy(cell))
        except Exception as error:  # whatever one cell raises must not cost the others
            outcomes.append(Outcome.of_error(error))
    return outcomes


def changes_since(cell: Cell, kept: dict[str, Any]) -> str:
    """What differs between the making of a kept cell and how it would be made now, or "" if nothing does."""
    is_agent = cell.policy in AGENTS and find_spec("stable_baselines3") is not None  # a cluster's client may lack it
    changes = [
        f"{name.removesuffix('_version')} {kept['figures'].get(name)} (now {version})"
        for name, version in _versions(is_agent).items()
        if kept["figures"].get(name) != version
    ]
    if is_agent:
        from agents.training import default_settings

        if kept.get("settings") != default_settings(cell.policy):
            changes.append(f"other settings of {cell.policy}")
    return ", ".join(changes)


def _run_policy(cell: Cell) -> Outcome:
    if cell.policy == "optimal" and not baselines.fits_exactly(cell.scenario):
        return Outcome("skipped", {}, "the exact problem is too large")
    return Outcome("done", _figures(cell.policy, cell) | {"steps": 0} | _versions(False))


def _run_agent(cell: Cell) -> Outcome:
    from agents.training import default_settings, one_thread

    with _ONE_AGENT_AT_A_TIME, one_thread(), tempfile.TemporaryDirectory() as folder:
        with warnings.catch_warnings(record=True) as caught:
            run = train(cell.scenario, folder, agent=cell.policy, seed=cell.seed, steps=cell.steps, curve=False)
        learning = {
            "steps": run.steps_taken,
            "train_seconds": run.seconds,
            **_split("multiplier", run.multipliers or ()),
        }
        figures = _figures(folder, cell) | learning | _versions(True)
        message = "; ".join(dict.fromkeys(str(warning.message) for warning in caught))
        return Outcome(
            "done", figures, message, (Path(folder) / POLICY_FILE).read_bytes(), default_settings(cell.policy)
        )


def _figures(policy: str, cell: Cell) -> dict[str, Any]:
    score = asdict(evaluate(policy, cell.scenario, seed=cell.seed, slots=cell.slots))
    pairs = _split("budget", score.pop("budgets")) | _split("price", score.pop("prices"))
    return score | pairs


def _split(name: str, values: Sequence[float]) -> dict[str, float]:
    return {f"{cost}_{name}": value for cost, value in zip(("transmission", "sampling"), values, strict=False)}


def _versions(with_agents: bool) -> dict[str, str]:
    return {f"{package.replace('-', '_')}_version": number for package, number in versions(with_agents).items()}
