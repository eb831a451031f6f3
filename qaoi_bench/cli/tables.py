"""Scores as tables, and the warning that goes with any QAoI."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from qaoi_bench.cli.output import note, table, with_interval
from qaoi_bench.scoring import solutions
from qaoi_bench.scoring.caveats import cap_matters, cap_warning, discount_warning, ends, needs_bracket
from qaoi_bench.scoring.scores import Score, relative_excess
from qaoi_bench.sweeps.summary import percent
from qaoi_gym import Scenario, SourceReport
from qaoi_gym.simulation.reports import CAP_MATTERS

_MOST_OWN_COLUMNS = 3  # with more budgets beside the two shared ones, a table shows only the fullest
_QUANTILES = (0.5, 0.95, 0.99)
_SECONDS_A_DAY = 86_400


def usage_header(scenario: Scenario) -> list[str]:
    names = [f"{name} (≤ {budget:g})" for name, budget in zip(scenario.cost_names, scenario.budgets, strict=True)]
    return names if len(names) <= 2 + _MOST_OWN_COLUMNS else [*names[:2], "fullest own budget"]


def usage_cells(usage: Sequence[float], scenario: Scenario) -> list[str]:
    cells = [f"{used:.4f}" for used in usage]
    if len(cells) <= 2 + _MOST_OWN_COLUMNS:
        return cells
    excess = relative_excess(np.array(usage), scenario.budgets)[2:]
    return [*cells[:2], f"{1 + excess.max():.1%} of {scenario.cost_names[2 + excess.argmax()]}"]


def score_lines(scores: Sequence[tuple[str, Score]], scenario: Scenario) -> list[list[str]]:
    lines = [["policy", scenario.objective_name, *usage_header(scenario), "gap", "overshoot", "regret", "scored"]]
    for label, score in scores:
        shares = map(percent, (score.gap, score.overshoot, score.regret))
        lines.append(
            [
                f"{label} *" if cap_matters(score.sources) else label,
                with_interval(score.qaoi, score.qaoi_ci),
                *usage_cells(score.usage, scenario),
                *shares,
                score.method,
            ]
        )
    return lines


def score_table(scores: Sequence[tuple[str, Score]], scenario: Scenario) -> str:
    first = scores[0][1]
    lines = score_lines(scores, scenario)
    kind = "bracket's lower bound" if first.reference_kind == "bracket" else first.reference_kind
    footer = f"Gap and regret are against the {kind}, {first.reference:.4f}"
    if first.reference_kind != "optimum":
        footer += ", which lies below the optimum"
    if first.reference_kind == "relaxed bound" and needs_bracket(scenario):
        footer += ". A bracket would fit, and is closer: add --against bracket"
    if any(score.method != "exact" for _, score in scores):
        footer += ". ± is a 95% interval"
    if any(cap_matters(score.sources) for _, score in scores):
        footer += f".\n* max_age {scenario.max_age} hides over {CAP_MATTERS:.0%} of this policy's true QAoI"
    return f"{table(lines)}\n\n{footer}.{in_real_units(scenario)}{total_cost_line(scenario, first.reference)}"


def total_cost_line(scenario: Scenario, cost: float) -> str:
    """For a model that ends, a line with the total of the reference's `cost`, as its users state it."""
    if not ends(scenario):
        return ""
    total = cost / (1 - scenario.discount)
    return f"\nThe model ends. Its least total cost is {total:.7g}: the cost of a slot over 1 - discount."


def in_real_units(scenario: Scenario) -> str:
    """A line on what slots and budgets come to, if the scenario knows its slot's length."""
    if scenario.slot_seconds is None:
        return ""
    a_day = _SECONDS_A_DAY / scenario.slot_seconds
    sends, samples = (budget * a_day for budget in scenario.budgets[:2])
    resources = "".join(f", and {limit * a_day:,.6g} of {name}" for name, limit in scenario.resource_budgets.items())
    caution = (
        ""
        if scenario.resource_budgets
        else " A share of slots is not time on air: state a limit on that as a resource."
    )
    return (
        f"\nA slot is {scenario.slot_seconds:g} s. The budgets allow {scenario.transmission_budget:.3g} sends a slot, "
        f"or {sends:,.6g} messages and {samples:,.6g} samples a day{resources}.{caution}"
    )


def shown_age(slots: float | None, scenario: Scenario) -> str:
    """An age as text: in seconds if the scenario knows its slot's length, and else in slots."""
    if slots is None:
        return ""
    return f"{slots:.4g}" if scenario.slot_seconds is None else f"{float(f'{slots * scenario.slot_seconds:.4g}'):g} s"


def source_table(reports: Mapping[str, Sequence[SourceReport]], scenario: Scenario) -> str:
    return table(source_lines(reports, scenario))


def source_lines(reports: Mapping[str, Sequence[SourceReport]], scenario: Scenario) -> list[list[str]]:
    age = partial(shown_age, scenario=scenario)
    quantiles = [f"{share:.0%} of queries ≤" for share in _QUANTILES]
    lines = [
        [
            "policy",
            "source",
            scenario.objective_name,
            "mean age",
            "peak age",
            "transmissions",
            "samples",
            *quantiles,
            "late",
        ]
    ]
    for label, own in reports.items():
        for index, one in enumerate(own):
            usage = (f"{one.transmissions:.4f}", f"{one.samples:.4f}")
            late = "" if one.late_share is None else percent(one.late_share)
            ages = (age(one.quantile(share)) for share in _QUANTILES)
            lines.append(
                [
                    "" if index else label,
                    str(index + 1),
                    f"{one.qaoi:.4f}",
                    age(one.mean_age),
                    age(one.peak_age),
                    *usage,
                    *ages,
                    late,
                ]
            )
    has_deadline = any(source.deadline is not None for source in scenario.sources)
    return [line if has_deadline else line[:-1] for line in lines]


def reference_reports(scenario: Scenario, against: str | None = None) -> dict[str, Sequence[SourceReport]]:
    """The reference's reports on each source, for the warning about the age cap when no policy was named."""
    return {"the best policy": solutions.reference(scenario, against).sources}


def warn_of_cap(reports: Mapping[str, Sequence[SourceReport]], scenario: Scenario) -> None:
    if message := cap_warning(reports, scenario):
        note(f"warning: {message}")


def warn_of_discount(scenario: Scenario) -> None:
    if message := discount_warning(scenario):
        note(f"warning: {message}")
