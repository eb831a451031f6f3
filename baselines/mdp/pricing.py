"""The unconstrained problem at given prices, by policy iteration, with a certified lower bound.

For any values h, let r = min over actions of (priced cost + discount * P h) - h. Every policy's priced average is at
least `(1 - discount) * h(start) + mean of r under its occupancy`. Patterns do not depend on the policy, so that mean is
at least the sum over patterns of (its share of slots × the least r of the pattern). This bound holds however h was
found, and it meets the optimum when r is flat within each pattern.

For the same reason, a cost that depends on the pattern alone changes no decision. Policy evaluation takes such a *gain*
off each slot, which keeps h small at the start and spares it the slow modes of sticky or periodic queries.

A steep penalty makes h huge at ages that a good policy never meets, and there the rounding error of r alone would ruin
the bound. So evaluation shrinks each slot's result by a tiny share. That raises r by the same share of h, which is
more than its rounding error, and it costs the bound only that share of h in the states that the policy does meet.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from baselines.mdp.factors import Factors
from baselines.mdp.krylov import fixed_point
from baselines.mdp.model import Model
from baselines.mdp.pass_parts import exchange_carry
from baselines.mdp.value_passes import fill_savings, improve, value_pass
from baselines.mdp.warm_starts import WarmStarts

_QUICK_STEPS = 12  # the first steps of policy iteration evaluate only roughly
_QUICK_REDUCTION = 0.1  # a rough evaluation lowers the residual by this factor
_USUAL_STEPS = 5  # most solves are over by then, and a pass in turn would only cost them time
_MAX_STEPS = 200  # the bound is still valid if they run out
_MAX_STALLS = 3  # steps in a row that gain only rounding error, after which a solve ends
_SHRINK_A_LEAK = 5e-9  # the shrinking for each unit of 1 - discount, since h can reach the optimum over that
_SHRINK_RANGE = (2e-14, 1e-13)  # above rounding error, and far below the certificate's gap
_WARM_STATES = 100_000  # on one source of a crowd, the extra pass costs more than it saves
_TINY = 1e-300  # keeps a divisor above 0


class Values(NamedTuple):
    """The values of the states, the values after the jump, and each pattern's gain."""

    states: np.ndarray
    after: np.ndarray
    gains: np.ndarray


class RoughStep(NamedTuple):
    """The result of one rough step of policy iteration.

    With the carry m of the policy's occupancy measure, its priced average is `level + m · mismatch`. Both factors are
    small errors, so the average is far more exact than either. The improved policy is better by about `m ·
    improvement`.
    """

    level: float
    mismatch: np.ndarray
    improvement: np.ndarray


class _Costs(NamedTuple):
    charges: np.ndarray  # (cost rows, joint actions)
    age_costs: np.ndarray  # (sources, ages)
    entry: np.ndarray
    busy: float


class PricedProblem:
    """Policy iteration on one model. Its actions and values are the warm start for the next set of prices.

    With `keeps_bans`, an action that spends a budget of 0 is forbidden. With the chance `busy` a slot finds the channel
    taken, and idles whatever was chosen.
    """

    def __init__(self, model: Model, busy: float = 0.0, keeps_bans: bool = True) -> None:
        self.model = model
        self.busy = busy
        self.actions = np.tile(model.phases.carried_out[:, 0].astype(model.action_type), (model.shape[0], 1))
        self.banned = (np.array(model.scenario.budgets) == 0) & model.scenario.action_layout.is_spent & keeps_bans
        self._forbidden = model.spending[..., 1 + np.flatnonzero(self.banned)].any(axis=2)
        self._carry = np.zeros(model.carry_size)
        self._warm_starts = WarmStarts()
        discount = model.scenario.discount
        self._shrink = max(float(np.clip(_SHRINK_A_LEAK * (1 - discount), *_SHRINK_RANGE)), 8 * model.rounding)
        self._shrunk_fields = tuple(model.moves._replace(discount=discount * (1 - self._shrink)))

    def start_from(self, values: np.ndarray, prices: np.ndarray) -> None:
        """Begin with the actions that are best under a guess of the values."""
        model = self.model
        work = self.workspace()
        at_start = np.bincount(model.phases.pattern_of, model.phases.entry * values[model.start_joint_age])
        work.states[...] = values - at_start[model.phases.pattern_of]
        self._improve(work, self._costs(prices))
        self._carry = self._carry_in(work)

    def solve(self, prices: np.ndarray, tolerance: float) -> tuple[float, Values]:
        """Return a lower bound on the priced optimum, and leave in `actions` a policy meant to be within `tolerance`.

        `prices` weigh the QAoI and then each cost. The bound is valid even where rounding keeps the tolerance out of
        reach.
        """
        with self._factors() as factors:
            return self._iterate(prices, tolerance, factors)

    def _factors(self) -> Factors:
        return Factors(self.model, self.actions, forwards=False, busy=self.busy)

    def _iterate(self, prices: np.ndarray, tolerance: float, factors: Factors) -> tuple[float, Values]:
        model = self.model
        work = self.workspace()
        shares = self.model.phases.shares
        costs = self._costs(prices)
        shrunk_costs = self._costs(prices * (1 - self._shrink))
        narrowest = np.inf
        stalls = 0
        self.guess_actions(prices, work)
        for step in range(_MAX_STEPS):
            # Rough evaluations are enough for most problems, but only exact ones are sure not to cycle.
            if step < _QUICK_STEPS:
                self._evaluate(work, shrunk_costs, tolerance / 4, _QUICK_REDUCTION, factors)
            else:
                self._evaluate(work, shrunk_costs, 0.0, 0.0, factors)
            least, greatest, least_value = self._improve(work, costs)
            spread = shares @ np.maximum(greatest - least, 0)
            depth = shares @ np.maximum(-least_value, 0)
            if spread <= tolerance:
                break
            is_rounding = spread <= 100 * self._shrink * (depth + shares @ np.abs(work.gains))
            stalls = stalls + 1 if is_rounding and spread > narrowest / 2 else 0
            narrowest = min(narrowest, spread)
            if stalls == _MAX_STALLS:
                break
            if _USUAL_STEPS <= step + 1 < _QUICK_STEPS and not is_rounding:
                self._improving_pass(work, costs)  # it can move a threshold by many ages, where a step moves it by few
        at_start = (1 - model.scenario.discount) * work.states[model.start_joint_age] * model.phases.start
        terms = np.concatenate([at_start, shares * least])
        # A backup's margin went by the size of its result, which negative values among its terms can hide.
        rounding = model.rounding * (2 * depth + np.abs(terms).sum())
        if self.actions.size >= _WARM_STATES:
            self._warm_starts.note(prices, self._carry, float(spread / (abs(terms.sum()) + spread + _TINY)))
        return float(terms.sum() - rounding), work

    def guess_actions(self, prices: np.ndarray, work: Values) -> None:
        """Take the actions that are best under the values that earlier solves suggest for these prices."""
        if not self._warm_starts.is_last(prices) and (guess := self._warm_starts.guess(prices)) is not None:
            self._carry = guess
            self._improving_pass(work, self._costs(prices))

    def step_roughly(self, prices: np.ndarray, tolerance: float, work: Values) -> RoughStep:
        """One step of policy iteration: evaluate `actions` roughly, and then improve them."""
        model = self.model
        costs = self._costs(prices)
        with self._factors() as factors:
            self._evaluate(work, costs, tolerance, _QUICK_REDUCTION, factors)
        at_start = self._carry[model.start_in_carry] @ model.phases.start
        level = (1 - model.scenario.discount) * at_start + model.phases.shares @ work.gains
        own = self._carry_in(work)
        self._improving_pass(work, costs)
        self._warm_starts.note(prices, self._carry, tolerance / (abs(level) + tolerance + _TINY))
        return RoughStep(float(level), own - self._carry, own - self._carry_in(work))

    def savings(self, values: Values) -> np.ndarray:
        """What each action saves against idling, before the price of what it spends: (states, actions)."""
        model = self.model
        savings = np.empty((*model.shape, model.joint_count))
        fill_savings(model.fields, model.phase_tables, values.after, savings)
        if not model.scenario.has_ages:
            savings -= model.extra_spending()[..., 0]
        return savings.reshape(self.actions.size, -1)

    def workspace(self) -> Values:
        return Values(*self.model.workspace(), np.zeros(len(self.model.phases.shares)))

    def _costs(self, prices: np.ndarray) -> _Costs:
        model = self.model
        charges = np.where(self._forbidden, np.inf, (model.spending * prices).sum(axis=2))
        by_age = np.einsum("c,csa->sa", prices[: len(model.age_costs)], model.age_costs)
        return _Costs(charges, by_age, model.phases.entry, self.busy)

    def _carry_in(self, work: Values) -> np.ndarray:
        ages = self.model.ages
        carry = np.empty(self.model.carry_size)
        exchange_carry(ages.drifted_up, ages.jumped_up, work.states, work.after, carry, False)
        return carry

    def _improving_pass(self, work: Values, costs: _Costs) -> None:
        """Make one pass from the carry in which each state takes its best action at once."""
        ages = self.model.ages
        exchange_carry(ages.drifted_up, ages.jumped_up, work.states, work.after, self._carry, True)
        self._improve(work, costs, in_turn=True)

    def _improve(self, work: Values, costs: _Costs, in_turn: bool = False) -> np.ndarray:
        """Set the best actions. Return each pattern's least and greatest residual, and its least value.

        The least residual allows for rounding. The greatest, which only tells when to stop, allows for the shrinking.
        """
        model = self.model
        rows = np.empty((5, self.model.shape[1]))
        margins = model.rounding, 2 * self._shrink
        improve(model.fields, model.phase_tables, tuple(work), self.actions, tuple(costs), margins, rows, in_turn)
        extremes = np.outer([np.inf, -np.inf, np.inf], np.ones(len(work.gains)))
        for extreme, by_pattern, by_phase in zip((np.minimum, np.maximum, np.minimum), extremes, rows[2:], strict=True):
            extreme.at(by_pattern, model.phases.pattern_of, by_phase)
        return extremes

    def _value_pass(self, work: Values, costs: _Costs, carry: np.ndarray, affine: bool) -> np.ndarray:
        image = np.empty_like(carry)
        tables = self.model.phase_tables
        value_pass(self._shrunk_fields, tables, tuple(work), self.actions, tuple(costs), carry, image, affine)
        return image

    def _evaluate(self, work: Values, costs: _Costs, tolerance: float, reduction: float, factors: Factors) -> None:
        model = self.model
        apply = partial(self._value_pass, work, costs)

        def tolerances(sizes: np.ndarray) -> np.ndarray:
            level = float(model.phases.shares @ np.abs(work.gains))
            return self._shrink / 4 * sizes + max(tolerance, 4 * self._shrink * level, _TINY)

        self._carry, _ = fixed_point(apply, self._carry, tolerances, reduction, factors)
