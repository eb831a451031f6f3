"""Turn a name, a path, a model or a function into a `qaoi_gym.Policy`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import baselines
from baselines.mdp.occupancy import tabulate
from baselines.policies.table import TablePolicy
from qaoi_bench.files.policy_files import load_policy
from qaoi_bench.scoring import solutions
from qaoi_gym import InputError, Policy, Scenario
from qaoi_gym.envs.signals import variation_of
from qaoi_gym.intake.entry import take_in
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.intake.scoring_env import required_scenario
from qaoi_gym.intake.views import view_of
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import as_played, is_stationary, rule_of
from qaoi_gym.support.errors import unknown
from qaoi_gym.support.package_names import check_not_hidden
from qaoi_gym.support.wrapper_stack import AnyEnv, get_each

BUILT_IN: dict[str, Callable[[Scenario], Policy]] = {
    "optimal": lambda scenario: solutions.exact(scenario).policy,
    "index": solutions.index,
    "truncated": lambda scenario: solutions.relaxed(scenario).policy,
    "greedy": baselines.GreedyPolicy,
    "max-weight": baselines.MaxWeightPolicy,
    "round-robin": baselines.RoundRobinPolicy,
    "random": solutions.random,
    "whittle": solutions.whittle,
    "timer": solutions.timer,
    "bracket": lambda scenario: solutions.bracket(scenario).policy,
}
FIRST_FOUR = tuple(BUILT_IN)[:4]
NEED_AGES = ("greedy", "max-weight", "timer")
NEED_ORDINARY_LIMITS = (*NEED_AGES, "round-robin")
_SLOW_TO_MAKE = ("whittle", "timer", "bracket")
_QUICK_STATES = 1_000_000  # a table of this size is filled, or evaluated, in about a second


def as_policy(
    candidate: object,
    scenario: ScenarioLike,
    *,
    env: AnyEnv | None = None,
    takes: str | None = None,
    gives: str | None = None,
) -> Policy:
    """Make a `Policy` from a name, a file, a trained model or a function.

    Args:
        candidate: A `Policy` or the name of a built-in one; the path of a policy file or of a finished training run; a
            stable-baselines3 model, or any other object with its `predict` or a plain `predict(x)`; or a function or a
            torch module.
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        env: The wrapped env that the agent was trained in, as in `evaluate`.
        takes: A function's input, as in `evaluate`.
        gives: A function's output, as in `evaluate`.

    Returns:
        A policy for the scenario.

    Raises:
        InputError: If the candidate does not fit the scenario, or if its model or wrappers have memory. Only `evaluate`
            takes an agent with memory.
    """
    agent = as_agent(candidate, Scenario.load(scenario), env, takes, gives)
    if isinstance(agent, InEnv):
        raise InputError(
            "the agent or its env's wrappers may have memory or change actions, so it is no policy of the state; "
            "score it with evaluate(agent, env=...), or set stateless = True on each of your wrappers that does neither"
        )
    return agent


def as_agent(
    candidate: Any, scenario: Scenario, env: AnyEnv | None = None, takes: str | None = None, gives: str | None = None
) -> Policy | InEnv:
    """Like `as_policy`, but an agent with memory comes back as an `InEnv`, which is played in its own env."""
    if env is not None:
        _check_env(env, scenario)
    is_model = False
    if any(base.__module__.startswith("stable_baselines3.") for base in type(candidate).__mro__):
        check_not_hidden("agents")
        from agents import model_intake

        is_model = model_intake.is_model(candidate)
    if not is_model and not isinstance(candidate, Policy | str | os.PathLike):
        return take_in(candidate, scenario, env, takes, gives)
    if takes is not None or gives is not None:
        raise InputError("takes and gives describe a function or a torch module; leave them out")
    if is_model:
        return model_intake.from_model(candidate, scenario, env)
    if env is not None and getattr(view_of(env, scenario), "plain", None) is None:
        raise InputError("a Policy reads the state itself, so env's wrappers would have no effect; leave env out")
    policy = candidate if isinstance(candidate, Policy) else _named(candidate, scenario)
    return as_played(policy.for_scenario(scenario))


def scenario_for(candidate: object, scenario: ScenarioLike | None, env: AnyEnv | None) -> Scenario:
    """The scenario that was given, or else that of `env`, or else a `Policy`'s own."""
    if scenario is not None:
        return Scenario.load(scenario)
    if env is not None:
        return required_scenario(env)
    if not isinstance(candidate, Policy):
        raise InputError("scenario is missing; say which scenario to score the policy on")
    return candidate.scenario


def usual_policies(scenario: Scenario) -> list[str]:
    """The built-in policies that exist for the scenario, but for those that take longest to make."""
    return [
        name
        for name in BUILT_IN
        if name not in _SLOW_TO_MAKE
        and (name != "optimal" or baselines.fits_exactly(scenario))
        and (name not in NEED_AGES or scenario.has_ages)
        and (name not in NEED_ORDINARY_LIMITS or not scenario.special_limits)
    ]


def is_quick(scenario: Scenario) -> bool:
    """Whether a table over all joint states is filled and evaluated in about a second."""
    return baselines.fits_exactly(scenario) and baselines.state_count(scenario) <= _QUICK_STATES


def quick_to_play(policy: Policy, scenario: Scenario) -> Policy:
    """The same policy as a table, which is simulated in compiled code, if it has a small one and no compiled form."""
    if is_stationary(policy) and is_quick(scenario) and not rule_of(policy):
        return TablePolicy(scenario, tabulate(policy, scenario))
    return policy


def _check_env(env: AnyEnv, scenario: Scenario) -> None:
    if required_scenario(env, scenario) != scenario:
        if variation_of(env):
            raise InputError("scenario differs from env's in a key that vary does not change; change only those")
        raise InputError("scenario is not the one that env was made with; leave it out, or make env with it")
    if any(logs is not None for logs in get_each(env, "logs")):
        raise InputError("env plays logs, but a score is on the model; make env without logs, or use replay")


def _named(name: str | os.PathLike, scenario: Scenario) -> Policy:
    if isinstance(name, str) and name in BUILT_IN:
        return BUILT_IN[name](scenario)
    path = Path(name)
    if not (path.exists() or path.suffix or len(path.parts) > 1):
        raise unknown("policy or path", str(name), BUILT_IN)
    return load_policy(path, scenario)
