"""Adjust the index policy's prices until it meets the budgets.

Usage is computed exactly where the joint model is small. Otherwise it is simulated, on more slots as the prices settle,
so the work grows linearly with the number of sources. Where simulation cannot place a usage finely enough, the search
aims below that budget.
"""

import itertools
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from baselines.lp.relaxed import solve_relaxed
from baselines.lp.savings import savings_when_busy
from baselines.lp.solutions import RelaxedSolution
from baselines.mdp.limits import fits_exactly
from baselines.mdp.source_tables import distinct_sources
from baselines.mdp.unbuffered import is_unbuffered
from baselines.policies.index import IndexPolicy
from baselines.tuning.index_family import NOISY_SPACING, ExactMeasure, Family, SimulatedMeasure
from baselines.tuning.price_search import Measure, Measured, PriceSearch
from qaoi_gym import Scenario
from qaoi_gym.model.scenario import ScenarioLike

_ONLY_EXACT_STATES = 250_000  # up to this many joint states, every measurement is exact
_LAST_EXACT_STATES = 2_000_000  # up to this many, the last ones are
_NOISY = 0.015  # a first, short simulation with a wider relative interval calls for wide ramps
_TILT = 0.015  # wide ramps are kept unless they lose this share of the QAoI
_EXACT_TOLERANCE = 1e-4  # the relative miss of a budget at which an exact search of two prices stops
_TOLERANCE = 1e-3  # the same for any other search
_MAX_SOURCE_SLOTS = 130_000_000  # sources × slots in one measurement
_FEW_PRICES = 4  # up to this many, Newton steps are used
_SLOTS_A_STAGE = 20_000_000  # the slots spent at each length of measurement, while settling
_SETTLING_SLOTS = 2_000_000  # from this length of measurement on, a search of many prices settles
_FINISHING_STRIDE = 1 / 16  # the factor on the strides when measurements turn exact
_BUSY_CHANCES = (0.02, 0.12)  # the chances of a busy channel that are tried
_FEW_SOURCES = 3  # up to this many distinct sources, each is also tried as the only one to give way
_CROWDED_CHANCE = 0.4  # the chance of a busy channel that is tried under a clock
_CROWDED_PRICES = 0.5  # and the share of the clock's prices that is kept with it
_NOTABLE = 0.01  # a smaller share of the QAoI is not worth another search
_NARROWING = 0.01  # of the ramps, where no source has to give way
_FAR = 0.2  # a policy this far above the bound is searched again in any case


def index_policy(problem: RelaxedSolution | ScenarioLike) -> IndexPolicy:
    """Build the index policy, with prices at which it meets the budgets.

    It keeps the shared budgets within 0.5% and the sources' own within 1%, or warns that it could not. The relaxed
    savings take every later slot to be free. Where the policy ends notably above the bound, savings that expect a busy
    channel are tried as well.

    Args:
        problem: A scenario, or its relaxed solution, which saves a solve.

    Returns:
        The policy.

    Raises:
        TooLargeError: If the scenario passes the relaxed solver's limit.
        InfeasibleError: If no policy keeps the budgets.
    """
    relaxed = problem if isinstance(problem, RelaxedSolution) else solve_relaxed(problem)
    if _has_no_price_to_fit(relaxed.scenario):
        family = Family(relaxed)
        return family.at(np.zeros_like(family.start))
    best = _fitted(relaxed)
    first = best
    if _may_reach_the_bound(best):
        best = min(best, _search(Family(relaxed, narrowing=_NARROWING)), key=_rank)
    for busy, clock_prices in _expectations(relaxed):
        if best.is_within_budgets and best.measured.qaoi <= relaxed.qaoi + _NOTABLE * relaxed.size:
            break
        savings = savings_when_busy(relaxed.scenario, relaxed.prices, clock_prices, relaxed.size, busy)
        variant = replace(relaxed, savings=savings.values, late_savings=savings.late)
        # One measurement at the first fit's prices shows whether a search could pay. Where usage moves in big steps
        # it can mislead, so a cheap search is run anyway where there is much to gain.
        family = Family(variant, first.family.share)
        is_far = family.states <= _ONLY_EXACT_STATES and first.measured.qaoi > relaxed.qaoi + _FAR * relaxed.size
        if is_far or _priced(family, first.steps) < best.priced - _NOTABLE * relaxed.size:
            best = min(best, _fitted(variant), key=_rank)
    return _as_policy(best, "the index policy")


def _rank(fit: "_Fit") -> tuple[bool, float]:
    return not fit.is_within_budgets, fit.measured.qaoi


def _may_reach_the_bound(fit: "_Fit") -> bool:
    """Whether the fit ended above the bound, though every source has a channel and so the bound is the optimum.

    The best actions just below and just above the LP's prices then mix to that optimum. A wide ramp also changes the
    action in states that are only near a tie, and can lead the search far off.
    """
    relaxed = fit.family.relaxed
    is_short = not fit.is_within_budgets or fit.measured.qaoi > relaxed.qaoi + _NOTABLE * relaxed.size
    scenario = relaxed.scenario
    return is_short and scenario.num_sources <= scenario.channels and fit.family.states <= _LAST_EXACT_STATES


def _has_no_price_to_fit(scenario: Scenario) -> bool:
    """Whether a crowd has no budget but `exactly`, so that simulating it would tell nothing."""
    layout = scenario.action_layout
    can_bind = len(scenario.budgets) > 2 or any(layout.state_uses) or scenario.sampling_budget < scenario.channels
    return scenario.exactly and not can_bind and not fits_exactly(scenario)


def fitted_policy(relaxed: RelaxedSolution, name: str) -> IndexPolicy:
    """The index rule on `relaxed.savings`, at prices that keep the budgets. A warning calls it `name`."""
    return _as_policy(_fitted(relaxed), name)


def _as_policy(fit: "_Fit", name: str) -> IndexPolicy:
    """The policy at the fitted prices, with a warning for each budget that it breaks."""
    family = fit.family
    scenario = fit.family.scenario
    excess = fit.measured.excess
    for index in np.flatnonzero(excess > family.promised):
        reached = family.budgets[index] + excess[index] * family.scale[index]
        warnings.warn(
            f"{name} could not keep {scenario.cost_names[index]} within {scenario.budgets[index]:g}, and "
            f"reaches {reached:.4g}; loosen a budget, or use the optimal policy",
            stacklevel=3,
        )
    return family.at(fit.steps)


@dataclass
class _Fit:
    family: Family
    steps: np.ndarray
    measured: Measured

    @property
    def is_within_budgets(self) -> bool:
        return bool((self.measured.excess <= self.family.promised).all())

    @cached_property
    def priced(self) -> float:
        return _priced(self.family, self.steps)


def _expectations(relaxed: RelaxedSolution) -> list[tuple[np.ndarray, np.ndarray]]:
    """The other expectations of later slots to try: each source's chance of a busy channel, and clock prices.

    All expect a busy channel or, among a few, only the one that is to give way. A clock's prices stand for the same
    crowding, so there a much busier channel is also tried in place of part of them.
    """
    scenario = relaxed.scenario
    clock_prices = np.array(relaxed.clock_prices)
    if scenario.num_sources <= scenario.channels or any(
        is_unbuffered(source, scenario) for source in distinct_sources(scenario)
    ):
        return []
    count = len(distinct_sources(scenario))
    who = [np.ones(count), *(np.eye(count) if 1 < count <= _FEW_SOURCES else ())]
    crowded = [(_CROWDED_CHANCE * np.ones(count), _CROWDED_PRICES * clock_prices)] if clock_prices.any() else []
    return crowded + [(chance * expects, clock_prices) for chance, expects in itertools.product(_BUSY_CHANCES, who)]


def _fitted(relaxed: RelaxedSolution) -> _Fit:
    family = Family(relaxed)
    if family.states > _LAST_EXACT_STATES and len(family.budgets) == 2:  # more prices have wide ramps already
        trial = SimulatedMeasure(family)
        if trial(family.start, trial.fewest_slots).noise.max() > _NOISY:
            wide = _search(Family(relaxed, NOISY_SPACING))
            # A source that waits many slots to send meets the low price first, and one that must catch an arrival does
            # not. Where that tilts the budget between them, only narrow ramps will do.
            if wide.priced <= _priced(family, family.start) + _TILT * relaxed.size:
                return wide
    return _search(family)


def _search(family: Family) -> _Fit:
    search = PriceSearch(family.start, family.promised, family.banned | family.is_held)
    if family.states <= _ONLY_EXACT_STATES:
        tolerance = _EXACT_TOLERANCE if len(family.budgets) == 2 else _TOLERANCE
        measured = search.follow_signs(ExactMeasure(family), tolerance, 200, careful=True)
    else:
        finish = ExactMeasure(family) if family.states <= _LAST_EXACT_STATES else None
        measured = _search_by_simulation(search, SimulatedMeasure(family), finish)
    return _Fit(family, search.prices, measured)


def _priced(family: Family, steps: np.ndarray) -> float:
    """The policy's QAoI plus its overspend at the LP's prices, computed exactly or by simulation."""
    if family.states <= _ONLY_EXACT_STATES:
        measured = ExactMeasure(family)(steps)
    else:
        simulated = SimulatedMeasure(family)
        measured = simulated(steps, 8 * simulated.fewest_slots)
    return measured.qaoi + float(measured.excess * family.scale @ family.prices)


def _search_by_simulation(search: PriceSearch, simulated: SimulatedMeasure, finish: Measure | None) -> Measured:
    slots = simulated.fewest_slots
    rounds = 60
    most_slots = max(slots, _MAX_SOURCE_SLOTS // simulated.sources // (1 if finish is None else 30))
    has_few_prices = len(search.prices) <= _FEW_PRICES
    search.follow_signs(partial(simulated, slots=slots), _TOLERANCE, rounds, careful=False)
    while True:
        slots = min(4 * slots, most_slots)
        is_last = slots == most_slots
        measure = partial(simulated, slots=slots)
        if is_last and finish is not None:
            if has_few_prices:  # the strides are those of the probes, which move the usage by 3%
                search.strides = search.strides * _FINISHING_STRIDE
            return search.follow_signs(finish, _TOLERANCE, 20, careful=True)
        if has_few_prices:
            probe = partial(simulated, slots=max(slots // 16, 2 * simulated.fewest_slots), seed=1)
            measured = search.follow_slopes(measure, probe, _TOLERANCE, 2 if is_last else 5, careful=is_last)
        else:
            search.strides = 2 * search.strides
            rounds = max(6, rounds // 2)
            if finish is None and slots >= _SETTLING_SLOTS:
                return _settle(search, simulated, slots, most_slots)
            measured = search.follow_signs(measure, _TOLERANCE, rounds, careful=is_last)
        binds = (search.prices > 0) | (measured.excess + 3 * measured.noise > 0)
        is_near = (np.abs(measured.excess) + measured.noise <= search.promised / 2)[binds & ~search.fixed].all()
        if is_last or (is_near and finish is None):
            return measured


def _settle(search: PriceSearch, simulated: SimulatedMeasure, slots: int, most_slots: int) -> Measured:
    """Search on with costly measurements, until the promises are kept and little is left unspent."""

    def is_enough(measured: Measured) -> bool:
        return search.risk(measured) <= 0 and simulated.family.wastes_little(measured)

    while True:
        is_last = slots == most_slots
        rounds = max(3, _SLOTS_A_STAGE // slots)
        measured = search.follow_mixes(partial(simulated, slots=slots), is_enough, 2 * rounds if is_last else rounds)
        if is_last or is_enough(measured):
            return measured
        slots = min(4 * slots, most_slots)
