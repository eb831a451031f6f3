"""The best state-blind randomised policy.

Under such a policy each source is sent and sampled with fixed chances, independently from slot to slot, so its averages
follow exactly from its own model, in a crowd too. The search keeps a set of tried chances for each distinct source. A
small LP mixes them under the budgets, and new ones are tried ever closer round each source's mix. That finds the
optimum where the QAoI is convex in the chances, and a local one otherwise.

Late shares are kept where any state-blind policy can, and are otherwise left aside.
"""

import numpy as np
import scipy

from baselines.mdp.limits import check_relaxed
from baselines.mdp.model import Model
from baselines.mdp.occupancy import SEARCH_ERROR, Occupancy
from baselines.mdp.source_tables import alone, distinct_sources, table_places
from baselines.policies.randomised import RandomPolicy
from qaoi_gym import NotConvergedError, Scenario, Source
from qaoi_gym.internal import ScenarioLike

_RADII = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015)
_LATE_FINE = 1e6  # for a late share exceeded by its own size
_COST_RANGE, _MAX_RESCALINGS = 1e6, 40  # in units of the mix's own QAoI, as the fine is
_MAX_SHRINKS = 200
SENT, SAMPLED = range(2)  # a point: the chance of any send, and that of a sample


class _Tried:
    """One distinct source's points, with the QAoI and costs of each."""

    def __init__(self, source: Source, count: int, scenario: Scenario) -> None:
        self.source, self.count, self.model = source, count, Model(alone(source, scenario))
        self.averages: dict[tuple[float, float], np.ndarray] = {}
        self._carry: np.ndarray | None = None

    def at(self, sent: float, sampled: float) -> np.ndarray:
        sent = min(sent, 1.0)
        point = sent, min(sampled, sent) * self.source.at_will
        if point not in self.averages:
            chances = [1 - sent, sent - point[SAMPLED], point[SAMPLED]][: len(self.model.costs)]
            occupancy = Occupancy(self.model, np.tile(chances, (*self.model.shape, 1)), self._carry, SEARCH_ERROR)
            self.averages[point], self._carry = occupancy.averages(), occupancy.carry
        return self.averages[point]

    def try_round(self, sent: float, sampled: float, radius: float) -> None:
        for factor in (1 + radius, 1 / (1 + radius)):
            self.at(sent * factor, sampled)
            self.at(sent, sampled * factor)
            self.at(sent * factor, sampled * factor)


def random_policy(scenario: ScenarioLike) -> RandomPolicy:
    """The state-blind randomised policy of least QAoI that keeps the shared budgets and the duty cycles."""
    scenario = Scenario.load(scenario)
    check_relaxed(scenario)
    blocks = [_Tried(source, count, scenario) for source, count in distinct_sources(scenario).items()]
    at_will = sum(source.at_will for source in scenario.sources) or 1
    even = scenario.transmission_budget / scenario.num_sources, scenario.sampling_budget / at_will
    for block in blocks:
        block.at(0.0, 0.0)
        for factor in (1, 4, 16):
            block.at(factor * even[SENT], factor * even[SAMPLED])
    points, excess = _search(blocks, scenario, _LATE_FINE)
    if excess > 1e-6:
        points, _ = _search(blocks, scenario, 0.0)
    points = _within_budgets(blocks, points, scenario)[table_places(scenario)]
    shares = [
        share
        for source, (sent, sampled) in zip(scenario.sources, points, strict=True)
        for share in (sent - sampled, sampled)[: 1 + source.at_will]
    ]
    return RandomPolicy(scenario, np.array(shares))


def _search(blocks: list[_Tried], scenario: Scenario, late_fine: float) -> tuple[np.ndarray, float]:
    # The LP resolves only costs near its unit, and under a steep penalty idling costs far more than the best mix.
    unit = sum(block.count * block.averages[0.0, 0.0][0] for block in blocks) or 1.0
    for _ in range(_MAX_RESCALINGS):
        points, excess, qaoi = _best_mix(blocks, scenario, late_fine, unit)
        if not 0 < qaoi < unit / 100:
            break
        unit = qaoi
    for radius in _RADII:
        for block, (sent, sampled) in zip(blocks, points, strict=True):
            block.try_round(sent, sampled, radius)
        points, excess, qaoi = _best_mix(blocks, scenario, late_fine, qaoi or unit)
    return points, excess


def _best_mix(
    blocks: list[_Tried], scenario: Scenario, late_fine: float, unit: float
) -> tuple[np.ndarray, float, float]:
    """Each block's point, the largest excess of a late share, and the QAoI.

    The variables are the points' weights and each block's excess.
    """
    objective, shared, own, own_limits, sums = [], [], [], [], []
    for block in blocks:
        points, averages = np.array(list(block.averages)), np.array(list(block.averages.values()))
        objective += [*np.minimum(block.count * averages[:, 0] / unit, _COST_RANGE), late_fine]
        shared.append(np.pad(block.count * np.column_stack([averages[:, 1:3], points[:, SENT]]).T, ((0, 0), (0, 1))))
        budgets = block.model.scenario.budget_list[2:]
        excess = [[-(budget.limit or 1e-3) * (budget.key == "late_share")] for budget in budgets]
        own.append(np.hstack([averages[:, 3:].T, np.reshape(excess, (-1, 1))]))
        own_limits += [budget.limit for budget in budgets]
        sums.append(np.append(np.ones(len(points)), 0)[None])
    limits = np.array([scenario.transmission_budget, scenario.sampling_budget, scenario.channels, *own_limits])
    scale = 1 / np.where(limits > 0, np.maximum(limits, 1e-12), 1e-6)
    rows = scipy.sparse.vstack([np.hstack(shared), scipy.sparse.block_diag(own)]).multiply(scale[:, None])
    result = scipy.optimize.linprog(
        objective, rows, limits * scale, scipy.sparse.block_diag(sums), np.ones(len(blocks))
    )
    if result.status != 0:
        raise NotConvergedError(f"the best random shares were not found ({result.message}); use another baseline")
    weights = np.split(result.x.clip(0), np.cumsum([len(block.averages) + 1 for block in blocks])[:-1])
    points = np.array([own[:-1] @ np.array(list(block.averages)) for block, own in zip(blocks, weights, strict=True)])
    qaoi = sum(
        block.count * own[:-1] @ np.array(list(block.averages.values()))[:, 0]
        for block, own in zip(blocks, weights, strict=True)
    )
    return points.clip(0, 1), max(own[-1] for own in weights), float(qaoi)


def _within_budgets(blocks: list[_Tried], points: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Behind a battery or a delay, usage is not linear in the chances, so a mix can spend more than the LP saw."""
    counts = np.array([block.count for block in blocks])
    points = points * min(1.0, scenario.channels / (counts @ points[:, SENT] or 1.0))
    only_samples = [block.source.is_tracked for block in blocks]
    duties = np.array([np.inf if block.source.duty_cycle is None else block.source.duty_cycle for block in blocks])
    for _ in range(_MAX_SHRINKS):
        points[:, SAMPLED] = points.min(axis=1)
        usage = np.array([block.at(*point)[1:3] for block, point in zip(blocks, points.tolist(), strict=True)])
        room = np.minimum(1, np.array(scenario.budgets[:2]) / np.maximum(counts @ usage, 1e-300)) * np.ones_like(points)
        room[:, SENT] = np.minimum(room[:, SENT], duties / np.maximum(usage[:, SENT], 1e-300))
        room[only_samples, SENT] = room[only_samples].min(axis=1)
        if (room[usage > 0] >= 1 - 1e-7).all():
            return points
        points = points * np.where(room < 1 - 1e-7, room * (1 - 1e-4 * scenario.state_layout.has_masks), 1)
    raise NotConvergedError("the random shares could not be brought within the budgets; use another baseline")
