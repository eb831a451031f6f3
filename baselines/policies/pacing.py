"""Running averages by which a policy with no prices keeps its budgets.

A policy's memory starts with a *debt* for each budget, and a slot counter. The debt is the discounted sum of
(cost - budget) in units of the current slot's weight, so it is positive just when the running average is over budget,
and never underflows.

Weights fall in steps of about 1%, so from a discount of 0.995 up they hold for several slots. If they fell in every
slot, ties between an average and its budget would break in turn up and down, and a budget of 0.5 would be spent as
send, send, idle, idle. That artefact costs the greedy policy 2% on `default`. A step can misweigh the spending by half
its size, so the policies that promise their budgets use steps of 0.1%.
"""

from typing import NamedTuple

import numpy as np

from qaoi_gym import Scenario
from qaoi_gym.compiled.dynamics import charge_further
from qaoi_gym.compiled.lookups import can_send, chance_of, extra_use, is_allowed, used
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.policies.rules import channels
from qaoi_gym.support.compiling import helper, select

_WEIGHT_STEP = 0.01  # the fall in the slots' weights at each step, for the greedy policy
_STRICT_WEIGHT_STEP = 0.001  # the same, for the policies that promise their budgets
_FAR = 1e100  # a debt or credit that the discount has made too large to ever turn round
_PLENTY = 1e6  # more actions than any slot has


class Pace(NamedTuple):
    """The weights fall every `period` slots, which makes debts grow. `horizon` is the weight of all coming slots."""

    period: float
    growth: float
    horizon: float


def pace_of(scenario: Scenario, strict: bool) -> Pace:
    """The scenario's pace. Unless `strict`, a debt may grow too large to repay, as in the letter's greedy policy."""
    period = max(1, round((_STRICT_WEIGHT_STEP if strict else _WEIGHT_STEP) / (1 - scenario.discount) - 0.499))
    return Pace(float(period), scenario.discount**-period, 1 / (1 - scenario.discount) if strict else _FAR)


@helper
def owed(basics: Basics, memory: np.ndarray, budget: int) -> int:
    """How many actions this slot may take, each while the running average is still within the budget."""
    return (basics.budgets[budget] > 0) * (memory[budget] <= 0) * (1 + int(min(max(-memory[budget], 0.0), _PLENTY)))


@helper
def affordable(pace: Pace, basics: Basics, memory: np.ndarray, budget: int) -> int:
    """How many actions this slot may take without spending more than the budget allows over all time."""
    return int(min(max(basics.budgets[budget] * pace.horizon - memory[budget] + 1e-9, 0.0), _PLENTY))


@helper
def has_room(pace: Pace, basics: Basics, memory: np.ndarray, budget: int, amount: float) -> bool:
    """Whether spending so much keeps the budget over all time."""
    return (amount <= 0) | (basics.budgets[budget] * pace.horizon - memory[budget] + 1e-9 * amount >= amount)


@helper
def surest_action(
    pace: Pace, basics: Basics, law_tables: LawTables | None, state: np.ndarray, memory: np.ndarray, source: int
) -> int:
    """The source's action if it is served, or 0: a sample before a resend, and then the level likeliest to deliver.

    It is not masked, and uses no resource or duty cycle whose running average is over budget.
    """
    own = basics.sources[source]
    if law_tables is None:
        return own.last_action
    if law_tables.laws[source].has_one_choice:
        action = basics.actions[np.uint64(own.last_action)]
        able = can_send(law_tables, state, source) & _is_within(pace, basics, law_tables, state, memory, action)
        return own.last_action * able
    best = 0
    highest = -1.0
    link = law_tables.laws[source].link
    for number in range(own.first_action, own.last_action + 1):
        action = basics.actions[number]
        rank = 2 * action.samples + chance_of(law_tables, action, link, state[source, link.column])
        able = (rank > highest) & is_allowed(law_tables, state, action)
        if able & _is_within(pace, basics, law_tables, state, memory, action):
            best = number
            highest = rank
    return best


@helper
def _is_within(
    pace: Pace, basics: Basics, law_tables: LawTables, state: np.ndarray, memory: np.ndarray, action: np.record
) -> bool:
    """Whether each further budget that the action uses is within its running average, and has room for it."""
    within = True
    for place in range(action.first_use, action.end_use):
        use = law_tables.uses[np.uint64(place)]
        amount = extra_use(law_tables, use, state, action)
        budget = use.budget
        within &= (amount <= 0) | ((memory[budget] <= 0) & has_room(pace, basics, memory, budget, amount))
    return within


@helper
def needs_sample(basics: Basics, law_tables: LawTables | None, source: int) -> bool:
    """Whether each of the source's actions takes a sample."""
    if law_tables is None:
        return False
    own = basics.sources[source]
    return (own.can_sample != 0) & (own.has_buffer == 0)


@helper
def trim(basics: Basics, law_tables: LawTables | None, actions: np.ndarray, sends: int, samples: int) -> None:
    """Keep the first `sends` actions, and turn all but their first `samples` samples into resends, or else idling."""
    for channel in range(channels(law_tables, actions)):
        wanted = basics.actions[np.uint64(actions[channel])]
        refused = (wanted.samples != 0) & (samples <= 0)
        actions[channel] = select(refused, np.int64(wanted.fallback), actions[channel]) * (channel < sends)
        samples -= wanted.samples


@helper
def trim_further(
    pace: Pace, basics: Basics, law_tables: LawTables | None, state: np.ndarray, memory: np.ndarray, actions: np.ndarray
) -> None:
    """Drop an action for which the earlier channels have left too little of a resource."""
    if law_tables is not None:
        for channel in range(1, len(actions)):
            action = basics.actions[actions[channel]]
            for place in range(action.first_use, action.end_use):
                budget = law_tables.uses[place].budget
                total = 0.0
                for number in actions[: channel + 1]:
                    other = basics.actions[number]
                    for index in range(other.first_use, other.end_use):
                        if law_tables.uses[index].budget == budget:
                            total += extra_use(law_tables, law_tables.uses[index], state, other)
                if extra_use(law_tables, law_tables.uses[place], state, action) > 0:
                    actions[channel] = actions[channel] if has_room(pace, basics, memory, budget, total) else 0


@helper
def enter_state_uses(
    basics: Basics, law_tables: LawTables | None, state: np.ndarray, memory: np.ndarray, actions: np.ndarray
) -> None:
    """Add custom sources' uses to the debts. It runs when actions are chosen, since it needs the state."""
    if law_tables is not None:
        for source in range(len(state)):
            for place in range(law_tables.laws[source].first_use, law_tables.laws[source].end_use):
                shift = 0
                use = law_tables.uses[place]
                for number in actions:
                    if basics.actions[number].source == source:
                        shift += basics.actions[number].shift
                memory[use.budget] += used(law_tables, use, state, source, shift)


@helper
def _charge_further(basics: Basics, law_tables: LawTables | None, memory: np.ndarray, actions: np.ndarray) -> int:
    """Add the actions' fixed further uses to the debts, and return the number of budgets."""
    if law_tables is None:
        return 2
    for action in actions:
        charge_further(basics.actions[np.uint64(action)], law_tables, memory, 1.0)
    return len(basics.budgets)


@helper
def settle_debts(
    pace: Pace, basics: Basics, law_tables: LawTables | None, memory: np.ndarray, actions: np.ndarray, least: float
) -> None:
    """Add a slot's actions to the debts, and take off the budgets. No debt falls below `least`."""
    count = _charge_further(basics, law_tables, memory, actions)
    sends = 0
    samples = 0
    for channel in range(channels(law_tables, actions)):
        sends = sends + min(actions[channel], 1)
        samples = samples + basics.actions[np.uint64(actions[channel])].samples
    memory[count] += 1
    growth = 1.0
    if memory[count] >= pace.period:
        memory[count] = 0.0
        growth = pace.growth
    for budget in range(count):
        spent = sends if budget == TRANSMISSIONS else samples if budget == SAMPLES else 0
        debt = (memory[budget] + (spent - basics.budgets[budget])) * growth
        memory[budget] = min(max(debt, least, -_FAR), _FAR)
