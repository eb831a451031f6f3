"""The model written out as sparse matrices, for the plain LP and for other people's solvers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy

from baselines.mdp.grid import all_states
from baselines.mdp.limits import check_matrices
from baselines.mdp.model import Model
from qaoi_gym import Scenario
from qaoi_gym.model.scenario import ScenarioLike


@dataclass(frozen=True, eq=False, repr=False)
class Matrices:
    """A scenario as a finite constrained MDP. Its discount and budgets are the `scenario`'s. A masked action idles."""

    scenario: Scenario
    states: np.ndarray
    """Integers (states, sources, columns), as a policy takes them."""
    moves: list[scipy.sparse.csr_array]
    """For each joint action, in the order of a policy's probabilities, P(next state | state)."""
    costs: np.ndarray
    """(states, joint actions, 1 + budgets): the QAoI, then each cost."""
    start: np.ndarray
    """The law of the first state."""


def matrices(scenario: ScenarioLike) -> Matrices:
    """The whole model as arrays. Raises `TooLargeError` at once if the matrices could have over 200 million entries."""
    scenario = Scenario.load(scenario)
    check_matrices(scenario)
    model = Model(scenario)
    start = np.zeros(model.shape)
    start[model.start_cell] = model.phases.start
    costs = np.ascontiguousarray(state_action_costs(model).T)
    costs[..., 0] += scenario.least_cost
    return Matrices(scenario, all_states(scenario), transition_matrices(model), costs, start.ravel())


def transition_matrices(model: Model) -> list[scipy.sparse.csr_array]:
    """For each joint action, the matrix of P(next state | state) over the flattened states."""
    moves = model.moves
    tables = model.phases.tables()
    cells, phases = model.shape
    landings = model.phases.landing_count
    chains = reduce(lambda so_far, stage: stage @ so_far, model.phases.stage_matrices())

    def matrix(chances: np.ndarray, targets: np.ndarray, width: int) -> scipy.sparse.csr_array:
        entries = np.broadcast_to(chances, targets.shape).ravel()
        return scipy.sparse.csr_array(
            (entries, (np.arange(targets.size), targets.ravel())), shape=(targets.size, width)
        )

    drift: scipy.sparse.csr_array = sum(
        scipy.sparse.kron(matrix(chances, targets, cells), chains @ matrix(np.ones(1), renewed, phases), format="csr")
        for chances, targets, renewed in zip(moves.drift_probs.T, moves.drifts.T, tables.renewed, strict=True)
    )
    matrices = []
    every_phase = np.arange(phases)
    for done in model.phases.carried_out.T:
        targets = moves.jumps[:, done].astype(int) * landings + tables.landings[every_phase, done]
        chances = tables.outcome_probs[every_phase, done]
        jump = sum(
            matrix(chances[:, outcome], targets[..., outcome], cells * landings) for outcome in range(chances.shape[1])
        )
        matrices.append(jump @ drift)
        matrices[-1].sort_indices()
    return matrices


def state_action_costs(model: Model) -> np.ndarray:
    """`Model.slot_costs` in every state, as (averages, joint actions, states)."""
    return model.slot_costs(*np.divmod(np.arange(math.prod(model.shape)), model.shape[1])).T
