"""The letter's greedy baseline."""

from typing import Any

import numpy as np

from baselines.roster import Roster, urgency
from qaoi_gym import InputError, Policy, Scenario
from qaoi_gym.model.dynamics import action_costs
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.spaces import checked_actions, checked_states
from qaoi_gym.policies.base import Rule
from qaoi_gym.simulation.runs import play
from qaoi_gym.support.compiling import helper, kernel, select
from qaoi_gym.support.streams import Stream

_WEIGHT_STEP = 0.01
_FAR = 1e300  # a debt or credit that the discount has made too large to ever turn round


class GreedyPolicy(Policy):
    """Serve the most urgent source while average transmissions are within budget; sample while samples are.

    The running averages are normalised by the discount weight so far. The memory holds the discounted sum of
    (cost - budget) in units of the current slot's weight, which has the same sign and never underflows, and a
    slot counter. A budget of 0 is never spent.

    Weights fall in steps of about 1%, so from a discount of 0.995 up they hold for several slots. If they fell in
    every slot, ties between an average and its budget would break in turn up and down, and a budget of 0.5 would be
    spent as send, send, idle, idle. That artefact costs this baseline 2% on `default`.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        budgets = self.scenario.budgets
        excess = action_costs(self.scenario) - budgets
        period = max(1, round(_WEIGHT_STEP / (1 - self.scenario.discount) - 0.499))
        interest = (float(period), self.scenario.discount**-period)
        self._tables = (Roster.of(self.scenario), excess, interest, budgets[0] > 0, budgets[1] > 0)

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        return {}

    def initial_memory(self, batch: int) -> np.ndarray:
        return np.zeros((batch, 3))

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        states = checked_states(states, self.scenario)
        actions = np.empty(len(states), dtype=np.int64)
        _choose_all(self._tables, states, _checked(memory, len(states)), actions)
        return actions

    def remember(self, memory: np.ndarray, actions: np.ndarray) -> None:
        actions = checked_actions(actions, len(actions), self.scenario.num_actions)
        _remember_all(self._tables, _checked(memory, len(actions)), actions)

    def compiled_rule(self) -> Rule:
        return Rule(_play, self._tables)


def _checked(memory: np.ndarray, batch: int) -> np.ndarray:
    if memory.shape != (batch, 3):
        raise InputError(f"memory has shape {memory.shape}; start from initial_memory({batch})")
    return memory


@helper
def _choose(tables: Any, state: np.ndarray, memory: np.ndarray, stream: Stream) -> tuple[int, Stream]:
    roster, _, _, may_send, may_sample = tables
    served, highest = 0, -1.0
    for source in range(len(state)):
        claim = urgency(roster, state, source)
        served, highest = select(claim > highest, source, served), select(claim > highest, claim, highest)
    samples = roster.at_will.flat[served] * (may_sample & (memory[1] <= 0))
    return (roster.first_actions.flat[served] + samples) * (may_send & (memory[0] <= 0)), stream


@helper
def _remember(tables: Any, memory: np.ndarray, action: int) -> None:
    _, excess, (period, period_growth), _, _ = tables
    memory[2] += 1
    growth = 1.0
    if memory[2] >= period:
        memory[2], growth = 0.0, period_growth
    for cost in range(2):
        memory[cost] = min(max((memory[cost] + excess.flat[2 * action + cost]) * growth, -_FAR), _FAR)


@kernel
def _choose_all(tables: Any, states: np.ndarray, memory: np.ndarray, actions: np.ndarray) -> None:
    for place in range(len(states)):
        actions[place], _ = _choose(tables, states[place], memory[place], np.uint64(0))


@kernel
def _remember_all(tables: Any, memory: np.ndarray, actions: np.ndarray) -> None:
    for place in range(len(actions)):
        _remember(tables, memory[place], actions[place])


@kernel
def _play(tables: Any, job: Any, tape: Any) -> None:
    play(_choose, _remember, tables, job, tape)
