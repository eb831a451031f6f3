"""Policies of one or two sources as maps of their actions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qaoi_bench.files.plain_text import for_plot
from qaoi_bench.plots.map_slices import Axis, Slices, telling_slices
from qaoi_bench.plots.state_maps import plot_by_state, state_grid
from qaoi_bench.plots.style import check_picture_path, panels, save
from qaoi_bench.scoring.policies import as_policy
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import is_stationary
from qaoi_gym.support.storage import PathLike

# Idling, then each source's send and sample. They differ in lightness too, for greyscale.
_COLOURS = ("#ffffff", "#56b4e9", "#0b4a7a", "#f5d76e", "#a33c00")
_NO_SUCH_STATE = 0.85  # grey


class _Default(int):
    """A default value that can be told apart from the same number given by the caller."""


FAR_ENOUGH = _Default(12)


def plot_policies(
    policies: Mapping[str, Any],
    scenario: ScenarioLike,
    path: PathLike,
    *,
    buffer_ages: Sequence[int] | None = None,
    up_to: int = FAR_ENOUGH,
    law_states: Mapping[str, Sequence[int]] | None = None,
) -> None:
    """Draw one row of action maps for each policy, and one column for each case of the query flags.

    A map blends the actions' colours by their probabilities. Two sources have an axis each. A single source's second
    axis is the first that it has of `query_state`, `battery`, `link_state` and `buffer_age`, unless that is fixed. A
    process of your own is shown by its states.

    A custom source's actions are drawn by state: as a grid if its names are pairs of numbers, and else in a row. Two
    custom sources have an axis each.

    Args:
        policies: A mapping from a label to anything that `as_policy` makes a stationary policy of.
        scenario: A scenario of one or two sources, a preset's name or a path.
        path: A `.png`, `.pdf` or `.svg` file. The plotted numbers are written beside it as CSV.
        buffer_ages: Each source's buffer age. By default a random-arrival source has a fresh packet, and an at-will
            source holds the sample that the monitor has.
        up_to: The oldest monitor age shown; by default 12, or as far as it takes to see the policies act.
        law_states: Each source's `link_state` or `battery`, by default as at the start unless all idle there; and its
            `query_state` while not queried, by default the likeliest to lead to a query.

    Raises:
        InputError: If there is no policy, one is not stationary, or the scenario has over two sources.
    """
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    scenario = Scenario.load(scenario)
    if not scenario.has_ages:
        if buffer_ages is not None or law_states or up_to is not FAR_ENOUGH:
            raise InputError("buffer_ages, up_to and law_states are for ages and laws, and a custom source has neither")
        grid = state_grid(scenario)
        plot_by_state(_stationary_policies(policies, scenario, path), scenario, grid, path)
        return
    Slices(scenario, buffer_ages, up_to, law_states)  # refuses a bad slice before any policy is made
    drawn = _stationary_policies(policies, scenario, path)
    oldest = None if up_to is FAR_ENOUGH else up_to
    slices = telling_slices(list(drawn.values()), scenario, buffer_ages, oldest, law_states or {})
    numbers = []
    colours = _colours(scenario)
    size = (2.3, 2.5) if scenario.num_sources == 2 else (5.2 / len(slices.panels), 2.6)
    figure, axes = panels(len(policies), len(slices.panels), size=size, sharex=True, sharey=True)
    extent = [end - 0.5 for axis in (slices.across, slices.upright) for end in (axis.values.start, axis.values.stop)]
    for row, (name, policy) in zip(axes, drawn.items(), strict=True):
        for panel, (queries, title) in zip(row, slices.panels.items(), strict=True):
            shares = slices.actions(policy, queries)
            numbers += _numbers(
                shares, slices, {"policy": name, "map": title.replace("\n", "; "), "held": _held(slices)}
            )
            picture = np.nan_to_num(shares @ colours, nan=_NO_SUCH_STATE).clip(0, 1)
            if not (shares[..., 0] < 0.95).any():
                panel.text(0.5, 0.5, "idles here", transform=panel.transAxes, ha="center", color="#666666")
            panel.imshow(picture, origin="lower", extent=extent, interpolation="nearest", aspect="auto")
            panel.set_title(title, fontsize=9)
            panel.spines[:].set_visible(True)
            panel.grid(False)
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_major_locator(MaxNLocator(6, integer=True))
        row[0].set_ylabel(f"{for_plot(name)}\n{_label(slices.upright, scenario)}")
    for panel in axes[-1]:
        panel.set_xlabel(_label(slices.across, scenario))
    patches = [
        Patch(facecolor=c, edgecolor="black", label=n) for c, n in zip(colours, scenario.action_names, strict=True)
    ]
    figure.legend(handles=patches, loc="outside upper center", ncols=5, frameon=False, title=_held(slices))
    save(figure, path, numbers)


def _colours(scenario: Scenario) -> np.ndarray:
    """The RGB colour of each action. Later levels are darker."""
    from matplotlib.colors import to_rgb

    colours = [np.array(to_rgb(_COLOURS[0]))]
    for source, arm in enumerate(scenario.action_layout.arms):
        for action in arm.actions:
            shade = 1 - 0.65 * action.level / arm.levels
            send, sample = _COLOURS[1 + 2 * source : 3 + 2 * source]
            colours.append(shade * np.array(to_rgb(sample if action.fallback > 0 else send)))
    return np.array(colours)


def _stationary_policies(
    policies: Mapping[str, Any], scenario: Scenario, path: PathLike
) -> dict[str, StationaryPolicy]:
    """Make the policies, once it is clear that they can be drawn."""
    if not policies:
        raise InputError("policies is empty; give at least one")
    check_picture_path(path)
    return {name: _stationary(name, candidate, scenario) for name, candidate in policies.items()}


def _stationary(name: str, candidate: object, scenario: Scenario) -> StationaryPolicy:
    if not is_stationary(policy := as_policy(candidate, scenario)):
        raise InputError(f"{name} depends on more than the state, so it has no map; choose a stationary policy")
    return policy


def _numbers(shares: np.ndarray, slices: Slices, where: dict[str, str]) -> list[dict[str, Any]]:
    """A row for each state of one map."""
    scenario = slices.scenario
    upright, across = (_label(axis, scenario).replace(" ", "_") for axis in (slices.upright, slices.across))
    names = [name.replace(" ", "_") for name in scenario.action_names]
    return [
        {
            **where,
            across: slices.across.values[x],
            upright: slices.upright.values[y],
            **dict(zip(names, shares[y, x], strict=True)),
        }
        for y, x in np.argwhere(~np.isnan(shares[..., 0]))
    ]


def _label(axis: Axis, scenario: Scenario) -> str:
    return axis.column.replace("_", " ") + (f" {axis.source + 1}" if scenario.num_sources > 1 else "")


def _held(slices: Slices) -> str:
    parts = []
    for name, values in slices.held.items():
        is_ages = name == "buffer_age"
        shown = ("as at the monitor" if is_ages and value >= slices.oldest else str(value) for value in values)
        parts.append(f"{'buffer ages' if is_ages else name}: {', '.join(shown)}")
    return "; ".join(parts)
