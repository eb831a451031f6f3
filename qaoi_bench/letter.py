"""The letter's three result figures, as a sweep, and its claims as numbers."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from qaoi_bench.files.folders import held
from qaoi_bench.files.tables import write_csv
from qaoi_bench.plots.results import Row, draw_lines, grouped
from qaoi_bench.plots.style import checked_format, legend_on_top, panels, save
from qaoi_bench.scoring.policies import FIRST_FOUR
from qaoi_bench.sweeps.cells import Cell
from qaoi_bench.sweeps.running import Results, complete
from qaoi_gym import Scenario
from qaoi_gym.support.errors import unknown
from qaoi_gym.support.storage import PathLike

_SLOTS = 4_000_000  # enough for nearly every interval to be smaller than its marker


@dataclass(frozen=True)
class Figure:
    """`grid` lists the values of the panels' rows (optional), their columns, and the x axis."""

    grid: dict[str, Sequence[Any]]
    x_label: str


FIGURES = {
    "budget": Figure(
        {
            "sampling_budget": (0.1, 0.3),
            "success_prob": (0.3, 0.6, 0.9),
            "transmission_budget": (0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0),
        },
        "transmission budget",
    ),
    "reliability": Figure(
        {"arrival_rate": (0.2, 0.6, 0.9), "success_prob": (0.1, 0.2, 0.4, 0.6, 0.8, 1.0)}, "link reliability"
    ),
    "sources": Figure({"metric": ("AoI", "QAoI"), "sources": (2, 4, 10, 20, 30, 40)}, "number of sources"),
}


def reproduce(
    out: PathLike,
    *,
    figures: Sequence[str] = tuple(FIGURES),
    max_age: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    redo_stale: bool = False,
    plot_format: str = "png",
) -> Results:
    """Make the letter's three result figures, and `claims.csv` with the figures behind its claims.

    Args:
        out: The folder. Each figure is written as CSV, as PDF and in `plot_format`.
        figures: Any of `budget`, `reliability` and `sources`.
        max_age: A lower cap on ages than the letter's, for a quick preview.
        workers: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        redo_stale: Run kept cells again if they came from other versions or agent settings. Otherwise those give a
            warning.
        plot_format: `png`, `pdf` or `svg`.

    Returns:
        A row for each point of each line.

    Raises:
        InputError: If a figure is unknown, or another command holds the folder.
    """
    checked_format(plot_format)
    folder = Path(out)
    cells = []
    for name in dict.fromkeys(figures):
        if name not in FIGURES:
            raise unknown("figure", name, FIGURES)
        grid = FIGURES[name].grid
        for values in itertools.product(*grid.values()):
            setting = dict(zip(grid, values, strict=True))
            scenario = _crowd(**setting) if name == "sources" else Scenario.load("default").replace(**setting)
            scenario = scenario if max_age is None else scenario.replace(max_age=max_age)
            policies = _crowd_policies(scenario) if name == "sources" else FIRST_FOUR
            cells += [Cell({"figure": name, **setting}, scenario, policy, slots=_SLOTS) for policy in policies]
    with held(folder):
        results = complete(cells, folder, workers, scheduler, redo_stale)
        for (name,), rows in grouped(results.rows, "figure").items():
            write_csv(folder / f"{name}.csv", rows)
            _draw(FIGURES[name], [row for row in rows if row["status"] == "done"], folder / name, plot_format)
        write_csv(folder / "claims.csv", claims(results.done))
    return results


def claims(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """For each figure, the least, the median and the greatest value of each quantity that the letter speaks of."""
    found = []
    for (name,), figure_rows in grouped(rows, "figure").items():
        shares: dict[str, list[tuple[float, str]]] = {}
        grid = FIGURES[name].grid
        for values, point in grouped(figure_rows, *grid).items():
            where = ", ".join(f"{key} {value}" for key, value in zip(grid, values, strict=True))
            qaoi = {row["policy"]: row["qaoi"] for row in point}
            kind = point[0]["reference_kind"]
            for policy, value in qaoi.items():
                if policy != "greedy" and "greedy" in qaoi:
                    shares.setdefault(f"{policy} below greedy", []).append((1 - value / qaoi["greedy"], where))
                if policy in ("index", "truncated", "bracket"):
                    shares.setdefault(f"{policy} above the {kind}", []).append(
                        (value / point[0]["reference"] - 1, where)
                    )
        for quantity, points in sorted(shares.items()):
            ordered = sorted(points)
            spread = {
                "least": ordered[0][0],
                "median": median(share for share, _ in points),
                "greatest": ordered[-1][0],
                "greatest_at": ordered[-1][1],
            }
            found.append({"figure": name, "quantity": quantity, **spread})
    return found


def _crowd(metric: str, sources: int) -> Scenario:
    """Half of the sources are of each kind. AoI is the QAoI of sources that are always queried."""
    scenario = Scenario.load("crowd-10").replace(count=sources // 2)
    return scenario.replace(query_stay_on=1, query_stay_off=0) if metric == "AoI" else scenario


def _crowd_policies(scenario: Scenario) -> list[str]:
    """At the crowd's `max_age` only two sources have an optimum, and that only as a bracket."""
    others = [policy for policy in FIRST_FOUR if policy != "optimal"]
    return ["bracket", *others] if scenario.num_sources == 2 else others


def _draw(spec: Figure, rows: Sequence[Row], stem: Path, plot_format: str) -> None:
    if not rows:
        return
    *keys, parameter = spec.grid
    height, width = [1, *(len(spec.grid[key]) for key in keys)][-2:]
    figure, axes = panels(height, width, size=(3.5, 3.0) if "metric" in keys else (2.9, 2.6), sharex=True, sharey=True)
    groups = grouped(rows, *keys)
    for panel, values in zip(axes.flat, itertools.product(*(spec.grid[key] for key in keys)), strict=True):
        draw_lines(panel, groups.get(values, []), parameter)
        words = [f"{key.replace('_', ' ')} {value}" for key, value in zip(keys, values, strict=True)]
        panel.set_title(", ".join(words).removeprefix("metric ").replace("success prob", "reliability"), fontsize=9.5)
        panel.set(xlabel=spec.x_label, ylabel="sum of average ages" if "metric" in keys else "average QAoI")
        panel.label_outer()
    axes[0, 0].set_ylim(bottom=0)
    legend_on_top(figure)
    for suffix in dict.fromkeys([plot_format, "pdf"]):
        save(figure, stem.with_suffix(f".{suffix}"), None)
