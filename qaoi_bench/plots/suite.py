"""The benchmark's pictures."""

from collections.abc import Mapping, Sequence

import numpy as np

from qaoi_bench.plots.results import Row
from qaoi_bench.plots.style import legend_on_top, literal, panels, save, series
from qaoi_gym.internal import PathLike

_THRESHOLDS = np.geomspace(0.03, 100, 281)  # percent


def plot_profile(misses: Mapping[str, Sequence[float]], path: PathLike) -> None:
    """For each agent, the share of runs whose gap and overshoot are both within a threshold."""
    figure, axes = panels(1, 1, size=(6.0, 3.2))
    panel = axes[0, 0]
    for index, (agent, own) in enumerate(misses.items()):
        shares = (100 * np.array(own)[:, None] <= _THRESHOLDS).mean(axis=0)
        style = series(agent) | {"markevery": (3 * index, 20)}
        panel.plot(_THRESHOLDS, 100 * shares, drawstyle="steps-post", label=literal(agent), **style)
    panel.set(xscale="log", xlabel="threshold on gap and overshoot (%)", ylabel="runs within it (%)", ylim=(-2, 102))
    panel.xaxis.set_major_formatter("{x:g}")
    legend_on_top(figure)
    save(figure, path)


def plot_curves(rows: Sequence[Row], agents: Sequence[str], task: str, path: PathLike) -> None:
    """Regret and overshoot as sampled in training, exploration included: the median and the range of the seeds."""
    figure, axes = panels(1, 2, size=(3.6, 2.7), sharex=True)
    for panel, name in zip(axes[0], ("regret", "overshoot"), strict=True):
        for agent in agents:
            if curves := [row["curve"] for row in rows if row["policy"] == agent]:
                steps = np.array(max((curve["steps"] for curve in curves), key=len))
                values = 100 * np.array([np.interp(steps, curve["steps"], curve[name]) for curve in curves])
                style = series(agent) | {"markevery": 4}
                panel.plot(steps / 1e6, np.median(values, axis=0), label=literal(agent), **style)
                panel.fill_between(
                    steps / 1e6, values.min(axis=0), values.max(axis=0), color=style["color"], alpha=0.12, lw=0
                )
        panel.set_yscale("symlog", linthresh=1)
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set(
            xlabel="steps (millions)", ylabel=f"{name} on {task} (%)", ylim=(-0.5 if name == "regret" else -0.05, None)
        )
    legend_on_top(figure)
    save(figure, path)
