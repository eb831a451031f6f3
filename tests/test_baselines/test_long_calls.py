"""A long call refuses a hopeless size, and hears Ctrl-C."""

import _thread
import queue
import signal
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
import scipy
from cases import MIXED, SMALL

import baselines
from baselines.mdp import krylov, open_loop
from baselines.mdp.factors import Factors
from baselines.mdp.model import Model
from baselines.mdp.threads import SideThread, thread_pool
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


@pytest.mark.parametrize(
    ("library_call", "solve", "scenario"),
    [
        ("scipy.optimize.linprog", baselines.solve_plain_lp, SMALL),
        ("scipy.sparse.linalg.splu", baselines.solve_plain_lp, SMALL),
        ("scipy.sparse.linalg.spilu", baselines.solve_exact, LONG_CHAIN),
    ],
)
def test_ctrl_c_does_not_wait_for_a_library(library_call, solve, scenario, monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    released, in_main_thread = threading.Event(), []

    def endless(*problem, **options):
        in_main_thread.append(threading.current_thread() is threading.main_thread())
        _thread.interrupt_main()
        released.wait(60)

    monkeypatch.setattr(library_call, endless)
    with pytest.raises(KeyboardInterrupt):
        solve(scenario)
    released.set()
    assert in_main_thread == [False]


def test_a_pools_thread_stops_waiting_for_a_library():
    started, released = threading.Event(), threading.Event()

    def endless():
        started.set()
        released.wait(60)

    with pytest.raises(KeyboardInterrupt), thread_pool(1) as pool:
        waiting = pool.submit(SideThread().call, endless)
        started.wait()
        raise KeyboardInterrupt
    released.set()
    assert isinstance(waiting.exception(), CancelledError)


def test_factors_are_freed_in_the_thread_that_made_them(monkeypatch):
    """SciPy leaks them otherwise."""
    spilu, makers, freed = scipy.sparse.linalg.spilu, [], queue.SimpleQueue()

    class Watched:
        def __init__(self, *system, **options):
            self.solve, self.maker = spilu(*system, **options).solve, threading.current_thread()
            makers.append(self.maker)

        def __del__(self):
            freed.put(self.maker is threading.current_thread())

    monkeypatch.setattr(scipy.sparse.linalg, "spilu", Watched)
    model = Model(LONG_CHAIN)
    for _ in range(2):
        with thread_pool(1) as pool:
            pool.submit(Factors(model, np.zeros(model.shape, model.action_type), True).renew).result()
    model.kept.clear()
    assert [freed.get(timeout=60) for _ in makers] == [True, True]


def test_a_timers_cycle_costs_the_same_in_stretches_of_any_length(monkeypatch):
    model = open_loop.OpenLoop(MIXED.sources[0], 30)
    cycle = np.array([2, 1, 0, 0, 0, 1, 0], dtype=np.int8), np.full(7, 0.3), False
    whole = model.averages(*cycle)
    monkeypatch.setattr(open_loop, "_WORK_A_CALL", 3 * model.work)
    assert model.averages(*cycle).tolist() == whole.tolist()
