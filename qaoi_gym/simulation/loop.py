"""The compiled loop over slots and runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.compiled import dynamics
from qaoi_gym.compiled.tables import Basics, LawTables, named_law_tables
from qaoi_gym.policies.guard import Buckets, admit, refill
from qaoi_gym.policies.rules import Picks
from qaoi_gym.simulation.reports import Tally, count_uncapped, tally_copy
from qaoi_gym.support.compiling import helper, kernel, template
from qaoi_gym.support.streams import Stream


class Runs(NamedTuple):
    """The runs in play, in order of falling length. Each array has a row for each."""

    lengths: np.ndarray
    tail_weights: np.ndarray  # of each slot after the head
    states: np.ndarray
    states_before: np.ndarray  # kept in the slots that are tallied
    events: np.ndarray
    cursors: np.ndarray
    streams: np.ndarray
    policy_streams: np.ndarray
    tokens: np.ndarray
    memory: np.ndarray
    actions: np.ndarray
    claims: np.ndarray
    qaoi: np.ndarray  # the weighted sums so far
    costs: np.ndarray
    uncapped: np.ndarray  # (runs, sources) of `UNCAPPED`, with no sources unless logs are played


class Weighting(NamedTuple):
    """The slots' weights, and which slots are tallied for the sources' reports.

    The first slots weigh `head`, and are all tallied. Of the later ones, every `stride`th is, from `offset` on.
    """

    head: np.ndarray
    stride: int
    offset: int


class Job(NamedTuple):
    """One thread's share of the slots from `start` to `stop`."""

    basics: Basics
    policy_basics: Basics
    buckets: Buckets
    runs: Runs
    weighting: Weighting
    tally: Tally
    start: int
    stop: int


@helper
def _weight(runs: Runs, weighting: Weighting, run: int, slot: int) -> float:
    return weighting.head[np.uint64(slot)] if slot < len(weighting.head) else runs.tail_weights[run]


@helper
def _play_slot(basics: Basics, law_tables: LawTables | None, runs: Runs, run: int, weight: float) -> None:
    system = dynamics.System(runs.states[run], runs.events[run], runs.cursors[run])
    qaoi, runs.streams[run] = dynamics.advance(
        system, runs.actions[run], basics, law_tables, runs.streams[run], runs.costs[run], weight
    )
    runs.qaoi[run] += weight * qaoi


@helper
def _next_tallied(tally: Tally, weighting: Weighting, slot: int) -> int:
    """The first tallied slot from `slot` on, or -1."""
    if not len(tally.ages):
        return -1
    return slot if slot < len(weighting.head) else slot + (weighting.offset - slot) % weighting.stride


@kernel
def _keep_states(runs: Runs, alive: int) -> None:
    states = runs.states[:alive].flat
    kept = runs.states_before[:alive].flat
    for index in range(runs.states[:alive].size):
        kept[index] = states[index]


@kernel
def _tally_slot(tally: Tally, basics: Basics, runs: Runs, weighting: Weighting, alive: int, slot: int) -> None:
    for run in range(alive):
        weight = _weight(runs, weighting, run, slot) * (1 if slot < len(weighting.head) else weighting.stride)
        tally_copy(tally, basics, runs.states_before[run], runs.states[run], runs.actions[run], weight)
        count_uncapped(runs.uncapped[run], runs.states_before[run], runs.states[run], runs.events[run])


@kernel
def begin_all(basics: Basics, law_tables: LawTables | None, runs: Runs) -> None:
    """Put every run in its first slot."""
    for run in range(len(runs.lengths)):
        runs.streams[run] = dynamics.begin(runs.states[run], basics, law_tables, runs.streams[run], runs.cursors[run])


@kernel
def advance_all(fields: Any, law_fields: Any, alive: int, slot: int) -> None:
    """Play the actions that are in `runs`, and leave there those that were carried out."""
    basic_fields, run_fields, weighting_fields, tally_fields = fields
    basics = Basics(*basic_fields)
    law_tables = named_law_tables(law_fields)
    runs = Runs(*run_fields)
    weighting = Weighting(*weighting_fields)
    tally = Tally(*tally_fields)
    tallied = slot == _next_tallied(tally, weighting, slot)
    if tallied:
        _keep_states(runs, alive)
    for run in range(alive):
        dynamics.settle(runs.actions[run], runs.states[run], basics, law_tables, runs.events[run])
        _play_slot(basics, law_tables, runs, run, _weight(runs, weighting, run, slot))
    if tallied:
        _tally_slot(tally, basics, runs, weighting, alive, slot)


@helper
def _is_usual(job: Job, law_tables: LawTables | None) -> bool:
    """Whether the job has two sources of the letter and no guard."""
    if law_tables is None:
        return (job.runs.states.shape[1:] == (2, 3)) & (len(job.buckets.sizes) == 0)
    return False


@template
def play(
    choose: Callable[..., Stream],
    remember: Callable[..., None],
    tables: Any,
    job: Job,
    policy_law_tables: LawTables | None,
    law_tables: LawTables | None,
) -> None:
    """Play a stretch of each run under a rule (see `policies.rules`)."""
    # The branches are the same. In the first, the compiler knows the usual shape of a state and unrolls its loops.
    if _is_usual(job, law_tables):
        _play_stretch(choose, remember, tables, job, policy_law_tables, law_tables)
    else:
        _play_stretch(choose, remember, tables, job, policy_law_tables, law_tables)


@template
def _play_stretch(
    choose: Callable[..., Stream],
    remember: Callable[..., None],
    tables: Any,
    job: Job,
    policy_law_tables: LawTables | None,
    law_tables: LawTables | None,
) -> None:
    basics = job.basics
    runs = job.runs
    weighting = job.weighting
    alive = len(runs.lengths)
    tallied = _next_tallied(job.tally, weighting, job.start)
    for slot in range(job.start, job.stop):
        while alive and runs.lengths[alive - 1] <= slot:
            alive -= 1
        if not alive:
            break
        if slot == tallied:
            _keep_states(runs, alive)
        # Each slot waits on the one before it, so the runs take turns: the processor can overlap their work.
        for run in range(np.uint64(alive)):
            state = runs.states[run]
            memory = runs.memory[run]
            picks = Picks(runs.actions[run], runs.claims[run])
            runs.policy_streams[run] = choose(
                tables, job.policy_basics, policy_law_tables, state, memory, picks, runs.policy_streams[run]
            )
            dynamics.settle(picks.actions, state, basics, law_tables, runs.events[run])
            if len(job.buckets.sizes):
                admit(picks.actions, basics, state, runs.tokens[run], job.buckets)
                refill(runs.tokens[run], job.buckets)
            remember(tables, job.policy_basics, policy_law_tables, memory, picks.actions)
            _play_slot(basics, law_tables, runs, run, _weight(runs, weighting, run, slot))
        if slot == tallied:
            _tally_slot(job.tally, basics, runs, weighting, alive, slot)
            tallied = _next_tallied(job.tally, weighting, slot + 1)
