"""The results of the exact and the weakly coupled LP."""

import math
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from baselines import older_releases
from baselines.lp.column_generation import Optimum
from baselines.mdp.model import counted_budgets
from baselines.mdp.source_tables import (
    shared_budgets,
)
from baselines.policies.bracket import BracketPolicy
from baselines.policies.table import TablePolicy
from baselines.policies.truncated import TruncatedPolicy
from qaoi_gym import Scenario, SourceReport
from qaoi_gym.simulation.reports import mean_absolute_cost

SolvedPolicy = TypeVar("SolvedPolicy", TablePolicy, TruncatedPolicy, BracketPolicy)


@dataclass(frozen=True)
class Solution(Generic[SolvedPolicy]):
    """The optimum of an LP. The true value lies between `lower_bound` and `qaoi`, which agree to 1e-7 of `size`.

    Attributes:
        scenario: The scenario that was solved.
        method: `"exact"` or `"relaxed"`.
        qaoi: The least QAoI within the budgets.
        lower_bound: A certified lower bound on it.
        transmissions: The mean number of transmissions in a slot.
        samples: The mean number of samples in a slot.
        prices: The budgets' dual values: how fast the QAoI falls as each budget grows.
        rounds: The rounds of column generation that the solve took.
        policy: For the exact LP, an optimal policy.
        own_usage: The mean of each further cost: the resources, duty cycles and late shares.
        sources: A report for each source.
    """

    scenario: Scenario
    method: str
    qaoi: float
    lower_bound: float
    transmissions: float
    samples: float
    prices: tuple[float, ...]
    rounds: int
    policy: SolvedPolicy
    own_usage: tuple[float, ...] = field(default=(), kw_only=True)
    sources: tuple[SourceReport, ...] = field(default=(), kw_only=True, repr=False)

    @property
    def usage(self) -> tuple[float, ...]:
        """The mean of each cost, in the order of `scenario.budgets`."""
        return self.transmissions, self.samples, *self.own_usage

    @property
    def size(self) -> float:
        """The mean absolute cost that the solution meets, summed over the sources. With no negative cost, `qaoi`."""
        return self.qaoi if self.scenario.least_cost == 0 else max(mean_absolute_cost(self.sources), abs(self.qaoi))

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest that the optimum can be."""
        return self.lower_bound, self.qaoi

    @property
    def reference(self) -> float:
        """The figure that a policy's gap is measured from."""
        return self.qaoi


@dataclass(frozen=True)
class BracketedSolution(Solution[BracketPolicy]):
    """A bracket round the exact optimum, which lies between `lower_bound` and `qaoi`.

    Attributes:
        scenario: The scenario that was solved.
        method: `"bracket"`.
        qaoi: The true QAoI of `policy`.
        lower_bound: A certified lower bound on the QAoI of any policy within the budgets.
        transmissions: The policy's mean number of transmissions in a slot.
        samples: Its mean number of samples in a slot.
        prices: The prices of the budgets at which the lower bound was proved.
        rounds: The rounds of column generation that all its searches took.
        policy: A stationary policy that keeps the budgets.
        own_usage: The mean of each further cost.
        sources: A report for each source.
    """

    @property
    def width(self) -> float:
        """How far `qaoi` is above `lower_bound`, as a share of that bound or, with negative costs, of `size`."""
        unit = self.lower_bound if self.scenario.least_cost == 0 else self.size
        return relative_width(self.lower_bound, self.qaoi, unit)

    @property
    def reference(self) -> float:
        """The lower bound, so that a policy's gap is never understated."""
        return self.lower_bound


def relative_width(low: float, high: float, unit: float) -> float:
    if high <= low:
        return 0.0
    return (high - low) / unit if unit > 0 else math.inf


@dataclass(frozen=True, eq=False)
class RelaxedSolution(Solution[TruncatedPolicy]):
    """The optimum of the weakly coupled LP. Its figures are the LP's own, and not those that `policy` reaches.

    Attributes:
        scenario: The scenario that was solved.
        method: `"relaxed"`.
        qaoi: The LP's optimum, which no policy can beat.
        lower_bound: A certified lower bound on that.
        transmissions: The mean number of transmissions in a slot.
        samples: The mean number of samples in a slot.
        prices: The budgets' dual values. Under `exactly`, the transmissions' may be negative.
        rounds: The rounds of column generation that the solve took.
        policy: The letter's truncation of the sources' own policies.
        own_usage: The mean of each further cost.
        sources: A report for each source.
        savings: What each action saves against idling at the prices, as a table for each distinct source.
        late_savings: How fast the savings grow with the price of the source's late share, if any source has one.
        clock_prices: The channel's price at each time on the polls' common clock, if the LP has one.
    """

    savings: np.ndarray
    late_savings: np.ndarray | None = None
    clock_prices: tuple[float, ...] = field(default=(), kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(older_releases.policy_state(state))


class RoughRelaxedSolution(NamedTuple):
    """The relaxed LP's optimum to about 1e-5, with no certificate and no policy."""

    scenario: Scenario
    qaoi: float
    prices: np.ndarray
    sources: tuple[SourceReport, ...]

    @property
    def size(self) -> float:
        """As for a `Solution`."""
        return max(mean_absolute_cost(self.sources), abs(self.qaoi))

    @classmethod
    def of(cls, solution: RelaxedSolution) -> "RoughRelaxedSolution":
        prices = np.array([*np.take(solution.prices, shared_budgets(solution.scenario)), *solution.clock_prices])
        return cls(solution.scenario, solution.qaoi, prices, solution.sources)


def figures_of(scenario: Scenario, optimum: Optimum, averages: np.ndarray, prices: np.ndarray) -> dict[str, Any]:
    """The fields of a `Solution` that are numbers."""
    # The exact mix keeps the budgets and lies above the bound; its rounded sum may not.
    qaoi = float(averages[0])
    usage = averages[1:] + scenario.action_layout.least_uses
    transmissions, samples, *own = np.minimum(usage, scenario.budgets).tolist()
    return {
        "qaoi": qaoi + scenario.least_cost,
        "lower_bound": qaoi - abs(qaoi - optimum.lower_bound) + scenario.least_cost,
        "transmissions": transmissions,
        "samples": samples,
        "own_usage": tuple(own),
        "prices": tuple(prices.tolist()),
        "rounds": optimum.rounds,
    }


def true_prices(found: Solution, first: Solution) -> tuple[float, ...]:
    """Levelled costs leave out the rewards that a budget of 0 rules out, and its price must cover them."""
    is_zero = counted_budgets(first.scenario) == 0
    return tuple(np.where(is_zero, np.maximum(found.prices, first.prices), found.prices).tolist())
