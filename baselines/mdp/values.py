"""A stationary policy's exact values, action values and occupancy.

Near a discount of 1 a value is huge, and the differences that decide between actions lie in its last digits. So a
*gain* is taken off each slot's cost, and the passes solve for what is left, which stays of the size of a few slots'
costs. The gain comes back as `gain / (1 - discount)`, the same for all states and actions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baselines.mdp.factors import Factors
from baselines.mdp.grid import joint_rows
from baselines.mdp.krylov import fixed_point
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy, tabulate
from baselines.mdp.pass_parts import FEEDBACK
from baselines.mdp.phases import PhaseTables
from baselines.mdp.value_passes import policy_value_pass
from qaoi_gym import NotConvergedError, Scenario, StationaryPolicy
from qaoi_gym.support.errors import number

# An error in each slot adds up over 1 / (1 - discount) slots.
_SLOT_ERROR = 2e-14
_ALLOWED_ERROR = 1e-7  # in a value, relatively; beyond it the solve fails
_OF_THE_GAIN = 0.01  # where states lead to different recurrent classes, values of the level's size cancel
_TINY = 1e-290


class _Signal(NamedTuple):
    """The values of one cost, over the states and after the jump, both without the `level` that all share."""

    states: np.ndarray
    after: np.ndarray
    level: float


@dataclass(frozen=True, eq=False, repr=False)
class ExactValues:
    """The exact values of one policy. Make them with `qaoi_bench.exact_values`, or with `of`.

    Each part is computed when it is first asked for. The last axis of a value is the QAoI and then each cost, in the
    order of `scenario.cost_names`.

    Attributes:
        scenario: The scenario that the policy plays.
        discount: The discount of the values.
        _model: The transition model at that discount.
        _table: The policy's probabilities in every state.
    """

    scenario: Scenario
    discount: float
    _model: Model
    _table: np.ndarray

    @classmethod
    def of(cls, policy: StationaryPolicy, scenario: Scenario, discount: float | None = None) -> "ExactValues":
        """Set up the values of a stationary policy.

        Args:
            policy: The policy.
            scenario: The scenario to play it in.
            discount: The discount of the values, by default the scenario's.

        Returns:
            The values, which are computed when they are asked for.

        Raises:
            InputError: If the policy is not stationary, or does not fit the scenario.
            TooLargeError: If the joint states pass the exact solver's limit.
        """
        discount = scenario.discount if discount is None else number("discount", discount, high=1)
        discounted = scenario.replace(discount=max(discount, _TINY))
        table = tabulate(policy, scenario)
        return cls(scenario, discount, Model(discounted, signed=True), table)

    def values(self, states: ArrayLike) -> np.ndarray:
        """The discounted sums of the QAoI and of each cost, from each state on. They are not normalised.

        Args:
            states: Integers (batch, sources, columns).

        Returns:
            Floats (batch, 1 + budgets).
        """
        rows = self._rows(states)
        return np.column_stack([signal.states.ravel()[rows] + signal.level for signal in self._signals])

    def action_values(self, states: ArrayLike) -> np.ndarray:
        """The same sums after each first action. A masked action idles.

        Args:
            states: Integers (batch, sources, columns).

        Returns:
            Floats (batch, joint actions, 1 + budgets).
        """
        model = self._model
        tables = self._phase_tables
        joint_ages, phases = np.divmod(self._rows(states), model.shape[1])
        done = model.phases.carried_out[phases]
        landed = model.ages.jumps[joint_ages[:, None], done], tables.landings[phases[:, None], done]
        chances = tables.outcome_probs[phases[:, None], done]
        later = [
            (chances * signal.after[landed]).sum(axis=2) + self.discount * signal.level for signal in self._signals
        ]
        return model.slot_costs(joint_ages, phases) + np.stack(later, axis=2)

    def occupancy(self, states: ArrayLike) -> np.ndarray:
        """The policy's occupancy measure: the discounted share of time in each state.

        Args:
            states: Integers (batch, sources, columns).

        Returns:
            Floats (batch,), which sum to 1 over all states.
        """
        return self._visits.ravel()[self._rows(states)]

    def probabilities(self, states: ArrayLike) -> np.ndarray:
        """The policy's action probabilities.

        Args:
            states: Integers (batch, sources, columns).

        Returns:
            Floats (batch, joint actions).
        """
        return self._table.reshape(-1, self._table.shape[2])[self._rows(states)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Build the model anew, since release 0.4 stored one whose costs count from the least."""
        model = Model(state["_model"].scenario, signed=True)
        vars(self).update({name: state[name] for name in ("scenario", "discount", "_table")}, _model=model)

    def _rows(self, states: ArrayLike) -> np.ndarray:
        return joint_rows(self.scenario, self.scenario.state_layout.possible(states))

    @cached_property
    def _phase_tables(self) -> PhaseTables:
        return self._model.phase_tables or self._model.phases.tables()

    @cached_property
    def _visits(self) -> np.ndarray:
        return Occupancy(self._model, self._table).visits

    @cached_property
    def _signals(self) -> list[_Signal]:
        table = self._model.carried_out(self._table)
        with Factors(self._model, table, forwards=False) as factors:
            return [_solve(self._model, table, costs, factors) for costs in self._model.mean_costs(table)]


def _solve(model: Model, table: np.ndarray, costs: np.ndarray, factors: Factors) -> _Signal:
    work = model.workspace()
    leak = 1 - model.scenario.discount
    feedback = FEEDBACK * model.phases.start
    gain = np.zeros(1)

    def apply(carry: np.ndarray, affine: bool) -> np.ndarray:
        image = np.empty_like(carry)
        gain[0] = feedback @ carry[model.start_in_carry]
        policy_value_pass(model.fields, model.phase_tables, work, table, costs, float(affine), gain[0], carry, image)
        return image

    def tolerances(sizes: np.ndarray) -> np.ndarray:
        return _SLOT_ERROR * (sizes + abs(gain[0]) / FEEDBACK) + _TINY

    carry, _ = fixed_point(apply, np.zeros(model.carry_size), tolerances, preconditioner=factors)
    misses = np.abs(apply(carry, True) - carry)
    allowed = np.maximum(
        _ALLOWED_ERROR * (leak * np.abs(carry) + _OF_THE_GAIN * abs(gain[0])), tolerances(np.abs(carry))
    )
    if not (misses <= allowed).all():
        raise NotConvergedError(
            f"a policy's values stopped at an error of {misses.max():.1e} a slot, too large for discount "
            f"{model.scenario.discount}; use a discount further from 1"
        )
    return _Signal(*work, gain[0] / leak)
