"""The index policy as a device runs it: on the true links, and with only what its acks have told it.

A link that is seen through acks is then good or bad all the while, however short the device's memory of it. A lost ack
makes the device take a delivery for a loss, so it thinks the monitor older than it is.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from baselines.policies.compiled import CompiledPolicy
from baselines.policies.index import IndexPolicy
from baselines.policies.index_rule import IndexTables, choose_by_index
from qaoi_gym import Chain, InputError, Level, Scenario, Source
from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.chain import DELIVERED, IDLE, LOST
from qaoi_gym.model.hidden_links import on_hidden_link
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE
from qaoi_gym.policies.rules import Picks, Rule
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper
from qaoi_gym.support.errors import number
from qaoi_gym.support.streams import Stream

# The entries of one source's memory.
BELIEVED_AGE = 0
BELIEVED_LINK = 1
LAST_ACTION = 2
_MEMORY_A_SOURCE = 3

# The values of `LAST_ACTION`.
NOT_STARTED = 0
DID_IDLE = 1
DID_SEND = 2
DID_SAMPLE = 3


def follows_link(source: Source) -> bool:
    """Whether a device can work out the link's state from its own sends and acks."""
    chain = source.chain("link")
    if chain is None:
        return False
    return max(chain.start) == 1 and all(max(p for _, p in row) == 1 for rows in chain.moves for row in rows)


def as_deployed(scenario: Scenario, ack_loss: float = 0.0) -> Scenario:
    """The scenario on its true links. A link's state is doubled, and is odd if the last slot's ack was heard."""
    scenario.require_ages("a device's schedule")
    scenario.refuse_special_limits("a device's schedule")
    ack_loss = number("ack_loss", ack_loss, high=1)
    for index, source in enumerate(scenario.sources, 1):
        if ack_loss and (source.is_tracked or source.has_delay):
            raise InputError(
                f"ack_loss is set, but source {index} is tracked or has a delay, and what a device then believes "
                "after a lost ack is not modelled; leave ack_loss out"
            )
    changed = {
        source: source.replace(link=_with_acks(source, ack_loss), levels=_doubled_levels(source))
        for source in set(scenario.sources)
    }
    return dataclasses.replace(scenario, sources=[changed[source] for source in scenario.sources])


def _doubled_levels(source: Source) -> list[Level] | None:
    """The source's levels, with each chance repeated for the doubled states of its link."""
    if source.levels is None:
        return None
    doubled = []
    for level, action in zip(source.levels, source.arm.actions, strict=False):
        if level.chance_keys:
            level = Level(chances=np.repeat(action.success, 2).tolist(), uses=level.uses, charge=level.charge)
        doubled.append(level)
    return doubled


def _with_acks(source: Source, ack_loss: float) -> Chain:
    """The source's true link, with a last bit that tells whether an ack was heard."""
    link = on_hidden_link(source).chain("link") or Chain([source.success_prob or 0.0])
    on_idle, on_lost, on_delivered = (
        [
            [(2 * to + heard, chance * share) for to, chance in row for heard, share in enumerate(heard_shares)]
            for row in rows
            for _ in range(2)
        ]
        for rows, heard_shares in zip(link.moves, ([1.0], [1.0], [ack_loss, 1 - ack_loss]), strict=True)
    )
    renewed = [2 * state + heard for state in link.on_new_packet or () for heard in range(2)]
    start = np.outer(link.start, [1, 0]).ravel()
    in_flight = link.in_flight and np.repeat(link.in_flight, 2).tolist()
    return Chain(np.repeat(link.chances, 2).tolist(), on_idle, on_lost, on_delivered, renewed, start, None, in_flight)


class _Tables(NamedTuple):
    own: IndexTables
    basics: Basics
    law_tables: LawTables
    columns: np.ndarray  # where each of the policy's columns is in a deployed state
    link_column: int  # in a deployed state
    is_followed: np.ndarray  # each source's link
    knows_age: np.ndarray  # without acks that can be lost
    believed: np.ndarray  # a state, to work in


@helper
def _followed_link(tables: _Tables, source: int, own: np.ndarray, kept: np.ndarray, heard: bool) -> int:
    """The link state that the device works out from its last action and whether it `heard` an ack."""
    first = tables.law_tables.laws[source].link.first
    link = int(kept[BELIEVED_LINK])
    if kept[LAST_ACTION] != NOT_STARTED:
        if kept[LAST_ACTION] == DID_SAMPLE:
            link = tables.law_tables.chain_states[first + link].on_new_packet
        event = IDLE if kept[LAST_ACTION] == DID_IDLE else DELIVERED if heard else LOST
        link = tables.law_tables.moves[first + link, event, 0].target
        if own[BUFFER_AGE] == 0 and tables.basics.sources[source].has_buffer:
            link = tables.law_tables.chain_states[first + link].on_new_packet
    return link


@helper
def _choose(
    tables: _Tables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    for source in range(len(state)):
        own = state[source]
        believed = tables.believed[source]
        kept = memory[_MEMORY_A_SOURCE * source :]
        link = own[tables.link_column] >> 1
        heard = own[tables.link_column] & 1 == 1
        is_known = heard or tables.knows_age[source] or kept[LAST_ACTION] == NOT_STARTED
        kept[BELIEVED_AGE] = own[MONITOR_AGE] if is_known else min(kept[BELIEVED_AGE] + 1, basics.max_age)
        kept[BELIEVED_LINK] = _followed_link(tables, source, own, kept, heard) if tables.is_followed[source] else link
        for column in range(len(believed)):
            believed[column] = own[tables.columns[column]]
        believed[MONITOR_AGE] = kept[BELIEVED_AGE]
        if tables.law_tables.laws[source].link.first != NONE:
            believed[tables.law_tables.laws[source].link.column] = kept[BELIEVED_LINK]
    return choose_by_index(tables.own, tables.basics, tables.law_tables, tables.believed, memory, picks, stream)


@helper
def _remember(
    tables: _Tables, basics: Basics, law_tables: LawTables | None, memory: np.ndarray, actions: np.ndarray
) -> None:
    for source in range(len(basics.sources)):
        memory[_MEMORY_A_SOURCE * source + LAST_ACTION] = DID_IDLE
    for action in actions:
        if action > 0:
            memory[_MEMORY_A_SOURCE * basics.actions[action].source + LAST_ACTION] = (
                DID_SAMPLE if basics.actions[action].samples else DID_SEND
            )


_KERNELS = rule_kernels(_choose, _remember)


class IndexOnDevice(CompiledPolicy):
    """An index policy that acts on what it believes, as a policy of `as_deployed(policy.scenario, ack_loss)`."""

    act_kernel = _KERNELS.act
    remember_kernel = _KERNELS.remember

    def __init__(self, policy: IndexPolicy, ack_loss: float = 0.0) -> None:
        super().__init__(as_deployed(policy.scenario, ack_loss))
        self.policy = policy

    def initial_memory(self, batch: int) -> np.ndarray:
        kept = np.zeros((self.scenario.num_sources, _MEMORY_A_SOURCE))
        for own, source in zip(kept, self.policy.scenario.sources, strict=True):
            own[BELIEVED_LINK] = np.argmax(link.start) if (link := source.chain("link")) else 0
        return np.tile(kept.ravel(), (batch, 1))

    def make_tables(self) -> _Tables:
        modelled = self.policy.scenario
        return _Tables(
            self.policy.make_tables(),
            Basics.of(modelled),
            LawTables.of(modelled),
            np.array([self.scenario.columns.index(name) for name in modelled.columns]),
            self.scenario.state_layout.column_of["link"],
            np.array([follows_link(source) and not source.has_delay for source in modelled.sources]),
            np.array([source.is_tracked or source.has_delay for source in modelled.sources]),
            np.zeros(modelled.state_layout.shape, dtype=np.int32),
        )

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables, _for_thread)


def _for_thread(tables: _Tables) -> _Tables:
    """A copy with its own state to work in, padded so that no two threads share a cache line."""
    return tables._replace(believed=np.pad(tables.believed, ((0, 16), (0, 0)))[:-16])
