"""The best QAoI as a function of each budget, with the prices as its slopes."""

import contextlib

import numpy as np

from qaoi_bench import solutions
from qaoi_bench.plots.style import check_picture_path, legend_on_top, panels, save, series
from qaoi_gym import InfeasibleError, Scenario
from qaoi_gym.internal import PathLike, ScenarioLike, whole_number


def plot_tradeoff(scenario: ScenarioLike, path: PathLike, *, points: int = 8) -> None:
    """Vary each shared budget and resource over `points` values, the others fixed.

    Too large an LP is drawn as its bound. Budgets too small for a late share are left out.
    """
    scenario = Scenario.load(scenario)
    points = whole_number("points", points, 2, 200)
    check_picture_path(path)
    own = solutions.reference(scenario)
    label = "optimum" if own.method == "exact" else "lower bound"
    # No policy samples more often than it transmits.
    resources = zip((scenario.resources or {}).values(), scenario.action_layout.units[2:], strict=False)
    tops = [scenario.channels, scenario.transmission_budget or 1.0, *(2 * limit or unit for limit, unit in resources)]
    figure, axes = panels(1, len(tops), size=(3.8, 3.0))
    numbers: list[dict[str, object]] = []
    for cost, (panel, top) in enumerate(zip(axes[0], tops, strict=True)):
        name, budget, step = scenario.budget_list[cost].key, scenario.budgets[cost], top / points
        values, solved = [], []
        for value in sorted({*(float(f"{value:.9g}") for value in np.linspace(step, top, points)), budget}):
            with contextlib.suppress(InfeasibleError):
                solved.append(own if value == budget else solutions.reference(scenario.replace(**{name: value})))
                values.append(value)
        panel.plot(values, [one.qaoi for one in solved], label=label, **series("optimal") | {"markersize": 4})
        numbers += [
            {"budget": name, "value": value, "qaoi": one.qaoi, "price": one.prices[cost], "kind": label}
            for value, one in zip(values, solved, strict=True)
        ]
        reach = np.array([-0.4, 0.4]) * step
        for value, one in zip(values, solved, strict=True):
            panel.plot(value + reach, one.qaoi - one.prices[cost] * reach, color="#d55e00", label="slope = −price")
        panel.plot(budget, own.qaoi, "*", color="#0072b2", markersize=12, label="this scenario")
        panel.annotate(f"price {own.prices[cost]:.3g}", (budget, own.qaoi), (6, 10), textcoords="offset points")
        panel.set(xlabel=name.removeprefix("resources.").replace("_", " "), ylabel=scenario.objective_name)
    legend_on_top(figure)
    save(figure, path, numbers)
