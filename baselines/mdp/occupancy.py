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

from baselines.mdp.factors import Factors
from baselines.mdp.krylov import fixed_point
from baselines.mdp.limits import check_exact, check_reduced, fits
from baselines.mdp.mass_passes import both_forms, mass_pass, visit_sums
from baselines.mdp.model import Model
from baselines.mdp.reduction import Reduction
from baselines.mdp.reports import source_reports
from qaoi_gym import Averages, InputError, NotConvergedError, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import checked_probabilities, covers_overrides, is_stationary

# An error in each slot adds up over 1 / (1 - discount) slots, as it does between recurrent classes.
_WANTED_ERROR = 1e-8
_ALLOWED_ERROR = 1e-7  # in an average, relatively; beyond it the evaluation fails
_SLOT_ERROR_RANGE = (5e-15, 1e-13)  # the error asked for in each slot stays within what rounding allows
SEARCH_ERROR = 1e-8  # the error in each slot that is enough for a search
_STATES_A_CALL = 32_768  # a policy is asked for its probabilities in batches of this size
_COLD_BELOW = 1e-8  # an average this far below its highest cost may be only what a warm start left
_TINY = 1e-290  # keeps a tolerance above 0


class Occupancy:
    """A policy's occupancy measure: `visits` is the discounted share of time in each state.

    Args:
        model: The transition model.
        policy: A table of actions, or of their probabilities.
        carry: That of a similar policy, as a warm start.
        rough_error: If above 0, the relative error in each slot that is enough. The result is then not checked.
        least_mass: A state with less mass is only as exact as one with this much.
    """

    def __init__(
        self,
        model: Model,
        policy: np.ndarray,
        carry: np.ndarray | None = None,
        rough_error: float = 0.0,
        least_mass: float = 0.0,
    ) -> None:
        self.model = model
        self.policy = policy if policy.ndim == 2 else model.carried_out(policy)
        self._least_mass = least_mass
        self.visits = np.empty(model.shape)
        leak = 1 - model.scenario.discount
        if policy.ndim == 2:
            is_taken = np.bincount(policy.ravel(), minlength=model.joint_count) > 0
        else:
            is_taken = np.asarray(self.policy.any((0, 1)))
        highest_spending = np.abs(model.spending[:, is_taken, : len(model.age_costs)]).max(axis=(0, 1))
        self._highest = np.append(model.highest_age_costs, highest_spending)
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
        """The smallest ratio of an average to the most that one slot can add to it, source by source."""
        by_source = np.einsum("csa,sa->cs", self.model.age_costs, self._ages[:, 1])
        averages = np.append(by_source, self._spent(np.abs(self.model.spending))[: len(by_source)])
        counts = self._highest > 0
        return float((averages[counts] / self._highest[counts]).min(initial=1.0))

    def averages(self) -> np.ndarray:
        """The model's averages: the QAoI, each usage, and the sends at each time on any clock."""
        averages = self._spent(self.model.spending)
        count = len(self.model.age_costs)
        averages[:count] += np.einsum("csa,sa->c", self.model.age_costs, self._ages[:, 1])
        # Rounding must not take a policy that always sends over a budget that allows just that.
        averages[1:count] = np.minimum(averages[1:count], self.model.highest_usage)
        return averages

    def _spent(self, spending: np.ndarray) -> np.ndarray:
        return np.einsum("ra,rac->c", self._taken, spending)

    def _solve(self, guess: np.ndarray, slot_error: float, share_floor: float) -> float:
        """Solve for the occupancy from a guess of its carry, and return the relative error that was reached."""
        model = self.model
        phases = self.model.phases
        work = (*model.workspace(), self.visits, np.empty((2, model.shape[1])), np.empty(model.shape[0], dtype=bool))
        policy = both_forms(model, self.policy)
        start = tuple(phases.steady)
        # What enters at the start is a small difference between masses of the patterns' size.
        entering = np.zeros(model.carry_size)
        entering[model.start_in_carry] = phases.start

        def apply(waiting: np.ndarray, affine: bool) -> np.ndarray:
            image = np.empty_like(waiting)
            mass_pass(model.fields, model.phase_tables, work, policy, start, waiting, image, affine)
            return image

        def tolerances(sizes: np.ndarray) -> np.ndarray:
            self._ages, self._taken = visit_sums(model, self.visits, self.policy)
            negligible = max(self.least_share, share_floor) / len(sizes)
            return slot_error * (sizes + entering + self._least_mass + negligible) + _TINY

        with Factors(model, self.policy, forwards=True) as factors:
            self.carry, error = fixed_point(apply, guess, tolerances, preconditioner=factors)
        return error * slot_error


def tabulate(policy: StationaryPolicy, states: Scenario | Reduction) -> np.ndarray:
    """The policy's probabilities in all states, or in those that are kept, as (joint ages, phases, joint actions)."""
    if not is_stationary(policy):
        raise InputError(f"{type(policy).__name__} is not a stationary policy, so it has no table; simulate it instead")
    reduction = states if isinstance(states, Reduction) else Reduction.whole(states)
    policy.check_fits(reduction.scenario)
    if isinstance(states, Scenario):
        check_exact(states)
    table = np.empty((*reduction.shape, reduction.scenario.action_layout.joint_count))
    step = max(1, _STATES_A_CALL // table.shape[1])
    for start in range(0, len(table), step):
        rows = table[start : start + step].reshape(-1, table.shape[2])
        batch = reduction.states(np.arange(start, min(start + step, len(table))))
        rows[:] = checked_probabilities(policy.probabilities(batch), rows.shape)
    return table


def own_states(policy: object, scenario: Scenario) -> Reduction | None:
    """The fewer states on which a policy such as a bracket's has its true averages, or `None` if it needs all."""
    if not is_stationary(policy) or not hasattr(policy, "reduction_in"):
        return None
    policy.check_fits(scenario)
    return policy.reduction_in(scenario) if covers_overrides(policy, "reduction_in", "probabilities") else None


def can_evaluate(policy: object, scenario: Scenario) -> bool:
    """Whether the policy is stationary, and the states that `evaluate_exact` needs for it are within the limits."""
    return is_stationary(policy) and fits(own_states(policy, scenario) or Reduction.whole(scenario))


def evaluate_exact(policy: StationaryPolicy, scenario: ScenarioLike | None = None) -> Averages:
    """Compute a stationary policy's discounted averages exactly.

    Args:
        policy: The policy.
        scenario: The scenario to play it in, by default its own.

    Returns:
        The averages, with a report for each source.

    Raises:
        InputError: If the policy is not stationary, or does not fit the scenario.
        TooLargeError: If the joint states pass the exact solver's limit. A `BracketPolicy` needs only its own.
        NotConvergedError: If the discount is so near 1 that rounding keeps the result from 1e-7.
    """
    scenario = policy.scenario if scenario is None else Scenario.load(scenario)
    reduction = own_states(policy, scenario)
    if reduction is None:
        check_exact(scenario)
        reduction = Reduction(scenario)
    else:
        check_reduced(reduction)
    table = tabulate(policy, reduction)
    occupancy = Occupancy(Model(reduction, signed=True), table)
    qaoi, transmissions, samples, *own = occupancy.averages().tolist()
    reports = source_reports(occupancy.model, occupancy.visits, occupancy.policy, occupancy.least_share)
    return Averages(qaoi, transmissions, samples, own_usage=tuple(own), sources=reports)
