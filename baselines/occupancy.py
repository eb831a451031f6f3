"""Exact evaluation of a stationary policy, through its occupancy measure.

The occupancy x solves `x = (1 - discount) * start + discount * Pᵀx`. Near a discount of 1 that system is almost
singular, but its worst directions are known: whatever the policy does, each query pattern holds its stationary share
of the mass. Feeding any shortfall back in at the start leaves the solution as it is and removes those directions.
"""

import numpy as np

from baselines.grid import state_count, states_at
from baselines.krylov import fixed_point
from baselines.limits import check_exact
from baselines.model import Model
from baselines.sweeps import sweep_mass
from qaoi_gym import Averages, InputError, NotConvergedError, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import checked_probabilities, is_stationary

_FEEDBACK = 0.25
# A residual r can move the occupancy by r / (1 - discount), as it does between recurrent classes.
_WANTED_ERROR, _ALLOWED_ERROR = 1e-9, 1e-7
_RESIDUAL_RANGE = (2e-16, 1e-13)
_STATES_A_CALL = 32_768


def occupancy(model: Model, policy: np.ndarray) -> np.ndarray:
    """The discounted share of time in each state, under a table of actions or of action probabilities."""
    work, visits, totals = np.zeros((2, *model.shape)), np.empty(model.shape), np.empty(model.shape[1])
    entries, carried, fields = work.reshape(-1), model.carried, tuple(model.chain)
    leak, shares = 1 - model.scenario.discount, model.start_patterns

    def apply(waiting: np.ndarray, affine: bool) -> np.ndarray:
        entries[carried] = waiting
        sweep_mass(fields, work, policy, visits, totals)
        work[0, model.start_cell] = affine * (leak + _FEEDBACK) * shares - _FEEDBACK * totals
        return entries[carried]

    _, residual = fixed_point(apply, np.zeros(len(carried)), float(np.clip(_WANTED_ERROR * leak, *_RESIDUAL_RANGE)))
    if not residual <= _ALLOWED_ERROR * leak:
        raise NotConvergedError(
            f"a policy's evaluation stopped at a residual of {residual:.1e}, too large for discount "
            f"{model.scenario.discount}; use a discount further from 1, such as 0.99999"
        )
    return np.maximum(visits, 0.0, out=visits)


def averages(model: Model, policy: np.ndarray) -> np.ndarray:
    """The average (QAoI, transmissions, samples) under a table of actions or of action probabilities."""
    visits = occupancy(model, policy).ravel()
    if policy.ndim == 2:
        shares = np.bincount(policy.ravel(), visits, len(model.costs))
    else:
        shares = np.einsum("s,sa->a", visits, policy.reshape(len(visits), -1))
    return np.array([np.einsum("s,s->", visits, model.chain.qaoi.ravel()), *shares @ model.costs])


def tabulate(policy: StationaryPolicy, scenario: Scenario) -> np.ndarray:
    """The policy's action probabilities in every state, as (cells, patterns, actions)."""
    if not is_stationary(policy):
        raise InputError(f"{type(policy).__name__} is not a stationary policy, so it has no table; simulate it instead")
    policy.check_fits(scenario)
    check_exact(scenario)
    table = np.empty((state_count(scenario), scenario.num_actions))
    for start in range(0, len(table), _STATES_A_CALL):
        rows = table[start : start + _STATES_A_CALL]
        rows[:] = checked_probabilities(policy.probabilities(states_at(scenario, start, start + len(rows))), rows.shape)
    return table.reshape(-1, 2**scenario.num_sources, scenario.num_actions)


def evaluate_exact(policy: StationaryPolicy, scenario: ScenarioLike | None = None) -> Averages:
    """The exact discounted averages of any stationary policy, by default on its own scenario."""
    scenario = policy.scenario if scenario is None else Scenario.load(scenario)
    table = tabulate(policy, scenario)
    return Averages(*averages(Model(scenario), table).tolist())
