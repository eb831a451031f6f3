"""Play a policy through independent runs, and add up each run's weighted QAoI and costs.

A policy with a compiled rule plays whole stretches of a run inside one kernel, on several threads. Any other policy is
asked once a slot, for all runs together.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.logs import ROLES, Logs
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.policies.base import Policy, as_played, rule_of
from qaoi_gym.policies.guard import Buckets, Guard
from qaoi_gym.policies.rules import Rule
from qaoi_gym.simulation.loop import Job, Runs, Weighting, advance_all, begin_all
from qaoi_gym.simulation.reports import UNCAPPED, Tally
from qaoi_gym.support.machine import threads
from qaoi_gym.support.streams import new_streams

Progress = Callable[[int, int], None]  # slots played, and slots in all
_SOURCE_SLOTS_A_CALL = 20_000_000  # about 0.1 s, so that Ctrl-C is heard
SLOTS_A_REPORT = 256  # of progress, where a policy is asked in each slot
TALLY_STRIDE = 37  # a prime, so as to fall in step with no usual period
_STRIDED_TAILS = 10_000  # shorter tails are tallied whole


@dataclass(frozen=True)
class Plan:
    """The lengths and weights of the runs to play.

    Attributes:
        head: The weights of the first slots of every run.
        tails: The number of further slots in each run, over which the rest of a unit weight is spread evenly.
        by_source: Whether to tally a report for each source.
    """

    head: np.ndarray
    tails: np.ndarray
    by_source: bool = False

    def __post_init__(self) -> None:
        vars(self)["tails"] = np.sort(self.tails)[::-1]

    @property
    def lengths(self) -> np.ndarray:
        return len(self.head) + self.tails


class Played(NamedTuple):
    """The results of the runs."""

    totals: np.ndarray  # (runs, 1 + budgets): each run's weighted QAoI and costs, in order of falling length
    tally: Tally
    last_states: np.ndarray | None = None
    uncapped: np.ndarray | None = None


def play_runs(
    policy: Policy,
    scenario: Scenario,
    plan: Plan,
    rng: np.random.Generator,
    logs: Logs | None = None,
    progress: Progress | None = None,
) -> Played:
    """Play the planned runs under a policy."""
    policy.check_fits(scenario)
    rule, inner, buckets = compiled_form(policy)
    # A compiled policy that knows laws needs the kernel with laws, even where the scenario that is played has none.
    law_tables = LawTables.if_needed(scenario, logs) if inner.scenario.is_base_model else LawTables.of(scenario, logs)
    basics = Basics.of(scenario)
    runs = _new_runs(scenario, plan, rng, logs is not None)
    stride = TALLY_STRIDE if logs is None and plan.tails.mean() >= _STRIDED_TAILS else 1
    weighting = Weighting(plan.head, stride, int(runs.streams[0] % np.uint64(stride)))
    job = Job(basics, basics, buckets, runs, weighting, Tally.empty(scenario, len(plan.tails), plan.by_source), 0, 0)
    begin_all(basics, law_tables, runs)
    stages = (
        _ask_each_slot(as_played(policy), job, law_tables, rng)
        if rule is None
        else _play_compiled(rule, inner, job, law_tables)
    )
    for slot in stages:
        if progress is not None:
            progress(int(np.minimum(runs.lengths, slot).sum()), int(runs.lengths.sum()))
    return Played(np.column_stack([runs.qaoi, runs.costs]), job.tally, runs.states, runs.uncapped)


def compiled_form(policy: Policy) -> tuple[Rule | None, Policy, Buckets]:
    """The compiled rule, if any, the policy that it belongs to, and the buckets of a guard around that."""
    if type(policy) is Guard and not {"act", "remember", "predict"} & vars(policy).keys():
        return rule_of(policy.policy), policy.policy, policy.buckets
    return rule_of(policy), policy, Buckets.none()


def _new_runs(scenario: Scenario, plan: Plan, rng: np.random.Generator, with_logs: bool) -> Runs:
    count = len(plan.tails)
    shape = scenario.state_layout.shape
    logged_sources = scenario.num_sources if with_logs else 0
    streams, policy_streams = new_streams(rng, 2 * count).reshape(count, 2).T.copy()
    return Runs(
        lengths=plan.lengths,
        tail_weights=(1 - plan.head.sum()) / plan.tails,
        states=np.zeros((count, *shape), dtype=np.int32),
        states_before=np.zeros((count if plan.by_source else 0, *shape), dtype=np.int32),
        events=np.zeros((count, scenario.num_sources), dtype=np.int8),
        cursors=np.zeros((count, len(ROLES) * logged_sources), dtype=np.int64),
        streams=streams,
        policy_streams=policy_streams,
        tokens=np.zeros((count, 0)),
        memory=np.zeros((count, 0)),
        actions=np.zeros((count, scenario.channels), dtype=np.int64),
        claims=np.zeros((count, scenario.channels)),
        qaoi=np.zeros(count),
        costs=np.zeros((count, len(scenario.budgets))),
        uncapped=np.zeros((count, logged_sources), dtype=UNCAPPED),
    )


def _copy_for_thread(runs: Runs, chosen: np.ndarray) -> Runs:
    """A copy of some runs for one thread, with empty runs after them so that no two threads share a cache line."""
    return Runs._make(
        np.concatenate([rows[chosen], np.zeros((64, *rows.shape[1:]), rows.dtype)]) if len(rows) else rows
        for rows in runs
    )


def _play_compiled(rule: Rule, policy: Policy, job: Job, law_tables: LawTables | None) -> Iterator[int]:
    """Play the runs in compiled code on several threads, and yield the slot reached after each stretch."""
    count = len(job.runs.lengths)
    workers = threads()
    runs = job.runs._replace(tokens=np.tile(job.buckets.sizes, (count, 1)), memory=policy.initial_memory(count))
    job = job._replace(policy_basics=Basics.of(policy.scenario))
    policy_law_tables = law_tables and LawTables.of(policy.scenario)
    shares = [np.arange(first, count, workers) for first in range(workers)]
    parts = [job._replace(runs=_copy_for_thread(runs, share), tally=job.tally.blank()) for share in shares]
    slot = 0
    tables = [rule.for_thread(rule.tables) if rule.for_thread else rule.tables for _ in parts]
    with ThreadPoolExecutor(workers) as pool:
        while slot < runs.lengths[0]:
            stop = slot + max(1, _SOURCE_SLOTS_A_CALL // (int((runs.lengths > slot).sum()) * len(job.basics.sources)))
            futures = [
                pool.submit(rule.play, own, part._replace(start=slot, stop=stop), policy_law_tables, law_tables)
                for own, part in zip(tables, parts, strict=True)
            ]
            for future in futures:
                future.result()
            slot = stop
            yield slot
    for share, part in zip(shares, parts, strict=True):
        job.tally.add(part.tally)
        for name in ("qaoi", "costs", "states", "uncapped"):
            getattr(runs, name)[share] = getattr(part.runs, name)[: len(share)]


def _ask_each_slot(policy: Policy, job: Job, law_tables: LawTables | None, rng: np.random.Generator) -> Iterator[int]:
    """Play the runs by calling the policy from Python, and yield the slot reached now and then."""
    runs = job.runs
    layout = policy.scenario.action_layout
    fields = tuple(job.basics), tuple(runs), tuple(job.weighting), tuple(job.tally)
    memory = policy.initial_memory(len(runs.lengths))
    law_fields = law_tables and tuple(law_tables)
    slot = 0
    for end in np.unique(runs.lengths):
        alive = int((runs.lengths >= end).sum())
        states = runs.states[:alive]
        actions = runs.actions[:alive]
        kept = memory[:alive]
        while slot < end:
            actions[:] = layout.checked(policy.act(states.copy(), kept, rng), alive)
            advance_all(fields, law_fields, alive, slot)
            policy.remember(kept, layout.shaped(actions.copy()))
            slot += 1
            if slot % SLOTS_A_REPORT == 0:
                yield slot
    yield slot
