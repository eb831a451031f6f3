"""The tables, pictures and records that a benchmark leaves in its folder."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from qaoi_bench.files.plain_text import for_markdown
from qaoi_bench.files.tables import write_csv
from qaoi_bench.plots.results import Row, grouped
from qaoi_bench.plots.suite import plot_curves, plot_profile
from qaoi_bench.suite.cells import FINAL_FIGURES
from qaoi_bench.suite.entrants import REFERENCES, VARIANTS
from qaoi_bench.suite.statistics import Standing, before_calibration, miss, standings
from qaoi_bench.suite.tables import BY_TASK_NOTE, MEANINGS, footnote, named, standings_table, task_table
from qaoi_bench.sweeps.summary import markdown
from qaoi_gym.support.storage import FORMAT_VERSION, write_text

_CURVES = ("curve", "exact_curve")
_KEPT = (
    *("scenario", "policy", "knows", "seed", *FINAL_FIGURES, "overspend", "steps", "train_seconds", *_CURVES),
    *(f"uncalibrated_{name}" for name in FINAL_FIGURES),
    *("method", "qaoi_gym_version", "commit", "settings"),
)


def write_results(rows: Sequence[Row], folder: Path) -> None:
    write_csv(folder / "results.csv", [{key: row[key] for key in row if key not in _CURVES} for row in rows])


def write_runs(rows: Sequence[Row], table: Sequence[Standing], head: dict[str, Any], folder: Path) -> None:
    """The folder's own runs, in the form in which ours are published."""
    done = [row for row in rows if row["status"] == "done"]
    summary = {
        "format_version": FORMAT_VERSION,
        **head,
        "versions": {key: value for row in done for key, value in row.items() if key.endswith("_version")},
        "meanings": MEANINGS,
        "standings": [asdict(one) for one in table],
        "runs": [{key: row[key] for key in _KEPT if key in row} for row in done],
    }
    write_text(folder / "runs.json", json.dumps(summary, separators=(",", ":")) + "\n")


def write_leaderboard(rows: Sequence[Row], table: Sequence[Standing], folder: Path, plot_format: str = "png") -> None:
    """Write `leaderboard.md` and its plots. `rows` are all runs in `table`, published and failed ones too."""
    done = [row for row in rows if row.get("status", "done") == "done"]
    failed = grouped([row for row in rows if row.get("status") == "failed"], "policy")
    parts = [markdown(standings_table(table, with_chances=True)), f"{footnote(table)}\n"]
    parts += [f"{len(own)} run(s) of {for_markdown(agent)} failed.\n" for (agent,), own in failed.items()]
    if uncalibrated := before_calibration(rows):
        parts += ["The same runs, just before their closing calibration:\n"]
        parts += [markdown(standings_table(standings(uncalibrated), marked_as=table))]
    parts += [f"{BY_TASK_NOTE}\n", markdown(task_table(table))]
    write_text(folder / "leaderboard.md", "\n".join(parts))
    if done:
        misses = {named(one): [miss(row) for row in done if row["policy"] == one.agent] for one in table}
        plot_profile(misses, folder / f"profile.{plot_format}")
    # A reference's steps are mostly random ones, which say nothing of the policy that it ends with.
    agents = [one.agent for one in table if one.agent not in REFERENCES]
    drawn = [agent for agent in agents if agent not in VARIANTS] or agents
    for (task,), own in grouped([row for row in done if row["policy"] in drawn and "curve" in row], "scenario").items():
        plot_curves(own, drawn, task, folder / f"curves_{task}.{plot_format}")
