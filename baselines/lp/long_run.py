"""How far a discounted optimum lies from the long-run average that papers report.

The start, with all ages at 0, weighs `1 - discount`. Near a discount of 1 the difference is in proportion to that, so
the relaxed LP at two discounts gives the limit. It is an estimate, with no certificate.
"""

import math
from dataclasses import dataclass

from baselines.lp.relaxed import solve_relaxed_roughly
from baselines.lp.solutions import RelaxedSolution, RoughRelaxedSolution
from qaoi_gym import Scenario
from qaoi_gym.model.scenario import ScenarioLike

BIAS_MATTERS = 1e-3  # a larger share draws a warning
_NOTHING = 1e-3  # a long-run cost below this share of the costs that are met counts as 0
_MOST_NINES = 6  # of a discount that is solved for; the bias of a later one is extrapolated


@dataclass(frozen=True)
class DiscountBias:
    """How far a discounted optimum lies from the long-run average.

    Attributes:
        share: The discounted optimum less the long-run one, over the latter's absolute value. Where costs cancel in
            the long run, it is over the mean absolute cost instead. It is NaN for a model that ends.
        enough_discount: A discount at which that is within 0.1%. For a model that ends it is the scenario's own.
        ends: Whether the model has a custom source and costs nothing in the long run, as one does that reaches a last
            state. Its figure of interest is then the total cost, `qaoi / (1 - discount)`.
    """

    share: float
    enough_discount: float
    ends: bool = False


def discount_bias(given: ScenarioLike | RelaxedSolution) -> DiscountBias:
    """Estimate how far the optimum of a scenario lies from its long-run average.

    Args:
        given: A scenario, or its relaxed solution, which saves a solve.

    Returns:
        The relative difference, and a discount at which it no longer matters.
    """
    own = (
        RoughRelaxedSolution.of(given)
        if isinstance(given, RelaxedSolution)
        else solve_relaxed_roughly(Scenario.load(given))
    )
    discount = own.scenario.discount

    def solved_at(other: float) -> RoughRelaxedSolution:
        return solve_relaxed_roughly(own.scenario.replace(discount=other), own)

    nines = -math.log10(1 - discount)
    other = _with_nines(_MOST_NINES if nines < _MOST_NINES - 0.5 else _MOST_NINES - 1)
    near_one = solved_at(other)
    slope = (near_one.qaoi - own.qaoi) / (discount - other)  # against 1 - discount
    long_run = own.qaoi - slope * (1 - discount)
    long_run_size = own.size - (near_one.size - own.size) / (discount - other) * (1 - discount)
    if not own.scenario.has_ages and own.size > 0 and long_run_size <= _NOTHING * own.size:
        return DiscountBias(math.nan, discount, ends=True)
    unit = abs(long_run) if abs(long_run) > _NOTHING * long_run_size > 0 else own.size or 1.0
    share = (own.qaoi - long_run) / unit
    bias = share
    enough = discount
    count = math.floor(nines + 1e-6)
    while abs(bias) > BIAS_MATTERS:
        count += 1
        enough = _with_nines(count)
        bias = (solved_at(enough).qaoi - long_run if count < _MOST_NINES else slope * (1 - enough)) / unit
    return DiscountBias(share, enough)


def _with_nines(count: int) -> float:
    return round(1 - 10**-count, count)
