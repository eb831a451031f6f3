"""The letter's greedy baseline."""

import numpy as np

from baselines.policies.compiled import CompiledPolicy
from baselines.policies.pacing import Pace, needs_sample, owed, pace_of, settle_debts, surest_action, trim
from baselines.policies.urgency import urgency
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.rules import Picks, Rule, close_picks, offer, open_picks
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream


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
    weakest = open_picks(law_tables, picks, -np.inf)
    samples = owed(basics, memory, SAMPLES)
    for source in range(len(state)):
        number = surest_action(tables, basics, law_tables, state, memory, source)
        claim = urgency(basics, law_tables, state, source)
        able = (number > 0) & ((samples > 0) | (not needs_sample(basics, law_tables, source)))
        weakest = offer(law_tables, picks, weakest, number, select(able, claim, -np.inf))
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
    """The letter's baseline: serve the most urgent sources, while the running averages are within budget.

    It samples while the mean of its samples is within budget. It sends at the level that is likeliest to deliver, of
    those that are not masked and use no resource or duty cycle that is over budget. A source with none is passed over.
    Late shares play no part.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.

    Raises:
        InputError: If a source is custom, or the scenario has `special_limits`.
    """

    act_kernel = _KERNELS.act
    remember_kernel = _KERNELS.remember

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        self.scenario.require_ages("greedy")
        self.scenario.refuse_special_limits("greedy")

    def initial_memory(self, batch: int) -> np.ndarray:
        return np.zeros((batch, len(self.scenario.budgets) + 1))

    def make_tables(self) -> Pace:
        return pace_of(self.scenario, strict=False)

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
