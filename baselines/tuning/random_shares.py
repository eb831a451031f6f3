"""The best state-blind randomised policy.

Under such a policy each source takes each action with a fixed chance, independently from slot to slot, so its averages
follow exactly from its own model, in a crowd too. The search keeps a set of tried chances for each distinct source. A
small LP mixes them under the budgets, and new ones are tried ever closer round each source's mix. That finds the
optimum where the QAoI is convex in the chances, and a local one otherwise.

Budgets that idling does not keep, such as late shares, are kept where any state-blind policy can, and are otherwise
left aside. Capacities count on average, so the search does not see the actions that a slot then has no room for.
"""

import itertools

import numpy as np
import scipy

from baselines.mdp.limits import check_relaxed
from baselines.mdp.model import Model
from baselines.mdp.occupancy import SEARCH_ERROR, Occupancy
from baselines.mdp.source_tables import alone, budget_places, distinct_sources, first_sources, table_places
from baselines.policies.randomised import RandomPolicy
from qaoi_gym import NotConvergedError, Scenario, Source
from qaoi_gym.model.budgets import SAMPLES
from qaoi_gym.model.scenario import ScenarioLike

# The relative distances at which new points are tried, round by round.
_RADII = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015)
_FINE = 1e6  # for exceeding a budget that idling does not keep, by its own size
_COST_RANGE = 1e6  # the LP is given no higher cost, in units of the mix's QAoI
_MAX_RESCALINGS = 40  # of that unit, each by a factor of at least 100
_MAX_SHRINKS = 200  # attempts to bring the final shares within the budgets
# A *point* gives one source's chances, as (levels, 2). Its columns are the chance of any send at that level, and the
# chance of a sample if the source can also resend.
SEND_CHANCE = 0
SAMPLE_CHANCE = 1


class _Tried:
    """One distinct source's points, with the QAoI and costs of each. `places` are its budgets' in the scenario."""

    def __init__(self, source: Source, count: int, scenario: Scenario, places: list[int]) -> None:
        self.arm = source.arm
        self.count = count
        self.model = Model(alone(source, scenario), signed=True)
        self.places = places
        self.is_shared = np.array([scenario.budget_list[place].source is None for place in places])
        self.averages: dict[tuple[float, ...], np.ndarray] = {}
        self._carry: np.ndarray | None = None

    @property
    def points(self) -> np.ndarray:
        return np.reshape(list(self.averages), (-1, self.arm.levels, 2))

    @property
    def least_cost(self) -> float:
        """The lowest cost of any point, or 0 if none is negative. The search counts costs from it."""
        return min(0.0, *(averages[0] for averages in self.averages.values()))

    def shares(self, point: np.ndarray) -> np.ndarray:
        """The chance of each of the source's actions."""
        return np.append(point[:, SEND_CHANCE] - point[:, SAMPLE_CHANCE], point[:, SAMPLE_CHANCE])[
            : len(self.arm.actions)
        ]

    def at(self, point: np.ndarray) -> np.ndarray:
        """The averages at a point, which is first made a valid set of chances."""
        sent = point[:, SEND_CHANCE] / max(point[:, SEND_CHANCE].sum(), 1.0)
        if not self.arm.actions:
            sent = np.zeros_like(sent)
        sampled = np.minimum(point[:, SAMPLE_CHANCE], sent) if self.arm.can_resend else np.zeros_like(sent)
        point = np.column_stack([sent, sampled])
        if (key := tuple(point.ravel().tolist())) not in self.averages:
            chances = np.append(max(0.0, 1 - sent.sum()), self.shares(point))[: self.model.joint_count]
            occupancy = Occupancy(self.model, np.tile(chances, (*self.model.shape, 1)), self._carry, SEARCH_ERROR)
            self.averages[key] = occupancy.averages()
            self._carry = occupancy.carry
        return self.averages[key]

    def try_round(self, point: np.ndarray, radius: float) -> None:
        """Try points at a relative distance of `radius` around this one."""
        for factor in (1 + radius, 1 / (1 + radius)):
            for change in ([factor, 1], [1, factor], [factor, factor]):
                self.at(point * change)
        for level in np.eye(self.arm.levels) if self.arm.levels > 1 else ():
            self.at(point + radius * (np.outer(level, point.sum(axis=0)) - point))
            self.at(point * (1 - radius * level[:, None]))


def random_policy(scenario: ScenarioLike) -> RandomPolicy:
    """Find the best policy that takes each action with a fixed probability.

    It keeps all budgets that idling keeps, and the others where it can. The search is local where the QAoI is not
    convex in the probabilities.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.

    Returns:
        The policy.

    Raises:
        TooLargeError: If the scenario passes the relaxed solver's limit.
        NotConvergedError: If no shares within the budgets were found.
    """
    scenario = Scenario.load(scenario)
    check_relaxed(scenario)
    places = budget_places(scenario)
    distinct = zip(distinct_sources(scenario).items(), first_sources(scenario), strict=True)
    blocks = [_Tried(source, count, scenario, places[first]) for (source, count), first in distinct]
    choosers = sum(source.arm.can_resend for source in scenario.sources) or 1
    even = scenario.transmission_budget / scenario.num_sources, scenario.sampling_budget / choosers
    for block in blocks:
        for factor, level in itertools.product((0, 1, 4, 16), np.eye(block.arm.levels)):
            block.at(factor * np.outer(level, even))
    points, excess = _search(blocks, scenario, _FINE)
    if excess > 1e-6:
        points, _ = _search(blocks, scenario, 0.0)
    shares = list(map(_Tried.shares, blocks, _within_budgets(blocks, points, scenario)))
    return RandomPolicy(scenario, np.concatenate([shares[place] for place in table_places(scenario)]))


def _search(blocks: list[_Tried], scenario: Scenario, fine: float) -> tuple[list[np.ndarray], float]:
    # The LP resolves only costs near its unit, and under a steep penalty idling costs far more than the best mix.
    idling = sum(block.count * block.at(np.zeros((block.arm.levels, 2)))[0] for block in blocks)
    unit = idling - _least_qaoi(blocks) or 1.0
    for _ in range(_MAX_RESCALINGS):
        points, excess, qaoi = _best_mix(blocks, scenario, fine, unit)
        if not 0 < qaoi < unit / 100:
            break
        unit = qaoi
    for radius in _RADII:
        for block, point in zip(blocks, points, strict=True):
            block.try_round(point, radius)
        points, excess, qaoi = _best_mix(blocks, scenario, fine, qaoi or unit)
    return points, excess


def _least_qaoi(blocks: list[_Tried]) -> float:
    return sum(block.count * block.least_cost for block in blocks)


def _best_mix(
    blocks: list[_Tried], scenario: Scenario, fine: float, unit: float
) -> tuple[list[np.ndarray], float, float]:
    """Each block's point, the largest excess of a budget that idling does not keep, and the QAoI above the least.

    The variables are the points' weights, and then each budget's excess.
    """
    costs = []
    shared = []
    own = []
    own_places = []
    for block in blocks:
        cost, usage = np.split(np.array(list(block.averages.values())).T, [1])
        costs += list(block.count * (cost[0] - block.least_cost))
        sends = block.points[..., SEND_CHANCE].sum(axis=1)
        shared.append(block.count * np.vstack([usage[block.is_shared], sends, -sends]))
        own_places += np.compress(~block.is_shared, block.places).tolist()
        own.append(usage[~block.is_shared])
    # Past the budgets are two rows for the channels: from above and, under `exactly`, from below.
    order = [*np.compress(blocks[0].is_shared, blocks[0].places), -2, -1, *own_places]
    limits = np.append(scenario.budgets, [scenario.channels, -scenario.channels if scenario.exactly else 0])[order]
    units = np.append(scenario.action_layout.units, [1, 1])[order]
    is_soft = np.append(~scenario.action_layout.is_spent, [False, False])[order]
    scale = 1 / np.where(limits != 0, np.maximum(np.abs(limits), 1e-12 * units), np.where(is_soft, 1e-3, 1e-6) * units)
    usages = scipy.sparse.vstack([np.hstack(shared), scipy.sparse.block_diag(own)]).multiply(scale[:, None])
    rows = scipy.sparse.hstack([usages, -scipy.sparse.eye_array(len(order), format="csc")[:, is_soft]])
    sums = scipy.sparse.block_diag([np.ones((1, len(block.averages))) for block in blocks])
    sums.resize(len(blocks), rows.shape[1])
    objective = np.append(np.minimum(np.divide(costs, unit), _COST_RANGE), np.full(is_soft.sum(), fine))
    result = scipy.optimize.linprog(objective, rows, limits * scale, sums, np.ones(len(blocks)))
    if result.status != 0:
        raise NotConvergedError(f"the best random shares were not found ({result.message}); use another baseline")
    found = result.x.clip(0)
    *weights, excess = np.split(found, np.cumsum([len(block.averages) for block in blocks]))
    points = [np.tensordot(mix, block.points, 1).clip(0, 1) for block, mix in zip(blocks, weights, strict=True)]
    return points, excess.max(initial=0.0), float(found[: len(costs)] @ costs)


def _within_budgets(blocks: list[_Tried], points: list[np.ndarray], scenario: Scenario) -> list[np.ndarray]:
    """Shrink the points until they keep the budgets. Behind a battery or a delay, usage is not linear."""
    sent = sum(block.count * point[:, SEND_CHANCE].sum() for block, point in zip(blocks, points, strict=True))
    points = [point * min(1.0, scenario.channels / (sent or 1.0)) for point in points]
    limits = np.where(scenario.action_layout.is_spent, scenario.budgets, np.inf)
    is_resource = np.array([budget.resource in scenario.resource_budgets for budget in scenario.budget_list])
    margin = 1e-4 if scenario.state_layout.has_masks or not scenario.has_ages else 0.0
    for _ in range(_MAX_SHRINKS):
        totals = np.zeros(len(limits))
        for block, point in zip(blocks, points, strict=True):
            point /= max(point[:, SEND_CHANCE].sum(), 1.0)
            point[:, SAMPLE_CHANCE] = point.min(axis=1)
            totals[block.places] += np.where(block.is_shared, block.count, 1) * block.at(point)[1:]
        room = np.divide(limits, totals, out=np.ones(len(limits)), where=totals > limits)
        if not (is_over := room < 1 - 1e-7).any():
            return points
        factors = np.where(is_over, room * (1 - margin), 1.0)
        for block, point in zip(blocks, points, strict=True):
            own = np.where(block.at(point)[1:] > 0, factors[block.places], 1.0)
            for_samples = min(own[SAMPLES], own[is_resource[block.places]].min(initial=1.0))
            for_sends = np.delete(own, SAMPLES).min() if block.arm.can_resend else own.min()
            point *= [for_sends, for_samples]
    raise NotConvergedError("the random shares could not be brought within the budgets; use another baseline")
