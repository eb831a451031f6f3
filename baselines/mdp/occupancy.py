"""Exact evaluation of a stationary policy, through its occupancy measure.

The occupancy x solves `x = (1 - discount) * start + discount * Pᵀx`. Near a discount of 1 that system is almost
singular, but its worst directions are known: whatever the policy does, each pattern holds its stationary share of the
mass. Feeding any shortfall back in at the start leaves the solution as it is and removes those directions.
A clock's readings are left out of this. Their shortfall would enter at a time at which the chain does not start, and
its rounding error could gather in a recurrent class that the policy never reaches.

A state that holds 1e-20 of the mass may hold most of the cost. So each balance equation is solved relative to its own
mass, which makes the result exact for a chain whose chances differ by that share in each slot. Only mass that is too
small to move any average, even if it stayed at the highest cost for ever, is left unresolved.
"""

import numpy as np

from baselines.mdp.grid import cell_states, table_shape
from baselines.mdp.krylov import fixed_point
from baselines.mdp.limits import check_exact
from baselines.mdp.mass_sweeps import add_up, both_forms, sweep_mass
from baselines.mdp.model import Model
from qaoi_gym import Averages, InputError, NotConvergedError, Scenario, SourceReport, StationaryPolicy
from qaoi_gym.internal import ScenarioLike, checked_probabilities, is_stationary
from qaoi_gym.kernels import DELIVERED, IDLE, LOST

# An error in each slot adds up over 1 / (1 - discount) slots, as it does between recurrent classes.
_WANTED_ERROR, _ALLOWED_ERROR = 1e-8, 1e-7
_SLOT_ERROR_RANGE = (5e-15, 1e-13)
SEARCH_ERROR = 1e-8
_STATES_A_CALL = 32_768
_COLD_BELOW = 1e-8  # an average this far below its highest cost may be nothing but a warm start's leavings
_UNRESOLVED = 1e-15
_TINY = 1e-290


class Occupancy:
    """`visits` is the discounted share of time in each state, under a table of actions or of their probabilities.

    The `carry` of a similar policy is a warm start. With a `rough_error`, which is relative and for each slot,
    the result serves a search and is not checked. A state with less than `least_mass` is then only as exact as one with
    that much.
    """

    def __init__(
        self,
        model: Model,
        policy: np.ndarray,
        carry: np.ndarray | None = None,
        rough_error: float = 0.0,
        least_mass: float = 0.0,
    ) -> None:
        self.model, self.policy = model, policy if policy.ndim == 2 else model.carried_out(policy)
        self._least_mass = least_mass
        self.visits, leak = np.empty(model.shape), 1 - model.scenario.discount
        is_taken = (
            np.bincount(policy.ravel(), minlength=len(model.costs)) if policy.ndim == 2 else self.policy.any((0, 1))
        )
        self._highest = np.append(model.highest_age_costs, model.costs[is_taken > 0].max(axis=0))
        slot_error = max(float(np.clip(_WANTED_ERROR * leak, *_SLOT_ERROR_RANGE)), rough_error)
        if carry is not None:
            reached = self._solve(carry, slot_error, _COLD_BELOW)
        if carry is None or self.least_share < _COLD_BELOW:
            reached = self._solve(np.zeros(model.carry_size), slot_error, 0.0)
        if not (rough_error or reached <= _ALLOWED_ERROR * leak):
            raise NotConvergedError(
                f"a policy's evaluation stopped at a relative error of {reached:.1e} a slot, too large for discount "
                f"{model.scenario.discount}; use a discount further from 1, such as {max(0.5, 1 - 100 * leak):.12g}"
            )
        np.maximum(self.visits, 0.0, out=self.visits)

    @property
    def least_share(self) -> float:
        """The least of any average over the most that one slot can add to it, with the sources' ages taken apart."""
        by_source = np.einsum("csa,sa->cs", self.model.age_costs, self._ages[:, 1])
        averages, counts = np.append(by_source, self._taken @ self.model.costs), self._highest > 0
        return float((averages[counts] / self._highest[counts]).min(initial=1.0))

    def averages(self) -> np.ndarray:
        """The average QAoI, and then that of each cost."""
        averages = np.einsum("csa,sa->c", self.model.age_costs, self._ages[:, 1])
        averages[1:] += np.einsum("a,ac->c", self._taken, self.model.costs)
        # Rounding must not take a policy that always sends over a budget that allows just that.
        averages[1:] = np.minimum(averages[1:], self.model.highest_usage)
        if not self.model.timed_costs:
            return averages
        sends = self.model.costs[:, 0][self.policy] if self.policy.ndim == 2 else self.policy @ self.model.costs[:, 0]
        return np.append(averages, np.bincount(self.model.phases.times, np.einsum("cp,cp->p", self.visits, sends)))

    def _solve(self, guess: np.ndarray, slot_error: float, share_floor: float) -> float:
        """Return the relative error that was reached."""
        model, phases = self.model, self.model.phases
        work = (*model.workspace(), self.visits, np.empty((2, model.shape[1])), np.empty(model.shape[0], dtype=bool))
        policy, start = both_forms(model, self.policy), tuple(phases.steady)
        # What enters at the start is a small difference between masses of the patterns' size.
        entering = np.zeros(model.carry_size)
        entering[model.start_in_carry] = phases.start

        def apply(waiting: np.ndarray, affine: bool) -> np.ndarray:
            image = np.empty_like(waiting)
            sweep_mass(model.fields, model.phase_tables, work, policy, start, waiting, image, affine)
            return image

        def tolerances(sizes: np.ndarray) -> np.ndarray:
            self._ages, self._taken = _sums(model, self.visits, self.policy)
            return (
                slot_error * (sizes + entering + self._least_mass + max(self.least_share, share_floor) / len(sizes))
                + _TINY
            )

        self.carry, error = fixed_point(apply, guess, tolerances)
        return error * slot_error


def _sums(model: Model, visits: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ages, taken = np.zeros((model.scenario.num_sources, 2, model.scenario.max_age + 1)), np.zeros(len(model.costs))
    add_up(model.fields, model.phase_tables, visits, both_forms(model, policy), ages, taken)
    return ages, taken


def source_reports(model: Model, visits: np.ndarray, table: np.ndarray, least_share: float) -> tuple[SourceReport, ...]:
    """From the occupancy of a table of allowed actions' probabilities, and its `Occupancy.least_share`."""
    unresolved = _UNRESOLVED * least_share
    scenario, layout, (ages, taken) = model.scenario, model.scenario.action_layout, _sums(model, visits, table)
    peaks = np.array([_peaks(model, visits, table, source) for source in range(scenario.num_sources)])
    usage = np.zeros((scenario.num_sources, 2))
    for action in range(1, layout.count):
        source, sampled, holders = layout.served[action], layout.samples[action], (layout.joint == action).any(axis=1)
        usage[source] += taken[holders].sum() * np.array([1, sampled])
    ages[ages < unresolved] = peaks[peaks < unresolved] = 0
    return tuple(map(SourceReport.of, scenario.sources, ages, peaks, usage))


def _peaks(model: Model, visits: np.ndarray, table: np.ndarray, source: int) -> np.ndarray:
    """The share of slots that are peaks, by monitor age."""
    layout, phases, pairs, cap = model.scenario.action_layout, model.phases, model.ages, model.scenario.max_age
    # The share of slots in which a packet is under way, for an earlier slot's packet and then for each action.
    sending = [(visits * phases.in_flight[:, source], False)] if model.scenario.sources[source].has_delay else []
    for action in np.flatnonzero(layout.served == source):
        sending.append((visits * table[..., (layout.joint == action).any(axis=1)].sum(axis=-1), layout.samples[action]))
    if model.scenario.sources[source].is_tracked:
        sent, success = sending[0][0].sum(axis=0), phases.success(source, True)
        by_event = {IDLE: visits.sum(axis=0) - sent, LOST: sent * (1 - success), DELIVERED: sent * success}
        falling = sum(share * phases.process_falls(source, event) for event, share in by_event.items())
        return np.bincount(phases.ages[:, source], falling, cap + 1)
    peaks = np.zeros(cap + 1)
    for shares, sampled in sending:
        lowers = pairs.buffer_age * (not sampled) < np.minimum(pairs.monitor_age, cap - 1)
        delivered = np.einsum("cp,p->c", shares, phases.success(source, sampled)) * lowers[pairs.pair_of[:, source]]
        peaks += np.bincount(pairs.monitors[:, source], delivered, cap + 1)
    return peaks


def tabulate(policy: StationaryPolicy, scenario: Scenario) -> np.ndarray:
    """The policy's probabilities in every state, as (cells, phases, joint actions)."""
    if not is_stationary(policy):
        raise InputError(f"{type(policy).__name__} is not a stationary policy, so it has no table; simulate it instead")
    policy.check_fits(scenario)
    check_exact(scenario)
    table = np.empty((*table_shape(scenario), scenario.action_layout.joint_count))
    step = max(1, _STATES_A_CALL // table.shape[1])
    for start in range(0, len(table), step):
        rows = table[start : start + step].reshape(-1, table.shape[2])
        states = cell_states(scenario, np.arange(start, min(start + step, len(table))))
        rows[:] = checked_probabilities(policy.probabilities(states), rows.shape)
    return table


def evaluate_exact(policy: StationaryPolicy, scenario: ScenarioLike | None = None) -> Averages:
    """The exact discounted averages of any stationary policy, by default on its own scenario."""
    scenario = policy.scenario if scenario is None else Scenario.load(scenario)
    table = tabulate(policy, scenario)
    occupancy = Occupancy(Model(scenario), table)
    qaoi, transmissions, samples, *own = occupancy.averages().tolist()
    reports = source_reports(occupancy.model, occupancy.visits, occupancy.policy, occupancy.least_share)
    return Averages(qaoi, transmissions, samples, own_usage=tuple(own), sources=reports)
