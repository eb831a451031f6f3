"""The exact and the relaxed LP, solved with a certificate."""

import contextlib
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from baselines.lp.blocks import SHARED, Block, SketchedPolicy, budget_name, mixed_recipe
from baselines.lp.certified import ban_prices, final_tolerance, scale_of, solve_certified, wanted_gap
from baselines.lp.clock import clock_budgets, clock_length, without_clock
from baselines.lp.column_generation import GapProgress, Guess, Optimum, Problem, generate_columns
from baselines.lp.crowd import Crowd
from baselines.lp.feasibility import make_feasible
from baselines.lp.rough_block import RoughBlock
from baselines.lp.savings import SavingsTables, source_savings
from baselines.mdp.grid import state_count
from baselines.mdp.limits import check_exact, check_relaxed
from baselines.mdp.source_tables import distinct_sources, source_rows, source_table_shape, table_places
from baselines.mdp.threads import thread_pool
from baselines.policies.table import TablePolicy
from baselines.policies.truncated import TruncatedPolicy
from qaoi_gym import InfeasibleError, Scenario, SourceReport
from qaoi_gym.internal import ScenarioLike, threads

SolvedPolicy = TypeVar("SolvedPolicy", TablePolicy, TruncatedPolicy)

_GUESSED_STATES = 20_000  # below this, the exact solve is over before the relaxed one would have paid
_GUESSED_BLOCKS, _SAMPLED_BLOCKS = 100, 40
_ROUGH_GAP = 1e-5
_START_GAP = 3e-4  # the relaxed prices are some percent off the exact ones anyway


@dataclass(frozen=True)
class Solution(Generic[SolvedPolicy]):
    """An LP's optimum. The true value lies between `lower_bound` and `qaoi`, which agree to 1e-7 relative.

    `prices` are the budgets' dual values: how fast the QAoI falls as each budget grows. `sources` describes the LP's
    own solution, which in the relaxed LP is not what the truncated `policy` achieves.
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


@dataclass(frozen=True, eq=False)
class RelaxedSolution(Solution[TruncatedPolicy]):
    """`savings` is what sending and sampling save against idling at the prices, as a table for each distinct source.

    `late_savings` is how fast they grow with the price of the source's late share, if any source has one.
    `clock_prices` are the channel's at each time on the polls' common clock, if the LP has one.
    """

    savings: np.ndarray
    late_savings: np.ndarray | None = None
    clock_prices: tuple[float, ...] = field(default=(), kw_only=True)


def solve_exact(scenario: ScenarioLike, *, progress: GapProgress | None = None) -> Solution[TablePolicy]:
    """Solve the constrained problem over joint states. `policy` is optimal, stationary and randomised.

    `progress(round, gap)` is called after each round. Raises `TooLargeError` at once if the problem cannot fit, and
    `InfeasibleError` if no policy keeps the budgets.
    """
    scenario = Scenario.load(scenario)
    check_exact(scenario)
    block, budgets = Block(scenario), np.array(scenario.budgets)
    problem = Problem(block, np.eye(1 + len(budgets))[0], 1 + np.arange(len(budgets)), budgets)
    problem = make_feasible(problem, list(block.columns), [budget_name(budget) for budget in scenario.budget_list])
    guess, rough = None, None
    if scenario.num_sources > 1 and state_count(scenario) >= _GUESSED_STATES:
        rough = _search_roughly(block, problem, _start_from_relaxed(block, problem), progress)
        guess = Guess(rough.prices, rough.value)
    optimum = solve_certified(problem, list(block.columns), scenario, guess, progress, rough)
    _, values = block.priced.solve(problem.weights_at(optimum.prices), final_tolerance(scenario, optimum))
    prices = optimum.prices
    if not budgets.all():
        prices = ban_prices(block.priced.savings(values), block.model.costs, prices, scenario.budgets)
    del values
    table, reports = block.table(mixed_recipe([(weight, column.recipe) for weight, column in optimum.mix]))
    figures = _figures(scenario, optimum, optimum.averages, prices)
    return Solution(scenario, "exact", policy=TablePolicy(scenario, table), sources=reports, **figures)


def _search_roughly(block: Block, problem: Problem, guess: Guess, progress: GapProgress | None) -> Optimum:
    """Search with roughly evaluated policies, and give the block those that the search ends on.

    The result's lower bound is proved at its prices. Its value and its mix are estimates.
    """
    known = list(block.columns)
    rough = generate_columns(
        replace(problem, oracle=RoughBlock(block, guess.value)), known, wanted_gap, guess, progress
    )
    with thread_pool(threads()) as pool:
        policies = [column.recipe for _, column in rough.mix if isinstance(column.recipe, SketchedPolicy)]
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
    values, own_prices = np.zeros((1, 1)), []
    for place in table_places(scenario):
        part, weights = crowd.parts[place], np.array([1, *optimum.prices])
        part.best(weights, _START_GAP * optimum.value)
        own = part.block.priced.solve(part.all_weights(weights), _START_GAP * optimum.value)[1].states
        values = (values[:, None, :, None] + own[None, :, None, :]).reshape(len(values) * len(own), -1)
        own_prices += part.prices.tolist()
    prices = np.array([*optimum.prices, *own_prices])
    block.priced.start_from(values, problem.weights_at(prices))
    return Guess(prices, optimum.value)


def _crowd_problem(scenario: Scenario, clock: int = 1) -> tuple[Crowd, Problem, list]:
    crowd, budgets = Crowd(scenario, clock), np.append(scenario.budgets[: SHARED - 1], clock_budgets(scenario, clock))
    problem = Problem(crowd, np.eye(1 + len(budgets))[0], 1 + np.arange(len(budgets)), budgets)
    columns = [crowd.recombined(problem.objective)]
    late = [f"{budget_name(b)} = {b.limit:g}" for b in scenario.budget_list if b.key == "late_share"]
    others = late if len(late) <= 4 else [f"the {len(late)} late shares"]
    names = [budget.key for budget in scenario.budget_list[: SHARED - 1]]
    return crowd, make_feasible(problem, columns, names, others), columns


def _rough_optimum(scenario: Scenario, gap: float) -> tuple[Crowd, Optimum]:
    crowd, problem, columns = _crowd_problem(scenario)
    return crowd, generate_columns(problem, columns, lambda value: gap * value)


class Sketch(NamedTuple):
    """The relaxed LP's optimum to about 1e-5, with no certificate and no policy."""

    scenario: Scenario
    qaoi: float
    prices: np.ndarray
    sources: tuple[SourceReport, ...]

    @classmethod
    def of(cls, solution: RelaxedSolution) -> "Sketch":
        prices = np.array([*solution.prices[: SHARED - 1], *solution.clock_prices])
        return cls(solution.scenario, solution.qaoi, prices, solution.sources)


def sketch_relaxed(scenario: Scenario, similar: Sketch | None = None) -> Sketch:
    """The search starts at the prices of a `similar` scenario's sketch."""
    clock = clock_length(scenario)
    check_relaxed(scenario, clock)
    crowd, problem, columns = _crowd_problem(scenario, clock)
    is_usable = similar is not None and len(similar.prices) == len(problem.budgets) and similar.qaoi > 0
    guess = Guess(similar.prices, similar.qaoi) if similar is not None and is_usable else None
    optimum = generate_columns(problem, columns, lambda value: _ROUGH_GAP * value, guess)
    if optimum.value - optimum.lower_bound > _ROUGH_GAP * optimum.value:  # the full solve gets there, or says why not
        return Sketch.of(solve_relaxed(scenario))
    reports = crowd.for_each(
        lambda index: crowd.parts[index].block.table(crowd.share_of(index, optimum.mix).recipe)[1][0]
    )
    return Sketch(scenario, optimum.value, optimum.prices, tuple(reports[place] for place in table_places(scenario)))


def _guess_from_sample(scenario: Scenario) -> Guess | None:
    """The prices of a few of the sources under their share of the budgets."""
    if len(distinct_sources(scenario)) < _GUESSED_BLOCKS:
        return None
    chosen = np.random.default_rng(0).choice(scenario.num_sources, _SAMPLED_BLOCKS, replace=False)
    share = _SAMPLED_BLOCKS / scenario.num_sources
    budgets = {budget.key: share * budget.limit for budget in scenario.budget_list[: SHARED - 1]}
    with contextlib.suppress(InfeasibleError):
        sample = scenario.replace(sources=[scenario.sources[index] for index in chosen], **budgets)
        _, optimum = _rough_optimum(sample, _ROUGH_GAP)
        return Guess(optimum.prices, optimum.value / share)
    return None


class _SourceResult(NamedTuple):
    own_usage: np.ndarray
    prices: np.ndarray
    report: SourceReport


def solve_relaxed(
    scenario: ScenarioLike, *, clocked: bool = True, progress: GapProgress | None = None
) -> RelaxedSolution:
    """Solve the weakly coupled LP, in which any number of sources may send in a slot. Identical ones are solved once.

    `qaoi` bounds the exact optimum from below. `policy` is the letter's truncation, whose own QAoI is higher. Where
    polls have a phase, `clocked` also holds the mean sends at each time on their clock to the number of channels.
    """
    scenario = Scenario.load(scenario)
    clock = clock_length(scenario) if clocked else 1
    check_relaxed(scenario, clock)
    guess = _guess_from_sample(scenario) if clock == 1 else None
    crowd, problem, columns = _crowd_problem(scenario, clock)
    optimum = solve_certified(problem, columns, scenario, guess, progress)
    weights, tolerance = problem.weights_at(optimum.prices), final_tolerance(scenario, optimum) / scenario.num_sources
    shape, rows = source_table_shape(scenario), source_rows(scenario)
    wishes, savings, scale = np.zeros(shape), SavingsTables(scenario), 1e-6 * scale_of(scenario, optimum.value)

    def finish(index: int) -> _SourceResult:
        part = crowd.parts[index]
        block, share, sends = part.block, crowd.share_of(index, optimum.mix), len(part.block.model.costs) - 1
        if part.names:
            part.best(weights, tolerance)
        prices = part.all_weights(weights)
        block.priced.solve(prices, tolerance)
        table, (report,) = block.table(share.recipe)
        wishes.reshape(-1, 2)[rows[index] : rows[index + 1], :sends] = without_clock(block.model, table)[:, 1:]
        savings.fill(index, own := source_savings(block.priced, prices, tolerance, scale))
        with_idling, budgets = np.pad(own.plain, ((0, 0), (1, 0))), block.model.scenario.budgets
        all_prices = ban_prices(with_idling, block.model.costs, prices[1 : 1 + len(budgets)], budgets)
        return _SourceResult(share.averages[part.own], all_prices, report)

    results = crowd.for_each(finish)
    each = [results[place] for place in table_places(scenario)]
    shared_prices = np.max([result.prices[: SHARED - 1] for result in results], axis=0)
    prices = np.concatenate([shared_prices, *(result.prices[SHARED - 1 :] for result in each)])
    averages = np.concatenate([optimum.averages[:SHARED], *(one.own_usage for one in each)])
    figures = _figures(scenario, optimum, averages, prices) | {"clock_prices": tuple(weights[SHARED:].tolist())}
    tables = {"policy": TruncatedPolicy(scenario, wishes), "savings": savings.plain, "late_savings": savings.late}
    return RelaxedSolution(scenario, "relaxed", sources=tuple(one.report for one in each), **tables, **figures)  # type: ignore[arg-type]


def _figures(scenario: Scenario, optimum: Optimum, averages: np.ndarray, prices: np.ndarray) -> dict[str, Any]:
    # The exact mix keeps the budgets and lies above the bound; its rounded sum may not.
    qaoi, transmissions, samples, *own = np.minimum(averages, [np.inf, *scenario.budgets]).tolist()
    return {
        "qaoi": qaoi,
        "lower_bound": min(optimum.lower_bound, qaoi),
        "transmissions": transmissions,
        "samples": samples,
        "own_usage": tuple(own),
        "prices": tuple(prices.tolist()),
        "rounds": optimum.rounds,
    }
