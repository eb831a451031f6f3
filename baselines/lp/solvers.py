"""The exact and the weakly coupled LP, solved with a certificate.

**The exact LP.** Let x(s, a) be the discounted share of slots with joint state s and action a. With the QAoI q, the
costs c_k, their budgets b_k, the discount d and the first state's law p:

    minimise    Σ x(s, a) q(s, a)
    subject to  Σ_a x(t, a) - d Σ x(s, a) P(t | s, a) = (1 - d) p(t)    for each state t
                Σ x(s, a) c_k(s, a) <= b_k                              for each budget k
                x >= 0

The optimal policy takes action a in state s with probability x(s, a) / Σ_a x(s, a).

**The weakly coupled LP**, or relaxed LP, lets any number of sources send in one slot. Each source i has its own x_i,
over its own states and actions, with balance equations as above. Only the budgets tie the sources together:

    minimise    Σ_i Σ x_i(s, a) q_i(s, a)
    subject to  Σ_i Σ x_i(s, a) c_ik(s, a) <= b_k                       for each budget k

The transmission budget is at most the number of channels, so those are kept on average. Every policy of the exact LP
gives a solution of this one, whose optimum is therefore a lower bound.

Neither LP is written out. `column_generation` mixes deterministic policies, each of which `mdp.pricing` finds as the
best at some prices of the budgets. It stops when the mix is within 1e-7 of the Lagrangian lower bound.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from baselines import older_releases
from baselines.lp.blocks import Block, PackedPolicy, mixed_recipe
from baselines.lp.certified import ban_prices, final_tolerance, scale_of, solve_certified, wanted_gap
from baselines.lp.clock import clock_budgets, clock_length, without_clock
from baselines.lp.column_generation import GapProgress, Guess, Optimum, Problem, generate_columns
from baselines.lp.crowd import Crowd
from baselines.lp.feasibility import make_feasible
from baselines.lp.fresh_samples import with_resends, with_stand_ins
from baselines.lp.pools import Pooled
from baselines.lp.rough_block import RoughBlock
from baselines.lp.savings import SavingsTables, source_savings
from baselines.mdp.grid import state_count
from baselines.mdp.limits import check_exact, check_relaxed
from baselines.mdp.source_tables import (
    budget_places,
    distinct_sources,
    shared_budgets,
    source_parts,
    source_table_shape,
    table_places,
)
from baselines.mdp.threads import thread_pool
from baselines.policies.table import TablePolicy
from baselines.policies.truncated import TruncatedPolicy
from qaoi_gym import InfeasibleError, Scenario, SourceReport
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.machine import threads

SolvedPolicy = TypeVar("SolvedPolicy", TablePolicy, TruncatedPolicy)

_GUESSED_STATES = 20_000  # below this, the exact solve is over before the relaxed one would have paid
_GUESSED_BLOCKS = 100  # from this many distinct sources on, the prices are first guessed from a sample
_SAMPLED_BLOCKS = 40  # the size of that sample
_ROUGH_GAP = 1e-5  # the relative gap of a solve that needs no certificate
_START_GAP = 3e-4  # the relaxed prices are some percent off the exact ones anyway


@dataclass(frozen=True)
class Solution(Generic[SolvedPolicy]):
    """The optimum of an LP. The true value lies between `lower_bound` and `qaoi`, which agree to 1e-7 of `size`.

    Attributes:
        scenario: The scenario that was solved.
        method: `"exact"` or `"relaxed"`.
        qaoi: The least QAoI within the budgets.
        lower_bound: A certified lower bound on it.
        transmissions: The mean number of transmissions in a slot.
        samples: The mean number of samples in a slot.
        prices: The budgets' dual values: how fast the QAoI falls as each budget grows.
        rounds: The rounds of column generation that the solve took.
        policy: For the exact LP, an optimal policy.
        own_usage: The mean of each further cost: the resources, duty cycles and late shares.
        sources: A report for each source.
    """

    scenario: Scenario
    method: str
    qaoi: float
    lower_bound: float
    transmissions: float
    samples: float
    prices: tuple[float, ...]
    rounds: int
    policy: SolvedPolicy
    own_usage: tuple[float, ...] = field(default=(), kw_only=True)
    sources: tuple[SourceReport, ...] = field(default=(), kw_only=True, repr=False)

    @property
    def usage(self) -> tuple[float, ...]:
        """The mean of each cost, in the order of `scenario.budgets`."""
        return self.transmissions, self.samples, *self.own_usage

    @property
    def size(self) -> float:
        """`qaoi` counted from the scenario's `least_cost`, which is 0 unless a custom source has a negative cost."""
        return self.qaoi - self.scenario.least_cost


@dataclass(frozen=True, eq=False)
class RelaxedSolution(Solution[TruncatedPolicy]):
    """The optimum of the weakly coupled LP. Its figures are the LP's own, and not those that `policy` reaches.

    Attributes:
        scenario: The scenario that was solved.
        method: `"relaxed"`.
        qaoi: The LP's optimum, which no policy can beat.
        lower_bound: A certified lower bound on that.
        transmissions: The mean number of transmissions in a slot.
        samples: The mean number of samples in a slot.
        prices: The budgets' dual values.
        rounds: The rounds of column generation that the solve took.
        policy: The letter's truncation of the sources' own policies.
        own_usage: The mean of each further cost.
        sources: A report for each source.
        savings: What each action saves against idling at the prices, as a table for each distinct source.
        late_savings: How fast the savings grow with the price of the source's late share, if any source has one.
        clock_prices: The channel's price at each time on the polls' common clock, if the LP has one.
    """

    savings: np.ndarray
    late_savings: np.ndarray | None = None
    clock_prices: tuple[float, ...] = field(default=(), kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(older_releases.policy_state(state))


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
    block = Block(scenario)
    budgets = np.array(scenario.budgets)
    problem = Problem(block, np.eye(1 + len(budgets))[0], 1 + np.arange(len(budgets)), budgets)
    problem = make_feasible(problem, list(block.columns), [budget.setting for budget in scenario.budget_list])
    guess = None
    rough = None
    if (scenario.num_sources > 1 or not scenario.has_ages) and state_count(scenario) >= _GUESSED_STATES:
        start = _start_from_relaxed(block, problem) if scenario.num_sources > 1 else None
        rough = _search_roughly(block, problem, start, progress)
        guess = Guess(rough.prices, rough.value)
    optimum = solve_certified(problem, list(block.columns), scenario, guess, progress, rough)
    _, values = block.priced.solve(problem.weights_at(optimum.prices), final_tolerance(scenario, optimum))
    prices = optimum.prices
    if not budgets.all():
        prices = ban_prices(block.priced, block.priced.savings(values), prices)
    del values
    table, reports = block.table(mixed_recipe([(weight, column.recipe) for weight, column in optimum.mix]))
    figures = _figures(scenario, optimum, optimum.averages, prices)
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
    crowd, optimum = _rough_optimum(scenario, _START_GAP)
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


def _crowd_problem(scenario: Scenario, clock: int = 1) -> tuple[Crowd, Problem, list]:
    """The relaxed LP's oracle, its problem, and columns of which some mix keeps the budgets."""
    crowd = Crowd(scenario, clock)
    shared = [budget for budget in scenario.budget_list if budget.source is None]
    budgets = np.append([budget.limit for budget in shared], clock_budgets(scenario, clock))
    problem = Problem(crowd, np.eye(1 + len(budgets))[0], 1 + np.arange(len(budgets)), budgets)
    columns = [crowd.recombined(problem.objective)]
    own = [
        one
        for one, is_spent in zip(scenario.budget_list, scenario.action_layout.is_spent, strict=True)
        if not is_spent and one.source is not None
    ]
    kind = "late shares" if all(one.is_lateness for one in own) else "budgets that idling breaks"
    others = [f"{one.setting} = {one.limit:g}" for one in own] if len(own) <= 4 else [f"the {len(own)} {kind}"]
    return crowd, make_feasible(problem, columns, [budget.setting for budget in shared], others), columns


def _rough_optimum(scenario: Scenario, gap: float) -> tuple[Crowd, Optimum]:
    crowd, problem, columns = _crowd_problem(scenario)
    return crowd, generate_columns(problem, columns, lambda value: gap * value)


class RoughRelaxedSolution(NamedTuple):
    """The relaxed LP's optimum to about 1e-5, with no certificate and no policy. `qaoi` is its `size`."""

    scenario: Scenario
    qaoi: float
    prices: np.ndarray
    sources: tuple[SourceReport, ...]

    @classmethod
    def of(cls, solution: RelaxedSolution) -> "RoughRelaxedSolution":
        prices = np.array([*np.take(solution.prices, shared_budgets(solution.scenario)), *solution.clock_prices])
        return cls(solution.scenario, solution.size, prices, solution.sources)


def solve_relaxed_roughly(scenario: Scenario, similar: RoughRelaxedSolution | None = None) -> RoughRelaxedSolution:
    """Solve the relaxed LP to about 1e-5, starting at the prices of a `similar` scenario's solution."""
    if scenario.stand_ins:
        return solve_relaxed_roughly(with_stand_ins(scenario), similar)._replace(scenario=scenario)
    clock = clock_length(scenario)
    check_relaxed(scenario, clock)
    crowd, problem, columns = _crowd_problem(scenario, clock)
    is_usable = similar is not None and len(similar.prices) == len(problem.budgets) and similar.qaoi > 0
    guess = Guess(similar.prices, similar.qaoi) if similar is not None and is_usable else None
    optimum = generate_columns(problem, columns, lambda value: _ROUGH_GAP * value, guess)
    if optimum.value - optimum.lower_bound > _ROUGH_GAP * optimum.value:  # the full solve gets there, or says why not
        return RoughRelaxedSolution.of(solve_relaxed(scenario))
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
        _, optimum = _rough_optimum(sample, _ROUGH_GAP)
        prices = np.zeros(len(sample.budgets))
        prices[shared_budgets(sample)] = optimum.prices
        return Guess(prices[shared_budgets(scenario)], optimum.value / share)
    return None


class _SourceResult(NamedTuple):
    usage: np.ndarray
    prices: np.ndarray
    report: SourceReport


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
    scenario = Scenario.load(scenario)
    clock = clock_length(scenario) if clocked else 1
    check_relaxed(scenario, clock, with_stand_ins=True)
    if scenario.stand_ins:
        found = solve_relaxed(with_stand_ins(scenario), clocked=clocked, progress=progress)
        return _carried_over(found, scenario, partial(with_resends, scenario=scenario))
    if clock > 1 or (pooled := Pooled(scenario)).scenario is scenario:
        return _solve_blocks(scenario, clock, progress)
    found = _solve_blocks(pooled.scenario, clock, progress)
    reports = pooled.split_reports(found.sources, found.policy.wishes)
    return _carried_over(replace(found, sources=reports), scenario, pooled.split_table)


def _carried_over(
    found: RelaxedSolution, scenario: Scenario, convert: Callable[[np.ndarray], np.ndarray]
) -> RelaxedSolution:
    """Turn the solution of an equivalent scenario into that of `scenario`. `convert` maps its tables."""
    shift = scenario.least_cost - found.scenario.least_cost
    return replace(
        found,
        scenario=scenario,
        qaoi=found.qaoi + shift,
        lower_bound=found.lower_bound + shift,
        policy=TruncatedPolicy(scenario, convert(found.policy.wishes)),
        savings=convert(found.savings),
        late_savings=None if found.late_savings is None else convert(found.late_savings),
    )


def _solve_blocks(scenario: Scenario, clock: int, progress: GapProgress | None) -> RelaxedSolution:
    """Solve the relaxed LP with one block for each distinct source."""
    guess = _guess_from_sample(scenario) if clock == 1 else None
    crowd, problem, columns = _crowd_problem(scenario, clock)
    optimum = solve_certified(problem, columns, scenario, guess, progress)
    weights = problem.weights_at(optimum.prices)
    tolerance = final_tolerance(scenario, optimum) / scenario.num_sources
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
        own_wishes[index][...] = without_clock(block.model, table)[:, 1:]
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
    figures = _figures(scenario, optimum, np.append(optimum.averages[0], usage), prices)
    figures["clock_prices"] = tuple(optimum.prices[len(shared) :].tolist())
    tables = {"policy": TruncatedPolicy(scenario, wishes), "savings": savings.values, "late_savings": savings.late}
    return RelaxedSolution(scenario, "relaxed", sources=tuple(one.report for one in each), **tables, **figures)  # type: ignore[arg-type]


def _figures(scenario: Scenario, optimum: Optimum, averages: np.ndarray, prices: np.ndarray) -> dict[str, Any]:
    """The fields of a `Solution` that are numbers."""
    # The exact mix keeps the budgets and lies above the bound; its rounded sum may not.
    qaoi, transmissions, samples, *own = np.minimum(averages, [np.inf, *scenario.budgets]).tolist()
    return {
        "qaoi": qaoi + scenario.least_cost,
        "lower_bound": min(optimum.lower_bound, qaoi) + scenario.least_cost,
        "transmissions": transmissions,
        "samples": samples,
        "own_usage": tuple(own),
        "prices": tuple(prices.tolist()),
        "rounds": optimum.rounds,
    }
