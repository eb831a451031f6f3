"""Exact evaluation of a stationary policy, through its occupancy measure.

The occupancy x solves `x = (1 - discount) * start + discount * Pᵀx`. Near a discount of 1 that system is almost
singular, but its worst directions are known: whatever the policy does, each pattern holds its stationary share of the
mass. Feeding any shortfall back in at the start leaves the solution as it is and removes those directions.
"""

import numpy as np

from baselines.limits import check_exact
from baselines.mdp.grid import cell_states, table_shape
from baselines.mdp.krylov import fixed_point
from baselines.mdp.model import Model
from baselines.mdp.sweeps import add_up, sweep_mass
from qaoi_gym import Averages, InputError, NotConvergedError, Scenario, SourceReport, StationaryPolicy
from qaoi_gym.internal import ScenarioLike, checked_probabilities, is_stationary

# A residual r can move the occupancy by r / (1 - discount), as it does between recurrent classes.
_WANTED_ERROR, _ALLOWED_ERROR = 1e-9, 1e-7
_RESIDUAL_RANGE = (2e-16, 1e-13)
_STATES_A_CALL = 32_768
_UNRESOLVED = 1e-16  # a share of slots that is rounding error


class Occupancy:
    """`visits` is the discounted share of time in each state, under a table of actions or of their probabilities.

    The `carry` of a similar policy is a warm start. With `rough`, the result serves a search and is not checked.
    """

    def __init__(self, model: Model, policy: np.ndarray, carry: np.ndarray | None = None, rough: bool = False) -> None:
        self.model, self.policy = model, policy if policy.ndim == 2 else model.carried_out(policy)
        self.visits, phases, leak = np.empty(model.shape), model.phases, 1 - model.scenario.discount
        work, start = (*model.workspace(), self.visits, np.empty(len(phases.shares))), (phases.shares, phases.entry)

        def apply(waiting: np.ndarray, affine: bool) -> np.ndarray:
            image = np.empty_like(waiting)
            sweep_mass(model.fields, model.phase_tables, work, self.policy, start, waiting, image, affine)
            return image

        tolerance = float(np.clip(_WANTED_ERROR * leak, *_RESIDUAL_RANGE)) * (1e4 if rough else 1)
        self.carry, residual = fixed_point(apply, np.zeros(model.carry_size) if carry is None else carry, tolerance)
        if not (rough or residual <= _ALLOWED_ERROR * leak):
            raise NotConvergedError(
                f"a policy's evaluation stopped at a residual of {residual:.1e}, too large for discount "
                f"{model.scenario.discount}; use a discount further from 1, such as 0.99999"
            )
        np.maximum(self.visits, 0.0, out=self.visits)

    def averages(self) -> np.ndarray:
        """The average QAoI, and then that of each cost."""
        ages, taken = _sums(self.model, self.visits, self.policy)
        averages = np.einsum("csa,sa->c", self.model.age_costs, ages[:, 1])
        averages[1:] += np.einsum("a,ac->c", taken, self.model.costs)
        return averages


def _sums(model: Model, visits: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ages, taken = np.zeros((model.scenario.num_sources, 2, model.scenario.max_age + 1)), np.zeros(len(model.costs))
    add_up(model.fields, model.phase_tables, visits, policy, ages, taken)
    return ages, taken


def source_reports(model: Model, visits: np.ndarray, table: np.ndarray) -> tuple[SourceReport, ...]:
    """From the occupancy of a table of allowed actions' probabilities."""
    scenario, layout, pair_ages = model.scenario, model.scenario.action_layout, model.ages
    (ages, taken), cap = _sums(model, visits, table), scenario.max_age
    peaks, usage = np.zeros((scenario.num_sources, cap + 1)), np.zeros((scenario.num_sources, 2))
    for action in range(1, layout.count):
        source, sampled, holders = layout.served[action], layout.samples[action], (layout.joint == action).any(axis=1)
        usage[source] += taken[holders].sum() * np.array([1, sampled])
        lowers = pair_ages.buffer_age * (1 - sampled) < np.minimum(pair_ages.monitor_age, cap - 1)
        delivered = np.einsum("cp,cp,p->c", visits, table[..., holders].sum(axis=-1), model.phases.success(action))
        delivered *= lowers[pair_ages.pair_of[:, source]]
        peaks[source] += np.bincount(pair_ages.monitors[:, source], delivered, cap + 1)
    ages[ages < _UNRESOLVED] = peaks[peaks < _UNRESOLVED] = 0
    return tuple(map(SourceReport.of, scenario.sources, ages, peaks, usage))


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
    reports = source_reports(occupancy.model, occupancy.visits, occupancy.policy)
    return Averages(qaoi, transmissions, samples, own_usage=tuple(own), sources=reports)
