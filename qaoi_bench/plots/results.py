"""Plots of a sweep's rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qaoi_bench.files.plain_text import for_plot
from qaoi_bench.plots.style import legend_on_top, panels, save, series
from qaoi_gym.support.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
_MAX_PANELS = 48


def grouped(rows: Sequence[Row], *keys: str) -> dict[tuple, list[Row]]:
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def objective_of(rows: Sequence[Row]) -> str:
    """The label for the rows' `qaoi`. A row names its objective only if that is no QAoI."""
    return next((row["objective"] for row in rows if "objective" in row), "QAoI")


def draw_lines(panel: "Axes", rows: Sequence[Row], parameter: str) -> None:
    """Each policy's QAoI against a parameter: the median over seeds, with bars that span every seed's 95% interval."""
    for (policy,), own in grouped(rows, "policy").items():
        points = list(grouped(own, parameter).items())
        if not isinstance(own[0][parameter], str):  # laws and words stay in the order in which they were given
            points.sort()
        middle = np.array([np.median([row["qaoi"] for row in seeds]) for _, seeds in points])
        low = [min(row["qaoi"] - (row["qaoi_ci"] or 0) for row in seeds) for _, seeds in points]
        high = [max(row["qaoi"] + (row["qaoi_ci"] or 0) for row in seeds) for _, seeds in points]
        bars = np.array([middle - low, high - middle])
        values = [value for (value,), _ in points]
        label = "optimal (bracket)" if policy == "bracket" else for_plot(policy)
        panel.errorbar(values, middle, bars if bars.any() else None, capsize=2, label=label, **series(policy))
    if bounds := sorted({(row[parameter], row["reference"]) for row in rows if row["reference_kind"] != "optimum"}):
        panel.plot(*zip(*bounds, strict=True), label="lower bound", **series("bound"))


def plot_against(rows: Sequence[Row], parameter: str, others: Sequence[str], path: PathLike) -> None:
    """One panel for each scenario and each setting of the `others`."""

    def draw(panel: "Axes", group: Sequence[Row]) -> None:
        draw_lines(panel, group, parameter)
        panel.set(xlabel=for_plot(parameter), ylabel=objective_of(group))
        if isinstance(group[0][parameter], str):
            panel.tick_params("x", labelrotation=20, labelsize=7)

    figure = _facets(rows, others, draw)
    legend_on_top(figure)
    save(figure, path, _columns(rows, *others, parameter, "policy", "seed", "qaoi", "qaoi_ci", "reference"))


def plot_regrets(rows: Sequence[Row], parameters: Sequence[str], path: PathLike) -> None:
    """Each seed's regret, policy by policy."""

    def draw(panel: "Axes", group: Sequence[Row]) -> None:
        for (policy,), seeds in grouped(group, "policy").items():
            regrets = [100 * row["regret"] for row in seeds]
            style: dict[str, Any] = series(policy) | {"linestyle": "", "markersize": 6}
            panel.plot(regrets, [for_plot(policy)] * len(seeds), **style)
        panel.set_xscale("symlog", linthresh=0.1, linscale=0.5)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.set(xlabel=f"regret against the {group[0]['reference_kind']} (%)", xlim=(-0.03, None))
        panel.margins(y=0.1)
        panel.invert_yaxis()

    save(_facets(rows, parameters, draw), path, _columns(rows, *parameters, "policy", "seed", "regret"))


def _columns(rows: Sequence[Row], *names: str) -> list[Row]:
    return [{name: row[name] for name in ("scenario", *names)} for row in rows]


def _facets(rows: Sequence[Row], keys: Sequence[str], draw: Callable[["Axes", Sequence[Row]], None]) -> "Figure":
    groups = list(grouped(rows, "scenario", *keys).items())
    shown = groups[:_MAX_PANELS]
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    figure, axes = panels(math.ceil(len(shown) / columns), columns, size=(4.2, 2.8))
    for panel, ((scenario, *values), group) in zip(axes.flat, shown, strict=False):
        draw(panel, group)
        settings = [
            f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in zip(keys, values, strict=True)
        ]
        panel.set_title(for_plot(", ".join([str(scenario), *settings])), fontsize=9)
    for panel in axes.flat[len(shown) :]:
        panel.remove()
    if len(groups) > len(shown):
        figure.supxlabel(f"The first {len(shown)} of {len(groups)} settings; results.csv has all.")
    return figure
