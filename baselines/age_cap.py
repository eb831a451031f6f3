"""Find a `max_age` that no longer matters."""

import math

from baselines.limits import fits_exactly
from baselines.mdp.grid import state_count
from baselines.solvers import Solution, solve_exact, solve_relaxed
from qaoi_gym import Scenario, TooLargeError
from qaoi_gym.internal import ScenarioLike

_NEGLIGIBLE = 1e-3
_GROWTH, _FINE_GROWTH = 2.0, 1.15
_CHECKED_EXACTLY = 3_000_000  # states


def find_max_age(scenario: ScenarioLike) -> int:
    """A cap, no lower than the scenario's, that changes the relaxed bound by under 0.1% and that at most 0.1% of any
    source's queries meet.

    The cap doubles until both hold against the next one, and is then lowered as far as they allow, so that the exact
    method still fits where it can. If that is quick, the exact optimum's queries are checked as well.
    """
    scenario = Scenario.load(scenario)
    # A penalty that starts beyond the cap shows nothing, so no comparison could tell that it matters.
    steps = [source.penalty.flat_from for source in scenario.sources if source.penalty is not None]
    low = max([scenario.max_age, *(int(step) for step in steps if step < math.inf)])
    smaller, larger = _relaxed(scenario, low), _relaxed(scenario, math.ceil(_GROWTH * low))
    while not _is_enough(larger, larger) or not _has_settled(smaller, larger):
        if _is_enough(larger, larger):  # only a little more is needed to show that the bound has settled
            smaller, larger = larger, _relaxed(scenario, math.ceil(1.3 * larger.scenario.max_age))
        else:
            smaller, larger = larger, _relaxed(scenario, math.ceil(_GROWTH * larger.scenario.max_age))
    oldest = max((report.quantile(1 - _NEGLIGIBLE) or 0 for report in larger.sources), default=0)
    cap = max(low, min(oldest + 1, smaller.scenario.max_age))
    while cap < larger.scenario.max_age and not _is_enough(_relaxed(scenario, cap), larger):
        cap = min(math.ceil(_FINE_GROWTH * cap), larger.scenario.max_age)
    while _is_quick(capped := scenario.replace(max_age=cap)) and not _rarely_capped(solve_exact(capped)):
        cap = math.ceil(_FINE_GROWTH * cap)
    return cap


def _relaxed(scenario: Scenario, max_age: int) -> Solution:
    try:
        return solve_relaxed(scenario.replace(max_age=max_age))
    except TooLargeError as error:
        raise TooLargeError(
            f"max_age still matters below {max_age:,}, and there {str(error).partition(';')[0]}; raise the budgets, "
            "lengthen the slot, or choose a max_age and read it as a cap on what staleness can cost"
        ) from None


def _is_quick(scenario: Scenario) -> bool:
    return scenario.num_sources > 1 and fits_exactly(scenario) and state_count(scenario) <= _CHECKED_EXACTLY


def _rarely_capped(solution: Solution) -> bool:
    return all(report.capped_share <= _NEGLIGIBLE for report in solution.sources)


def _has_settled(solution: Solution, larger: Solution) -> bool:
    return abs(larger.qaoi - solution.qaoi) <= _NEGLIGIBLE * larger.qaoi + 1e-12


def _is_enough(solution: Solution, larger: Solution) -> bool:
    return _rarely_capped(solution) and _has_settled(solution, larger)
