"""The exact values of whatever can be scored exactly. They are for looking at an agent, and never for training one."""

from typing import Any

from baselines import ExactValues
from baselines.mdp.limits import check_exact
from qaoi_bench.scoring.policies import as_policy, scenario_for
from qaoi_bench.scoring.scores import likeliest
from qaoi_gym import InputError
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import is_stationary
from qaoi_gym.support.wrapper_stack import AnyEnv


def exact_values(
    agent: Any,
    scenario: ScenarioLike | None = None,
    *,
    discount: float | None = None,
    deterministic: bool = False,
    env: AnyEnv | None = None,
    takes: str | None = None,
    gives: str | None = None,
) -> ExactValues:
    """The state values, action values and occupancy of an agent that `evaluate` scores exactly, with its keywords.

    `discount` is by default the scenario's. A critic usually has a shorter one.
    """
    scenario = scenario_for(agent, scenario, env)
    check_exact(scenario)
    policy = as_policy(agent, scenario, env=env, takes=takes, gives=gives)
    policy = likeliest(policy, scenario) if deterministic else policy
    if not is_stationary(policy):
        raise InputError(
            "the agent has memory or hides its probabilities, so its states have no exact values; "
            "give a stationary policy, or a function that gives probabilities"
        )
    return ExactValues.of(policy, scenario, discount)
