"""Policies of one or two custom sources, as maps of their actions by state."""

import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.mdp.limits import check_exact
from baselines.mdp.reduction import all_states
from qaoi_bench.files.plain_text import for_plot
from qaoi_bench.files.tables import distinct_columns
from qaoi_bench.plots.map_slices import action_shares
from qaoi_bench.plots.style import panels, save
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.model.source import state_labels
from qaoi_gym.support.storage import PathLike

_NUMBER = r"(?:np\.\w+\()?(-?\d+(?:\.\d*)?(?:e[+-]?\d+)?)\)?"
_PAIR = re.compile(rf"[(\[]?\s*{_NUMBER}\s*,\s*{_NUMBER}\s*[)\]]?")
_NO_SUCH_STATE = 0.85  # grey
_MOST_TICKS = 20
_MOST_IN_LEGEND = 20  # with more actions, a colour bar stands for the legend


class Axis(NamedTuple):
    title: str
    ticks: Sequence[str]
    places: np.ndarray  # of each joint state


class Grid(NamedTuple):
    across: Axis
    upright: Axis


def state_grid(scenario: Scenario) -> Grid:
    """Where each joint state is drawn."""
    if scenario.num_sources > 2 or any(source.moves is None for source in scenario.sources):
        raise InputError("an action map takes one or two custom sources, and no other beside them; plot a part alone")
    check_exact(scenario)
    labels = [state_labels(source) for source in scenario.sources]
    states = all_states(scenario)[..., scenario.state_layout.column_of["process"]]
    if scenario.num_sources == 2:
        return Grid(*(Axis(f"state of source {index + 1}", labels[index], states[:, index]) for index in range(2)))
    pairs = [pair for label in labels[0] if (pair := _PAIR.fullmatch(label))]
    if len({tuple(map(float, pair.groups())) for pair in pairs}) < len(states):
        return Grid(Axis("state", labels[0], states[:, 0]), Axis("", [""], np.zeros(len(states), dtype=int)))
    axes = []
    for part, title in enumerate(("first number of the state", "second number"), 1):
        values, places = np.unique([float(pair[part]) for pair in pairs], return_inverse=True)
        axes.append(Axis(title, [f"{value:g}" for value in values], places))
    return Grid(*axes)


def plot_by_state(policies: Mapping[str, StationaryPolicy], scenario: Scenario, grid: Grid, path: PathLike) -> None:
    """Draw a map for each policy, which blends the actions' colours by their probabilities."""
    states = all_states(scenario)
    colours = _colours(scenario.num_actions)
    is_row = len(grid.upright.ticks) == 1
    figure, axes = panels(len(policies), 1, size=(5.5, 1.6 if is_row else 3.6), sharex=True)
    numbers = []
    for panel, (name, policy) in zip(axes[:, 0], policies.items(), strict=True):
        shares = action_shares(policy, states)
        numbers += _numbers(name, scenario, states, shares)
        picture = np.full((len(grid.upright.ticks), len(grid.across.ticks), 3), _NO_SUCH_STATE)
        picture[grid.upright.places, grid.across.places] = (shares @ colours).clip(0, 1)
        panel.imshow(picture, origin="lower", interpolation="nearest", aspect="auto")
        panel.set_title(for_plot(name), fontsize=10)
        panel.spines[:].set_visible(True)
        panel.grid(False)
        for drawn, axis in ((panel.xaxis, grid.across), (panel.yaxis, grid.upright)):
            shown = range(0, len(axis.ticks), 1 + (len(axis.ticks) - 1) // _MOST_TICKS)
            drawn.set_ticks(shown, [for_plot(axis.ticks[place]) for place in shown], fontsize=8)
            drawn.set_label_text(axis.title)
        if max(map(len, grid.across.ticks)) > 3:
            panel.tick_params("x", labelrotation=90)
        panel.label_outer()
    _add_key(figure, scenario, colours)
    save(figure, path, numbers)


def _colours(count: int) -> np.ndarray:
    """White for resting, and for the other actions colours that grow darker in turn."""
    from matplotlib import colormaps

    return np.vstack([np.ones(3), colormaps["viridis"](np.linspace(0.75, 0.05, count - 1))[:, :3]])


def _action_labels(scenario: Scenario) -> list[str]:
    """A single source's own names for its actions, if it has some."""
    own = scenario.sources[0].action_names if scenario.num_sources == 1 else None
    return list(own or scenario.action_names)


def _add_key(figure: Any, scenario: Scenario, colours: np.ndarray) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize
    from matplotlib.patches import Patch

    if len(colours) > _MOST_IN_LEGEND:
        scale = ScalarMappable(Normalize(-0.5, len(colours) - 0.5), ListedColormap(colours))
        figure.colorbar(scale, ax=figure.axes, label="number of the action")
        return
    named = zip(colours, _action_labels(scenario), strict=True)
    patches = [Patch(facecolor=colour, edgecolor="black", label=for_plot(name)) for colour, name in named]
    figure.legend(handles=patches, loc="outside upper center", ncols=4, frameon=False)


def _numbers(policy: str, scenario: Scenario, states: np.ndarray, shares: np.ndarray) -> list[dict[str, Any]]:
    """A row for each state of one map."""
    labels = [state_labels(source) for source in scenario.sources]
    own = ["policy", *(f"state_{index + 1}" for index in range(len(labels)))]
    columns = [*own, *distinct_columns(_action_labels(scenario), ["plot", *own])]
    numbers = states[..., scenario.state_layout.column_of["process"]].tolist()
    return [
        dict(zip(columns, [policy, *map(operator.getitem, labels, state), *row], strict=True))
        for state, row in zip(numbers, shares.tolist(), strict=True)
    ]
