"""The distribution of each source's age at its queries."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qaoi_bench.files.plain_text import for_plot
from qaoi_bench.plots.style import check_picture_path, legend_on_top, panels, save, series
from qaoi_bench.scoring.scores import Score, evaluate
from qaoi_gym import InputError, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.storage import PathLike

_MAX_PANELS = 12
_RAREST = 1e-4


def plot_ages(policies: Mapping[str, Any], scenario: ScenarioLike, path: PathLike) -> dict[str, Score]:
    """Draw the share of queries that meet more than each age, with a line for each policy.

    Identical sources share a panel, and the first 12 distinct ones are shown. Dots mark the 50%, 95% and 99% quantiles.

    Args:
        policies: A mapping from a label to anything that `evaluate` takes.
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        path: A `.png`, `.pdf` or `.svg` file. The plotted numbers are written beside it as CSV.

    Returns:
        The score of each policy, by its label.

    Raises:
        InputError: If there is no policy, or the scenario has no ages or too many.
    """
    scenario = Scenario.load(scenario)
    if not policies:
        raise InputError("policies is empty; give at least one")
    scenario.require_ages("a plot of ages")
    check_picture_path(path)
    scores = {name: evaluate(policy, scenario) for name, policy in policies.items()}
    if not all(score.sources for score in scores.values()):
        raise InputError("the scenario has too many sources × ages for a report on each; lower max_age")
    groups = [
        [i for i, one in enumerate(scenario.sources) if one == source]
        for source in list(dict.fromkeys(scenario.sources))[:_MAX_PANELS]
    ]
    columns = min(len(groups), 3)
    figure, axes = panels(math.ceil(len(groups) / columns), columns, size=(3.4, 2.7), sharey=True)
    unit = scenario.slot_seconds or 1
    numbers = []
    for panel, group in zip(axes.flat, groups, strict=False):
        for name, score in scores.items():
            shares = np.zeros(scenario.max_age + 1)
            for index in group:
                shares[: len(score.sources[index].query_ages)] += np.divide(score.sources[index].query_ages, len(group))
            above = (shares.sum() - shares.cumsum()).clip(0)
            beyond = above.clip(_RAREST / 10)
            last = int(np.argmax(beyond < _RAREST)) + 1
            style = series(name) | {"markevery": sorted({int(np.argmax(beyond <= rest)) for rest in (0.5, 0.05, 0.01)})}
            where = {"source": group[0] + 1, "policy": name}
            numbers += [where | {"age": unit * age, "share_above": above[age]} for age in range(last)]
            panel.plot(unit * np.arange(last), beyond[:last], drawstyle="steps-post", label=for_plot(name), **style)
        if (deadline := scenario.sources[group[0]].deadline) is not None:
            panel.axvline(unit * deadline, color="#888888", linewidth=1, label="deadline")
        title = f"source {group[0] + 1}" + (f" and {len(group) - 1} like it" if len(group) > 1 else "")
        panel.set(yscale="log", ylim=(_RAREST, 1.3), xlabel=f"age ({'seconds' if scenario.slot_seconds else 'slots'})")
        panel.set_title(title, fontsize=10)
    for panel in axes[:, 0]:
        panel.set_ylabel("share of queries above it")
    for panel in axes.flat[len(groups) :]:
        panel.remove()
    legend_on_top(figure)
    save(figure, path, numbers)
    return scores
