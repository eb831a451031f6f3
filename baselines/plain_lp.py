"""The exact and the relaxed LP written out in full for HiGHS: the cross-check of the fast solvers, for small cases.

The variables are the occupancies x(state, action). The shared costs summed over blocks, and each source's own, keep
their budgets, and in each block

    sum_a x(s, a) - discount * sum_(s', a) P(s | s', a) x(s', a) = (1 - discount) * start(s).
"""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy  # loads its parts on first use, which keeps `import baselines` quick

from baselines.limits import check_plain
from baselines.mdp.grid import state_count
from baselines.mdp.model import Model
from baselines.roster import alone, distinct_sources, source_rows, table_places
from qaoi_gym import InfeasibleError, NotConvergedError, Scenario
from qaoi_gym.internal import ScenarioLike, number

_ALLOWED_ERROR = 1e-6
# By default HiGHS drops transition probabilities below 1e-9, and a discount near 1 magnifies the loss.
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12}


@dataclass(frozen=True)
class PlainSolution:
    qaoi: float
    transmissions: float
    samples: float
    prices: tuple[float, ...]
    own_usage: tuple[float, ...] = ()


def transition_matrices(model: Model) -> list[scipy.sparse.csr_array]:
    """For each joint action, the matrix of P(next state | state) over the flattened states."""
    moves, tables, (cells, phases) = model.moves, model.phases.tables(), model.shape
    landings, chains = (
        model.phases.landing_count,
        reduce(lambda so_far, stage: stage @ so_far, model.phases.stage_matrices()),
    )

    def matrix(chances: np.ndarray, targets: np.ndarray, width: int) -> scipy.sparse.csr_array:
        entries = np.broadcast_to(chances, targets.shape).ravel()
        return scipy.sparse.csr_array(
            (entries, (np.arange(targets.size), targets.ravel())), shape=(targets.size, width)
        )

    drift: scipy.sparse.csr_array = sum(
        scipy.sparse.kron(matrix(chances, targets, cells), chains @ matrix(np.ones(1), renewed, phases), format="csr")
        for chances, targets, renewed in zip(moves.drift_probs.T, moves.drifts.T, tables.renewed, strict=True)
    )
    matrices, every_phase = [], np.arange(phases)
    for done in model.phases.carried_out.T:
        targets = moves.jumps[:, done].astype(int) * landings + tables.landings[every_phase, done]
        chances = tables.outcome_probs[every_phase, done]
        jump = sum(
            matrix(chances[:, outcome], targets[..., outcome], cells * landings) for outcome in range(chances.shape[1])
        )
        matrices.append(jump @ drift)
    return matrices


def state_action_costs(model: Model) -> np.ndarray:
    """The QAoI and each cost, as (1 + budgets, joint actions, states)."""
    by_source = model.age_costs[:, np.arange(model.scenario.num_sources), model.ages.monitors]
    of_queries = np.einsum("kcs,ps->kcp", by_source, model.phases.queried)
    of_actions = np.pad(model.costs, ((0, 0), (1, 0)))[model.phases.carried_out].T
    return (of_queries[:, None] + of_actions[:, :, None]).reshape(len(of_queries), len(model.costs), -1)


class PlainLp:
    """Minimise `qaoi @ x` over x >= 0 with `costs @ x <= budgets` and `balance @ x = start`.

    The variables run block by block, and within a block action by action. The relaxed LP merges identical sources.

    `anchored` swaps some start states' balance rows for what all rows imply together: that each pattern has its
    stationary share. That is the same LP, but one that a discount near 1 does not make almost singular.
    """

    def __init__(self, scenario: Scenario, relaxed: bool = False, anchored: bool = False) -> None:
        check_plain(int(source_rows(scenario)[-1]) if relaxed else state_count(scenario))
        counts = (
            {alone(source, scenario): n for source, n in distinct_sources(scenario).items()}
            if relaxed
            else {scenario: 1}
        )
        qaoi, shared, own, flows, starts, owners, states = [], [], [], [], [], [], 0
        for block, count in counts.items():
            model = Model(block)
            flow, start = self._balance(model, anchored)
            costs = count * state_action_costs(model).reshape(1 + len(block.budgets), -1)
            qaoi.append(costs[0])
            shared.append(costs[1:3])
            own.append(costs[3:] / count)
            flows.append(flow)
            starts.append(start)
            owners.append(states + np.tile(np.arange(len(start)), len(model.costs)))
            states += len(start)
        self.qaoi, self.start, self.states = map(np.hstack, (qaoi, starts, owners))
        self.costs = np.vstack([np.hstack(shared), scipy.sparse.block_diag(own).toarray()])
        self.budgets = np.array([*scenario.budgets[:2], *(limit for block in counts for limit in block.budgets[2:])])
        self.balance, self.blocks = scipy.sparse.block_diag(flows, format="csc"), len(counts)
        # Identical sources share their block's rows, and its prices in equal parts.
        firsts = np.cumsum([2, *(len(rows) for rows in own)])
        places = table_places(scenario) if relaxed else [0]
        self._rows = [0, 1, *(row for place in places for row in range(firsts[place], firsts[place + 1]))]

    @staticmethod
    def _balance(model: Model, anchored: bool) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        discount, phases, start = model.scenario.discount, model.phases, np.zeros(model.shape)
        start[model.start_cell] = (1 - discount) * phases.start
        identity = scipy.sparse.eye_array(start.size)
        flow = scipy.sparse.hstack([identity - discount * matrix.T for matrix in transition_matrices(model)], "csr")
        if not anchored:
            return flow, start.ravel()
        swapped = model.start_cell * model.shape[1] + np.unique(phases.pattern_of, return_index=True)[1]
        kept = np.delete(np.arange(start.size), swapped)
        in_pattern = scipy.sparse.csr_array(phases.pattern_of == np.arange(len(phases.shares))[:, None], dtype=float)
        sums = scipy.sparse.kron(np.ones((1, flow.shape[1] // model.shape[1])), in_pattern)
        return scipy.sparse.vstack([flow[kept], sums], "csr"), np.concatenate([start.ravel()[kept], phases.shares])

    def is_proved_infeasible(self, options: dict[str, Any]) -> bool:
        """Whether the dual bound on the least total overspend is positive."""
        count = len(self.budgets)
        balance = scipy.sparse.hstack([self.balance, scipy.sparse.csc_array((len(self.start), count))])
        overspend = np.concatenate([0 * self.qaoi, np.ones(count)])
        result = _highs(
            overspend, np.hstack([self.costs, -np.eye(count)]), self.budgets, balance, self.start, options=options
        )
        if result.status != 0:
            return False
        prices, values = -result.ineqlin.marginals.clip(None, 0), result.eqlin.marginals
        reduced = prices @ self.costs - self.balance.T @ values
        return bool(self.start @ values - prices @ self.budgets + self.blocks * min(0.0, reduced.min()) > 1e-9)

    def checked(self, x: np.ndarray, prices: np.ndarray, values: np.ndarray) -> tuple[PlainSolution, float]:
        """The true averages of the policy in `x`, and how far they may be from the optimum.

        A small balance residual can move the occupancy by itself over (1 - discount). So the occupancy is found afresh
        by a direct solve, and the primal and dual residuals are judged by what they do to the value and the budgets.
        """
        reduced = self.qaoi + prices @ self.costs - self.balance.T @ values
        order = np.lexsort((reduced, self.states))
        shares = x.copy()
        shares[order[np.flatnonzero(np.diff(self.states[order], prepend=-1))]] += 1e-30  # for unvisited states
        shares /= np.bincount(self.states, shares)[self.states]
        policy = scipy.sparse.csc_array((shares, (np.arange(len(x)), self.states)))
        x = policy @ scipy.sparse.linalg.spsolve((self.balance @ policy).tocsc(), self.start)
        value, usage = float(self.qaoi @ x), self.costs @ x
        bound = self.start @ values - prices @ self.budgets + self.blocks * min(0.0, reduced.min())
        error = max((usage - self.budgets).max(), abs(value - bound) / max(value, 1e-3 * self.qaoi.max(), 1e-300))
        transmissions, samples, *own = usage[self._rows].tolist()
        each = (prices / np.bincount(self._rows))[self._rows]
        return PlainSolution(value, transmissions, samples, tuple(each.tolist()), tuple(own)), error


def _highs(*problem: Any, options: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unrecognized options")  # SciPy passes them on to HiGHS all the same
        return scipy.optimize.linprog(*problem, options=options)


def solve_plain_lp(scenario: ScenarioLike, *, relaxed: bool = False, time_limit: float = 120.0) -> PlainSolution:
    """Solve the exact or the relaxed LP with HiGHS, to 1e-6. Its answer is checked, and its status is not trusted."""
    scenario = Scenario.load(scenario)
    leak, deadline = 1 - scenario.discount, time.monotonic() + number("time_limit", time_limit)
    # The LP is first given as written. Where HiGHS gets that wrong, it is anchored, and x is put in other units.
    for anchored, unit in (
        (False, 1.0),
        (True, 1.0),
        (True, leak**0.5),
        (False, leak**0.5),
        (True, leak),
        (False, leak),
    ):
        lp = PlainLp(scenario, relaxed, anchored)
        options = _OPTIONS | {"time_limit": max(0.0, deadline - time.monotonic())}
        result = _highs(lp.qaoi, lp.costs, lp.budgets / unit, lp.balance, lp.start / unit, options=options)
        if result.status != 0 and lp.is_proved_infeasible(options):
            raise InfeasibleError("no policy keeps the budgets; solve_exact and solve_relaxed name the conflict")
        failure = result.message
        if result.status == 0:
            solution, error = lp.checked(
                result.x.clip(0), 0 - result.ineqlin.marginals.clip(None, 0), result.eqlin.marginals
            )
            if error <= _ALLOWED_ERROR:
                return solution
            failure = f"its answer is off by up to {error:.1e}"
    raise NotConvergedError(f"HiGHS did not solve the plain LP ({failure}); use solve_exact or solve_relaxed")
