"""The max-weight baseline: drift plus penalty, with a virtual queue for every budget.

A budget's queue gains each slot's cost, loses the budget, and never falls below 0. Each slot takes the actions that
most lower the next slot's expected QAoI, less each queue's length times a fixed step times the cost. It needs no solve.

One slot ahead, a deadline shows only at the last moment, which is too late on a lossy link. So an age k slots short of
being late counts as late by 2^-k. A penalty that is flat before it rises is foreseen in the same way.
"""

from typing import NamedTuple

import numpy as np

from baselines.policies.compiled import CompiledPolicy
from baselines.policies.pacing import Pace, affordable, has_room, pace_of, settle_debts, trim, trim_further
from qaoi_gym import Scenario
from qaoi_gym.compiled.dynamics import late_cost
from qaoi_gym.compiled.lookups import chance_of, count_actions, is_allowed, needs_no_laws, nth_action, takes_sample
from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.policies.rules import Picks, Rule, Weakest, close_picks, offer, open_picks, stronger
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream

_QUEUE_LENGTH = 20.0  # at which a price equals a typical saving; longer queues give steadier prices and a slower start
_FORESIGHT = 0.5  # the share of a coming rise in cost that is felt for each slot ahead of it


class _Tables(NamedTuple):
    pace: Pace
    steps: np.ndarray  # each budget's price for a unit of its queue
    curves: np.ndarray  # those of `LawTables`, with the penalties as they are foreseen
    process_falls: np.ndarray  # (each tracked source's states, 2): what a delivery saves of penalty and of lateness
    first_falls: np.ndarray


@helper
def _lateness(laws: np.record, age: int) -> float:
    """The cost of a query at this age under the late share, with the deadline foreseen."""
    return laws.late_cost * _FORESIGHT ** max(laws.deadline + 1 - age, 0)


@helper
def _foreseen(tables: _Tables, law_tables: LawTables | None, source: int, age: int) -> float:
    """The penalty at this age, with a coming rise foreseen."""
    if law_tables is None:
        return float(age)
    curve = law_tables.laws[source].penalty
    return float(age) if curve.first == NONE else tables.curves[curve.first + min(age, curve.last)]


@helper
def _saving(
    tables: _Tables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    source: int,
    action: np.record,
    samples: bool,
) -> float:
    """The expected fall in the next slot's priced query cost, less the price of the action's further uses."""
    own = basics.sources[source]
    now = state[source]
    stale = min(now[MONITOR_AGE] + 1, basics.max_age)
    fresh = min(1 if samples else now[BUFFER_AGE] + 1, basics.max_age)
    fall = own.weight * (_foreseen(tables, law_tables, source, stale) - _foreseen(tables, law_tables, source, fresh))
    success = action.success
    asked = select(now[QUERY] != 0, own.stay_on, own.turn_on)
    charge = 0.0
    if law_tables is not None:
        laws = law_tables.laws[source]
        if laws.link.first != NONE:
            link = now[laws.link.column]
            link = law_tables.chain_states[laws.link.first + link].on_new_packet if samples else link
            # A link with a delay loses nothing.
            success = 1.0 if laws.link.has_flights else chance_of(law_tables, action, laws.link, link)
        if laws.queries.first != NONE:
            asked = law_tables.chain_states[laws.queries.first + now[laws.queries.column]].next_chance
        less_late = 0.0 if laws.late_index == NONE else _lateness(laws, stale) - _lateness(laws, fresh)
        if laws.process.first != NONE:
            fall, less_late = tables.process_falls[tables.first_falls[source] + now[laws.process.column]]
        if laws.late_index != NONE:
            fall += tables.steps[laws.late_index] * memory[laws.late_index] * less_late
        for place in range(action.first_use, action.end_use):
            use = law_tables.uses[place]
            able = has_room(tables.pace, basics, memory, use.budget, use.amount)
            charge += tables.steps[use.budget] * memory[use.budget] * use.amount if able else np.inf
    return success * asked * fall - charge


@helper
def _best_action(
    tables: _Tables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    source: int,
    sample_price: float,
) -> Weakest:
    own = basics.sources[source]
    best = Weakest(0, -np.inf)
    for place in range(count_actions(law_tables, own)):
        number = nth_action(law_tables, own, place)
        action = basics.actions[np.uint64(number)]
        samples = takes_sample(law_tables, action, place)
        if samples and not own.can_sample:
            break
        claim = _saving(tables, basics, law_tables, state, memory, source, action, samples)
        claim = claim - sample_price if samples else claim
        claim = select(is_allowed(law_tables, state, action), claim, -np.inf)
        best = stronger(best, number, claim) if place else Weakest(number, claim)
    return best


@helper
def _enter_late_queries(law_tables: LawTables | None, state: np.ndarray, memory: np.ndarray) -> None:
    if law_tables is not None:
        for source, laws in enumerate(law_tables.laws):
            if laws.late_index != NONE:
                memory[laws.late_index] += late_cost(laws, state[source])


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
    _enter_late_queries(law_tables, state, memory)  # here, since `remember` is not told the state
    samples = affordable(tables.pace, basics, memory, SAMPLES)
    sample_price = tables.steps[SAMPLES] * memory[SAMPLES] if samples else np.inf
    weakest = open_picks(law_tables, picks, tables.steps[TRANSMISSIONS] * memory[TRANSMISSIONS])
    for source in range(len(state)):
        if needs_no_laws(law_tables, source):
            best = _best_action(tables, basics, None, state, memory, source, sample_price)
        else:
            best = _best_action(tables, basics, law_tables, state, memory, source, sample_price)
        weakest = offer(law_tables, picks, weakest, best.action, best.claim)
    close_picks(law_tables, picks, weakest)
    trim(basics, law_tables, picks.actions, affordable(tables.pace, basics, memory, TRANSMISSIONS), samples)
    trim_further(tables.pace, basics, law_tables, state, memory, picks.actions)
    return stream


@helper
def _remember(
    tables: _Tables, basics: Basics, law_tables: LawTables | None, memory: np.ndarray, actions: np.ndarray
) -> None:
    settle_debts(tables.pace, basics, law_tables, memory, actions, 0.0)


_KERNELS = rule_kernels(_choose, _remember)


def _foreseen_curves(law_tables: LawTables) -> np.ndarray:
    """The curves of `law_tables`, changed in place so that flat stretches of a penalty foresee its rise."""
    for first, last in {curve for curve in law_tables.laws["penalty"].tolist() if curve[0] != NONE}:
        penalties = law_tables.curves[first : first + last + 1]
        rises = np.diff(penalties)
        coming = 0.0
        for age in reversed(range(last)):
            # An age sees the next rise through any flat stretch, and needs no help where that rise is its own.
            coming = _FORESIGHT * (coming if rises[age] == 0 else max(rises[age], 0))
            if age > 0 and rises[age - 1] == 0:
                penalties[age] += coming
    return law_tables.curves


def _process_falls(scenario: Scenario, laws: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a delivery saves in each state of each tracked source, and where each source's rows start."""
    parts = [np.zeros((0, 2))]
    firsts = {}
    for source, own in zip(scenario.sources, laws, strict=True):
        if source not in firsts and (process := source.process_chain(scenario.max_age)) is not None:
            ages = np.array(process.ages)
            first, last = own["penalty"].tolist()
            penalties = ages if first == NONE else curves[first + np.minimum(ages, last)]
            lateness = own["late_cost"] * _FORESIGHT ** np.maximum(own["deadline"] + 1 - ages, 0)
            costs = np.column_stack([source.weight * penalties, lateness])
            idle, delivered = (
                np.array([sum(chance * costs[to] for to, chance in row) for row in rows])
                for rows in (process.on_idle, process.on_delivered)
            )
            firsts[source] = sum(map(len, parts))
            parts.append(idle - delivered)
    return np.concatenate(parts), np.array([firsts.get(source, 0) for source in scenario.sources])


class MaxWeightPolicy(CompiledPolicy):
    """Drift plus penalty: lower the next slot's QAoI most, against a virtual queue for every budget.

    Every budget but the late shares holds in every run. A late share is only steered towards its budget.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.

    Raises:
        InputError: If a source is custom, or the scenario has `special_limits`.
    """

    act_kernel = _KERNELS.act
    remember_kernel = _KERNELS.remember

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        self.scenario.require_ages("max-weight")
        self.scenario.refuse_special_limits("max-weight")

    def initial_memory(self, batch: int) -> np.ndarray:
        return np.zeros((batch, len(self.scenario.budgets) + 1))

    def make_tables(self) -> _Tables:
        scenario = self.scenario
        # The age at which a source is served if all take turns.
        age = np.array(min(scenario.max_age, round(1 + scenario.num_sources / max(scenario.transmission_budget, 1e-6))))
        costs = [
            source.weight * source.query_prob * source.penalty_at(np.arange(age + 1)).max()
            for source in scenario.sources
        ]
        typical = float(np.mean(costs)) or float(np.mean([source.weight for source in scenario.sources])) or 1.0
        # A queue must be short beside all that its budget allows, or the price would never build up.
        units = scenario.action_layout.units
        lengths = np.clip(0.1 * np.array(scenario.budgets) / units / (1 - scenario.discount), 1.0, _QUEUE_LENGTH)
        law_tables = LawTables.of(scenario)
        curves = _foreseen_curves(law_tables)
        return _Tables(
            pace_of(scenario, strict=True),
            typical / lengths / units**2,
            curves,
            *_process_falls(scenario, law_tables.laws, curves),
        )

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
