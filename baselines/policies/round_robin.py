"""The round-robin baseline."""

import numpy as np

from baselines.policies.compiled import CompiledPolicy
from baselines.policies.pacing import (
    Pace,
    affordable,
    enter_state_uses,
    owed,
    pace_of,
    settle_debts,
    surest_action,
    trim_further,
)
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.rules import Picks, Rule, channels
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper
from qaoi_gym.support.streams import Stream


@helper
def _turns_from(basics: Basics) -> int:
    """Where the turns start in the memory: each source's last turn, and then the count of turns so far."""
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
    turns = memory[_turns_from(basics) :]
    last_turn = -1.0
    last_source = 0
    sends = min(owed(basics, memory, TRANSMISSIONS), affordable(tables, basics, memory, TRANSMISSIONS))
    samples = min(owed(basics, memory, SAMPLES), affordable(tables, basics, memory, SAMPLES))
    for channel in range(channels(law_tables, picks.actions)):
        chosen = 0
        earliest = np.inf
        if channel < sends:
            for source in range(len(state)):
                is_next = (turns[source] > last_turn) | ((turns[source] == last_turn) & (source > last_source))
                if is_next & (turns[source] < earliest):
                    number = surest_action(tables, basics, law_tables, state, memory, source)
                    if number > 0 and samples >= basics.actions[np.uint64(number)].samples:
                        chosen = number
                        earliest = turns[source]
        picks.actions[channel] = chosen
        action = basics.actions[np.uint64(chosen)]
        samples = samples - action.samples
        last_turn = earliest
        last_source = action.source
    trim_further(tables, basics, law_tables, state, memory, picks.actions)
    enter_state_uses(basics, law_tables, state, memory, picks.actions)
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

    A source that can sample does, at the level that `GreedyPolicy` would take, and a custom one takes its first allowed
    action. One that cannot be served, for want of a sample, a charge or room in a budget, keeps its place at the head
    of the queue. Ages and queries play no part.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.

    Raises:
        InputError: If the scenario has `special_limits`.
    """

    act_kernel = _KERNELS.act
    remember_kernel = _KERNELS.remember

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        self.scenario.refuse_special_limits("round-robin")

    def initial_memory(self, batch: int) -> np.ndarray:
        return np.zeros((batch, len(self.scenario.budgets) + 1 + self.scenario.num_sources + 1))

    def make_tables(self) -> Pace:
        return pace_of(self.scenario, strict=True)

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
