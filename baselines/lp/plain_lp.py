"""The exact and the relaxed LP written out in full for HiGHS: the cross-check of the fast solvers, for small cases.

The variables are the occupancies x(state, action). The shared costs summed over blocks, and each source's own, keep
their budgets, and in each block

    sum_a x(s, a) - discount * sum_(s', a) P(s | s', a) x(s', a) = (1 - discount) * start(s).

HiGHS finds the policy and the prices, and is trusted for neither. The policy's averages come from a direct solve, and
the lower bound from `mdp.pricing` at those prices.
"""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads its parts on first use, which keeps `import baselines` quick

from baselines.lp.certified import ALLOWED_GAP, scale_of, warn_of_default_budgets
from baselines.lp.clock import clock_budgets, clock_length
from baselines.lp.negative_costs import levelled, size_unit
from baselines.lp.on_average import ALL_USED, as_exactly, with_least_transmissions
from baselines.mdp.grid import state_count
from baselines.mdp.limits import check_plain
from baselines.mdp.matrices import state_action_costs, transition_matrices
from baselines.mdp.model import Model, counted_budgets
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.source_tables import alone, budget_places, distinct_sources, first_sources, source_rows, table_places
from qaoi_gym import InfeasibleError, InputError, NotConvergedError, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import one_hot
from qaoi_gym.support.errors import number

_COST_RANGE = 1e9  # HiGHS is given no cost that is further above the unit of QAoI
# By default HiGHS drops transition probabilities below 1e-9, and a discount near 1 magnifies the loss.
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12}


@dataclass(frozen=True)
class PlainSolution:
    """The optimum that HiGHS found, checked to 1e-7.

    Attributes:
        qaoi: The least QAoI.
        transmissions: The mean number of transmissions in a slot.
        samples: The mean number of samples in a slot.
        prices: The dual value of each budget.
        own_usage: The mean of each further cost.
    """

    qaoi: float
    transmissions: float
    samples: float
    prices: tuple[float, ...]
    own_usage: tuple[float, ...] = ()


class _Block(NamedTuple):
    """A group of identical sources. `multiples` is how often one's usage counts in each of its budgets' `rows`."""

    priced: PricedProblem
    copies: int
    rows: np.ndarray
    multiples: np.ndarray


class PlainLp:
    """Minimise `qaoi @ x` over x >= 0 with `costs @ x <= budgets` and `balance @ x = start`.

    The variables run block by block, and within a block action by action. The relaxed LP merges identical sources.

    `anchored` swaps some start states' balance rows for what all rows imply together: that each pattern has its
    stationary share. That is the same LP, but one that a discount near 1 does not make almost singular.
    """

    def __init__(self, scenario: Scenario, relaxed: bool = False, anchored: bool = False, clock: int = 1) -> None:
        check_plain(clock * int(source_rows(scenario)[-1]) if relaxed else state_count(scenario))
        equivalent = levelled(scenario) if scenario.least_cost < 0 else scenario
        # A block has its true and its levelled costs, a count, and its budgets' places. Identical sources share their
        # block's rows, and its prices in equal parts.
        self._rows = np.arange(len(scenario.budgets))
        blocks = [(scenario, equivalent, 1, list(range(len(scenario.budgets))))]
        if relaxed:
            places = budget_places(scenario)
            firsts = first_sources(scenario)
            distinct = zip(distinct_sources(scenario).items(), firsts, strict=True)
            blocks = [
                (alone(source, scenario), alone(equivalent.sources[first], equivalent), count, places[first])
                for (source, count), first in distinct
            ]
            for own, place in zip(places, table_places(scenario), strict=True):
                self._rows[own] = places[firsts[place]]
        kept, self._rows = np.unique(self._rows, return_inverse=True)
        self.budgets = np.array([*counted_budgets(scenario)[kept], *clock_budgets(scenario, clock)])
        is_shared = np.ones(len(self.budgets), dtype=bool)
        is_shared[self._rows] = [budget.source is None for budget in scenario.budget_list]
        self.row_units = np.ones(len(self.budgets))  # HiGHS's tolerances are absolute
        self.row_units[self._rows] = scenario.action_layout.units
        self._scenario = scenario
        self.equivalent = equivalent
        self._blocks = []
        qaoi = []
        sizes = []
        costs = []
        flows = []
        starts = []
        owners = []
        states = 0
        for true_block, block, count, own in blocks:
            model = Model(block, clock)
            signed = model if block == true_block and not block.least_cost else Model(true_block, clock, signed=True)
            sizes.append(count * np.abs(state_action_costs(signed)[0]).ravel())
            rows = np.append(self._rows[own], np.arange(len(kept), len(self.budgets)))
            self._blocks.append(_Block(PricedProblem(model), count, rows, np.where(is_shared[rows], count, 1)))
            flow, start = self._balance(model, anchored)
            averages = state_action_costs(model).reshape(1 + len(rows), -1)
            qaoi.append(count * averages[0])
            costs.append(np.zeros((len(self.budgets), averages.shape[1])))
            costs[-1][rows] = self._blocks[-1].multiples[:, None] * averages[1:]
            flows.append(flow)
            starts.append(start)
            owners.append(states + np.tile(np.arange(len(start)), model.joint_count))
            states += len(start)
        self.qaoi, self.costs, self.start, self.states = map(np.hstack, (qaoi, costs, starts, owners))
        self._sizes = np.hstack(sizes)
        self.balance = scipy.sparse.block_diag(flows, format="csc")

    @staticmethod
    def _balance(model: Model, anchored: bool) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        discount = model.scenario.discount
        phases = model.phases
        start = np.zeros(model.shape)
        start[model.start_joint_age] = (1 - discount) * phases.start
        identity = scipy.sparse.eye_array(start.size)
        flow = scipy.sparse.hstack([identity - discount * matrix.T for matrix in transition_matrices(model)], "csr")
        if not anchored:
            return flow, start.ravel()
        swapped = model.start_joint_age * model.shape[1] + np.unique(phases.pattern_of, return_index=True)[1]
        kept = np.delete(np.arange(start.size), swapped)
        in_pattern = scipy.sparse.csr_array(phases.pattern_of == np.arange(len(phases.shares))[:, None], dtype=float)
        sums = scipy.sparse.kron(np.ones((1, flow.shape[1] // model.shape[1])), in_pattern)
        return scipy.sparse.vstack([flow[kept], sums], "csr"), np.concatenate([start.ravel()[kept], phases.shares])

    def is_proved_infeasible(self, options: dict[str, Any]) -> bool:
        """Whether every policy overspends at the prices that minimise the total overspend."""
        count = len(self.budgets)
        balance = scipy.sparse.hstack([self.balance, scipy.sparse.csc_array((len(self.start), count))])
        overspend = np.concatenate([np.zeros_like(self.qaoi), np.ones(count)])
        result = _highs(
            overspend, np.hstack([self.costs, -np.eye(count)]), self.budgets, balance, self.start, options=options
        )
        if result.status != 0 or result.fun <= 0:
            return False
        prices = -result.ineqlin.marginals.clip(None, 0)
        return self.lower_bound(0.0, prices, 1e-3 * result.fun) > ALLOWED_GAP * prices @ self.budgets

    def lower_bound(self, qaoi_weight: float, prices: np.ndarray, tolerance: float) -> float:
        """A lower bound on the weighted QAoI of any policy within the budgets, from the priced problem."""
        bound = -float(prices @ self.budgets)
        for priced, count, rows, multiples in self._blocks:
            weights = np.append(qaoi_weight, prices[rows] * (multiples / count))
            bound += count * priced.solve(weights, tolerance / count / len(self._blocks))[0]
        return bound

    def checked(self, x: np.ndarray, prices: np.ndarray, scale: float) -> tuple[PlainSolution, float]:
        """The true averages of the policy in `x`, and their relative distance from the optimum and from the budgets.

        A small balance residual can move the occupancy by itself over (1 - discount), so it is found afresh. Without
        anchors or row swaps, elimination gets even the smallest entries right to their own size.
        """
        bound = max(0.0, self.lower_bound(1.0, prices, ALLOWED_GAP / 100 * scale))
        solved = [block.priced for block in self._blocks]
        best = np.concatenate([one_hot(one.actions.ravel(), one.model.joint_count).T.ravel() for one in solved])
        shares = np.where(np.bincount(self.states, x)[self.states] > 0, x, best)
        shares /= np.bincount(self.states, shares)[self.states]
        policy = scipy.sparse.csc_array((shares, (np.arange(len(x)), self.states)))
        system = (self.balance @ policy).tocsc()
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        x = policy @ scipy.sparse.linalg.splu(system, "MMD_AT_PLUS_A", **options).solve(self.start)
        value = float(self.qaoi @ x)
        usage = self.costs @ x
        errors = np.append(usage - self.budgets, abs(value - bound))
        size = bound if self._scenario.least_cost == 0 else size_unit(self._scenario, float(self._sizes @ x))
        sizes = np.append(self.budgets, size)
        transmissions, samples, *own = (usage[self._rows] + self._scenario.action_layout.least_uses).tolist()
        each = prices[self._rows] / np.bincount(self._rows)[self._rows]
        solution = PlainSolution(
            value + self.equivalent.least_cost, transmissions, samples, tuple(each.tolist()), tuple(own)
        )
        return solution, float((errors / np.maximum(sizes, 1e-200)).max())


def _highs(*problem: Any, options: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unrecognized options")  # SciPy passes them on to HiGHS all the same
        return scipy.optimize.linprog(*problem, options=options)


def solve_plain_lp(
    scenario: ScenarioLike, *, relaxed: bool = False, clocked: bool = True, time_limit: float = 120.0
) -> PlainSolution:
    """Solve the exact or the relaxed LP with HiGHS, as a cross-check. Its answer is checked, to 1e-7.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        relaxed: Whether to solve the weakly coupled LP.
        clocked: As in `solve_relaxed`. The exact LP needs no clock, since it keeps to the channels in every slot.
        time_limit: The seconds that HiGHS may take in all.

    Returns:
        The optimum, its usage and its prices.

    Raises:
        InputError: If `clocked` is false for the exact LP.
        TooLargeError: If the LP has over 20,000 states.
        InfeasibleError: If no policy keeps the budgets.
        NotConvergedError: If HiGHS gives no answer that passes the check.
    """
    scenario = Scenario.load(scenario)
    deadline = time.monotonic() + number("time_limit", time_limit)
    if not (relaxed or clocked):
        raise InputError("clocked=False is for the relaxed LP; add relaxed=True, or leave it out")
    clock = clock_length(scenario) if relaxed and clocked else 1
    solution = _solve(scenario, relaxed, clock, deadline)
    if relaxed and scenario.exactly and solution.transmissions < (1 - ALL_USED) * scenario.channels:
        at_least, added = with_least_transmissions(scenario)
        solution = as_exactly(_solve(at_least, relaxed, clock, deadline), scenario, added)
    warn_of_default_budgets(scenario, (solution.transmissions, solution.samples, *solution.own_usage), solution.prices)
    return solution


def _solve(scenario: Scenario, relaxed: bool, clock: int, deadline: float) -> PlainSolution:
    leak = 1 - scenario.discount
    written = PlainLp(scenario, relaxed, clock=clock)
    anchored = PlainLp(scenario, relaxed, anchored=True, clock=clock)
    qaoi_unit = scale_of(scenario, 0.0)
    # The LP is first given as written. Where HiGHS gets that wrong, it is anchored, and x is put in other units.
    for lp, unit in (
        (written, 1.0),
        (anchored, 1.0),
        (anchored, leak**0.5),
        (written, leak**0.5),
        (anchored, leak),
        (written, leak),
    ):
        options = _OPTIONS | {"time_limit": max(0.0, deadline - time.monotonic())}
        objective = np.minimum(lp.qaoi / qaoi_unit, _COST_RANGE)
        sizes = lp.row_units
        rows = lp.costs / sizes[:, None]
        limits = lp.budgets / sizes / unit
        result = _highs(objective, rows, limits, lp.balance, lp.start / unit, options=options)
        if result.status != 0 and lp.is_proved_infeasible(options):
            raise InfeasibleError("no policy keeps the budgets; solve_exact and solve_relaxed name the conflict")
        failure = result.message
        if result.status == 0:
            prices = qaoi_unit * (0 - result.ineqlin.marginals.clip(None, 0)) / sizes
            scale = scale_of(scenario, result.fun * unit * qaoi_unit)
            solution, error = written.checked(result.x.clip(0), prices, scale)
            if error <= ALLOWED_GAP:
                return solution
            failure = f"its answer is off by up to {error:.1e}"
            qaoi_unit = scale_of(scenario, solution.qaoi - written.equivalent.least_cost)
    raise NotConvergedError(
        f"HiGHS did not solve the plain LP ({failure}), since it takes chances and costs near 1e-9 of the largest for "
        "0; use solve_exact or solve_relaxed"
    )
