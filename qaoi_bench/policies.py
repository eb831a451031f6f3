"""Whatever a user calls a policy, as a `qaoi_gym.Policy`."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import baselines
from baselines.occupancy import tabulate
from baselines.table import TablePolicy
from qaoi_bench import solutions
from qaoi_bench.policy_files import load_policy
from qaoi_gym import InputError, Policy, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.functions import PredictorPolicy, from_function
from qaoi_gym.support.errors import unknown

BUILT_IN: dict[str, Callable[[Scenario], Policy]] = {
    "optimal": lambda scenario: solutions.exact(scenario).policy,
    "index": solutions.index,
    "truncated": lambda scenario: solutions.relaxed(scenario).policy,
    "greedy": baselines.GreedyPolicy,
}
QUICK_STATES = 1_000_000  # a table of this size is filled, or evaluated, in about a second


def as_policy(candidate: Any, scenario: ScenarioLike) -> Policy:
    """Make a policy for `scenario` from any of these:

    - a `Policy`, or the name of a built-in one: `optimal`, `index`, `truncated` or `greedy`;
    - the path of a policy file or of a finished training run;
    - a stable-baselines3 model, or any other object with its `predict`;
    - a function from int states (batch, sources, 3), or from one observation, to actions or action probabilities.
    """
    scenario = Scenario.load(scenario)
    policy = _convert(candidate, scenario)
    policy.check_fits(scenario)
    return policy


def usual_policies(scenario: Scenario) -> list[str]:
    """The built-in policies that exist for the scenario."""
    return [name for name in BUILT_IN if name != "optimal" or baselines.fits_exactly(scenario)]


def quick_to_play(policy: Policy, scenario: Scenario) -> Policy:
    """The same policy as a table, which is simulated in compiled code, if it has a small one and no compiled form."""
    if isinstance(policy, StationaryPolicy) and baselines.state_count(scenario) <= QUICK_STATES and not policy._rule():
        return TablePolicy(scenario, tabulate(policy, scenario))
    return policy


def _convert(candidate: Any, scenario: Scenario) -> Policy:
    if isinstance(candidate, Policy):
        return candidate
    if isinstance(candidate, str) and candidate in BUILT_IN:
        return BUILT_IN[candidate](scenario)
    if isinstance(candidate, str | os.PathLike):
        path = Path(candidate)
        if not (path.exists() or path.suffix or len(path.parts) > 1):
            raise unknown("policy or path", str(candidate), BUILT_IN)
        return load_policy(path, scenario)
    if "stable_baselines3" in sys.modules:  # otherwise the candidate cannot be one of its models
        from agents.policies import from_model, is_model

        if is_model(candidate):
            return from_model(candidate, scenario)
    if hasattr(candidate, "predict"):
        return PredictorPolicy(candidate, scenario)
    if callable(candidate):
        return from_function(candidate, scenario)
    raise InputError(f"policy is a {type(candidate).__name__}; give a Policy, a name, a path, a model or a function")
