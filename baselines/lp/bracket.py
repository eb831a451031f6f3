"""A bracket round the exact optimum, from two models with few buffer ages. `mdp.age_pairs` says why each is a bound.

- The upper model never sends an old packet. Its optimum is searched for, and its policy is a true one.
- The lower model counts an old packet as young. It is solved at the upper one's prices, for a Lagrangian bound.

The two meet as the buffer ages grow, so those are raised until the bounds are close enough. A source for which
they would be no bounds keeps all its buffer ages, and if no source can spare any, the problem is solved in full.
"""

import contextlib
import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from baselines.lp.certified import ALLOWED_GAP, ban_prices, scale_of, warn_of_default_budgets
from baselines.lp.column_generation import GapProgress, Optimum, generate_columns
from baselines.lp.exact import solve_exact
from baselines.lp.joint_search import ROUGH_USAGE, JointSearch
from baselines.lp.negative_costs import size_unit
from baselines.lp.relaxed import solve_relaxed_roughly
from baselines.lp.relaxed_start import RelaxedStart
from baselines.lp.solutions import BracketedSolution, Solution, figures_of, relative_width
from baselines.mdp.limits import check_reduced, fewer_states, fits_exactly, joint_obstacle
from baselines.mdp.model import Model
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.reduction import Reduction
from baselines.policies.bracket import BracketPolicy
from baselines.policies.table import TablePolicy
from qaoi_gym import InfeasibleError, NotConvergedError, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import number

DEFAULT_GAP = 1e-4
_FIRST_BUFFER_AGES = 2
_SOLVERS_SHARE = 0.03  # of the gap, which each model's own solve may leave open
_START_SHARE = 1e-3  # of the optimum: the error of the values from which the lower model starts


def solve_bracketed(
    scenario: ScenarioLike, *, gap: float = DEFAULT_GAP, progress: GapProgress | None = None
) -> BracketedSolution:
    """Bracket the exact optimum of a scenario that is too large for `solve_exact`.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        gap: How far the policy's QAoI may be above the lower bound, relatively. It is at least 1e-7.
        progress: Called after each round with its number and an estimate of the relative width.

    Returns:
        A lower bound, and a policy with its true averages. If the limit on states comes before the `gap` is reached,
        they still hold, and a warning gives their `width`.

    Raises:
        TooLargeError: At once, if even the fewest buffer ages leave too many states.
        InfeasibleError: If no policy keeps the budgets.
        NotConvergedError: If no policy within the limit on states keeps the budgets, though some other may.
    """
    scenario = Scenario.load(scenario)
    gap = number("gap", gap, ALLOWED_GAP, 1.0)
    check_bracket(scenario)
    reduction = Reduction.for_bracket(scenario, _FIRST_BUFFER_AGES)
    if reduction.keeps_all_ages and fits_exactly(scenario):
        return _as_bracket(solve_exact(scenario, progress=progress), reduction)
    solution = _Narrowing(scenario, gap, progress).solve()
    warn_of_default_budgets(scenario, solution.usage, solution.prices)
    return solution


def check_bracket(scenario: Scenario) -> None:
    check_reduced(Reduction.for_bracket(scenario, _FIRST_BUFFER_AGES, _may_free_samples(scenario)))


def _as_bracket(exact: Solution[TablePolicy], reduction: Reduction) -> BracketedSolution:
    """An exact solution as a bracket whose policy has the states of a reduction with all buffer ages."""
    table = Reduction.whole(exact.scenario).spread(exact.policy.table, reduction)
    policy = BracketPolicy(exact.scenario, reduction.kept, table)
    fields: dict[str, Any] = vars(exact) | {"method": "bracket", "policy": policy}
    return BracketedSolution(**fields)


def _may_free_samples(scenario: Scenario) -> bool:
    return scenario.sampling_budget > 0 and not Reduction.for_free_samples(scenario).keeps_all_ages


class _LowerBound(NamedTuple):
    """A bound on the optimum, counted from the least cost, and the prices at which it was proved."""

    value: float
    prices: np.ndarray


class _SamplesAreScarceError(Exception):
    """The sampling budget cannot be left out."""


class _Narrowing:
    """The state of a bracket while its buffer ages are raised."""

    def __init__(self, scenario: Scenario, gap: float, progress: GapProgress | None) -> None:
        self._scenario = scenario
        self._gap = gap
        self._progress = progress
        self._samples_are_free = _may_free_samples(scenario)
        self._lower = _LowerBound(0.0, np.zeros(len(scenario.budgets)))
        self._widths: dict[int, float] = {}  # by the number of buffer ages
        self._rounds = 0
        self._size = math.inf
        if scenario.least_cost < 0:  # costs may cancel, so the gap is relative to their mean size
            self._size = size_unit(scenario, solve_relaxed_roughly(scenario).size)

    def solve(self) -> BracketedSolution:
        ages = _FIRST_BUFFER_AGES
        while True:
            check_reduced(self._reduction(ages))
            try:
                solution = self._solve_with(ages)
            except _SamplesAreScarceError:
                self._samples_are_free = False
                self._widths.clear()
                ages = self._most_that_fit(_FIRST_BUFFER_AGES, ages)
                continue
            if solution is not None and solution.width <= self._gap:
                return solution
            if self._is_last(ages):
                return self._too_wide(solution, ages)
            del solution
            ages = self._most_that_fit(ages + 1, self._estimate_of_enough(ages))

    def _reduction(self, ages: int) -> Reduction:
        return Reduction.for_bracket(self._scenario, ages, self._samples_are_free)

    def _is_last(self, ages: int) -> bool:
        """Whether one more buffer age would change nothing, or pass a limit."""
        larger = self._reduction(ages + 1)
        return larger.kept == self._reduction(ages).kept or joint_obstacle(larger) is not None

    def _most_that_fit(self, low: int, high: int) -> int:
        return next((ages for ages in range(high, low, -1) if not joint_obstacle(self._reduction(ages))), low)

    def _estimate_of_enough(self, ages: int) -> int:
        """The buffer ages that reach the gap if the width goes on shrinking at its last rate, up to twice as many."""
        if len(self._widths) < 2:
            return ages + 1 if self._widths else 2 * ages
        (fewer, wider), (more, narrower) = list(self._widths.items())[-2:]
        if narrower <= self._gap:
            return ages + 1
        if not narrower < wider < math.inf:
            return 2 * ages
        rate = math.log(wider / narrower) / (more - fewer)
        return min(2 * ages, ages + math.ceil(math.log(narrower / self._gap) / rate))

    def _tolerance(self, value: float) -> float:
        return _SOLVERS_SHARE * self._gap * min(value, self._size)

    def _solve_with(self, ages: int) -> BracketedSolution | None:
        """The bracket with so many buffer ages, or `None` if it has no policy or more ages are clearly needed."""
        reduction = self._reduction(ages)
        search = self._started_search(ages)
        if search is None:
            return None
        rough = search.search_roughly(self._tolerance, self._report)
        if search.overspends_samples(rough, ROUGH_USAGE):
            raise _SamplesAreScarceError
        self._raise_lower_bound(search, rough)
        unit = self._lower.value if self._size == math.inf else self._size
        self._widths[ages] = relative_width(self._lower.value, rough.value, unit)
        self._report(rough.rounds, 0.0)
        if self._widths[ages] > self._gap and not self._is_last(ages):
            self._rounds += rough.rounds
            return None
        rough = search.confirm(rough, self._tolerance(scale_of(self._scenario, rough.value)))
        columns = list(search.block.columns)
        optimum = generate_columns(search.problem, columns, self._tolerance, search.guess, self._report, rough)
        self._rounds += optimum.rounds
        if search.overspends_samples(optimum):
            raise _SamplesAreScarceError
        if not np.array_equal(optimum.prices, rough.prices):
            self._raise_lower_bound(search, optimum)
        table, reports = search.table(optimum)
        del search
        # Rounding can put the bound a hair above the policy.
        proved = replace(optimum, lower_bound=min(self._lower.value, optimum.value), rounds=self._rounds)
        figures = figures_of(self._scenario, proved, optimum.averages, self._lower.prices)
        policy = BracketPolicy(self._scenario, reduction.kept, table)
        return BracketedSolution(self._scenario, "bracket", policy=policy, sources=reports, **figures)

    def _started_search(self, ages: int) -> JointSearch | None:
        """The upper model's search, or `None` if none of its policies keeps the budgets, though a true one may."""
        reduction = self._reduction(ages)
        start = None
        with contextlib.suppress(InfeasibleError):  # the joint search gives the better advice
            start = RelaxedStart(self._scenario, Reduction.for_bracket(self._scenario, ages).kept)
        if self._samples_are_free and (start is None or start.samples_are_scarce):
            raise _SamplesAreScarceError
        try:
            search = JointSearch(reduction, self._samples_are_free)
        except InfeasibleError as refusal:
            if self._samples_are_free:
                raise _SamplesAreScarceError from None  # so that any advice counts that budget
            try:
                JointSearch(_lower_model(reduction))
            except InfeasibleError:
                raise refusal from None  # a true policy keeps the budgets that the upper model advises
            return None
        if start is not None:
            search.start_from(start.guess, start.values_over(reduction))
        return search

    def _raise_lower_bound(self, search: JointSearch, optimum: Optimum) -> None:
        """Solve the lower model at the prices of the upper one's `optimum`, and keep the bound if it is the best."""
        weights = search.problem.weights_at(optimum.prices)
        scale = scale_of(self._scenario, optimum.value)
        priced = PricedProblem(Model(_lower_model(search.block.model.reduction)))
        priced.start_from(search.block.priced.solve(weights, _START_SHARE * scale)[1].states, weights)
        priced_bound, values = priced.solve(weights, self._tolerance(scale))
        bound = search.problem.bound_at(optimum.prices, priced_bound)
        if bound >= self._lower.value:
            prices = optimum.prices
            if priced.banned.any():
                prices = ban_prices(priced, priced.savings(values), prices)
            self._lower = _LowerBound(bound, prices)

    def _report(self, rounds: int, search_gap: float) -> None:
        if self._progress is not None:
            self._progress(self._rounds + rounds, max([search_gap, *list(self._widths.values())[-1:]]))

    def _too_wide(self, solution: BracketedSolution | None, ages: int) -> BracketedSolution:
        """Return the last bracket with a warning, or raise if it has no policy."""
        scenario = self._scenario
        obstacle = joint_obstacle(self._reduction(ages + 1))
        cause = f"with {ages + 1} buffer ages it has {obstacle}" if obstacle else "rounding keeps its bounds apart"
        if solution is None:
            raise NotConvergedError(
                f"the bracket found no policy that keeps the budgets, though there may be one: {cause}; "
                f"loosen a budget, or {fewer_states(scenario)}"
            )
        warnings.warn(
            f"the bracket reached a width of {solution.width:.1e}, and not {self._gap:g}: {cause}; "
            f"its bounds still hold, and to narrow them, {fewer_states(scenario)}",
            stacklevel=4,
        )
        return solution


def _lower_model(upper: Reduction) -> Reduction:
    return Reduction(upper.scenario, upper.kept, counts_old_as_young=True)
