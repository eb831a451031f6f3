"""Custom sources and long chains: against markovianbandit-pkg, mdpsolver, and the age grid."""

import statistics
from collections.abc import Iterator

import numpy as np
import scipy

import baselines
from benchmarks import mdpsolver_peer
from benchmarks.harness import Line, in_turns, isolated, seconds
from qaoi_gym import Scenario, Source

WHITTLE_DISCOUNT = 0.99


def dense_arm(rng: np.random.Generator, states: int) -> tuple[np.ndarray, np.ndarray]:
    return rng.dirichlet(np.ones(states), (2, states)), rng.random((2, states))


def whittle(states: int) -> tuple[float, float, float]:
    """Both times, from the same arrays and with the test of indexability, and the largest difference of an index."""
    import markovianbandit

    moves, costs = dense_arm(np.random.default_rng(0), states)

    def ours() -> np.ndarray:
        scenario = Scenario([Source("custom", moves=moves, costs=costs)], discount=WHITTLE_DISCOUNT)
        return baselines.whittle_indices(scenario).by_state

    def peer() -> np.ndarray:
        bandit = markovianbandit.restless_bandit_from_P0P1_R0R1(*moves, *-costs)
        return bandit.whittle_indices(check_indexability=True, discount=WHITTLE_DISCOUNT)

    difference = float(np.abs(ours() - peer()).max())
    own, other = in_turns([ours, peer], 9)
    return own, other, difference


def sparse_source(states: int) -> Scenario:
    """Each action leads to five random states, and the budget binds."""
    rng = np.random.default_rng(0)
    starts = 5 * np.arange(states + 1)
    chances = rng.dirichlet(np.ones(5), (2, states))
    targets = rng.integers(states, size=(2, states, 5))
    moves = [scipy.sparse.csr_array((p.ravel(), to.ravel(), starts)) for p, to in zip(chances, targets, strict=True)]
    return Scenario([Source("custom", moves=moves, costs=rng.random((2, states)))], transmission_budget=0.2)


def against_mdpsolver(states: int) -> tuple[float, float, float]:
    """Both times, and how far the peer's optimum is from ours."""
    scenario = sparse_source(states)
    load, optimum = mdpsolver_peer.prepared(scenario)
    rounds = [(seconds(lambda: baselines.solve_exact(scenario)), seconds(load())) for _ in range(3)]
    own, peer = map(statistics.median, zip(*rounds, strict=True))
    return own, peer, abs(optimum() / baselines.solve_exact(scenario).qaoi - 1)


def long_chain() -> list[float]:
    def solve(source: Source, cap: int) -> None:
        baselines.solve_exact(Scenario.plain_age([source], max_age=cap, transmission_budget=2 / cap))

    tracked = Source("tracked", process={"new_version": 1})
    plain = Source("at_will")
    return in_turns([lambda: solve(tracked, 2000), lambda: solve(plain, 800)], 3)


def many_arms(count: int) -> float:
    rng = np.random.default_rng(0)
    arms = [Source("custom", moves=moves, costs=costs) for moves, costs in (dense_arm(rng, 20) for _ in range(count))]
    scenario = Scenario(arms, channels=count // 5, transmission_budget=count // 5)
    return in_turns([lambda: baselines.solve_relaxed(scenario)], 3)[0]


def lines() -> Iterator[Line]:
    for states in (300, 1000):
        (own, peer, difference), megabytes = isolated(whittle, states)
        shown = f"{own:.3g} s (within {difference:.0e})", f"markovianbandit-pkg {peer:.3g} s", f"{peer / own:.1f}×"
        yield Line(f"Whittle's indices, {states:,} states", *shown, megabytes)
    (own, peer, difference), megabytes = isolated(against_mdpsolver, 50_000)
    shown = f"{own:.3g} s", f"mdpsolver {peer:.3g} s (within {difference:.0e})", f"{own / peer:.1f}× the time"
    yield Line("exact, a sparse custom source of 50,000 states", *shown, megabytes)
    (own, grid), megabytes = isolated(long_chain)
    shown = f"{own:.3g} s", f"at will at max_age 800 {grid:.3g} s", f"{grid / own:.1f}×"
    yield Line("exact, a tracked source at max_age 2,000", *shown, megabytes)
    own, megabytes = isolated(many_arms, 1000)
    yield Line("relaxed, 1,000 different arms of 20 states", f"{own:.3g} s", "", "", megabytes)
