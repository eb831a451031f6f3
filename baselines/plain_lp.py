"""The letter's two LPs written out in full for HiGHS: the cross-check of the fast solvers, for small cases.

The variables are the occupancies x(state, action). The costs, summed over blocks, keep the budgets, and in each block

    sum_a x(s, a) - discount * sum_(s', a) P(s | s', a) x(s', a) = (1 - discount) * start(s).
"""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy  # loads its parts on first use, which keeps `import baselines` quick

from baselines.grid import pair_count, state_count
from baselines.limits import check_plain
from baselines.model import DELIVERED, FAILED, Model
from baselines.roster import distinct_sources
from qaoi_gym import NotConvergedError, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import number

_ALLOWED_ERROR = 1e-6
# By default HiGHS drops transition probabilities below 1e-9, and a discount near 1 magnifies the loss.
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12}


@dataclass(frozen=True)
class PlainSolution:
    qaoi: float
    transmissions: float
    samples: float
    prices: tuple[float, float]


def transition_matrices(model: Model) -> list[scipy.sparse.csr_array]:
    """For each action, the matrix of P(next state | state) over the flattened states."""
    chain, cells = model.chain, model.shape[0]

    def moves(targets: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((np.ones(cells), (np.arange(cells), targets)), shape=(cells, cells))

    drift = sum(chance * moves(targets) for chance, targets in zip(chain.drift_probs, chain.drifts.T, strict=True))
    queries = reduce(np.kron, [np.array([[1 - on, on], [1 - stay, stay]]) for on, stay in chain.query_laws])
    jumps = [
        (1 - success) * moves(chain.jumps[:, action, FAILED]) + success * moves(chain.jumps[:, action, DELIVERED])
        for action, success in enumerate(chain.success)
    ]
    return [scipy.sparse.kron(jump @ drift, scipy.sparse.csr_array(queries), format="csr") for jump in jumps]


class PlainLp:
    """Minimise `qaoi @ x` over x >= 0 with `costs @ x <= budgets` and `balance @ x = start`.

    The variables run block by block, and within a block action by action. The relaxed LP merges identical sources.

    `anchored` swaps the start states' balance rows for what all rows imply together: that each query pattern has its
    stationary share. That is the same LP, but one that a discount near 1 does not make almost singular.
    """

    def __init__(self, scenario: Scenario, relaxed: bool = False, anchored: bool = False) -> None:
        if relaxed:
            check_plain(2 * pair_count(scenario.max_age) * len(set(scenario.sources)))
            counts = {scenario.replace(sources=[source]): n for source, n in distinct_sources(scenario).items()}
        else:
            check_plain(state_count(scenario))
            counts = {scenario: 1}
        self.budgets, self.discount = np.array(scenario.budgets), scenario.discount
        qaoi, costs, flows, starts, owners = [], [], [], [], []
        for place, (block, count) in enumerate(counts.items()):
            model = Model(block)
            size, matrices = model.chain.qaoi.size, transition_matrices(model)
            start = np.zeros(model.shape)
            start[model.start_cell] = (1 - self.discount) * model.start_patterns
            qaoi.append(count * np.tile(model.chain.qaoi.ravel(), len(matrices)))
            costs.append(count * np.repeat(model.costs, size, axis=0).T)
            flow = scipy.sparse.hstack([scipy.sparse.eye_array(size) - self.discount * m.T for m in matrices], "csr")
            if anchored:
                patterns = model.shape[1]
                sums = scipy.sparse.kron(np.ones((1, flow.shape[1] // patterns)), scipy.sparse.eye_array(patterns))
                flow, start[model.start_cell] = scipy.sparse.vstack([flow[:-patterns], sums]), model.start_patterns
            flows.append(flow)
            starts.append(start.ravel())
            owners.append(place * size + np.tile(np.arange(size), len(matrices)))
        self.qaoi, self.costs, self.start, self.states = map(np.hstack, (qaoi, costs, starts, owners))
        self.balance, self.blocks = scipy.sparse.block_diag(flows, format="csc"), len(counts)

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
        return PlainSolution(value, float(usage[0]), float(usage[1]), (float(prices[0]), float(prices[1]))), error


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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Unrecognized options")  # SciPy passes them on to HiGHS all the same
            problem = lp.qaoi, lp.costs, lp.budgets / unit, lp.balance, lp.start / unit
            result = scipy.optimize.linprog(*problem, options=options)
        failure = result.message
        if result.status == 0:
            solution, error = lp.checked(
                result.x.clip(0), 0 - result.ineqlin.marginals.clip(None, 0), result.eqlin.marginals
            )
            if error <= _ALLOWED_ERROR:
                return solution
            failure = f"its answer is off by up to {error:.1e}"
    raise NotConvergedError(f"HiGHS did not solve the plain LP ({failure}); use solve_exact or solve_relaxed")
