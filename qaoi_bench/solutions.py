"""Solutions of recent scenarios, so that scoring several policies solves each problem once."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import baselines
from baselines.index import IndexPolicy
from baselines.solvers import RelaxedSolution
from qaoi_bench.progress import report
from qaoi_gym import Scenario
from qaoi_gym.support.errors import unknown

REFERENCES = ("optimum", "bound")
Solved = TypeVar("Solved")


@lru_cache(maxsize=4)
def exact(scenario: Scenario) -> baselines.Solution:
    return _solve(baselines.solve_exact, scenario, "exact")


@lru_cache(maxsize=4)
def relaxed(scenario: Scenario) -> RelaxedSolution:
    return _solve(baselines.solve_relaxed, scenario, "relaxed")


@lru_cache(maxsize=4)
def index(scenario: Scenario) -> IndexPolicy:
    solution = relaxed(scenario)
    report("fitting the index policy's prices to the budgets")
    return baselines.index_policy(solution)


def reference(scenario: Scenario, against: str | None = None) -> baselines.Solution:
    """The exact solution, or the relaxed one: `against` the `bound`, or if the exact problem is too large."""
    if against not in (None, *REFERENCES):
        raise unknown("against", against, REFERENCES)
    exactly = baselines.fits_exactly(scenario) if against is None else against == "optimum"
    return exact(scenario) if exactly else relaxed(scenario)


def _solve(solver: Callable[..., Solved], scenario: Scenario, method: str) -> Solved:
    activity = f"solving the {method} LP"
    report(activity)
    return solver(scenario, progress=lambda rounds, gap: report(f"{activity}: round {rounds}, gap {gap:.1e}"))
