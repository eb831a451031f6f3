"""The solvers against mdpsolver, Storm and HiGHS, and against their own smaller cases."""

import statistics
from collections.abc import Iterator

import numpy as np
import scipy

import baselines
from baselines.lp.plain_lp import PlainLp
from benchmarks import mdpsolver_peer
from benchmarks.harness import Line, in_turns, isolated, seconds
from benchmarks.storm import storm_optimum
from qaoi_gym import Scenario, Source

DEFAULT = Scenario.load("default")
SMALL = Scenario.load("small")


def ours(scenario: Scenario, relaxed: bool, rounds: int) -> tuple[float, float]:
    """The median time of a solve with its kernels loaded, and the optimum."""
    solve = baselines.solve_relaxed if relaxed else baselines.solve_exact
    for warm_up in (DEFAULT.replace(max_age=11), Scenario.load("harvest").replace(max_age=5)):
        solve(warm_up)
    values: list[float] = []
    return in_turns([lambda: values.append(solve(scenario).qaoi)], rounds)[0], values[0]


def against_mdpsolver(scenario: Scenario) -> tuple[tuple[float, float], tuple[float, float]]:
    load, optimum = mdpsolver_peer.prepared(scenario)
    rounds = [(ours(scenario, False, 3), seconds(load())) for _ in range(3)]
    own = statistics.median(time for (time, _), _ in rounds), rounds[0][0][1]
    return own, (statistics.median(time for _, time in rounds), optimum())


def highs(scenario: Scenario, relaxed: bool) -> tuple[float, float]:
    """The fastest of HiGHS's methods and of the LP's two forms that answers rightly. Building is not timed."""
    truth = (baselines.solve_relaxed if relaxed else baselines.solve_exact)(scenario).qaoi
    tries = []
    for anchored in (False, True):
        lp = PlainLp(scenario, relaxed, anchored)
        for method in ("highs-ds", "highs-ipm"):
            problem = (lp.qaoi, lp.costs, lp.budgets, lp.balance, lp.start)
            values = []
            time = seconds(lambda: values.append(scipy.optimize.linprog(*problem, method=method).fun))  # noqa: B023
            if values[0] is not None and abs(values[0] / truth - 1) < 1e-4:
                tries.append((time, values[0]))
    return min(tries)


def storm(scenario: Scenario) -> tuple[float, float]:
    values = []
    return seconds(lambda: values.append(storm_optimum(scenario))), values[0]


def all_different(count: int) -> Scenario:
    """The many-source setting with random sources. Budgets stay put, so ages grow with the count."""
    rng = np.random.default_rng(0)
    sources = [
        Source("at_will" if index % 2 else "random_arrival", None if index % 2 else rate, success, stay_on, stay_off)
        for index, (rate, success, stay_on, stay_off) in enumerate(rng.uniform(0.3, 0.9, (count, 4)).tolist())
    ]
    return Scenario.load("crowd-10").replace(sources=sources)


def _against(work: str, own: tuple, megabytes: float, peer_name: str, peer: tuple) -> Line:
    time, value = own
    peer_time, peer_value = peer
    shown = f"{time:.3g} s (QAoI {value:.4f})", f"{peer_name} {peer_time:.3g} s (QAoI {peer_value:.4f})"
    return Line(work, *shown, f"{peer_time / time:.0f}×", megabytes)


def lines() -> Iterator[Line]:
    _, megabytes = isolated(ours, DEFAULT, False, 7)
    own, peer = isolated(against_mdpsolver, DEFAULT)[0]
    yield _against("exact, default", own, megabytes, "mdpsolver", peer)
    one_budget = DEFAULT.replace(sampling_budget=1)
    yield _against(
        "exact, default with one budget",
        *isolated(ours, one_budget, False, 7),
        "Storm",
        isolated(storm, one_budget)[0],
    )
    yield _against("exact, max_age 5", *isolated(ours, SMALL, False, 15), "HiGHS", isolated(highs, SMALL, False)[0])
    cut = Scenario.load("crowd-10").replace(max_age=50)
    yield _against(
        "relaxed, crowd-10 at max_age 50", *isolated(ours, cut, True, 15), "HiGHS", isolated(highs, cut, True)[0]
    )
    larger = {"max_age 40": DEFAULT.replace(max_age=40)} | {
        name: Scenario.load(name) for name in ("polled", "fading", "deadline")
    }
    for name, scenario in larger.items():
        (time, _), megabytes = isolated(ours, scenario, False, 1)
        yield Line(f"exact, {name}", f"{time:.3g} s ({baselines.state_count(scenario):,} states)", "", "", megabytes)
    (few_time, _), _ = isolated(ours, all_different(10), True, 3)
    for count in (100, 1000):
        (time, _), megabytes = isolated(ours, all_different(count), True, 1)
        growth = time / few_time * 10 / count
        shown = f"{time:.3g} s", f"10 sources {few_time:.3g} s", f"{growth:.2f}× the time a source"
        yield Line(f"relaxed, {count:,} different sources", *shown, megabytes)
    duty_cycle = DEFAULT.replace(max_age=1000, transmission_budget=0.01, sampling_budget=0.01, arrival_rate=0.05)
    (time, value), megabytes = isolated(ours, duty_cycle, True, 1)
    yield Line("relaxed, a 1% duty cycle at max_age 1,000", f"{time:.3g} s (QAoI {value:.2f})", "", "", megabytes)
