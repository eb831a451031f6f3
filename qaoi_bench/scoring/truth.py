"""Exact state and action values of an agent. They are for inspecting an agent, and never for training one."""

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
    """Compute the state values, action values and occupancy measure of a stationary agent.

    Args:
        agent: Anything that `evaluate` scores exactly.
        scenario: By default that of `env`, or a `Policy`'s own.
        discount: By default the scenario's. A critic usually has a shorter one.
        deterministic: Take the likeliest action in place of a draw.
        env: The wrapped env that the agent was trained in, as in `evaluate`.
        takes: A function's input, as in `evaluate`.
        gives: A function's output, as in `evaluate`.

    Returns:
        The values of the QAoI and of each cost, for every joint state.

    Raises:
        InputError: If the agent has memory, or does not give its probabilities.
        TooLargeError: If the joint states pass the exact solver's limit.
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
