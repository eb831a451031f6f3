"""The letter's greedy baseline."""

import numpy as np

from baselines.policies.compiled import CompiledPolicy
from baselines.policies.pacing import Pace, duty_allows, owed, pace_of, settle_debts, trim
from baselines.policies.urgency import urgency
from qaoi_gym.kernels import (
    SAMPLES,
    TRANSMISSIONS,
    Basics,
    LawTables,
    Picks,
    Rule,
    Stream,
    can_send,
    close_picks,
    helper,
    offer,
    only_samples,
    open_picks,
    rule_kernels,
    select,
)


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
    weakest, samples = open_picks(law_tables, picks, -np.inf), owed(basics, memory, SAMPLES)
    for source in range(len(state)):
        own, claim = basics.sources[source], urgency(basics, law_tables, state, source)
        able = can_send(law_tables, state, source) & duty_allows(tables, basics, law_tables, memory, source)
        able &= (samples > 0) | (not only_samples(basics, law_tables, source))
        weakest = offer(law_tables, picks, weakest, own.first_action + own.at_will, select(able, claim, -np.inf))
    close_picks(law_tables, picks, weakest)
    trim(basics, law_tables, picks.actions, owed(basics, memory, TRANSMISSIONS), samples)
    return stream


@helper
def _remember(
    tables: Pace, basics: Basics, law_tables: LawTables | None, memory: np.ndarray, actions: np.ndarray
) -> None:
    settle_debts(tables, basics, law_tables, memory, actions, -np.inf)


_KERNELS = rule_kernels(_choose, _remember)


class GreedyPolicy(CompiledPolicy):
    """Serve the most urgent sources while average transmissions are within budget; sample while samples are.

    A source is passed over while it cannot send or its duty cycle is spent. Late shares play no part. `pacing`
    describes the running averages.
    """

    act_kernel, remember_kernel = _KERNELS.act, _KERNELS.remember

    def initial_memory(self, batch: int) -> np.ndarray:
        return np.zeros((batch, len(self.scenario.budgets) + 1))

    def make_tables(self) -> Pace:
        return pace_of(self.scenario, strict=False)

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
