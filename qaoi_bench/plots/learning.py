"""An agent's learning curve and usage, against the optimum and the budgets."""

from collections.abc import Sequence

from baselines import Solution
from qaoi_bench.curves import CurvePoint
from qaoi_bench.plots.style import panels, save, series
from qaoi_gym.support.storage import PathLike


def plot_learning(points: Sequence[CurvePoint], best: Solution, label: str, path: PathLike) -> None:
    figure, axes = panels(1, 3, size=(3.4, 2.6))
    steps = [point.steps / 1e6 for point in points]
    targets = [
        ("qaoi", "QAoI", best.qaoi, "optimum" if best.method == "exact" else "lower bound"),
        ("transmissions", "transmissions a slot", best.scenario.transmission_budget, "budget"),
        ("samples", "samples a slot", best.scenario.sampling_budget, "budget"),
    ]
    for panel, (field, name, target, target_name) in zip(axes[0], targets, strict=True):
        panel.plot(steps, [getattr(point, field) for point in points], label=label, **series("ppo-lagrangian"))
        panel.axhline(target, label=f"{target_name} {target:.4g}", **series("bound"))
        panel.set(xlabel="steps (millions)", ylabel=name)
        panel.legend(frameon=False)
    how = "evaluated exactly" if all(point.exact for point in points) else "from short simulations"
    figure.suptitle(
        f"{label}, {how}: final gap {points[-1].gap:.2%}, overshoot {points[-1].overshoot:.2%}", fontsize=11
    )
    save(figure, path)
