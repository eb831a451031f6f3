"""The exact LP, over the joint states of all sources, solved with a certificate.

Let x(s, a) be the discounted share of slots with joint state s and action a. With the QAoI q, the costs c_k, their
budgets b_k, the discount d and the first state's law p:

    minimise    Σ x(s, a) q(s, a)
    subject to  Σ_a x(t, a) - d Σ x(s, a) P(t | s, a) = (1 - d) p(t)    for each state t
                Σ x(s, a) c_k(s, a) <= b_k                              for each budget k
                x >= 0

The actions a are the joint actions, which keep the limits of a slot. The optimal policy takes action a in state s with
probability x(s, a) / Σ_a x(s, a).

The LP is never written out. `column_generation` mixes deterministic policies, each of which `mdp.pricing` finds as the
best at some prices of the budgets. It stops when the mix is within 1e-7 of the Lagrangian lower bound.

The search is on the fewest states that are known to give the same optimum (see `mdp.reduction`). If some source never
needs to resend, it is first tried with no sampling budget and without that source's buffer age. A solution that keeps
the sampling budget anyway is optimal, with the price 0 for it.
"""

import contextlib
from dataclasses import replace
from functools import partial

from baselines.lp.certified import (
    ban_prices,
    final_tolerance,
    solve_certified,
    wanted_gap,
    warn_of_default_budgets,
)
from baselines.lp.column_generation import GapProgress
from baselines.lp.joint_search import ROUGH_USAGE, JointSearch
from baselines.lp.negative_costs import solve_to_size
from baselines.lp.relaxed_start import RelaxedStart
from baselines.lp.solutions import Solution, figures_of, true_prices
from baselines.mdp.limits import check_exact
from baselines.mdp.model import counted_budgets
from baselines.mdp.occupancy import evaluate_exact
from baselines.mdp.reduction import Reduction
from baselines.policies.table import TablePolicy
from qaoi_gym import InfeasibleError, NotConvergedError, Scenario
from qaoi_gym.model.scenario import ScenarioLike

_GUESSED_STATES = 20_000  # below this, a solve is over before a relaxed one or a try on fewer states would pay


def solve_exact(scenario: ScenarioLike, *, progress: GapProgress | None = None) -> Solution[TablePolicy]:
    """Solve the exact LP, over the joint states of all sources.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        progress: Called after each round with its number and the relative gap between the bounds.

    Returns:
        The optimum with its certificate, and an optimal policy, which is stationary and randomised.

    Raises:
        TooLargeError: At once, if the joint states pass the limit.
        InfeasibleError: If no policy keeps the budgets.
        NotConvergedError: If the bounds stay over 1e-7 apart.
    """
    scenario = Scenario.load(scenario)
    check_exact(scenario)
    solution = solve_to_size(scenario, partial(_solve_jointly, progress=progress), _with_true_costs)
    warn_of_default_budgets(scenario, solution.usage, solution.prices)
    return solution


def _with_true_costs(found: Solution[TablePolicy], first: Solution[TablePolicy]) -> Solution[TablePolicy]:
    """Turn the solution under levelled costs into one of the scenario that `first` is for."""
    policy = TablePolicy(first.scenario, found.policy.table)
    reports = evaluate_exact(policy).sources
    return replace(found, scenario=first.scenario, policy=policy, sources=reports, prices=true_prices(found, first))


def _solve_jointly(scenario: Scenario, size: float | None, progress: GapProgress | None) -> Solution[TablePolicy]:
    # A budget of 0 is priced so that no state would spend it, even one that never occurs.
    has_bans = not counted_budgets(scenario).all()
    reduction = Reduction.whole(scenario) if has_bans else Reduction(scenario)
    is_large = reduction.size >= _GUESSED_STATES
    start = None
    if is_large and scenario.num_sources > 1:
        with contextlib.suppress(InfeasibleError):  # the joint search gives the better advice
            start = RelaxedStart(scenario)
    if is_large and not has_bans and not (start and start.samples_are_scarce):
        fewer = Reduction.for_free_samples(scenario)
        with contextlib.suppress(InfeasibleError, NotConvergedError):  # the verdict is for all states to give
            if not fewer.keeps_all_ages and (solution := _solve_on(fewer, start, size, progress)):
                return solution
    solution = _solve_on(reduction, start, size, progress)
    assert solution is not None
    return solution


def _solve_on(
    reduction: Reduction, start: RelaxedStart | None, size: float | None, progress: GapProgress | None
) -> Solution[TablePolicy] | None:
    """Solve on these states. If they lack a buffer age and the sampling budget binds, return `None`."""
    scenario = reduction.scenario
    search = JointSearch(reduction, samples_are_free=not reduction.keeps_all_ages)
    block = search.block
    if start is not None:
        search.start_from(start.guess, start.values_over(reduction))
    rough = None
    if reduction.size >= _GUESSED_STATES and (scenario.num_sources > 1 or not scenario.has_ages):
        rough = search.search_roughly(wanted_gap, progress)
        if search.overspends_samples(rough, ROUGH_USAGE):
            return None
        rough = search.confirm(rough, wanted_gap(rough.value))
    optimum = solve_certified(search.problem, list(block.columns), scenario, search.guess, progress, size, rough)
    if search.overspends_samples(optimum):
        return None
    prices = optimum.prices
    _, values = block.priced.solve(search.problem.weights_at(prices), final_tolerance(scenario, optimum, size))
    if block.priced.banned.any():
        prices = ban_prices(block.priced, block.priced.savings(values), prices)
    del values
    table, reports = search.table(optimum)
    del search, block  # the policy's table over all states is often the larger
    figures = figures_of(scenario, optimum, optimum.averages, prices)
    return Solution(scenario, "exact", policy=TablePolicy.spread_from(reduction, table), sources=reports, **figures)
