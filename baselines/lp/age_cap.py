"""Find a `max_age` that no longer matters."""

import math

from baselines.lp.exact import solve_exact
from baselines.lp.relaxed import solve_relaxed_roughly
from baselines.lp.solutions import RoughRelaxedSolution, Solution
from baselines.mdp.grid import state_count
from baselines.mdp.limits import RelaxedTooLargeError, fits_exactly
from qaoi_gym import Scenario, Source, SourceReport, TooLargeError
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.simulation.reports import hidden_share

_NEGLIGIBLE = 1e-3  # the share of the QAoI, and of the queries, that the cap may affect
_GROWTH = 2.0  # of the cap, while it is far too low
_FINE_GROWTH = 1.15  # of the cap, in the search for the lowest that is enough
_CHECKED_EXACTLY = 3_000_000  # up to this many joint states, the exact optimum is checked too


def find_max_age(scenario: ScenarioLike) -> int:
    """Find a cap on the ages that no longer matters.

    The cap hides under 0.1% of the QAoI, changes the relaxed bound by under 0.1%, and is met by at most 0.1% of any
    source's queries. It doubles until these hold against the next one, and is then lowered as far as they allow, so
    that the exact method still fits where it can. If that is quick, the exact optimum is checked as well.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.

    Returns:
        A `max_age` no lower than the scenario's.

    Raises:
        TooLargeError: If the cap still matters at the largest size that the relaxed solver takes.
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
        problem = error.problem if isinstance(error, RelaxedTooLargeError) else f"a limit is passed ({error})"
        raise TooLargeError(
            f"max_age still matters below {max_age:,}, and there {problem}; raise the budgets, "
            "lengthen the slot, or choose a max_age and read it as a cap on what staleness can cost"
        ) from None


def _is_quick(scenario: Scenario) -> bool:
    return scenario.num_sources > 1 and fits_exactly(scenario) and state_count(scenario) <= _CHECKED_EXACTLY


def _least_cap(source: Source, report: SourceReport) -> int:
    """The age past nearly all of the source's queries, or that at which its penalty stops changing."""
    flat_from = math.inf if source.penalty is None else source.penalty.flat_from
    return int(min((report.quantile(1 - _NEGLIGIBLE) or 0) + 1, flat_from))


def _hides_little(solution: Solution | RoughRelaxedSolution) -> bool:
    is_rarely_met = all(report.capped_share <= _NEGLIGIBLE for report in solution.sources)
    return is_rarely_met and hidden_share(solution.sources) <= _NEGLIGIBLE


def _has_settled(solution: RoughRelaxedSolution, larger: RoughRelaxedSolution) -> bool:
    return abs(larger.qaoi - solution.qaoi) <= _NEGLIGIBLE * larger.size


def _is_enough(solution: RoughRelaxedSolution, larger: RoughRelaxedSolution) -> bool:
    return _hides_little(solution) and _has_settled(solution, larger)
