"""The weakly coupled LP, or relaxed LP, solved with a certificate.

It lets any number of sources send in one slot. Each source i has its own x_i, over its own states and actions, with
balance equations as in `exact`. Only the budgets tie the sources together:

    minimise    Σ_i Σ x_i(s, a) q_i(s, a)
    subject to  Σ_i Σ x_i(s, a) c_ik(s, a) <= b_k                       for each budget k

The transmission budget is at most the number of channels, so those are kept on average. Every policy of the exact LP
gives a solution of this one, whose optimum is therefore a lower bound.

The LP is never written out. `column_generation` mixes deterministic policies, each of which `mdp.pricing` finds as the
best at some prices of the budgets. It stops when the mix is within 1e-7 of the Lagrangian lower bound.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from baselines.lp.certified import (
    ban_prices,
    final_tolerance,
    scale_of,
    solve_certified,
    warn_of_default_budgets,
)
from baselines.lp.clock import clock_budgets, clock_length, without_clock
from baselines.lp.column_generation import GapProgress, Guess, Optimum, Problem, generate_columns
from baselines.lp.crowd import Crowd
from baselines.lp.feasibility import make_feasible
from baselines.lp.negative_costs import solve_to_size
from baselines.lp.on_average import ALL_USED, as_exactly, on_average, with_least_transmissions
from baselines.lp.pools import Pooled, own_occupancy
from baselines.lp.savings import SavingsTables, source_savings
from baselines.lp.solutions import RelaxedSolution, RoughRelaxedSolution, figures_of, true_prices
from baselines.mdp.limits import check_relaxed
from baselines.mdp.model import counted_budgets
from baselines.mdp.reduction import KeptAges
from baselines.mdp.source_tables import (
    budget_places,
    carried_over,
    distinct_sources,
    shared_budgets,
    source_parts,
    source_table_shape,
    table_places,
)
from baselines.mdp.unbuffered import in_table_order
from baselines.policies.truncated import TruncatedPolicy
from qaoi_gym import InfeasibleError, Scenario, SourceReport
from qaoi_gym.model.scenario import ScenarioLike

_GUESSED_BLOCKS = 100  # from this many distinct sources on, the prices are first guessed from a sample
_SAMPLED_BLOCKS = 40  # the size of that sample
_ROUGH_GAP = 1e-5  # the relative gap of a solve that needs no certificate


def solve_relaxed(
    scenario: ScenarioLike, *, clocked: bool = True, progress: GapProgress | None = None
) -> RelaxedSolution:
    """Solve the weakly coupled LP, in which any number of sources may send in a slot.

    Identical sources are solved once.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        clocked: Where polls have a phase, also hold the mean sends at each time on their clock to the channels.
        progress: Called after each round with its number and the relative gap between the bounds.

    Returns:
        A lower bound on the exact optimum, and the letter's truncated policy, whose own QAoI is higher.

    Raises:
        TooLargeError: At once, if the sources' states pass the limit.
        InfeasibleError: If no policy keeps the budgets.
        NotConvergedError: If the bounds stay over 1e-7 apart.
    """
    solution = _solve_relaxed(Scenario.load(scenario), clocked, progress)
    warn_of_default_budgets(solution.scenario, solution.usage, solution.prices)
    return solution


def _solve_relaxed(scenario: Scenario, clocked: bool = True, progress: GapProgress | None = None) -> RelaxedSolution:
    clock = clock_length(scenario) if clocked else 1
    _check_size(scenario, clock)
    if scenario.exactly or scenario.capacities:
        return _solve_with_limits(scenario, clock, progress)
    return solve_to_size(scenario, partial(_solve_pooled, clock=clock, progress=progress), _with_true_own_costs)


def _check_size(scenario: Scenario, clock: int) -> None:
    # A custom source can take more samples than sends. They may then be scarce, and a resend may pay.
    may_be_scarce = any("samples" in (source.uses or ()) for source in distinct_sources(scenario))
    check_relaxed(scenario, clock, as_tabled=not may_be_scarce)


def _crowd_problem(scenario: Scenario, clock: int = 1, kept: KeptAges | None = None) -> tuple[Crowd, Problem, list]:
    """The relaxed LP's oracle, its problem, and columns of which some mix keeps the budgets."""
    crowd = Crowd(scenario, clock, kept)
    shared = [budget for budget in scenario.budget_list if budget.source is None]
    budgets = np.append(counted_budgets(scenario)[shared_budgets(scenario)], clock_budgets(scenario, clock))
    problem = Problem(crowd, np.eye(1 + len(budgets))[0], 1 + np.arange(len(budgets)), budgets)
    columns = [crowd.recombined(problem.objective)]
    own = [
        one
        for one, is_spent in zip(scenario.budget_list, scenario.action_layout.is_spent, strict=True)
        if not is_spent and one.source is not None
    ]
    kind = "late shares" if all(one.is_lateness for one in own) else "budgets that idling breaks"
    others = [f"{one.setting} = {one.limit:g}" for one in own] if len(own) <= 4 else [f"the {len(own)} {kind}"]
    names = [budget.setting for budget in shared]
    least_uses = scenario.action_layout.least_uses[shared_budgets(scenario)]
    return crowd, make_feasible(problem, columns, names, least_uses, others), columns


def rough_optimum(scenario: Scenario, gap: float, kept: KeptAges | None = None) -> tuple[Crowd, Optimum]:
    crowd, problem, columns = _crowd_problem(scenario, kept=kept)
    return crowd, generate_columns(problem, columns, lambda value: gap * value)


def solve_relaxed_roughly(scenario: Scenario, similar: RoughRelaxedSolution | None = None) -> RoughRelaxedSolution:
    """Solve the relaxed LP to about 1e-5, starting at the prices of a `similar` scenario's solution."""
    if scenario.least_cost < 0 or scenario.exactly or scenario.capacities:
        return RoughRelaxedSolution.of(_solve_relaxed(scenario))
    clock = clock_length(scenario)
    _check_size(scenario, clock)
    crowd, problem, columns = _crowd_problem(scenario, clock)
    is_usable = similar is not None and len(similar.prices) == len(problem.budgets) and similar.qaoi > 0
    guess = Guess(similar.prices, similar.qaoi) if similar is not None and is_usable else None
    optimum = generate_columns(problem, columns, lambda value: _ROUGH_GAP * value, guess)
    if optimum.value - optimum.lower_bound > _ROUGH_GAP * optimum.value:  # the full solve gets there, or says why not
        return RoughRelaxedSolution.of(_solve_relaxed(scenario))
    reports = crowd.for_each(
        lambda index: crowd.parts[index].block.table(crowd.share_of(index, optimum.mix).recipe)[1][0]
    )
    return RoughRelaxedSolution(
        scenario, optimum.value, optimum.prices, tuple(reports[place] for place in table_places(scenario))
    )


def _guess_from_sample(scenario: Scenario) -> Guess | None:
    """Guess the prices by solving for a sample of the sources, under its share of the budgets."""
    if len(distinct_sources(scenario)) < _GUESSED_BLOCKS:
        return None
    chosen = np.random.default_rng(0).choice(scenario.num_sources, _SAMPLED_BLOCKS, replace=False)
    share = _SAMPLED_BLOCKS / scenario.num_sources
    budgets = {budget.key: share * budget.limit for budget in scenario.budget_list if budget.source is None}
    with contextlib.suppress(InfeasibleError):
        sample = scenario.replace(sources=[scenario.sources[index] for index in chosen], **budgets)
        _, optimum = rough_optimum(sample, _ROUGH_GAP)
        prices = np.zeros(len(sample.budgets))
        prices[shared_budgets(sample)] = optimum.prices
        return Guess(prices[shared_budgets(scenario)], optimum.value / share)
    return None


class _SourceResult(NamedTuple):
    usage: np.ndarray
    prices: np.ndarray
    report: SourceReport


def _solve_with_limits(scenario: Scenario, clock: int, progress: GapProgress | None) -> RelaxedSolution:
    """Hold `exactly` and the capacities on average."""
    found = _solve_relaxed(on_average(scenario), clock > 1, progress)
    if scenario.exactly and found.transmissions < (1 - ALL_USED) * scenario.channels:
        at_least, added = with_least_transmissions(scenario)
        try:
            found = _solve_relaxed(at_least, False, progress)
        except InfeasibleError:
            raise InfeasibleError(
                "no policy keeps the budgets while exactly uses every channel; raise a budget, or remove exactly"
            ) from None
        found = as_exactly(found, scenario, added)
    return _carried_over(found, scenario)


def _with_true_own_costs(found: RelaxedSolution, first: RelaxedSolution) -> RelaxedSolution:
    """Turn the solution under levelled costs into one of the scenario that `first` is for."""
    scenario = first.scenario
    solution = _carried_over(found, scenario)
    sizes = {
        source: SourceReport.of_custom(source, own_occupancy(source, scenario, wishes)).absolute_cost
        for source, wishes in zip(
            distinct_sources(scenario), source_parts(solution.policy.wishes, scenario), strict=True
        )
        if source.moves is not None
    }
    each = zip(scenario.sources, found.sources, strict=True)
    reports = tuple(replace(report, absolute_cost=sizes.get(source)) for source, report in each)
    return replace(solution, sources=reports, prices=true_prices(found, first))


def _solve_pooled(scenario: Scenario, size: float | None, clock: int, progress: GapProgress | None) -> RelaxedSolution:
    if clock > 1 or (pooled := Pooled(scenario)).scenario is scenario:
        return _solve_blocks(scenario, size, clock, progress)
    found = _solve_blocks(pooled.scenario, size, clock, progress)
    shift = scenario.least_cost - pooled.scenario.least_cost
    reports = pooled.split_reports(found.sources, found.policy.wishes)
    found = replace(found, qaoi=found.qaoi + shift, lower_bound=found.lower_bound + shift, sources=reports)
    return _carried_over(found, scenario, pooled.split_table)


def _carried_over(
    found: RelaxedSolution, scenario: Scenario, convert: Callable[[np.ndarray], np.ndarray] | None = None
) -> RelaxedSolution:
    """Turn the solution of an equivalent scenario into that of `scenario`. `convert` maps its tables."""
    convert = convert or partial(carried_over, solved=found.scenario, scenario=scenario)
    return replace(
        found,
        scenario=scenario,
        policy=TruncatedPolicy(scenario, convert(found.policy.wishes)),
        savings=convert(found.savings),
        late_savings=None if found.late_savings is None else convert(found.late_savings),
    )


def _solve_blocks(scenario: Scenario, size: float | None, clock: int, progress: GapProgress | None) -> RelaxedSolution:
    """Solve the relaxed LP with one block for each distinct source."""
    guess = _guess_from_sample(scenario) if clock == 1 else None
    crowd, problem, columns = _crowd_problem(scenario, clock)
    optimum = solve_certified(problem, columns, scenario, guess, progress, size)
    weights = problem.weights_at(optimum.prices)
    tolerance = final_tolerance(scenario, optimum, size) / scenario.num_sources
    wishes = np.zeros(source_table_shape(scenario))
    savings = SavingsTables(scenario)
    own_wishes = source_parts(wishes, scenario)
    scale = 1e-6 * scale_of(scenario, optimum.value)

    def finish(index: int) -> _SourceResult:
        part = crowd.parts[index]
        block = part.block
        share = crowd.share_of(index, optimum.mix)
        if part.names:
            part.best(weights, tolerance)
        prices = part.all_weights(weights)
        budgets = slice(1, len(block.model.age_costs))
        block.priced.solve(prices, tolerance)
        table, (report,) = block.table(share.recipe)
        source = block.model.scenario.sources[0]
        own_wishes[index][...] = in_table_order(without_clock(block.model, table)[:, 1:], source, scenario)
        own = source_savings(block.priced, prices, tolerance, scale)
        savings.fill(index, own)
        all_prices = ban_prices(block.priced, np.pad(own.values, ((0, 0), (1, 0))), prices[budgets])
        return _SourceResult(share.averages[budgets], all_prices, report)

    results = crowd.for_each(finish)
    shared = shared_budgets(scenario)
    each = [results[place] for place in table_places(scenario)]
    usage, prices = np.zeros((2, len(scenario.budgets)))
    for result, places in zip(each, budget_places(scenario), strict=True):
        usage[places] = result.usage
        prices[places] = np.maximum(prices[places], result.prices)
    usage[shared] = optimum.averages[1 : 1 + len(shared)]
    figures = figures_of(scenario, optimum, np.append(optimum.averages[0], usage), prices)
    figures["clock_prices"] = tuple(optimum.prices[len(shared) :].tolist())
    tables = {"policy": TruncatedPolicy(scenario, wishes), "savings": savings.values, "late_savings": savings.late}
    return RelaxedSolution(scenario, "relaxed", sources=tuple(one.report for one in each), **tables, **figures)  # type: ignore[arg-type]
