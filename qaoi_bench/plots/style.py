"""One look for every figure: each series has its own marker and dash, so that colour is never needed."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qaoi_bench.files.tables import write_csv
from qaoi_gym import InputError
from qaoi_gym.support.errors import unknown
from qaoi_gym.support.storage import PathLike, atomic_file, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
_SERIES: dict[str, dict[str, Any]] = {
    "optimal": {"color": "#000000", "marker": "o", "linestyle": "-", "markersize": 7.5},
    "bracket": {"color": "#000000", "marker": "o", "linestyle": "", "markersize": 7.5},
    "index": {"color": "#0072b2", "marker": "x", "linestyle": "--"},
    "truncated": {"color": "#009e73", "marker": "s", "linestyle": "-."},
    "greedy": {"color": "#d55e00", "marker": "^", "linestyle": ":"},
    "ppo-lagrangian": {"color": "#7b3294", "marker": "D", "linestyle": (0, (5, 1))},
    "ppo": {"color": "#b07d00", "marker": "v", "linestyle": (0, (3, 1, 1, 1, 1, 1))},
    "dqn": {"color": "#666666", "marker": "P", "linestyle": (0, (1, 3))},
    "max-weight": {"color": "#cc79a7", "marker": "*", "linestyle": (0, (4, 2))},
    "round-robin": {"color": "#8c564b", "marker": "<", "linestyle": (0, (2, 2))},
    "random": {"color": "#999999", "marker": "h", "linestyle": (0, (1, 1))},
    "whittle": {"color": "#17becf", "marker": "+", "linestyle": (0, (6, 2, 1, 2))},
    "cpo": {"color": "#0072b2", "marker": "o", "linestyle": "-"},
    "focops": {"color": "#009e73", "marker": "s", "linestyle": "--"},
    "sac-lagrangian": {"color": "#d55e00", "marker": "^", "linestyle": "-."},
    "count-table": {"color": "#8c564b", "marker": ">", "linestyle": (0, (2, 1))},
    "estimate-and-solve": {"color": "#000000", "marker": "d", "linestyle": (0, (1, 1))},
    "timer": {"color": "#e69f00", "marker": "p", "linestyle": (0, (7, 2))},
    "bound": {"color": "#000000", "marker": "", "linestyle": "-"},
}
_SPARE_COLOURS = ("#cc79a7", "#8c564b", "#17becf", "#e41a1c", "#4d9221", "#3f007d", "#e69f00")
_SPARE_MARKERS = "*<>phXd8"


def series(name: str) -> dict[str, Any]:
    return {"markersize": 4.5, "markerfacecolor": "none", "linewidth": 1.2} | (_SERIES.get(name) or _own_style(name))


def _own_style(name: str) -> dict[str, Any]:
    """A style for a name that has none, the same in every plot."""
    colour, marker, dash = hashlib.sha256(name.encode()).digest()[:3]
    return {
        "color": _SPARE_COLOURS[colour % len(_SPARE_COLOURS)],
        "marker": _SPARE_MARKERS[marker % len(_SPARE_MARKERS)],
        "linestyle": (0, (2 + dash % 5, 1 + dash // 5 % 3)),
    }


def panels(rows: int, columns: int, size: tuple[float, float] = (3.3, 2.7), **shared: Any) -> tuple["Figure", Any]:
    """A figure and its (rows, columns) array of axes, each of `size` inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns + 0.3, size[1] * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for panel in axes.flat:
        panel.grid(color="#e3e3e3", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_on_top(figure: "Figure") -> None:
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    style: dict[str, Any] = {"loc": "outside upper center", "frameon": False, "handlelength": 3}
    for columns in range(len(entries), 0, -1):
        legend = figure.legend(entries.values(), entries, ncols=columns, **style)
        if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
            return
        legend.remove()


def check_picture_path(path: PathLike) -> None:
    if Path(path).suffix.lower()[1:] not in FORMATS:
        raise InputError(f"cannot tell a picture format from {path}; end the name in .png, .pdf or .svg")
    check_writable(path)


def checked_format(plot_format: str) -> str:
    if plot_format not in FORMATS:
        raise unknown("plot_format", plot_format, FORMATS)
    return plot_format


def save(figure: "Figure", path: PathLike, numbers: Sequence[Mapping[str, Any]] | None) -> None:
    """Write the picture, and beside it its `numbers` as CSV, unless the caller has written them."""
    from matplotlib import rc_context

    check_picture_path(path)
    # Publishers refuse matplotlib's default Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}), atomic_file(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=150)
    if numbers is not None:
        write_csv(numbers_path(path), [{"plot": Path(path).stem, **row} for row in numbers])


def numbers_path(picture: PathLike) -> Path:
    """The picture's name ending in .csv, unless some other table has that name."""
    path = Path(picture).with_suffix(".csv")
    if path.is_file():
        with path.open("rb") as file:
            header = file.readline(10_000)
        if header.startswith(b"plot,") and header.endswith(b"format_version\n"):
            return path
    return Path(f"{picture}.csv") if path.exists() else path
