"""A user's function, torch module or model, set up to be scored on the inputs that it was made for."""

import contextlib
import copy
import inspect
import sys
from dataclasses import replace
from typing import Any

import gymnasium as gym

from qaoi_gym.envs.signals import variation_of
from qaoi_gym.envs.single import QAoIEnv
from qaoi_gym.intake import observation_batches
from qaoi_gym.intake.function_forms import TRIED_STATES, FormTrial, form_in_env, form_of
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.intake.players import Function, Player, Predictor, policy_behind
from qaoi_gym.intake.policy_outputs import OUTPUTS
from qaoi_gym.intake.scoring_env import Seen, has_masks
from qaoi_gym.intake.views import View, seen_in_play, view_of
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.policies.base import Policy
from qaoi_gym.support.errors import InputError, unknown
from qaoi_gym.support.wrapper_stack import AnyEnv


def take_in(
    candidate: object, scenario: Scenario, env: AnyEnv | None = None, takes: str | None = None, gives: str | None = None
) -> Policy | InEnv:
    """A policy of the state if neither the agent nor the wrappers have memory, and else the agent in its env.

    `candidate` is a `Player`, a function, a torch module, or an object with `predict(x)` or stable-baselines3's.
    """
    if gives not in (None, *OUTPUTS):
        raise unknown("gives", gives, OUTPUTS)
    if env is not None and (variation := variation_of(env)) is not None:
        variation.warn_if_outside(scenario)
    if _is_predictor(candidate, scenario):
        if gives not in (None, "actions") or takes not in (None, "observations", "discrete_observations"):
            raise InputError("this predict maps a batch of observations to actions; leave takes and gives out")
        if env is not None and takes == "discrete_observations":
            raise InputError("env decides what the agent sees; leave takes out")
        candidate = Predictor(candidate)
    if isinstance(candidate, Player):
        observation = "discrete" if takes == "discrete_observations" else "normalized"
        return _player_in(candidate, env or QAoIEnv(scenario, observation=observation), scenario)
    # A model or a module may take any array, so no form is its default.
    function = getattr(candidate, "predict", candidate)
    strict = hasattr(candidate, "predict")
    if not callable(function):
        raise InputError(
            f"policy is a {type(candidate).__name__}; give a Policy, a name, a path, a model or a function"
        )
    if "torch" in sys.modules and isinstance(function, sys.modules["torch"].nn.Module):
        if env is None and takes is None:
            with contextlib.suppress(InputError):  # a module that converts arrays itself is a function like any other
                return _function_alone(function, scenario, None, gives, strict=False)
        function = _on_arrays(function)
        strict = True
    if env is None:
        return _function_alone(function, scenario, takes, gives, strict)
    with_masks = "action_masks" in inspect.signature(function).parameters
    view, seen = _look_at(env, scenario, with_masks, TRIED_STATES)
    trial = FormTrial(function, scenario, gives, seen)
    return _joined(trial.players[form_in_env(trial, takes, not isinstance(env, gym.Env))], view, env, scenario)


def _function_alone(
    function: Function, scenario: Scenario, takes: str | None, gives: str | None, strict: bool
) -> Policy:
    """The policy of a function that was given with no env."""
    trial = FormTrial(function, scenario, gives)
    form = form_of(trial, takes, strict)
    return policy_behind(trial.view(form), trial.players[form], scenario, form)


def _player_in(player: Player, env: AnyEnv, scenario: Scenario) -> Policy | InEnv:
    """The policy of a player that is to act in `env`."""
    view, seen = _look_at(env, scenario, player.wants_masks, 2)
    player.answer(seen, deterministic=True)  # which tells whether it is recurrent
    return _joined(player, view, env, scenario)


def _look_at(env: AnyEnv, scenario: Scenario, with_masks: bool, count: int) -> tuple[View | None, Seen]:
    """The env's view, or `None`, and `count` examples of the inputs that it gives an agent."""
    if with_masks and not has_masks(env):
        raise InputError("the agent asks for action_masks, and env has no such method; pass the env that it used")
    view = view_of(env, scenario, with_masks)
    if view is None:
        return None, seen_in_play(env, scenario, with_masks, count)
    return view, view.show(scenario.state_layout.examples(count))


def _joined(player: Player, view: View | None, env: AnyEnv, scenario: Scenario) -> Policy | InEnv:
    """Combine a player with its view into a policy, or with its env if either has memory."""
    in_env = InEnv(player, env, scenario)
    if view is None or player.alone:
        return in_env
    if player.remembers:
        return replace(in_env, view=view)
    policy = policy_behind(view, player, scenario)
    if view.plain is None:
        policy.in_env = in_env
    return policy


def _is_predictor(candidate: object, scenario: Scenario) -> bool:
    """Whether the object has stable-baselines3's `predict`. One that takes any keyword is called to find out."""
    if not hasattr(candidate, "predict"):
        return False
    parameters = inspect.signature(candidate.predict).parameters
    if "deterministic" in parameters:
        return True
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values()):
        return False
    seen = View.unwrapped(scenario, "normalized").show(scenario.state_layout.examples(3))
    with contextlib.suppress(Exception):  # a predict of another form may fail in any way
        return isinstance(candidate.predict(seen.observations, deterministic=True), tuple)
    return False


def _on_arrays(module: Any) -> Function:
    """A frozen copy of a torch module, as a function of arrays."""
    torch = sys.modules["torch"]
    frozen = copy.deepcopy(module).cpu().eval()
    dtype = next((parameter.dtype for parameter in frozen.parameters()), torch.float32)
    has_embedding = any(isinstance(part, torch.nn.Embedding) for part in frozen.modules())

    def tensor(values: Any) -> Any:
        return torch.as_tensor(values, dtype=None if has_embedding and values.dtype.kind == "i" else dtype)

    def function(inputs: Any) -> Any:
        with torch.no_grad():
            return frozen(observation_batches.each(tensor, inputs))

    return function
