"""The round-robin baseline."""

import numpy as np

from baselines.policies.compiled import CompiledPolicy
from baselines.policies.pacing import Pace, affordable, duty_allows, owed, pace_of, settle_debts
from qaoi_gym.kernels import (
    NONE,
    SAMPLES,
    TRANSMISSIONS,
    Basics,
    LawTables,
    Picks,
    Rule,
    Stream,
    can_send,
    channels,
    helper,
    rule_kernels,
)


@helper
def _turns_from(basics: Basics) -> int:
    """After the debts and their slot counter, the memory has each source's last turn and then the turns so far."""
    return len(basics.budgets) + 1


@helper
def _choose(
    tables: Pace,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    turns, last_turn, last_source = memory[_turns_from(basics) :], -1.0, 0
    sends = min(owed(basics, memory, TRANSMISSIONS), affordable(tables, basics, memory, TRANSMISSIONS))
    samples = min(owed(basics, memory, SAMPLES), affordable(tables, basics, memory, SAMPLES))
    for channel in range(channels(law_tables, picks.actions)):
        chosen, earliest = NONE, np.inf
        for source in range(len(state) if channel < sends else 0):
            able = (samples >= basics.sources[source].at_will + basics.sources[source].only_samples) & can_send(
                law_tables, state, source
            )
            is_next = (turns[source] > last_turn) | ((turns[source] == last_turn) & (source > last_source))
            if able & is_next & (turns[source] < earliest) & duty_allows(tables, basics, law_tables, memory, source):
                chosen, earliest = source, turns[source]
        own = basics.sources[max(chosen, 0)]
        picks.actions[channel] = (own.first_action + own.at_will) * (chosen != NONE)
        samples, last_turn, last_source = samples - own.at_will - own.only_samples, earliest, chosen
    return stream


@helper
def _remember(
    tables: Pace, basics: Basics, law_tables: LawTables | None, memory: np.ndarray, actions: np.ndarray
) -> None:
    settle_debts(tables, basics, law_tables, memory, actions, -np.inf)
    turns = memory[_turns_from(basics) :]
    for action in actions:
        if action > 0:
            turns[-1] += 1
            turns[basics.actions[action].source] = turns[-1]


_KERNELS = rule_kernels(_choose, _remember)


class RoundRobinPolicy(CompiledPolicy):
    """Serve the sources in turn, delivered or not, as often as the transmission budget allows.

    An at-will or tracked source is always sampled. A source that cannot be served, for want of a sample, a charge or
    room in its duty cycle, keeps its place at the head of the queue. Ages and queries play no part.
    """

    act_kernel, remember_kernel = _KERNELS.act, _KERNELS.remember

    def initial_memory(self, batch: int) -> np.ndarray:
        return np.zeros((batch, len(self.scenario.budgets) + 1 + self.scenario.num_sources + 1))

    def make_tables(self) -> Pace:
        return pace_of(self.scenario, strict=True)

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
