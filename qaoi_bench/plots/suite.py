"""The benchmark's pictures."""

from collections.abc import Mapping, Sequence

import numpy as np

from qaoi_bench.files.plain_text import for_plot
from qaoi_bench.plots.results import Row
from qaoi_bench.plots.style import legend_on_top, panels, save, series
from qaoi_gym.support.storage import PathLike

_THRESHOLDS = np.geomspace(0.03, 100, 281)  # percent
_SAMPLING_NOISE = 1.0  # percent


def plot_profile(misses: Mapping[str, Sequence[float]], path: PathLike) -> None:
    """For each agent, the share of runs whose miss is within a threshold."""
    figure, axes = panels(1, 1, size=(6.0, 3.2))
    panel = axes[0, 0]
    numbers = []
    for index, (agent, own) in enumerate(misses.items()):
        shares = (100 * np.array(own)[:, None] <= _THRESHOLDS).mean(axis=0)
        numbers += [
            {"agent": agent, "threshold": threshold / 100, "share_within": share}
            for threshold, share in zip(_THRESHOLDS, shares, strict=True)
        ]
        style = series(agent) | {"markevery": (3 * index, 20)}
        panel.plot(_THRESHOLDS, 100 * shares, drawstyle="steps-post", label=for_plot(agent), **style)
    panel.set(xscale="log", xlabel="threshold on the miss (%)", ylabel="runs within it (%)", ylim=(-2, 102))
    panel.xaxis.set_major_formatter("{x:g}")
    legend_on_top(figure)
    save(figure, path, numbers)


def plot_curves(rows: Sequence[Row], agents: Sequence[str], task: str, path: PathLike) -> None:
    """Regret and overshoot over the training: the median and the range of the seeds.

    An agent with no exact curve has the one that its own steps sampled, exploration included. That is noise below 1%,
    so it is drawn only above.
    """
    figure, axes = panels(1, 2, size=(3.6, 2.7), sharex=True)
    numbers = []
    for agent in agents:
        own = [row for row in rows if row["policy"] == agent]
        is_exact = all("exact_curve" in row for row in own)
        if not (curves := [row["exact_curve" if is_exact else "curve"] for row in own]):
            continue
        steps = np.array(max((curve["steps"] for curve in curves), key=len))
        style = series(agent)
        label = for_plot(agent) if is_exact else f"{for_plot(agent)} (sampled)"
        for panel, name in zip(axes[0], ("regret", "overshoot"), strict=True):
            values = 100 * np.array([np.interp(steps, curve["steps"], curve[name]) for curve in curves])
            lowest, middle, highest = np.quantile(values, [0, 0.5, 1], axis=0)
            where = {"agent": agent, "figure": name, "method": "exact" if is_exact else "sampled"}
            numbers += [
                where | {"steps": taken, "least": low / 100, "median": median / 100, "greatest": high / 100}
                for taken, low, median, high in zip(steps, lowest, middle, highest, strict=True)
            ]
            if not is_exact:
                lowest = np.maximum(lowest, _SAMPLING_NOISE)
                middle = np.where(middle < _SAMPLING_NOISE, np.nan, middle)
            panel.plot(steps / 1e6, middle, label=label, markevery=1 if is_exact else 4, **style)
            panel.fill_between(steps / 1e6, lowest, highest, ~np.isnan(middle), color=style["color"], alpha=0.12, lw=0)
    for panel, name in zip(axes[0], ("regret", "overshoot"), strict=True):
        panel.set_yscale("symlog", linthresh=1)
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set(xlabel=f"steps on {task} (millions)", ylabel=f"{name} (%)", ylim=(-0.05, None))
    legend_on_top(figure)
    save(figure, path, numbers)
