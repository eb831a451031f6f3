"""Find a `max_age` that no longer matters."""

import math

from baselines.lp.solvers import RoughRelaxedSolution, Solution, solve_exact, solve_relaxed_roughly
from baselines.mdp.grid import state_count
from baselines.mdp.limits import fits_exactly
from qaoi_gym import Scenario, Source, SourceReport, TooLargeError
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.simulation.reports import hidden_share

_NEGLIGIBLE = 1e-3
_GROWTH = 2.0
_FINE_GROWTH = 1.15
_CHECKED_EXACTLY = 3_000_000  # states


def find_max_age(scenario: ScenarioLike) -> int:
    """A cap, no lower than the scenario's, that hides under 0.1% of the QAoI, changes the relaxed bound by under 0.1%,
    and that at most 0.1% of any source's queries meet.

    The cap doubles until these hold against the next one, and is then lowered as far as they allow, so that the exact
    method still fits where it can. If that is quick, the exact optimum is checked as well.
    """
    scenario = Scenario.load(scenario)
    low = scenario.max_age
    smaller = _relaxed(scenario, low, None)
    larger = _relaxed(scenario, math.ceil(_GROWTH * low), smaller)
    while not _is_enough(larger, larger) or not _has_settled(smaller, larger):
        # Once the cap hides little, only a little more is needed to show that the bound has settled.
        growth = 1.3 if _is_enough(larger, larger) else _GROWTH
        smaller = larger
        larger = _relaxed(scenario, math.ceil(growth * larger.scenario.max_age), larger)
    cap = max(low, min(max(map(_least_cap, scenario.sources, larger.sources)), smaller.scenario.max_age))
    while cap < larger.scenario.max_age:
        if _is_enough(smaller if cap == smaller.scenario.max_age else _relaxed(scenario, cap, larger), larger):
            break
        cap = min(math.ceil(_FINE_GROWTH * cap), larger.scenario.max_age)
    while _is_quick(capped := scenario.replace(max_age=cap)) and not _hides_little(solve_exact(capped)):
        cap = math.ceil(_FINE_GROWTH * cap)
    return cap


def _relaxed(scenario: Scenario, max_age: int, similar: RoughRelaxedSolution | None) -> RoughRelaxedSolution:
    try:
        return solve_relaxed_roughly(scenario.replace(max_age=max_age), similar)
    except TooLargeError as error:
        raise TooLargeError(
            f"max_age still matters below {max_age:,}, and there {str(error).partition(';')[0]}; raise the budgets, "
            "lengthen the slot, or choose a max_age and read it as a cap on what staleness can cost"
        ) from None


def _is_quick(scenario: Scenario) -> bool:
    return scenario.num_sources > 1 and fits_exactly(scenario) and state_count(scenario) <= _CHECKED_EXACTLY


def _least_cap(source: Source, report: SourceReport) -> int:
    """Past nearly all of the source's queries, or where its penalty stops changing."""
    flat_from = math.inf if source.penalty is None else source.penalty.flat_from
    return int(min((report.quantile(1 - _NEGLIGIBLE) or 0) + 1, flat_from))


def _hides_little(solution: Solution | RoughRelaxedSolution) -> bool:
    is_rarely_met = all(report.capped_share <= _NEGLIGIBLE for report in solution.sources)
    return is_rarely_met and hidden_share(solution.sources) <= _NEGLIGIBLE


def _has_settled(solution: RoughRelaxedSolution, larger: RoughRelaxedSolution) -> bool:
    return abs(larger.qaoi - solution.qaoi) <= _NEGLIGIBLE * larger.qaoi


def _is_enough(solution: RoughRelaxedSolution, larger: RoughRelaxedSolution) -> bool:
    return _hides_little(solution) and _has_settled(solution, larger)
