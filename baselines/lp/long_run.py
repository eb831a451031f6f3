"""How far a discounted optimum lies from the long-run average that papers report.

The start, with all ages at 0, weighs `1 - discount`. Near a discount of 1 the difference is in proportion to that, so
the relaxed LP at two discounts gives the limit. It is an estimate, with no certificate.
"""

import math
from dataclasses import dataclass

from baselines.lp.solvers import RelaxedSolution, RoughRelaxedSolution, solve_relaxed_roughly
from qaoi_gym import Scenario
from qaoi_gym.model.scenario import ScenarioLike

BIAS_MATTERS = 1e-3  # a larger share draws a warning
_MOST_NINES = 6  # of a discount that is solved for; the bias of a later one is extrapolated


@dataclass(frozen=True)
class DiscountBias:
    """How far a discounted optimum lies from the long-run average.

    Attributes:
        share: The discounted optimum over the long-run one, less 1.
        enough_discount: A discount at which that is within 0.1%.
    """

    share: float
    enough_discount: float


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

    def optimum_at(other: float) -> float:
        return solve_relaxed_roughly(own.scenario.replace(discount=other), own).qaoi

    nines = -math.log10(1 - discount)
    other = _with_nines(_MOST_NINES if nines < _MOST_NINES - 0.5 else _MOST_NINES - 1)
    slope = (optimum_at(other) - own.qaoi) / (discount - other)  # against 1 - discount
    long_run = own.qaoi - slope * (1 - discount)
    unit = long_run if long_run > 0 else own.qaoi or 1.0
    share = (own.qaoi - long_run) / unit
    bias = share
    enough = discount
    count = math.floor(nines + 1e-6)
    while abs(bias) > BIAS_MATTERS:
        count += 1
        enough = _with_nines(count)
        bias = (optimum_at(enough) - long_run if count < _MOST_NINES else slope * (1 - enough)) / unit
    return DiscountBias(share, enough)


def _with_nines(count: int) -> float:
    return round(1 - 10**-count, count)
