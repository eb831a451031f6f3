"""Who scores a policy, this process or its worker, changes nothing."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import qaoi_bench
from qaoi_bench.scoring import comparison, solutions
from qaoi_bench.scoring.policies import BUILT_IN
from qaoi_bench.scoring.scores import Scoring
from qaoi_gym import InputError, Scenario

NAMES = ["optimal", "index", "greedy"]
SCORING = Scoring(Scenario.load("small").replace(discount=0.99), burst=5, seed=3, slots=20_000)


class InThread(ThreadPoolExecutor):
    def shutdown(self, kill_workers):
        super().shutdown()


class Dead(InThread):
    def submit(self, *_):
        raise RuntimeError("the worker died")


def let_a_worker_go_first(patch, worker):
    reference = solutions.reference
    patch.setattr(comparison, "threads", lambda: 2)
    patch.setattr(comparison, "new_worker", worker)
    patch.setattr(solutions, "reference", lambda *given: time.sleep(0.05) or reference(*given))


def test_a_worker_process_finds_the_same_digits(monkeypatch):
    monkeypatch.setattr(comparison, "threads", lambda: 2)
    unclaimed = dict.fromkeys(NAMES, True)
    with comparison._worker_claiming(unclaimed, SCORING) as claimed:
        found = {name: future.result(timeout=300) for name, future in claimed.items()}
        assert list(unclaimed) == ["optimal"]
    for name in ("index", "greedy"):
        assert found[name] == comparison._measure(name, SCORING)


@pytest.mark.parametrize("worker", [InThread, Dead])
def test_the_scores_are_those_of_evaluate(worker, monkeypatch):
    let_a_worker_go_first(monkeypatch, worker)
    for name, (free, guarded) in zip(NAMES, comparison.compared(NAMES, SCORING), strict=True):
        assert free == qaoi_bench.evaluate(name, SCORING.scenario, seed=3, slots=20_000)
        assert guarded == qaoi_bench.evaluate(name, SCORING.scenario, seed=3, slots=20_000, burst=5)


def test_an_error_in_the_worker_reaches_the_caller(monkeypatch):
    def refuse(scenario):
        raise InputError("not for this scenario")

    let_a_worker_go_first(monkeypatch, InThread)
    monkeypatch.setitem(BUILT_IN, "greedy", refuse)
    with pytest.raises(InputError, match="not for this scenario"):
        comparison.compared(NAMES, SCORING)


def test_a_warning_in_the_worker_reaches_the_caller(monkeypatch):
    measured = comparison._measure("greedy", SCORING)._replace(warned=(UserWarning("over its budget"),))
    let_a_worker_go_first(monkeypatch, InThread)
    monkeypatch.setattr(comparison, "_measure_with_warnings", lambda *_: measured)
    with pytest.warns(UserWarning, match="over its budget"):
        comparison.compared(["optimal", "greedy"], SCORING)
