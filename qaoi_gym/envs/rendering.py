"""Text and pictures of one copy of the system."""

import math

import numpy as np

from qaoi_gym.envs.batch import Batch
from qaoi_gym.model.laws import Fading
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.source import CHAIN_COLUMNS
from qaoi_gym.model.states import FIRST_COLUMNS
from qaoi_gym.support.errors import unknown

RENDER_MODES = ["ansi", "rgb_array"]
_BAR_WIDTH = 20  # in characters, at max_age
_MAX_LABELLED_SOURCES = 6  # more labels would overlap
_MAX_SHOWN_BUDGETS = 8  # more bars would crowd out the ages


def checked_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_MODES:
        raise unknown("render_mode", mode, RENDER_MODES)
    return mode


def render(batch: Batch, copy: int, mode: str) -> str | np.ndarray:
    return _text(batch, copy) if mode == "ansi" else _picture(batch, copy)


def _law_states(scenario: Scenario, state: np.ndarray, source: int) -> list[str]:
    """The states of the source's chains, in words."""
    layout = scenario.state_layout
    words = []
    for law in layout.chains:
        own = getattr(scenario.sources[source], law)
        value = int(state[source, layout.column_of[law]])
        if law == "process" and (names := scenario.sources[source].state_names):
            words.append(names[value])
        elif scenario.sources[source].chain_size(law):
            words.append(
                f"link {own.state_name(value)}" if isinstance(own, Fading) else f"{CHAIN_COLUMNS[law]} {value}"
            )
    return words


def _text(batch: Batch, copy: int) -> str:
    scenario = batch.scenario_of(copy)
    state = batch.states.T[copy]
    lines = [f"slot {batch.slot(copy)}", "source  kind            query  buffer age  monitor age"]
    for source, (query, buffer_age, monitor_age) in enumerate(state[:, : len(FIRST_COLUMNS)].tolist()):
        bar = "#" * math.ceil(_BAR_WIDTH * monitor_age / scenario.max_age)
        line = (
            f"{source + 1:>6}  {scenario.sources[source].kind:<14}  {'yes' if query else 'no':<5}  "
            f"{buffer_age:>10}  {monitor_age:>11}  {bar:.<{_BAR_WIDTH}}"
        )
        lines.append("  ".join([line, *_law_states(scenario, state, source)]))
    for name, used, budget in zip(scenario.cost_names, batch.usage(copy), scenario.budgets, strict=True):
        lines.append(f"{name:<13}  {used:.3f} of budget {budget:.3f}{'  OVER' if used > budget else ''}")
    return "\n".join(lines) + "\n"


def _picture(batch: Batch, copy: int) -> np.ndarray:
    # Imported here because matplotlib takes longer to load than the rest of the package.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    scenario = batch.scenario_of(copy)
    state = batch.states.T[copy]
    query, buffer_age, monitor_age = state.T[: len(FIRST_COLUMNS)]
    units = scenario.action_layout.units  # a resource is shown in its costliest actions
    usage = batch.usage(copy) / units
    limits = np.array(scenario.budgets) / units
    # Of many budgets, the shared ones and those nearest to their limits are shown.
    shown = np.sort([0, 1, *(2 + np.argsort(limits[2:] - usage[2:], kind="stable")[: _MAX_SHOWN_BUDGETS - 2])])
    lower = 0.04 * (len(shown) + 1)
    canvas = FigureCanvasAgg(Figure(figsize=(6.4, 4.0), dpi=100))
    box = (0.19, 0.26 + lower, 0.78, 0.6 - lower)
    ages = canvas.figure.add_axes(box, ylim=(0, scenario.max_age), xlabel="source", ylabel="age")
    labels = np.arange(1, scenario.num_sources + 1)
    ages.bar(labels, monitor_age * query, color="#d55e00", label="monitor, queried")
    ages.bar(labels, monitor_age * (1 - query), color="#bbbbbb", label="monitor, not queried")
    ages.bar(labels, buffer_age, width=0.3, color="#0072b2", label="buffer")
    if scenario.num_sources <= _MAX_LABELLED_SOURCES:
        for source in range(scenario.num_sources):
            words = "\n".join(_law_states(scenario, state, source))
            ages.text(source + 1, 0.97 * scenario.max_age, words, ha="center", va="top", fontsize=8)
    for axis in (ages.xaxis, ages.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ages.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    budgets = canvas.figure.add_axes(
        (0.19, 0.12, 0.78, lower), xlim=(0, scenario.channels), xlabel="usage (bar) and budget (line)"
    )
    names = [scenario.cost_names[index] for index in shown]
    rows = np.arange(len(shown))
    budgets.barh(names, usage[shown], color=np.where(usage > limits, "#d55e00", "#009e73")[shown])
    budgets.vlines(limits[shown], rows - 0.5, rows + 0.5, color="black", linewidth=2)
    canvas.figure.text(0.02, 0.95, f"slot {batch.slot(copy)}")
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
