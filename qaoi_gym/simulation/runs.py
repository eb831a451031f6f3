"""Play a policy through independent runs, and add up each run's weighted QAoI and costs.

A policy with a compiled rule plays whole stretches of a run inside one kernel, on several threads. Any other policy is
asked once a slot, for all runs together.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.model.dynamics import SAMPLED, Laws, Tape, advance, begin
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.spaces import checked_actions
from qaoi_gym.policies.base import Policy, Rule, as_played, rule_of
from qaoi_gym.policies.guard import Guard, admit, spend
from qaoi_gym.support.compiling import helper, kernel, template
from qaoi_gym.support.machine import threads
from qaoi_gym.support.streams import new_streams

Progress = Callable[[int, int], None]  # slots played, and slots in all
_SOURCE_SLOTS_A_CALL = 20_000_000  # about 0.1 s, so that Ctrl-C is heard


class Runs(NamedTuple):
    """The runs in play. The first slots have the weights in `head`, and each later one the run's tail weight."""

    lengths: np.ndarray
    tail_weights: np.ndarray
    states: np.ndarray
    streams: np.ndarray  # (runs, 2): one for the system and one for the policy
    cursors: np.ndarray
    memory: np.ndarray  # (runs, 6): the guard's two buckets, then four numbers for the rule
    totals: np.ndarray  # (runs, 3): QAoI, transmissions, samples
    head: np.ndarray  # the weights of the first slots

    def apart(self, chosen: np.ndarray) -> "Runs":
        """A copy of some runs for one thread, with empty runs after them so that no two threads share a cache line."""
        padded = [np.concatenate([rows[chosen], np.zeros((8, *rows.shape[1:]), rows.dtype)]) for rows in self[:-1]]
        return Runs._make([*padded, self.head])


def play_runs(
    policy: Policy,
    scenario: Scenario,
    head: np.ndarray,
    tails: np.ndarray,
    rng: np.random.Generator,
    tape: Tape | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Return each run's weighted (QAoI, transmissions, samples), in order of falling length.

    The first slots weigh `head`. The rest of the unit weight is spread evenly over the run's `tails` further slots.
    """
    policy.check_fits(scenario)
    laws, count = Laws.of(scenario), len(tails)
    tails = np.sort(tails)[::-1]
    runs = Runs(
        lengths=len(head) + tails,
        tail_weights=(1 - head.sum()) / tails,
        states=np.zeros((count, scenario.num_sources, 3), dtype=np.int32),
        streams=new_streams(rng, 2 * count).reshape(count, 2),
        cursors=np.zeros((count, 0 if tape is None else 3 * scenario.num_sources), dtype=np.int64),
        memory=np.zeros((count, 6)),
        totals=np.zeros((count, 3)),
        head=head,
    )
    _begin_all(laws, tape, runs)
    rule, buckets = compiled_form(policy)
    if rule is None:
        stages = _ask_each_slot(as_played(policy), laws, tape, runs, rng)
    else:
        stages = _play_compiled(rule, buckets, laws, tape, runs)
    for slot in stages:
        if progress is not None:
            progress(int(np.minimum(runs.lengths, slot).sum()), int(runs.lengths.sum()))
    return runs.totals


def compiled_form(policy: Policy) -> tuple[Rule | None, np.ndarray]:
    """The policy's compiled rule, if any, and the buckets of a guard around it (empty if there is no guard)."""
    if type(policy) is Guard and not {"act", "remember", "predict"} & vars(policy).keys():
        return rule_of(policy.policy), policy.buckets
    return rule_of(policy), np.zeros((0, 2))


def _play_compiled(rule: Rule, buckets: np.ndarray, laws: Laws, tape: Tape | None, runs: Runs) -> Iterator[int]:
    if len(buckets):
        runs.memory[:, :2] = buckets[0]
    shares = [np.arange(first, len(runs.lengths), threads()) for first in range(threads())]
    parts = [runs.apart(share) for share in shares]
    slot = 0
    with ThreadPoolExecutor(len(parts)) as pool:
        while slot < runs.lengths[0]:
            stop = slot + max(1, _SOURCE_SLOTS_A_CALL // (int((runs.lengths > slot).sum()) * len(laws.sources)))
            for job in [pool.submit(rule.play, rule.tables, (laws, buckets, part, slot, stop), tape) for part in parts]:
                job.result()
            slot = stop
            yield slot
    for share, part in zip(shares, parts, strict=True):
        runs.totals[share] = part.totals[: len(share)]


def _ask_each_slot(
    policy: Policy, laws: Laws, tape: Tape | None, runs: Runs, rng: np.random.Generator
) -> Iterator[int]:
    memory = policy.initial_memory(len(runs.lengths))
    slot, fields = 0, (tuple(laws), tuple(runs))
    for end in np.unique(runs.lengths):
        alive = int((runs.lengths >= end).sum())
        while slot < end:
            actions = policy.act(runs.states[:alive].copy(), memory[:alive], rng)
            actions = checked_actions(actions, alive, len(laws.actions))
            _advance_all(*fields, tape, actions, slot)
            policy.remember(memory[:alive], actions)
            slot += 1
            if slot % 4096 == 0:
                yield slot
    yield slot


@helper
def _play_slot(laws: Laws, tape: Any, runs: Runs, run: int, slot: int, action: int) -> None:
    streams, totals = runs.streams.flat, runs.totals.flat
    qaoi, streams[2 * run] = advance(runs.states[run], action, laws, streams[2 * run], tape, runs.cursors[run])
    weight = runs.head.flat[slot] if slot < len(runs.head) else runs.tail_weights.flat[run]
    totals[3 * run] += weight * qaoi
    totals[3 * run + 1] += weight * min(action, 1)
    totals[3 * run + 2] += weight * laws.actions.flat[2 * action + SAMPLED]


@kernel
def _begin_all(laws: Laws, tape: Any, runs: Runs) -> None:
    for run in range(len(runs.lengths)):
        runs.streams[run, 0] = begin(runs.states[run], laws, runs.streams[run, 0], tape, runs.cursors[run])


@kernel
def _advance_all(law_fields: Any, run_fields: Any, tape: Any, actions: np.ndarray, slot: int) -> None:
    laws, runs = Laws(*law_fields), Runs(*run_fields)
    for run, action in enumerate(actions):
        _play_slot(laws, tape, runs, run, slot, action)


@helper
def forget(tables: Any, memory: np.ndarray, action: int) -> None:
    """The `remember` of a rule with no memory."""


@template
def play(choose: Any, remember: Any, tables: Any, job: Any, tape: Any) -> None:
    """Play a stretch of each run, with `choose(tables, state, memory, stream) -> (action, stream)` as the policy."""
    # The branches are the same. In the first, the compiler knows the usual number of sources and unrolls their loops.
    if job[2].states.shape[1] == 2 and not len(job[1]):
        _play_stretch(choose, remember, tables, job, tape)
    else:
        _play_stretch(choose, remember, tables, job, tape)


@template
def _play_stretch(choose: Any, remember: Any, tables: Any, job: Any, tape: Any) -> None:
    laws, buckets, runs, start, stop = job
    alive, streams = len(runs.lengths), runs.streams.flat
    for slot in range(start, stop):
        while alive and runs.lengths[alive - 1] <= slot:
            alive -= 1
        if not alive:
            break
        # Each slot waits on the one before it, so the runs take turns: the processor can overlap their work.
        for run in range(alive):
            tokens, memory = runs.memory[run, :2], runs.memory[run, 2:]
            action, streams[2 * run + 1] = choose(tables, runs.states[run], memory, streams[2 * run + 1])
            if len(buckets):
                action = admit(action, laws.actions, tokens)
                spend(action, laws.actions, tokens, buckets)
            remember(tables, memory, action)
            _play_slot(laws, tape, runs, run, slot, action)
