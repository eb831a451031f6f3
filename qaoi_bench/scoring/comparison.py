"""Score several policies on one scenario, in two processes where there is a second core.

Compiling takes most of a first run and solving most of a later one, and each keeps one core busy. So while this
process solves for the reference, a worker starts on the policies that do not need it. Who scores a policy changes no
digit.
"""

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, NamedTuple

import baselines
from qaoi_bench.progress import report
from qaoi_bench.scoring.policies import BUILT_IN, as_policy, usual_policies
from qaoi_bench.scoring.scores import Score, Scoring
from qaoi_bench.workers import new_worker
from qaoi_gym import Averages, InputError, Policy, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.machine import threads

# The worker starts with those that share no kernel with the solver, which this process is compiling meanwhile.
_NEED_NO_LP = ("greedy", "max-weight", "round-robin")
_NEED_RELAXED_LP = ("index", "truncated")
GUARDED = ", guarded"


class Compared(NamedTuple):
    """A policy's score with no guard, and under a guard if one was asked for."""

    free: Score
    guarded: Score | None


class _Measured(NamedTuple):
    """A policy's averages before they are scored, with any warnings that a worker caught."""

    inputs: str
    free: Averages
    guarded: Averages | None
    warned: tuple[Warning | str, ...] = ()


def compare(
    scenario: ScenarioLike,
    policies: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    simulate: bool = False,
    deterministic: bool = False,
    burst: float | Sequence[float] | None = None,
    seed: int = 0,
    slots: int | None = None,
    against: str | None = None,
    hidden_link: bool = False,
) -> dict[str, Score]:
    """Score several policies on one scenario, as `qaoi compare` does.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        policies: Names and paths, or a mapping from a label to anything that `as_policy` takes. By default all built-in
            policies but `whittle`, `timer` and `bracket`.
        simulate: Simulate even where an exact score is possible.
        deterministic: Take each policy's likeliest action in place of a draw.
        burst: Also score each policy under a `Guard` with this burst, under the key "label, guarded".
        seed: The seed of a simulation.
        slots: About how many slots a simulation plays.
        against: `optimum`, `bracket` or `bound`, as in `evaluate`.
        hidden_link: Score on the true good-or-bad links, as in `evaluate`.

    Returns:
        The score of each policy, by its label.
    """
    scenario = Scenario.load(scenario)
    scoring = Scoring(scenario, simulate, deterministic, burst, seed, slots, against, hidden_link)
    candidates = _by_label(usual_policies(scenario) if policies is None else policies)
    scores: dict[str, Score] = {}
    for label, (free, guarded) in zip(candidates, compared(list(candidates.values()), scoring), strict=True):
        scores |= {label: free} if guarded is None else {label: free, label + GUARDED: guarded}
    return scores


def compared(candidates: Sequence[Any], scoring: Scoring) -> list[Compared]:
    scoring.check()
    policies = [
        one if isinstance(one, str) and one in BUILT_IN else as_policy(one, scoring.scenario) for one in candidates
    ]
    built_in = _measure_built_in(list(dict.fromkeys(one for one in policies if isinstance(one, str))), scoring)
    return [_scored(built_in[one] if isinstance(one, str) else _measure(one, scoring), scoring) for one in policies]


def _by_label(policies: Sequence[Any] | Mapping[str, Any]) -> Mapping[str, Any]:
    if isinstance(policies, Mapping) and policies:
        return policies
    is_list = isinstance(policies, list | tuple) and len(policies) > 0
    if not is_list or not all(isinstance(given, str | os.PathLike) for given in policies):
        raise InputError('policies must list names or paths, or map labels to policies, as in {"mine": model}')
    return {str(given): given for given in policies}


def _measure_built_in(names: Sequence[str], scoring: Scoring) -> dict[str, _Measured]:
    unclaimed = dict.fromkeys(names, True)
    measured = {}
    with _worker_claiming(unclaimed, scoring) as claimed:
        scoring.reference()
        for name in names:
            if unclaimed.pop(name, False):
                measured[name] = _measure(name, scoring)
        for name in names:
            if name not in measured:
                report(f"scoring {name}")
                # If the worker failed, the same work here gives either the result or the error.
                measured[name] = claimed[name].result() or _measure(name, scoring)
    return measured


def _measure(candidate: Policy | str, scoring: Scoring) -> _Measured:
    policy = as_policy(candidate, scoring.scenario)
    guarded = None if scoring.burst is None else scoring.averages(policy)
    return _Measured(policy.inputs, replace(scoring, burst=None).averages(policy), guarded)


def _measure_with_warnings(name: str, scoring: Scoring) -> _Measured:
    with warnings.catch_warnings(record=True) as caught:
        measured = _measure(name, scoring)
    return measured._replace(warned=tuple(warning.message for warning in caught))


def _scored(measured: _Measured, scoring: Scoring) -> Compared:
    for warning in measured.warned:
        warnings.warn(warning, stacklevel=1)
    guarded = None if measured.guarded is None else scoring.score(measured.guarded, measured.inputs)
    return Compared(scoring.score(measured.free, measured.inputs), guarded)


@contextlib.contextmanager
def _worker_claiming(unclaimed: dict[str, bool], scoring: Scoring) -> Iterator[dict[str, Future[_Measured | None]]]:
    """While this lasts, a worker takes policies out of `unclaimed`. Their results come in the futures."""
    # Where the relaxed LP is the reference, it is costly, and this process has it at hand.
    is_cheap_to_relax = scoring.against != "bound" and baselines.fits_exactly(scoring.scenario)
    offered = (*_NEED_NO_LP, *(_NEED_RELAXED_LP if is_cheap_to_relax else ()), "random")
    results: dict[str, Future[_Measured | None]] = {name: Future() for name in offered if name in unclaimed}
    if threads() == 1 or len(unclaimed) == 1 or not results:
        yield results
        return
    worker = new_worker(threads())

    def ask(function: Callable[..., _Measured | None], *arguments: object) -> _Measured | None:
        with contextlib.suppress(Exception):  # an error in the work, a dead worker, or one that is no longer wanted
            return worker.submit(function, *arguments).result()
        return None

    def keep_busy() -> None:
        ask(_start)  # a quick comparison is over before the worker is up, and must not wait for it
        for name, result in results.items():
            if unclaimed.pop(name, False):
                result.set_result(ask(_measure_with_warnings, name, scoring))

    threading.Thread(target=keep_busy, daemon=True).start()
    try:
        yield results
    finally:
        unclaimed.clear()
        worker.shutdown(kill_workers=True)


def _start() -> None:
    """Do nothing. A worker that has run this has imported the product, and is ready."""
