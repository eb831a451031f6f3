"""The columns of results that are named after a scenario's costs. A resource's name never takes another's column."""

from collections.abc import Sequence

from qaoi_bench.files.tables import distinct_columns
from qaoi_gym import Scenario, Source
from qaoi_gym.model.keys import keys_of

_SHARED = ("transmission", "sampling")
_FIGURES_OF_A_COST = ("budget", "price", "multiplier")
# The other columns of results and curves, beside those that no resource may be named after.
_OTHER_COLUMNS = (
    *("qaoi_ci", "transmissions_ci", "samples_ci", "reference_kind", "capped_share", "train_seconds", "traceback"),
    *("budgets", "prices", "own_usage", "own_usage_ci", "count", "exact_curve", "figure", "metric"),
    *(f"uncalibrated_{name}" for name in ("gap", "overshoot", "regret")),
    *(
        f"{name}_version"
        for name in ("python", "qaoi_gym", "numpy", "numba", "gymnasium", "torch", "stable_baselines3")
    ),
    *keys_of(Scenario),  # a sweep's parameters
    *keys_of(Source),
)


def usage_columns(scenario: Scenario) -> list[str]:
    """The column of each cost past the first two."""
    figures = [column for figure in _FIGURES_OF_A_COST for column in _columns_of(figure, scenario)]
    return distinct_columns(scenario.cost_names[2:], [*_OTHER_COLUMNS, *figures])


def by_cost(figure: str, values: Sequence[float], scenario: Scenario) -> dict[str, float]:
    """Each cost's `budget`, `price` or `multiplier`, under its column."""
    return dict(zip(_columns_of(figure, scenario), values, strict=False))


def _columns_of(figure: str, scenario: Scenario) -> list[str]:
    return distinct_columns((f"{cost}_{figure}" for cost in (*_SHARED, *scenario.cost_names[2:])), ())
