"""The problem with prices in place of budgets, solved with a certificate."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from baselines.lp.certified import ALLOWED_GAP, scale_of, wanted_gap
from baselines.mdp.limits import check_exact
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy
from baselines.mdp.pricing import PricedProblem
from baselines.mdp.reports import source_reports
from baselines.policies.table import TablePolicy
from qaoi_gym import NotConvergedError, Scenario, SourceReport
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import numbers

_MOST_ROUNDS = 20  # each sets the next one's tolerance by the value that it found


@dataclass(frozen=True)
class PricedSolution:
    """The optimum of the problem with prices in place of budgets.

    Attributes:
        scenario: The scenario that was solved.
        prices: The price of each cost.
        value: The least `qaoi + prices · usage`, which `policy` reaches.
        lower_bound: A certified bound, within 1e-7 of `value`, relatively.
        qaoi: The policy's QAoI.
        usage: The mean of each cost, in the order of `scenario.cost_names`.
        policy: An optimal policy, which is deterministic.
        sources: A report for each source.
    """

    scenario: Scenario
    prices: tuple[float, ...]
    value: float
    lower_bound: float
    qaoi: float
    usage: tuple[float, ...]
    policy: TablePolicy
    sources: tuple[SourceReport, ...] = field(default=(), repr=False)


def solve_priced(scenario: ScenarioLike, prices: Sequence[float] | np.ndarray) -> PricedSolution:
    """Minimise `qaoi + prices · usage` over joint states. The budgets play no part, not even one of 0.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        prices: The price of each cost, in the order of `scenario.cost_names`.

    Returns:
        The optimum, its certified lower bound and a deterministic policy.

    Raises:
        TooLargeError: If the joint states pass the exact solver's limit.
        NotConvergedError: If the bounds stay over 1e-7 apart.
    """
    scenario = Scenario.load(scenario)
    weights = np.append(1.0, numbers("prices", prices, len(scenario.budgets)))
    check_exact(scenario)
    model = Model(scenario)
    priced = PricedProblem(model, keeps_bans=False)
    value = float(weights @ Occupancy(model, priced.actions).averages())
    bound = 0.0
    for _ in range(_MOST_ROUNDS):
        bound = max(bound, priced.solve(weights, wanted_gap(scale_of(scenario, value)) / 10)[0])
        occupancy = Occupancy(model, priced.actions)
        earlier = value
        value = float(weights @ occupancy.averages())
        if value - bound <= wanted_gap(value) or value >= earlier:
            break
    if not abs(value - bound) <= ALLOWED_GAP * min(value, bound):
        raise NotConvergedError(
            f"the priced optimum is only known to lie between {bound + scenario.least_cost:.9g} and "
            f"{value + scenario.least_cost:.9g}; "
            "use a discount further from 1, a lower max_age, or a flatter penalty at high ages"
        )
    policy = TablePolicy(scenario, np.eye(model.joint_count)[priced.actions])
    qaoi, *usage = occupancy.averages().tolist()
    reports = source_reports(model, occupancy.visits, policy.table, occupancy.least_share)
    value, bound, qaoi = (figure + scenario.least_cost for figure in (value, min(bound, value), qaoi))
    return PricedSolution(scenario, tuple(weights[1:].tolist()), value, bound, qaoi, tuple(usage), policy, reports)
