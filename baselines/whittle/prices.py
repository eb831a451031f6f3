"""Whittle's policy: the index policy's rule and price search, with Whittle's indices for savings."""

from dataclasses import replace

import numpy as np

from baselines.lp.relaxed import solve_relaxed
from baselines.mdp.model import Model
from baselines.mdp.source_tables import alone, distinct_sources, own_prices, source_parts
from baselines.policies.index import IndexPolicy
from baselines.tuning.index_prices import fitted_policy
from baselines.whittle.indices import indices_at
from qaoi_gym import Scenario
from qaoi_gym.model.scenario import ScenarioLike

_RATIO = 1.11  # of the prices between which an index is interpolated


def whittle_policy(scenario: ScenarioLike) -> IndexPolicy:
    """Build the policy that serves the sources with the highest Whittle indices, above a threshold.

    Samples and a source's own budgets enter each index at their prices in the relaxed LP. The threshold and those
    prices are then adjusted as for `index_policy`, so it keeps the budgets as closely, or warns.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.

    Returns:
        An `IndexPolicy` whose savings are the indices.

    Raises:
        TooLargeError: If a source has too many states.
        InfeasibleError: If no policy keeps the budgets.
    """
    scenario = Scenario.load(scenario)
    if set(scenario.special_limits) - {"exactly"}:
        scenario.refuse_special_limits("whittle")
    relaxed = solve_relaxed(scenario, clocked=False)
    indices = indices_at(scenario, relaxed.prices, _RATIO, signed=scenario.exactly).by_action
    indices = np.maximum(indices, 2 * indices.min(where=np.isfinite(indices), initial=0.0) - 1)  # a table is finite
    savings = np.zeros_like(relaxed.savings)
    parts = source_parts(indices, scenario), source_parts(savings, scenario)
    for source, prices, own, part in zip(
        distinct_sources(scenario), own_prices(scenario, relaxed.prices), *parts, strict=True
    ):
        # The rule takes these charges off again, at the adjusted prices.
        model = Model(alone(source, scenario))
        part[...] = own + np.tile(model.extra_spending()[:, 1:, 2:] @ prices[1:], (model.shape[0], 1))
    return fitted_policy(replace(relaxed, savings=savings), "Whittle's policy")
