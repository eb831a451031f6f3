"""A long call refuses a hopeless size, hears Ctrl-C, and leaves nothing behind."""

import pickle
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
import scipy
from cases import MIXED

import baselines
import qaoi_bench
from baselines.mdp import krylov
from baselines.mdp.threads import thread_pool
from baselines.timer import open_loop
from qaoi_gym import Scenario, Source, TooLargeError

CALLS = ["solve_exact", "solve_relaxed", "solve_plain_lp", "find_max_age", "discount_bias"]
CALLS += ["random_policy", "timer_policy", "whittle_indices", "whittle_policy"]


@pytest.mark.parametrize("call", CALLS)
def test_a_hopeless_size_is_refused(call):
    with pytest.raises(TooLargeError, match="limit is"):
        getattr(baselines, call)(Scenario([Source("at_will")] * 2, max_age=100_000))


def test_ctrl_c_ends_the_solve_of_another_thread():
    started = threading.Event()

    def slow_to_converge(vector, affine):
        started.set()
        return 0.999999 * np.roll(vector, 1) + affine * np.eye(1, len(vector))[0]

    with pytest.raises(KeyboardInterrupt), thread_pool(1) as pool:
        solve, waiting = (
            pool.submit(krylov.fixed_point, slow_to_converge, np.zeros(5000), lambda sizes: 1e-9 + 0 * sizes)
            for _ in range(2)
        )
        started.wait()
        raise KeyboardInterrupt
    assert isinstance(solve.exception(), CancelledError)
    assert waiting.cancelled()


LONG_CHAIN = Scenario.plain_age([Source("tracked", process={"new_version": 1})], max_age=400, transmission_budget=0.005)


def solved_values(scenario):
    truth = qaoi_bench.exact_values(baselines.solve_exact(scenario).policy, scenario)
    states = scenario.state_layout.examples(2)
    truth.values(states)
    truth.occupancy(states)
    return truth


SOLVES = {
    "exact": baselines.solve_exact,
    "relaxed": baselines.solve_relaxed,
    "priced": lambda scenario: baselines.solve_priced(scenario, [10_000, 0]),
    "values": solved_values,
}


@pytest.fixture
def factors(monkeypatch):
    """For each factorisation, the thread that made it and then, once it is freed, the thread that did so."""
    spilu = scipy.sparse.linalg.spilu
    lives = []

    class Watched:
        def __init__(self, *system, **options):
            self.solve = spilu(*system, **options).solve
            self.life = [threading.current_thread()]
            lives.append(self.life)

        def __del__(self):
            self.life.append(threading.current_thread())

    monkeypatch.setattr(scipy.sparse.linalg, "spilu", Watched)
    return lives


@pytest.mark.parametrize("solve", SOLVES)
def test_a_solve_frees_its_factors_and_ends_its_threads_and_its_result_pickles(solve, factors, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr("baselines.lp.exact._GUESSED_STATES", 1)  # so that the search on two threads runs
    threads = set(threading.enumerate())
    result = SOLVES[solve](LONG_CHAIN)
    assert factors
    for maker, *freers in factors:
        assert freers == [maker]
    assert set(threading.enumerate()) == threads
    assert pickle.loads(pickle.dumps(result)).scenario == LONG_CHAIN


def test_an_interrupted_solve_frees_its_factors_while_its_traceback_lives(factors, monkeypatch):
    def interrupt_once_there_are_factors():
        if factors:
            raise KeyboardInterrupt

    monkeypatch.setattr(krylov, "stop_if_abandoned", interrupt_once_there_are_factors)
    with pytest.raises(KeyboardInterrupt) as caught:
        baselines.solve_exact(LONG_CHAIN)
    assert caught.traceback
    assert factors == [[threading.current_thread()] * 2]


def test_a_timers_cycle_costs_the_same_in_stretches_of_any_length(monkeypatch):
    model = open_loop.OpenLoop(MIXED.sources[0], 30)
    cycle = np.array([2, 1, 0, 0, 0, 1, 0], dtype=np.int8), np.full(7, 0.3), False
    whole = model.averages(*cycle)
    monkeypatch.setattr(open_loop, "_WORK_A_CALL", 3 * model.work)
    assert model.averages(*cycle).tolist() == whole.tolist()
