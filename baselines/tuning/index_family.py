"""A scenario's index policies by their prices, and the two ways to measure one: exactly, and by simulation."""

import numpy as np

from baselines.lp.solutions import RelaxedSolution
from baselines.mdp.grid import state_count
from baselines.mdp.limits import fits_exactly
from baselines.mdp.model import Model
from baselines.mdp.occupancy import SEARCH_ERROR, Occupancy, tabulate
from baselines.mdp.source_tables import source_rows, table_places
from baselines.policies.index import IndexPolicy
from baselines.policies.knapsack_rule import held_by_capacity
from baselines.tuning.price_search import Measured
from qaoi_gym.model.budgets import TRANSMISSIONS
from qaoi_gym.model.states import QUERY
from qaoi_gym.simulation.estimates import half_widths
from qaoi_gym.simulation.runs import Plan, play_runs

# Between a price's two values, relative to the price. Narrow ramps lose least, but under noise, or among more than two
# prices, a search cannot follow them. Some savings equal the LP's price, so that must be neither of the two values, or
# rounding would decide there.
_SPACING = 1 / 100.4
NOISY_SPACING = 0.06
_WIDE_SPACING = 1 / 10.4

_PROMISED_SHARED = 5e-3  # the relative excess that a shared budget may end with
_PROMISED_OWN = 1e-2  # the same for a source's own budget
_TIE = 1e-5  # of a source's mean cost: savings that are closer count as equal
_MILD = 100.0  # a problem whose costs and budgets lie within this factor needs no digits in rare states
_MILD_ERROR = 3e-7  # the error in each slot of its evaluation
_LEAST_MASS = 1e-3  # and the mass below which its states are not resolved
_LITTLE = 2e-3  # unspent budgets that are worth a smaller share of the QAoI are left
_FIRST_SLOTS = 50_000  # of the shortest simulation
_FEWEST_RUNS = 32  # for an interval
_CUSTOM_MEMORY = 250  # the slots that a custom source is given to forget its start
_SEED = 20_230_301  # unlike any that a user would score with


class Family:
    """A scenario's index policies by their prices, which are given in steps of each one's spacing.

    `share` sets the spacing of two prices. Any spacing is then multiplied by `narrowing`.
    """

    def __init__(self, relaxed: RelaxedSolution, share: float = _SPACING, narrowing: float = 1.0) -> None:
        self.relaxed = relaxed
        self.share = share
        self.scenario = relaxed.scenario
        self.is_held = held_by_capacity(self.scenario)
        """Whether a limit of the slot keeps each budget, so that its price is not searched for."""
        self.is_held[TRANSMISSIONS] = self.scenario.exactly
        prices = np.where(self.is_held, 0.0, relaxed.prices)
        self.prices = prices
        self.states = state_count(self.scenario) if fits_exactly(self.scenario) else np.inf
        budgets = self.scenario.budget_list
        layout = self.scenario.action_layout
        self.promised = np.array([_PROMISED_SHARED if budget.source is None else _PROMISED_OWN for budget in budgets])
        self.budgets = np.array(self.scenario.budgets)
        is_late = np.array([budget.is_lateness for budget in budgets])
        self.banned = (self.budgets == 0) & layout.is_spent
        self.scale = np.where(self.budgets != 0, np.abs(self.budgets), 1e-3 * layout.units)
        typical = (relaxed.size / self.scenario.num_sources or 1.0) / layout.units
        if len(prices) > 2:
            self.spacing = _WIDE_SPACING * np.maximum(prices, np.where(is_late, 4, 1) * typical)
        else:
            self.spacing = share * np.maximum(prices, 0.1 * typical)
        self.spacing *= narrowing
        self.start = prices / self.spacing
        no_prices = np.zeros((len(prices), 3))
        savings = _without_late_prices(relaxed)
        if self.scenario.exactly:
            savings = _with_ties(savings, _TIE * relaxed.size / self.scenario.num_sources)
        self._policy = IndexPolicy(self.scenario, savings, no_prices, relaxed.late_savings)

    def at(self, steps: np.ndarray) -> IndexPolicy:
        whole, chances = np.divmod(steps, 1)
        draws = np.column_stack([whole * self.spacing, (whole + 1) * self.spacing, chances])
        draws[self.banned] = 1e300, 1e300, 0
        draws[self.is_held] = np.outer(np.maximum(self.relaxed.prices, 0), [1, 1, 0])[self.is_held]
        return self._policy.at_prices(draws)

    def wastes_little(self, measured: Measured) -> bool:
        """Whether what is left of the budgets is worth little, at the relaxed LP's prices."""
        unspent = np.maximum(-measured.excess, 0) * self.scale
        return float(unspent @ self.prices) <= _LITTLE * max(measured.qaoi, self.relaxed.size)

    def measured(self, averages: np.ndarray, half_widths: np.ndarray) -> Measured:
        return Measured(averages[0], (averages[1:] - self.budgets) / self.scale, half_widths[1:] / self.scale)


def _with_ties(savings: np.ndarray, tolerance: float) -> np.ndarray:
    """The savings, with those that differ only by the solver's error made equal.

    A tie then goes to the first sources, which keep being served. Ranked by that error, all sources in one state would
    go before all in another, which can keep every one from a far-off reward (Hong, Xie, Chen and Wang, 2023).
    """
    values, places = np.unique(savings, return_inverse=True)
    starts_group = np.append(True, np.diff(values) > tolerance)
    groups = starts_group.cumsum() - 1
    shared = values[starts_group]
    shared[groups[values == 0]] = 0  # the entry of an action that a source lacks stays 0
    return shared[groups][places].reshape(savings.shape)


def _without_late_prices(relaxed: RelaxedSolution) -> np.ndarray:
    """The savings with the late shares' prices taken out, since the policy adds its own."""
    if relaxed.late_savings is None:
        return relaxed.savings
    scenario = relaxed.scenario
    prices = np.zeros(len(source_rows(relaxed.scenario)) - 1)
    for budget, price in zip(scenario.budget_list, relaxed.prices, strict=True):
        if budget.is_lateness:
            prices[table_places(scenario)[budget.source]] = price
    by_row = np.repeat(prices, np.diff(source_rows(scenario))).reshape(*relaxed.savings.shape[:-1], 1)
    return relaxed.savings - by_row * relaxed.late_savings


class ExactMeasure:
    """Measures a policy of the family exactly, each time from the last one's warm start."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._model = Model(family.scenario, signed=True)
        self._carry: np.ndarray | None = None
        # Rare states need no digits of their own, unless a steep penalty or a tiny budget makes them count.
        highest = self._model.highest_age_costs[0].max() + np.abs(self._model.spending[..., 0]).max()
        is_mild = highest <= _MILD * family.relaxed.size
        is_mild &= (family.scale >= family.scenario.action_layout.units / _MILD).all()
        self._accuracy = (_MILD_ERROR, _LEAST_MASS) if is_mild else (SEARCH_ERROR, 0.0)

    def __call__(self, steps: np.ndarray) -> Measured:
        table = tabulate(self._family.at(steps), self._family.scenario)
        occupancy = Occupancy(self._model, table, self._carry, *self._accuracy)
        self._carry = occupancy.carry
        averages = occupancy.averages()
        return self._family.measured(averages, 0 * averages)


class SimulatedMeasure:
    """Measures a policy of the family by many short runs, on fresh draws unless a seed is given.

    Queries start from their stationary law, so sticky ones need many runs and not long ones. The luck of a run's
    queries shows in its last flags, whose mean is known, and is taken out by regression.
    """

    def __init__(self, family: Family) -> None:
        scenario = family.scenario
        relaxed = family.relaxed
        self.family = family
        self._rng = np.random.default_rng(_SEED)
        oldest = max(report.quantile(0.99) or 0 for report in relaxed.sources) if relaxed.sources else scenario.max_age
        oldest = oldest if scenario.has_ages else max(oldest, _CUSTOM_MEMORY)
        self._head = (1 - scenario.discount) * scenario.discount ** np.arange(100 + 4 * oldest)
        self.sources = scenario.num_sources
        self.fewest_slots = max(_FIRST_SLOTS, 2 * _FEWEST_RUNS * len(self._head))
        resends = np.array([source.arm.can_resend for source in scenario.sources])
        self._kinds = np.column_stack([resends, ~resends]).astype(float)
        self._query_probs = np.array([source.query_prob for source in scenario.sources])

    def __call__(self, steps: np.ndarray, slots: int, seed: int | None = None) -> Measured:
        rng = self._rng if seed is None else np.random.default_rng([_SEED, seed])
        head = self._head
        length = min(slots // _FEWEST_RUNS, 12 * len(head))
        tails = rng.integers(1, len(head), slots // length) + length - 3 * len(head) // 2
        played = play_runs(self.family.at(steps), self.family.scenario, Plan(head, tails), rng)
        assert played.last_states is not None
        luck = (played.last_states[..., QUERY] - self._query_probs) @ self._kinds
        slopes = np.linalg.lstsq(luck - luck.mean(axis=0), played.totals - played.totals.mean(axis=0), rcond=1e-9)[0]
        totals = played.totals - luck @ slopes
        return self.family.measured(totals.mean(axis=0), half_widths(totals))
