"""The best QAoI as a function of each budget, with the prices as its slopes."""

import contextlib

import numpy as np

from qaoi_bench.plots.style import check_picture_path, legend_on_top, panels, save, series
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.policies import as_policy
from qaoi_bench.scoring.scores import evaluate
from qaoi_gym import InfeasibleError, InputError, Policy, Scenario
from qaoi_gym.model.budgets import TRANSMISSIONS
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import whole_number
from qaoi_gym.support.storage import PathLike


def plot_tradeoff(scenario: ScenarioLike, path: PathLike, *, points: int = 8, policy: object = None) -> None:
    """Draw the best QAoI against each shared budget and resource, with the others fixed.

    Where the exact LP is too large, its bound is drawn. Budgets too small for a late share are left out.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        path: A `.png`, `.pdf` or `.svg` file. The plotted numbers are written beside it as CSV.
        points: The number of values of each budget.
        policy: An agent that learned under `vary`, or its folder. It is drawn at the budget that it is conditioned on,
            and at what it really uses. Only the budgets that it has a range for are then shown, over those ranges.
    """
    scenario = Scenario.load(scenario)
    points = whole_number("points", points, 2, 200)
    check_picture_path(path)
    own = solutions.reference(scenario)
    label = "optimum" if own.method == "exact" else "lower bound"
    agent = None if policy is None else as_policy(policy, scenario)
    spans = _whole_spans(scenario, points) if agent is None else _learned_spans(agent, scenario)
    figure, axes = panels(1, len(spans), size=(3.8, 3.0))
    numbers: list[dict[str, object]] = []
    for panel, (cost, (low, high)) in zip(axes[0], spans.items(), strict=True):
        name = scenario.budget_list[cost].setting
        budget = scenario.budgets[cost]
        step = (high - low) / (points - 1)
        values = []
        solved = []
        for value in sorted({*(float(f"{value:.9g}") for value in np.linspace(low, high, points)), budget}):
            with contextlib.suppress(InfeasibleError):
                solved.append(own if value == budget else solutions.reference(scenario.replace(**{name: value})))
                values.append(value)
        panel.plot(values, [one.qaoi for one in solved], label=label, **series("optimal") | {"markersize": 4})
        numbers += [
            {"budget": name, "value": value, "qaoi": one.qaoi, "price": one.prices[cost], "kind": label}
            for value, one in zip(values, solved, strict=True)
        ]
        if agent is not None:
            scores = [evaluate(agent, one.scenario) for one in solved]
            used = [score.usage[cost] for score in scores]
            qaoi = [score.qaoi for score in scores]
            panel.plot(values, qaoi, "s", color="#009e73", markersize=4, zorder=3, label="the agent")
            panel.hlines(qaoi, values, used, color="#009e73", label="to what it uses")
            numbers += [
                {"budget": name, "value": value, "qaoi": reached, "usage": usage, "kind": "agent"}
                for value, reached, usage in zip(values, qaoi, used, strict=True)
            ]
        reach = np.array([-0.4, 0.4]) * step
        for value, one in zip(values, solved, strict=True):
            panel.plot(value + reach, one.qaoi - one.prices[cost] * reach, color="#d55e00", label="slope = −price")
        panel.plot(budget, own.qaoi, "*", color="#0072b2", markersize=12, label="this scenario")
        panel.annotate(f"price {own.prices[cost]:.3g}", (budget, own.qaoi), (6, 10), textcoords="offset points")
        panel.set(xlabel=name.removeprefix("resources.").replace("_", " "), ylabel=scenario.objective_name)
    legend_on_top(figure)
    save(figure, path, numbers)


def _whole_spans(scenario: Scenario, points: int) -> dict[int, tuple[float, float]]:
    """The lowest and the highest value to draw of each budget that can be varied."""
    # No policy samples more often than it transmits.
    resources = zip(scenario.resource_budgets.values(), scenario.action_layout.units[2:], strict=False)
    ends = [scenario.channels, scenario.transmission_budget or 1.0, *(2 * limit or unit for limit, unit in resources)]
    for cost, capacity in zip(
        scenario.action_layout.capacity_places, (scenario.capacities or {}).values(), strict=True
    ):
        ends[cost] = min(ends[cost], capacity)
    spans = {cost: (min(end / points, end), max(end / points, end)) for cost, end in enumerate(ends)}
    if scenario.exactly:
        del spans[TRANSMISSIONS]
    return spans


def _learned_spans(policy: Policy, scenario: Scenario) -> dict[int, tuple[float, float]]:
    ranges = getattr(policy, "layout", {}).get("vary", {})
    spans = {cost: ranges[one.setting] for cost, one in enumerate(scenario.budget_list) if one.setting in ranges}
    if not spans:
        raise InputError(
            "the policy is not conditioned on any budget; train one with vary (--vary transmission_budget=0.2:0.8)"
        )
    return spans
