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
"""

from dataclasses import replace
from functools import partial

import numpy as np

from baselines.lp.blocks import Block, PackedPolicy, mixed_recipe
from baselines.lp.certified import (
    ban_prices,
    final_tolerance,
    solve_certified,
    wanted_gap,
    warn_of_default_budgets,
)
from baselines.lp.column_generation import GapProgress, Guess, Optimum, Problem, generate_columns
from baselines.lp.feasibility import make_feasible
from baselines.lp.negative_costs import solve_to_size
from baselines.lp.relaxed import rough_optimum
from baselines.lp.rough_block import RoughBlock
from baselines.lp.solutions import Solution, figures_of, true_prices
from baselines.mdp.grid import state_count
from baselines.mdp.limits import check_exact
from baselines.mdp.model import counted_budgets
from baselines.mdp.occupancy import evaluate_exact
from baselines.mdp.source_tables import (
    budget_places,
    table_places,
)
from baselines.mdp.threads import thread_pool
from baselines.policies.table import TablePolicy
from qaoi_gym import Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.machine import threads

_GUESSED_STATES = 20_000  # below this, the exact solve is over before the relaxed one would have paid
_START_GAP = 3e-4  # the relaxed prices are some percent off the exact ones anyway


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
    block = Block(scenario)
    budgets = counted_budgets(scenario)
    problem = Problem(block, np.eye(1 + len(budgets))[0], 1 + np.arange(len(budgets)), budgets)
    names = [budget.setting for budget in scenario.budget_list]
    others = ["exactly"] if scenario.exactly else []
    problem = make_feasible(problem, list(block.columns), names, scenario.action_layout.least_uses, others)
    guess = None
    rough = None
    if (scenario.num_sources > 1 or not scenario.has_ages) and state_count(scenario) >= _GUESSED_STATES:
        start = _start_from_relaxed(block, problem) if scenario.num_sources > 1 else None
        rough = _search_roughly(block, problem, start, progress)
        guess = Guess(rough.prices, rough.value)
    optimum = solve_certified(problem, list(block.columns), scenario, guess, progress, size, rough)
    _, values = block.priced.solve(problem.weights_at(optimum.prices), final_tolerance(scenario, optimum, size))
    prices = optimum.prices
    if not budgets.all():
        prices = ban_prices(block.priced, block.priced.savings(values), prices)
    del values
    table, reports = block.table(mixed_recipe([(weight, column.recipe) for weight, column in optimum.mix]))
    figures = figures_of(scenario, optimum, optimum.averages, prices)
    return Solution(scenario, "exact", policy=TablePolicy(scenario, table), sources=reports, **figures)


def _search_roughly(block: Block, problem: Problem, guess: Guess | None, progress: GapProgress | None) -> Optimum:
    """Search with roughly evaluated policies, and give the block those that the search ends on.

    The result's lower bound is proved at its prices. Its value and its mix are estimates.
    """
    known = list(block.columns)
    oracle = RoughBlock(block, min(column.averages[0] for column in known) if guess is None else guess.value)
    rough = generate_columns(replace(problem, oracle=oracle), known, wanted_gap, guess, progress)
    with thread_pool(threads()) as pool:
        policies = [column.recipe for _, column in rough.mix if isinstance(column.recipe, PackedPolicy)]
        evaluated = pool.map(block.evaluated, policies)
        proof = pool.submit(block.priced.solve, problem.weights_at(rough.prices), wanted_gap(rough.value))
        for policy in evaluated:
            block.keep(policy)
        bound, _ = proof.result()
    return replace(rough, lower_bound=problem.bound_at(rough.prices, bound))


def _start_from_relaxed(block: Block, problem: Problem) -> Guess:
    """Give the block the sum of the sources' own values, and return the relaxed LP's prices."""
    scenario = block.model.scenario
    crowd, optimum = rough_optimum(scenario, _START_GAP)
    values = np.zeros((1, 1))
    prices = np.zeros(len(scenario.budgets))
    for place, budgets in zip(table_places(scenario), budget_places(scenario), strict=True):
        part = crowd.parts[place]
        weights = np.array([1, *optimum.prices])
        part.best(weights, _START_GAP * optimum.value)
        own = part.block.priced.solve(part.all_weights(weights), _START_GAP * optimum.value)[1].states
        values = (values[:, None, :, None] + own[None, :, None, :]).reshape(len(values) * len(own), -1)
        prices[budgets] = part.all_weights(weights)[1:]
    block.priced.start_from(values, problem.weights_at(prices))
    return Guess(prices, optimum.value)
