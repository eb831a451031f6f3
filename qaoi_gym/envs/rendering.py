"""Text and pictures of one copy of the system."""

import numpy as np

from qaoi_gym.envs.batch import Batch
from qaoi_gym.support.errors import unknown

RENDER_MODES = ["ansi", "rgb_array"]
_COSTS = ("transmissions", "samples")
_BAR = 20


def checked_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_MODES:
        raise unknown("render_mode", mode, RENDER_MODES)
    return mode


def render(batch: Batch, copy: int, mode: str) -> str | np.ndarray:
    return _text(batch, copy) if mode == "ansi" else _picture(batch, copy)


def _text(batch: Batch, copy: int) -> str:
    scenario = batch.scenario
    lines = [f"slot {batch.slot(copy)}", "source  kind            query  buffer age  monitor age"]
    for place, (query, buffer_age, monitor_age) in enumerate(batch.states.T[copy].tolist()):
        bar = "#" * -(-_BAR * monitor_age // scenario.max_age)
        lines.append(
            f"{place + 1:>6}  {scenario.sources[place].kind:<14}  {'yes' if query else 'no':<5}  "
            f"{buffer_age:>10}  {monitor_age:>11}  {bar:.<{_BAR}}"
        )
    for name, used, budget in zip(_COSTS, batch.usage(copy), scenario.budgets, strict=True):
        lines.append(f"{name:<13}  {used:.3f} of budget {budget:.3f}{'  OVER' if used > budget else ''}")
    return "\n".join(lines) + "\n"


def _picture(batch: Batch, copy: int) -> np.ndarray:
    # Imported here because matplotlib takes longer to load than the rest of the package.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    scenario, (query, buffer_age, monitor_age) = batch.scenario, batch.states.T[copy].T
    canvas = FigureCanvasAgg(Figure(figsize=(6.4, 4.0), dpi=100))
    ages = canvas.figure.add_axes((0.19, 0.38, 0.78, 0.48), ylim=(0, scenario.max_age), xlabel="source", ylabel="age")
    places = np.arange(1, scenario.num_sources + 1)
    ages.bar(places, monitor_age * query, color="#d55e00", label="monitor, queried")
    ages.bar(places, monitor_age * (1 - query), color="#bbbbbb", label="monitor, not queried")
    ages.bar(places, buffer_age, width=0.3, color="#0072b2", label="buffer")
    for axis in (ages.xaxis, ages.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ages.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    budgets = canvas.figure.add_axes((0.19, 0.12, 0.78, 0.12), xlim=(0, 1), xlabel="usage (bar) and budget (line)")
    usage = batch.usage(copy)
    budgets.barh(_COSTS, usage, color=np.where(usage > scenario.budgets, "#d55e00", "#009e73"))
    budgets.vlines(scenario.budgets, [-0.5, 0.5], [0.5, 1.5], color="black", linewidth=2)
    canvas.figure.text(0.02, 0.95, f"slot {batch.slot(copy)}")
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
