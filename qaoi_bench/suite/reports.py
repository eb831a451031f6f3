"""The tables, pictures and records that a benchmark leaves in its folder."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Any

from qaoi_bench.files.plain_text import for_markdown
from qaoi_bench.files.tables import write_csv
from qaoi_bench.plots.results import Row, grouped
from qaoi_bench.plots.suite import plot_curves, plot_profile
from qaoi_bench.suite.cells import FINAL_FIGURES
from qaoi_bench.suite.entrants import REFERENCES, VARIANTS
from qaoi_bench.suite.statistics import Interval, Standing, before_calibration, miss, standings
from qaoi_bench.sweeps.summary import markdown, percent
from qaoi_gym.support.storage import FORMAT_VERSION, write_text

_CURVES = ("curve", "exact_curve")
_KEPT = (
    *("scenario", "policy", "knows", "seed", *FINAL_FIGURES, "overspend", "steps", "train_seconds", *_CURVES),
    *(f"uncalibrated_{name}" for name in FINAL_FIGURES),
    *("method", "qaoi_gym_version", "commit", "settings"),
)
_MISS = "Ranked by the mean miss, which is max(gap, regret) + overshoot. Brackets are 95% intervals."
_ESTIMATED = "An estimated score is from short runs, and assumes that the agent's memory settles early in them."


def standings_table(table: Sequence[Standing]) -> list[list[str]]:
    def shown(figure: Interval, digits: int) -> str:
        value, *ends = (f"{round(100 * part, digits) + 0:.{digits}f}" for part in figure if part is not None)
        return f"{value} ({' to '.join(ends)})" if ends else value

    lines = [
        [
            "agent",
            "knows",
            "miss %",
            "beats the next",
            "regret %",
            "gap %",
            "overshoot %",
            "overspend %",
            "within 1%",
            "runs",
        ]
    ]
    for one, below in itertools.zip_longest(table, table[1:]):
        chance = (one.improvement or {}).get(below.agent) if below is not None and below.complete else None
        ranking = [one.agent, one.knows, shown(one.miss, 2), "" if chance is None else f"{chance:.0%}"]
        figures = [*(shown(figure, 2) for figure in (one.regret, one.gap, one.overshoot)), shown(one.overspend, 1)]
        runs = f"{one.runs}{'' if one.complete else ', incomplete'}{', estimated' if one.estimated else ''}"
        lines.append([*ranking, *figures, f"{one.within.value:.0%}", runs])
    return lines


def footnote(table: Sequence[Standing]) -> str:
    return f"{_MISS} {_ESTIMATED}" if any(one.estimated for one in table) else _MISS


def _marked(standing: Standing) -> str:
    return standing.agent if standing.complete else f"{standing.agent} (incomplete)"


def _by_task(rows: Sequence[Row], table: Sequence[Standing]) -> list[list[str]]:
    lines = [["task", *map(_marked, table)]]
    for (task,), own in grouped(rows, "scenario").items():
        misses = [[miss(row) for row in own if row["policy"] == one.agent] for one in table]
        lines.append([task, *(f"{percent(median(runs))} / {percent(max(runs))}" if runs else "" for runs in misses)])
    return lines


def write_results(rows: Sequence[Row], folder: Path) -> None:
    write_csv(folder / "results.csv", [{key: row[key] for key in row if key not in _CURVES} for row in rows])


def write_runs(rows: Sequence[Row], table: Sequence[Standing], head: dict[str, Any], folder: Path) -> None:
    """The folder's own runs, in the form in which ours are published."""
    done = [row for row in rows if row["status"] == "done"]
    summary = {
        "format_version": FORMAT_VERSION,
        **head,
        "versions": {key: value for row in done for key, value in row.items() if key.endswith("_version")},
        "standings": [asdict(one) for one in table],
        "runs": [{key: row[key] for key in _KEPT if key in row} for row in done],
    }
    write_text(folder / "runs.json", json.dumps(summary, separators=(",", ":")) + "\n")


def write_leaderboard(rows: Sequence[Row], table: Sequence[Standing], folder: Path, plot_format: str = "png") -> None:
    """Write `leaderboard.md` and its plots. `rows` are all runs in `table`, published and failed ones too."""
    done = [row for row in rows if row.get("status", "done") == "done"]
    failed = grouped([row for row in rows if row.get("status") == "failed"], "policy")
    parts = [markdown(standings_table(table)), f"{footnote(table)}\n"]
    parts += [f"{len(own)} run(s) of {for_markdown(agent)} failed.\n" for (agent,), own in failed.items()]
    if uncalibrated := before_calibration(rows):
        parts += ["The same runs, just before their closing calibration:\n"]
        parts += [markdown(standings_table(standings(uncalibrated)))]
    parts += ["The miss, for the median and the worst seed:\n", markdown(_by_task(done, table))]
    write_text(folder / "leaderboard.md", "\n".join(parts))
    if done:
        misses = {_marked(one): [miss(row) for row in done if row["policy"] == one.agent] for one in table}
        plot_profile(misses, folder / f"profile.{plot_format}")
    # A reference's steps are mostly random ones, which say nothing of the policy that it ends with.
    agents = [one.agent for one in table if one.agent not in REFERENCES]
    drawn = [agent for agent in agents if agent not in VARIANTS] or agents
    for (task,), own in grouped([row for row in done if row["policy"] in drawn and "curve" in row], "scenario").items():
        plot_curves(own, drawn, task, folder / f"curves_{task}.{plot_format}")
