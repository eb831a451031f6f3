"""The model written out as sparse matrices, for the plain LP and for other people's solvers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy

from baselines.mdp.limits import check_matrices
from baselines.mdp.model import Model
from baselines.mdp.reduction import all_states
from qaoi_gym import Scenario
from qaoi_gym.model.scenario import ScenarioLike


@dataclass(frozen=True, eq=False, repr=False)
class Matrices:
    """A scenario as a finite constrained MDP. A masked action has the moves and costs of the one that it comes to.

    Attributes:
        scenario: The scenario, which has the discount and the budgets.
        states: Every state, as integers (states, sources, columns), the form that a policy takes.
        moves: For each joint action, in the order of a policy's probabilities, the matrix of P(next state | state).
        costs: The QAoI and then each cost, as (states, joint actions, 1 + budgets).
        start: The probability of each first state.
    """

    scenario: Scenario
    states: np.ndarray
    moves: list[scipy.sparse.csr_array]
    costs: np.ndarray
    start: np.ndarray


def matrices(scenario: ScenarioLike) -> Matrices:
    """Write the whole model out as arrays.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.

    Returns:
        The states, the transition matrices, the costs and the start.

    Raises:
        TooLargeError: If the matrices could have over 200 million entries.
    """
    scenario = Scenario.load(scenario)
    check_matrices(scenario)
    model = Model(scenario, signed=True)
    start = np.zeros(model.shape)
    start[model.start_joint_age] = model.phases.start
    costs = np.ascontiguousarray(state_action_costs(model).T)
    return Matrices(scenario, all_states(scenario), transition_matrices(model), costs, start.ravel())


def transition_matrices(model: Model) -> list[scipy.sparse.csr_array]:
    """For each joint action, the matrix of P(next state | state) over the flattened states."""
    moves = model.moves
    tables = model.phases.tables()
    joint_ages, phases = model.shape
    landings = model.phases.landing_count
    chains = reduce(lambda so_far, stage: stage @ so_far, model.phases.stage_matrices())

    def matrix(chances: np.ndarray, targets: np.ndarray, width: int) -> scipy.sparse.csr_array:
        entries = np.broadcast_to(chances, targets.shape).ravel()
        return scipy.sparse.csr_array(
            (entries, (np.arange(targets.size), targets.ravel())), shape=(targets.size, width)
        )

    drift: scipy.sparse.csr_array = sum(
        scipy.sparse.kron(
            matrix(chances, targets, joint_ages), chains @ matrix(np.ones(1), renewed, phases), format="csr"
        )
        for chances, targets, renewed in zip(moves.drift_probs.T, moves.drifts.T, tables.renewed, strict=True)
    )
    matrices = []
    every_phase = np.arange(phases)
    for done in model.phases.carried_out.T:
        targets = moves.jumps[:, done].astype(int) * landings + tables.landings[every_phase, done]
        chances = tables.outcome_probs[every_phase, done]
        jump = sum(
            matrix(chances[:, outcome], targets[..., outcome], joint_ages * landings)
            for outcome in range(chances.shape[1])
        )
        matrices.append(jump @ drift)
        matrices[-1].sort_indices()
    return matrices


def state_action_costs(model: Model) -> np.ndarray:
    """`Model.slot_costs` in every state, as (averages, joint actions, states)."""
    return model.slot_costs(*np.divmod(np.arange(math.prod(model.shape)), model.shape[1])).T
