"""The letter's two LPs, solved with a certificate."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from baselines.column_generation import Block, GapProgress, Optimum, generate_columns
from baselines.limits import check_exact, check_relaxed
from baselines.roster import distinct_sources
from baselines.table import TablePolicy
from baselines.truncated import TruncatedPolicy
from qaoi_gym import Scenario
from qaoi_gym.model.scenario import ScenarioLike

SolvedPolicy = TypeVar("SolvedPolicy", TablePolicy, TruncatedPolicy)


@dataclass(frozen=True)
class Solution(Generic[SolvedPolicy]):
    """An LP's optimum. The true value lies between `lower_bound` and `qaoi`, which agree to 1e-7 relative.

    `prices` are the budgets' dual values: how fast the QAoI falls as the transmission and the sampling budget grow.
    """

    scenario: Scenario
    method: str
    qaoi: float
    lower_bound: float
    transmissions: float
    samples: float
    prices: tuple[float, float]
    rounds: int
    policy: SolvedPolicy


@dataclass(frozen=True, eq=False)
class RelaxedSolution(Solution[TruncatedPolicy]):
    """`savings` (distinct sources, states, 2) is what sending and sampling save against idling, at the prices."""

    savings: np.ndarray


def solve_exact(scenario: ScenarioLike, *, progress: GapProgress | None = None) -> Solution[TablePolicy]:
    """Solve the constrained problem over joint states. `policy` is optimal, stationary and randomised.

    `progress(round, gap)` is called after each round. Raises `TooLargeError` at once if the problem cannot fit.
    """
    scenario = Scenario.load(scenario)
    check_exact(scenario)
    optimum = generate_columns([Block(scenario)], scenario, progress)
    return Solution(scenario, "exact", policy=TablePolicy(scenario, optimum.blocks[0].table), **_figures(optimum))


def solve_relaxed(scenario: ScenarioLike, *, progress: GapProgress | None = None) -> RelaxedSolution:
    """Solve the weakly coupled LP, in which several sources may send in one slot. Identical sources are solved once.

    `qaoi` bounds the exact optimum from below. `policy` is the letter's truncation, whose own QAoI is higher.
    """
    scenario = Scenario.load(scenario)
    check_relaxed(scenario)
    blocks = [Block(scenario.replace(sources=[source]), count) for source, count in distinct_sources(scenario).items()]
    optimum = generate_columns(blocks, scenario, progress)
    wishes, savings = np.zeros((2, len(blocks), blocks[0].problem.actions.size, 2))
    for place, block in enumerate(blocks):
        sends = len(block.model.costs) - 1
        wishes[place, :, :sends] = block.table.reshape(-1, 1 + sends)[:, 1:]
        savings[place, :, :sends] = block.problem.savings()[:, 1:]
    policy = TruncatedPolicy(scenario, wishes)
    return RelaxedSolution(scenario, "relaxed", policy=policy, savings=savings, **_figures(optimum))


def _figures(optimum: Optimum) -> dict:
    qaoi, transmissions, samples = optimum.averages.tolist()
    return {
        "qaoi": qaoi,
        "lower_bound": float(optimum.lower_bound),
        "transmissions": transmissions,
        "samples": samples,
        "prices": tuple(optimum.prices.tolist()),
        "rounds": optimum.rounds,
    }
