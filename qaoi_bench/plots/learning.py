"""An agent's learning curve and usage, against the optimum and the budgets."""

import math
from collections.abc import Sequence

import numpy as np

from baselines import Solution
from qaoi_bench.plots.style import panels, save, series
from qaoi_bench.scoring.scores import relative_excess
from qaoi_bench.training.curves import CurvePoint
from qaoi_gym.support.storage import PathLike

_MOST_OWN_PANELS = 3


def plot_learning(points: Sequence[CurvePoint], best: Solution, label: str, path: PathLike) -> None:
    scenario = best.scenario
    steps = [point.steps / 1e6 for point in points]
    targets = [
        (
            [point.qaoi for point in points],
            scenario.objective_name,
            best.qaoi,
            "optimum" if best.method == "exact" else "lower bound",
        ),
        ([point.transmissions for point in points], "transmissions a slot", scenario.transmission_budget, "budget"),
        ([point.samples for point in points], "samples a slot", scenario.sampling_budget, "budget"),
    ]
    own = np.array([point.own_usage for point in points]).T
    if len(own) > _MOST_OWN_PANELS:
        fullest = 1 + relative_excess(own.T, scenario.budgets[2:]).max(axis=1)
        targets.append((fullest.tolist(), "fullest own budget (share used)", 1.0, "budget"))
    else:
        targets += zip(own.tolist(), scenario.cost_names[2:], scenario.budgets[2:], ["budget"] * len(own), strict=True)
    figure, axes = panels(math.ceil(len(targets) / 3), 3, size=(3.4, 2.6))
    for panel, (values, name, target, target_name) in zip(axes.flat, targets, strict=False):
        panel.plot(steps, values, label=label, **series("ppo-lagrangian"))
        panel.axhline(target, label=f"{target_name} {target:.4g}", **series("bound"))
        panel.set(xlabel="steps (millions)", ylabel=name)
        panel.legend(frameon=False)
    for panel in axes.flat[len(targets) :]:
        panel.remove()
    how = "evaluated exactly" if all(point.exact for point in points) else "from short simulations"
    figure.suptitle(
        f"{label}, {how}: final gap {points[-1].gap:.2%}, overshoot {points[-1].overshoot:.2%}", fontsize=11
    )
    save(figure, path, None)
