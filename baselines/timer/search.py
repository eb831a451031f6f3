"""Choose a timer's length, and improve its cycle by simulated annealing. The draws are seeded, so a search repeats."""

import math
from typing import NamedTuple

import numpy as np

from baselines.mdp.limits import check_timer
from baselines.policies.timer import TimerPolicy
from baselines.timer.cycles import Cycles
from baselines.timer.open_loop import OpenLoop
from baselines.timer.polls import Timing, timing_of
from baselines.timer.spreading import first_cycle
from qaoi_gym import Scenario, Source
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.hidden_links import on_hidden_link
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import whole_number

LONGEST = 100_000  # the most slots of a cycle
_SHORT = 12  # every length up to this is tried
_SENDS_A_SOURCE = 6  # some lengths that are tried give each source this many sends
_FEW_PERIODS = 4  # and some hold this many of the polls' periods
_LENGTHS_A_DOUBLING = 3  # how finely the longer lengths are tried
_IMPROVED_LENGTHS = 3  # the number of lengths whose first cycle is annealed
_TRIES_A_CHOICE = 40  # the annealing's steps for each place in the cycle and each action
_FEWEST_TRIES = 100  # whatever the work
_MOST_TRIES = 6000  # whatever the cycle's size
_MOST_WORK = 5e8  # multiplications in one annealing, which is about a second
_FIRST_HEAT = 0.1  # the first temperature, relative to the cost for each send
_LAST_HEAT = 0.001  # the last one
_LATE_FINE = 100.0  # times the QAoI of never sending
_SAME = 1e-7  # costs this close, relatively, are equal
_WORTH_A_SEND = 1e-4  # a send that saves a smaller share of its source's cost is dropped
_WORTH_A_LENGTH = 3e-4  # a longer cycle must save this share of the cost
_SIGNS = np.array([-1, 1])


class _Found(NamedTuple):
    cost: float
    cycles: Cycles
    cycle: np.ndarray


def timer_policy(scenario: ScenarioLike, *, longest: int = LONGEST, slip: int = 0) -> TimerPolicy:
    """Search for the best fixed cycle of sends, within all budgets but the late shares.

    The cycle is timed to polls that have a `period`. It is chosen for its long-run QAoI, and on the true link where
    that is hidden. Late shares are kept where a cycle is found that can, and are otherwise left aside.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        longest: The most slots of the cycle.
        slip: The QAoI is the mean over a device's clock that is up to this many slots off either way.

    Returns:
        The timer with the best cycle that was found.

    Raises:
        InputError: If a source is custom, or the scenario has `special_limits`.
        TooLargeError: If `max_age` is too high for the search.
    """
    scenario = Scenario.load(scenario)
    longest = whole_number("longest", longest, high=LONGEST)
    scenario.require_ages("the timer")
    scenario.refuse_special_limits("the timer")
    slip = whole_number("slip", slip, 0, LONGEST)
    check_timer(scenario)
    models = {source: OpenLoop(on_hidden_link(source), scenario.max_age) for source in set(scenario.sources)}
    timing = timing_of(scenario, longest)
    never = Cycles(scenario, models, timing.period, timing.poll_slots[0], timing.starts, 0.0)
    late_fine = _LATE_FINE * (never.costs(np.zeros((timing.period, 1), dtype=int)).sum() or 1.0)
    found = _best_cycles(scenario, models, timing, longest, late_fine, slip)
    if any(one.cycles.is_late(one.cycle) for one in found):
        found = _best_cycles(scenario, models, timing, longest, 0.0, slip)
    return TimerPolicy(scenario, np.array([one.cycle for one in found]), timing.poll_slots)


def _best_cycles(
    scenario: Scenario, models: dict[Source, OpenLoop], timing: Timing, longest: int, late_fine: float, slip: int
) -> list[_Found]:
    """A cycle for each row of `timing.poll_slots`, all of the length that is best for the first."""

    def spread(length: int, poll_slots: np.ndarray) -> _Found:
        cycles = Cycles(scenario, models, length, poll_slots, timing.starts, late_fine, slip)
        cycle = first_cycle(cycles)
        return _Found(float(cycles.costs(cycle).sum()), cycles, cycle)

    firsts = [spread(length, timing.poll_slots[0]) for length in _lengths(scenario, timing.period, longest)]
    promising = sorted(firsts, key=lambda one: one.cost)[:_IMPROVED_LENGTHS]
    # A short cycle of few sources is cheap to search through, and a first one says little of it.
    is_small = scenario.num_sources * scenario.channels <= _SHORT / 3
    improved = [
        _annealed(one)
        for one in firsts
        if any(one is other for other in promising) or (is_small and one.cycles.length <= _SHORT)
    ]
    best = next(one for one in improved if one.cost <= min(other.cost for other in improved) * (1 + _WORTH_A_LENGTH))
    others = (_annealed(spread(best.cycles.length, slots)) for slots in timing.poll_slots[1:])
    return [_without_idle_sends(one) for one in (best, *others)]


def _without_idle_sends(found: _Found) -> _Found:
    """Drop the sends that hardly lower their source's cost, such as a twentieth repeat."""
    cycles = found.cycles
    cycle = found.cycle.copy()
    costs = found.cycles.costs(found.cycle)
    for place in np.flatnonzero(cycle):
        action = cycle.flat[place]
        cycle.flat[place] = 0
        source = cycles.scenario.action_layout.served[action]
        if cycles.part_cost(source, cycles.part_of(cycle, source)) > costs[source] * (1 + _WORTH_A_SEND):
            cycle.flat[place] = action
    return found._replace(cycle=cycle)


def _lengths(scenario: Scenario, period: int, longest: int) -> list[int]:
    """The lengths to try: all short ones, and in each range of longer ones that which wastes least of the budgets."""
    sampled = sum(source.arm.can_sample for source in scenario.sources)
    rates = [(scenario.transmission_budget, scenario.num_sources), (scenario.sampling_budget, sampled)]
    rates += [(source.duty_cycle, 1) for source in set(scenario.sources) if source.duty_cycle]
    for budget, unit in zip(scenario.budget_list, scenario.action_layout.units, strict=True):
        if budget.resource in (scenario.resources or ()):
            rates.append((budget.limit / unit, scenario.num_sources if budget.source is None else 1))
    enough = max(2 * _SHORT, _FEW_PERIODS * period, *(_SENDS_A_SOURCE * count / rate for rate, count in rates if rate))
    lengths = np.arange(period, max(period, min(longest, enough)) + 1, period).astype(int)
    unspent = sum(1 - np.floor(rate * lengths + 1e-9) / (rate * lengths) for rate, _ in rates if rate) + 0.0 * lengths
    stretches = np.where(lengths <= _SHORT, -lengths, np.floor(_LENGTHS_A_DOUBLING * np.log2(lengths)))
    order = np.lexsort((lengths, unspent.round(6)))
    return sorted(lengths[order[np.unique(stretches[order], return_index=True)[1]]].tolist())


def _annealed(first: _Found) -> _Found:
    """The best cycle that simulated annealing finds from this one."""
    cycles = first.cycles
    cycle = first.cycle
    rng = np.random.default_rng(0)
    scenario = cycles.scenario
    served = cycles.scenario.action_layout.served
    work = np.mean([model.work for model in cycles.models.values()]) * (2 * cycles.length + scenario.max_age)
    tries = min(_TRIES_A_CHOICE * cycle.size * scenario.num_actions, _MOST_TRIES, _MOST_WORK / work)
    best = first
    costs = cycles.costs(cycle)
    for heat in np.geomspace(_FIRST_HEAT, _LAST_HEAT, max(int(tries), _FEWEST_TRIES)):
        other = _changed(cycles, cycle, rng)
        differs = other != cycle
        touched = {*served[cycle[differs]].tolist(), *served[other[differs]].tolist()}
        sources = [source for source in touched if source >= 0]
        if not sources or cycles.overspent(other).any():
            continue
        own_costs = [cycles.part_cost(source, cycles.part_of(other, source)) for source in sources]
        allowed = -math.log1p(-rng.random()) * heat * best.cost / max(1, np.count_nonzero(cycle)) / len(costs) ** 0.5
        if sum(own_costs) - costs[sources].sum() <= allowed:
            cycle = other
            costs[sources] = own_costs
            if costs.sum() < best.cost * (1 - _SAME):
                best = _Found(float(costs.sum()), cycles, cycle)
    return best


def _one_of(values: np.ndarray, rng: np.random.Generator) -> int:
    """The draw of `rng.choice`, in a fifth of its time."""
    return int(values[rng.integers(len(values))])


def _changed(cycles: Cycles, cycle: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Swap two places, or give one another action and make room for that."""
    other = cycle.copy()
    layout = cycles.scenario.action_layout
    length, channels = cycle.shape
    kind = rng.random()
    sends = np.flatnonzero(cycle)
    place = _one_of(sends, rng) if len(sends) and kind < 0.8 else rng.integers(cycle.size)
    if kind < 0.6:
        distance = _one_of(_SIGNS, rng) * rng.geometric(0.5) if kind < 0.45 else rng.integers(length)
        partner = (place // channels + distance) % length * channels + rng.integers(channels)
        other.flat[place] = cycle.flat[partner]
        other.flat[partner] = cycle.flat[place]
    else:
        other.flat[place] = rng.integers(layout.count)
        over = cycles.overspent(other)
        if over[SAMPLES] and len(samples := np.flatnonzero(layout.samples[cycle])):
            given_up = _one_of(samples, rng)
            other.flat[given_up] = 0 if over[TRANSMISSIONS] else layout.fallbacks[cycle.flat[given_up]]
        elif (over[TRANSMISSIONS] or over[cycles.is_resource].any()) and len(sends):
            other.flat[_one_of(sends, rng)] = 0
    return layout.carried_out(None, other)
