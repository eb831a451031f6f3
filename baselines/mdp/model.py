"""A scenario's transition model and costs, as the passes read them. The package's docstring explains the words."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baselines.mdp.ages import Ages
from baselines.mdp.phases import Phases
from baselines.mdp.reduction import Reduction
from qaoi_gym import Scenario
from qaoi_gym.model.budgets import TRANSMISSIONS, Budget

_MOST_UNROLLED = 4  # the most sources for which the kernels are compiled without phase tables
_UNIT_ROUNDOFF = float(np.finfo(float).eps) / 2  # the largest relative error of one operation
_SAME_USE = 1e-13  # relative
_OTHER_ROUNDINGS = 8  # in a backup, beside one for each term of its sums


class Moves(NamedTuple):
    """The model as kernels read it. `Ages` and `Phases` describe the arrays.

    Where phases are query flags alone, `query_laws` and `success` stand for the phase tables. The compiler knows a
    tuple's length, and unrolls the loops over sources.
    """

    jumps: np.ndarray
    drifts: np.ndarray
    drift_probs: np.ndarray
    monitors: np.ndarray
    drifted_up: np.ndarray
    jumped_up: np.ndarray
    pattern_of: np.ndarray
    success: np.ndarray  # (actions,)
    query_laws: tuple[tuple[float, float], ...]  # each source's chance of a query after none, and after one
    discount: float
    usable: np.ndarray = np.zeros(0)  # the default lets `ExactValues` open a pickle of release 0.4


class Model:
    """The joint Markov chain of a scenario's sources, with its costs. The caller checks its size first.

    A vector of *averages* or of prices has the QAoI, each budget's cost and, with a `clock` above 1, the sends at each
    time on it. The LPs need averages that are never negative. So, unless the model is `signed`, the QAoI counts from
    the scenario's `least_cost`, and each usage from its `least_uses`.

    Attributes:
        reduction: The states that the model keeps. Given a scenario, it keeps all.
        shape: The numbers of joint ages and of phases.
        spending: What an action adds to the averages, as (cost rows, joint actions, averages).
        age_costs: What a query at each monitor age adds to them, as (1 + budgets, sources, ages).
        rounding: A bound on the error of one Bellman backup, relative to the size of its terms.
    """

    stacked_matrices: Any = None
    """The joint actions' transition matrices, one below the other, once `factors` has needed them."""

    def __init__(self, states: Scenario | Reduction, clock: int = 1, signed: bool = False) -> None:
        self.reduction = states if isinstance(states, Reduction) else Reduction.whole(states)
        scenario = self.reduction.scenario
        self.scenario = scenario
        self.ages = Ages.of(self.reduction)
        self.phases = Phases(self.reduction, clock)
        self.shape = len(self.ages.monitors), len(self.phases.states)
        self.timed_costs = clock if clock > 1 else 0
        self.spending = _spending(self.phases, self.timed_costs, signed)
        self.age_costs = _age_costs(scenario)
        self.joint_count = self.spending.shape[1]
        is_asked = np.array([source.query_prob > 0 for source in scenario.sources])
        self.highest_age_costs = np.where(is_asked, self.age_costs.max(axis=2), 0.0)
        self.highest_usage = np.array([_highest_late_share(scenario, budget) for budget in scenario.budget_list])
        self.highest_usage += self.spending.max(axis=(0, 1))[1 : len(self.age_costs)]
        layout = scenario.action_layout
        has_flags_alone = self.shape[1] == 2**scenario.num_sources and all(arm.has_buffer for arm in layout.arms)
        has_flags_alone &= not scenario.state_layout.chains and layout.count <= 256 and not layout.has_limits
        if scenario.channels == 1 and has_flags_alone and scenario.num_sources <= _MOST_UNROLLED:
            self.phase_tables = None
            success = np.array([action.success[0] for action in layout.actions])
            laws = tuple(source.flag_chances for source in scenario.sources)
            chain_terms = 2 * scenario.num_sources
        else:
            self.phase_tables = self.phases.tables()
            success = np.zeros(0)
            laws = ((0.0, 0.0),)
            chain_terms = self.phase_tables.terms
        self.action_type: np.dtype = np.dtype(np.uint8 if self.phase_tables is None else np.uint16)
        ages = self.ages
        self.moves = Moves(
            jumps=ages.jumps,
            drifts=ages.drifts,
            drift_probs=ages.drift_probs(scenario),
            monitors=ages.monitors,
            drifted_up=ages.drifted_up,
            jumped_up=ages.jumped_up,
            pattern_of=self.phases.pattern_of,
            success=success,
            query_laws=laws,
            discount=scenario.discount,
            usable=ages.usable,
        )
        terms = chain_terms + ages.drifts.shape[1] + ages.jumps.shape[2] + scenario.num_sources
        terms += len(scenario.resource_budgets)
        self.rounding = _UNIT_ROUNDOFF * (terms + _OTHER_ROUNDINGS)
        self.fields = tuple(self.moves)  # numba takes a plain tuple faster than a named one
        self.carry_size = len(ages.drifted_up) * self.shape[1] + len(ages.jumped_up) * self.phases.landing_count
        self.start_in_carry = (len(ages.drifted_up) - 1) * self.shape[1] + np.arange(self.shape[1])

    @property
    def start_joint_age(self) -> int:
        """The number of the joint age of the first slot, in which all ages are 0."""
        return self.shape[0] - 1

    def for_thread(self) -> "Model":
        """The same model with scratch space of its own."""
        other = copy.copy(self)
        if self.phase_tables is not None:
            other.phase_tables = self.phase_tables._replace(scratch=np.zeros_like(self.phase_tables.scratch))
        return other

    def workspace(self) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays of zeros: one over the states, and one over (joint ages, landings)."""
        return np.zeros(self.shape), np.zeros((self.shape[0], self.phases.landing_count))

    def slot_costs(self, joint_ages: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """What each action adds to the averages in these states, as (states, joint actions, averages)."""
        ages = self.ages.monitors[joint_ages] + self.phases.ages[phases]
        queried = self.phases.queried[phases]
        of_queries = np.einsum("kns,ns->nk", self.age_costs[:, np.arange(ages.shape[1]), ages], queried)
        costs = self.spending[self.phases.cost_rows[phases, None], self.phases.carried_out[phases]]
        costs[..., : len(self.age_costs)] += of_queries[:, None]
        return costs

    def extra_spending(self) -> np.ndarray:
        """What each joint action adds to the averages beyond the first, as (phases, joint actions, averages)."""
        return (self.spending - self.spending[:, :1])[self.phases.cost_rows]

    def mean_costs(self, table: np.ndarray) -> Iterator[np.ndarray]:
        """The QAoI and then each cost in every state, under a table of allowed actions' probabilities."""
        for by_age, by_action in zip(self.age_costs, self.spending[self.phases.cost_rows].T, strict=False):
            costs = np.einsum("cpa,ap->cp", table, by_action)
            for source in np.flatnonzero(by_age.any(axis=1)):
                ages = self.ages.monitors[:, source, None] + self.phases.ages[:, source]
                costs += by_age[source][ages] * self.phases.queried[:, source]
            yield costs

    def carried_out(self, table: np.ndarray) -> np.ndarray:
        """A table of action probabilities, with those of masked actions moved to the actions that result."""
        targets = self.phases.carried_out
        blocked = np.argwhere(targets != np.arange(targets.shape[1]))
        table = table.copy() if len(blocked) else table
        for phase, action in blocked:
            table[:, phase, targets[phase, action]] += table[:, phase, action]
            table[:, phase, action] = 0
        return table


def above_least(uses: ArrayLike, least_uses: np.ndarray) -> np.ndarray:
    """Uses or budgets, counted from the least. One that differs from it only by rounding becomes 0."""
    above = np.subtract(uses, least_uses)
    return np.where(np.abs(above) <= _SAME_USE * np.abs(least_uses), 0.0, above)


def counted_budgets(scenario: Scenario) -> np.ndarray:
    """The budgets, counted from the least uses as a `Model` counts the usage."""
    return above_least(scenario.budgets, scenario.action_layout.least_uses)


def _highest_late_share(scenario: Scenario, budget: Budget) -> float:
    """The most that a late share can be: above 1 for polls whose early phase the discount favours."""
    if not budget.is_lateness or budget.source is None:
        return 0.0
    return scenario.sources[budget.source].clock_period or 1.0


def _spending(phases: Phases, times: int, signed: bool) -> np.ndarray:
    """`Model.spending`, with an average for each of so many `times` on a clock."""
    layout = phases.scenario.action_layout
    examples = np.unique(phases.cost_rows, return_index=True)[1]
    fixed = layout.fixed_uses[layout.joint].sum(axis=1)
    spending = np.zeros((len(examples), len(fixed), 1 + fixed.shape[1]))
    spending[..., 1:] = fixed
    rows = np.array([action.row for action in layout.actions])
    for source, arm in enumerate(layout.arms):
        if arm.tables is not None:
            state = phases.process_values(source)[examples, None]
            row = np.where(layout.served == source, rows, 0)[layout.joint].sum(axis=1)
            row = np.where(arm.tables.allowed[row, state], row, 0)
            spending[..., 0] += arm.tables.costs[row, state] - (0.0 if signed else arm.tables.least_cost)
            for use in layout.state_uses[source]:
                assert use.by_state is not None
                spending[..., 1 + use.budget] += use.by_state[row, state]
    if not signed:
        spending[..., 1:] = above_least(spending[..., 1:], layout.least_uses)
        np.maximum(spending, 0.0, out=spending)  # a forbidden rest may lie below the least
    is_now = phases.times[examples, None, None] == np.arange(times)
    timed = np.where(is_now, fixed[:, TRANSMISSIONS, None], 0.0)
    return np.concatenate([spending, timed], axis=2)


def _age_costs(scenario: Scenario) -> np.ndarray:
    ages = np.arange(scenario.max_age + 1)
    costs = np.zeros((1 + len(scenario.budgets), scenario.num_sources, len(ages)))
    for index, source in enumerate(scenario.sources):
        if source.arm.tables is None:
            costs[0, index] = source.weight * source.penalty_at(ages)
    for index, budget in enumerate(scenario.budget_list, 1):
        if budget.is_lateness and budget.source is not None:
            source = scenario.sources[budget.source]
            assert source.deadline is not None
            costs[index, budget.source] = np.where(ages > source.deadline, 1 / source.query_prob, 0.0)
    return costs
