"""Solutions of recent scenarios, so that scoring several policies solves each problem once."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeVar

import baselines
from baselines.lp.bracket import DEFAULT_GAP, check_bracket
from baselines.lp.solutions import RelaxedSolution
from baselines.mdp.limits import check_exact, check_relaxed
from baselines.policies.index import IndexPolicy
from baselines.policies.timer import TimerPolicy
from qaoi_bench.progress import report
from qaoi_gym import InputError, Policy, Scenario
from qaoi_gym.support.errors import unknown

REFERENCES = ("optimum", "bracket", "bound")
Solved = TypeVar("Solved")


@lru_cache(maxsize=4)
def exact(scenario: Scenario) -> baselines.Solution:
    return _solve(baselines.solve_exact, scenario, "exact")


@lru_cache(maxsize=1)  # its table can take hundreds of MB
def bracket(scenario: Scenario, gap: float = DEFAULT_GAP) -> baselines.BracketedSolution:
    return _solve(partial(baselines.solve_bracketed, gap=gap), scenario, "bracketed")


@lru_cache(maxsize=4)
def relaxed(scenario: Scenario) -> RelaxedSolution:
    return _solve(baselines.solve_relaxed, scenario, "relaxed")


@lru_cache(maxsize=4)
def index(scenario: Scenario) -> IndexPolicy:
    solution = relaxed(scenario)
    report("fitting the index policy's prices to the budgets")
    return baselines.index_policy(solution)


@lru_cache(maxsize=4)
def random(scenario: Scenario) -> Policy:
    report("searching for the best state-blind shares")
    return baselines.random_policy(scenario)


@lru_cache(maxsize=4)
def whittle(scenario: Scenario) -> IndexPolicy:
    report("computing Whittle's indices, and fitting their threshold to the budgets")
    return baselines.whittle_policy(scenario)


@lru_cache(maxsize=4)
def timer(scenario: Scenario, slip: int = 0) -> TimerPolicy:
    report("searching for the timer's cycle")
    return baselines.timer_policy(scenario, slip=slip)


def reference(scenario: Scenario, against: str | None = None) -> baselines.Solution:
    """The solution to score against. By default it is the exact one, or the relaxed one if that is too large."""
    if against == "bracket":
        return bracket(scenario)
    return exact(scenario) if _is_exact(scenario, against) else relaxed(scenario)


def check_reference(scenario: Scenario, against: str | None = None) -> None:
    """Refuse a scenario that is too large to have a reference, before anything is built for it."""
    if against == "bracket":
        check_bracket(scenario)
    elif _is_exact(scenario, against):
        check_exact(scenario)
    else:
        check_relaxed(scenario, as_tabled=True)


def _is_exact(scenario: Scenario, against: str | None) -> bool:
    if against not in (None, *REFERENCES):
        raise unknown("against", against, REFERENCES)
    return baselines.fits_exactly(scenario) if against is None else against == "optimum"


def with_max_age(scenario: Scenario, max_age: int | str | None, changes: dict[str, Any] | None = None) -> Scenario:
    """The scenario with `changes`, and with the cap `max_age` if that is given, which may be "auto"."""
    changes = changes or {}
    if max_age is not None and "max_age" in changes:
        raise InputError("max_age is both set and swept; keep one")
    if max_age != "auto":
        return scenario.replace(**changes, **({} if max_age is None else {"max_age": max_age}))
    report("finding a max_age that no longer matters")
    scenario = scenario.replace(**changes)
    return scenario.replace(max_age=baselines.find_max_age(scenario))


def _solve(solver: Callable[..., Solved], scenario: Scenario, method: str) -> Solved:
    activity = f"solving the {method} LP"
    report(activity)
    return solver(scenario, progress=lambda rounds, gap: report(activity, detail=f"round {rounds}, gap {gap:.1e}"))
