"""A stable-baselines3 model as a policy, on the inputs that it was trained on."""

import copy
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy
from torch import nn

from agents.neural.actor_critic import ConstrainedActorCritic, TwinActionCritics
from agents.neural.features import StockFeatures
from agents.neural.network_policy import ACTIVATIONS, NetworkPolicy
from agents.neural.networks import to_arrays
from agents.neural.threads import one_torch_thread
from qaoi_gym import InputError, Policy, QAoIEnv, Scenario
from qaoi_gym.intake.entry import take_in
from qaoi_gym.intake.observation_batches import Observations
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.intake.players import FunctionPlayer, Player, Predictor
from qaoi_gym.intake.scoring_env import has_masks, scenario_inside
from qaoi_gym.policies.base import check_same_shape
from qaoi_gym.support.wrapper_stack import AnyEnv

_PASS_ENV = (
    "pass env= to evaluate, in the wrappers that it was trained in (for a normaliser, VecNormalize.load(path, venv))"
)
_OBSERVATION_KINDS = {"observations": "normalized", "discrete_observations": "discrete"}


def is_model(candidate: object) -> bool:
    return isinstance(candidate, BaseAlgorithm | BasePolicy)


def from_model(model: Any, scenario: Scenario, env: Any = None) -> Policy | InEnv:
    """The current policy of a model, or of its `policy`, in `env` or else its own. It is a snapshot where it can be."""
    network: Any = model.policy if isinstance(model, BaseAlgorithm) else model
    if isinstance(network, ConstrainedActorCritic) and network.arguments["scenario"] is not None:
        check_same_shape(Scenario.from_dict(network.arguments["scenario"]), scenario)
    if isinstance(network, ConstrainedActorCritic) and "vary" in network.arguments:
        if env is not None or getattr(model, "plain_inputs", None) is False:
            raise InputError("a model that learned under vary is scored with no wrappers; train and score it so")
        return frozen_policy(model, scenario).for_scenario(scenario)
    stated = env is not None
    env = env if stated else _own_env(model, network, scenario)
    _check_spaces(network, env)
    agent = take_in(_player(model, network, env), scenario, env)
    if not isinstance(agent, Policy) or agent.inputs not in _OBSERVATION_KINDS:
        return agent
    if not stated:
        _check_trained_unwrapped(model, scenario, _OBSERVATION_KINDS[agent.inputs])
    if not _predicts_as_usual(model, network):
        return agent
    return _as_arrays(network, scenario, agent.inputs) or agent


def frozen_policy(model: BaseAlgorithm, scenario: Scenario) -> Policy:
    """A copy of the present policy of a model from `make_agent`. It touches neither the model nor its env."""
    policy = _as_arrays(getattr(model, "policy", model), scenario, "observations")
    assert policy is not None
    return policy


def _own_env(model: BaseAlgorithm, network: Any, scenario: Scenario) -> Any:
    """The env that the model learned in or, if it has none, an unwrapped one with its kind of observation."""
    env = model.get_env() if isinstance(model, BaseAlgorithm) else None
    if env is not None and (inside := scenario_inside(env)) is not None:
        _check_spaces(network, QAoIEnv(scenario), observations=False)
        check_same_shape(inside, scenario)
        return env
    if _is_maskable(network):
        raise InputError(f"the model was trained with action masks, which it does not store; {_PASS_ENV}")
    return QAoIEnv(
        scenario, observation=scenario.state_layout.observation_kind(network.observation_space) or "normalized"
    )


def _check_spaces(network: Any, env: AnyEnv, observations: bool = True) -> None:
    seen, acted = (getattr(env, f"single_{name}", getattr(env, name)) for name in ("observation_space", "action_space"))
    own = network.observation_space
    if network.action_space != acted or (observations and (type(own), own.shape) != (type(seen), seen.shape)):
        raise InputError(
            f"the model observes {own} and acts in {network.action_space}, which are not the spaces of this scenario "
            f"or env; train a model for this scenario, or {_PASS_ENV}"
        )


def _check_trained_unwrapped(model: Any, scenario: Scenario, observation: str) -> None:
    """Refuse a model that was trained behind wrappers which it no longer has.

    A saved model keeps its last observation, which shows a trace of them.
    """
    # These are private, so they are read with no default: if they are renamed, this fails and does not pass.
    last, original = (model._last_obs, model._last_original_obs) if isinstance(model, BaseAlgorithm) else (None, None)
    if scenario.state_layout.observation_kind(model.observation_space) != observation:
        is_unwrapped = False
    elif last is None:
        # Only a normaliser makes an on-policy model keep the observation from before it.
        normalised = original is not None and not isinstance(model, OffPolicyAlgorithm)
        is_unwrapped = (
            not normalised or model.get_vec_normalize_env() is not None or getattr(model, "plain_inputs", False)
        )
        is_unwrapped &= getattr(model, "plain_inputs", None) is not False
    else:
        try:
            layout = scenario.state_layout
            is_unwrapped = np.allclose(
                layout.to_observations(layout.to_states(last), observation), np.asarray(last), atol=1e-6
            )
        except InputError:
            is_unwrapped = False
        is_unwrapped &= model.get_env() is not None or getattr(model, "plain_inputs", None) is not False
    if not is_unwrapped:
        raise InputError(
            "the model was trained on other observations than this scenario's own, as under VecNormalize, a wrapper or "
            f"another max_age; train a model for this scenario, or {_PASS_ENV}"
        )


def _is_maskable(network: Any) -> bool:
    return any(base.__name__ == "MaskableActorCriticPolicy" for base in type(network).__mro__)


def _predicts_as_usual(model: BaseAlgorithm, network: Any) -> bool:
    """Whether the libraries' own code chooses the actions, so that the network's outputs tell the probabilities."""
    methods = (model.predict, network.predict, network._predict)
    return all(method.__module__.startswith(("stable_baselines3.", "sb3_contrib.", "agents.")) for method in methods)


def _player(model: BaseAlgorithm, network: Any, env: AnyEnv) -> Player:
    """The model as a player: a frozen copy that gives probabilities, or else the model's own `predict`."""
    masked = _is_maskable(network) and has_masks(env)
    is_greedy = isinstance(network, DQNPolicy) or hasattr(network, "quantile_net")
    known = is_greedy or _is_maskable(network) or isinstance(network, ActorCriticPolicy | ConstrainedActorCritic)
    in_turn = isinstance(network, ConstrainedActorCritic) and not isinstance(network.action_space, spaces.Discrete)
    if (
        not known
        or in_turn
        or not isinstance(network.action_space, spaces.Discrete | spaces.MultiDiscrete)
        or hasattr(network, "lstm_actor")
        or not _predicts_as_usual(model, network)
    ):
        player = Predictor(model)
        player.wants_masks &= masked
        return player
    # The last distribution that training made is part of an autograd graph, which cannot be copied.
    cached = vars(network.action_dist) if hasattr(network, "action_dist") else {}
    left_out = {id(value): None for name, value in cached.items() if name.startswith("distribution")}
    frozen = copy.deepcopy(network, left_out).cpu().eval()

    @one_torch_thread()
    @torch.no_grad()
    def answer(observations: Observations, *masks: np.ndarray) -> Any:
        inputs, _ = frozen.obs_to_tensor(observations)
        if is_greedy:
            return frozen._predict(inputs, deterministic=True)
        if isinstance(frozen, ConstrainedActorCritic):
            return frozen(inputs).softmax(1)
        found = frozen.get_distribution(inputs, *masks)
        if isinstance(frozen.action_space, spaces.Discrete):
            return found.distribution.probs
        return torch.stack(
            [channel.probs for channel in getattr(found, "distributions", None) or found.distribution], 1
        )

    return FunctionPlayer(answer, batched=True, wants_masks=masked)


def _as_arrays(network: Any, scenario: Scenario, inputs: str) -> NetworkPolicy | None:
    """The network in the form of a policy file, if it has one."""
    if type(network) in (ConstrainedActorCritic, TwinActionCritics) and network.source_features is not None:
        trained_on = Scenario.from_dict(network.arguments["scenario"])
        return NetworkPolicy(trained_on, network.layout, to_arrays(network.actor.state_dict()))
    stock = type(network) in (ActorCriticPolicy, DQNPolicy) and network.activation_fn in ACTIVATIONS.values()
    if (
        not stock
        or inputs != "observations"
        or network.features_extractor_class not in (FlattenExtractor, StockFeatures)
    ):
        return None
    greedy = isinstance(network, DQNPolicy)
    layers = list(network.q_net.q_net) if greedy else [*network.mlp_extractor.policy_net, network.action_net]
    layout = {
        "network": "stock",
        "widths": [layer.out_features for layer in layers[:-1:2]],
        "activation": network.activation_fn.__name__,
        "greedy": greedy,
        "features": network.features_extractor_class is StockFeatures,
    }
    return NetworkPolicy(scenario, layout, to_arrays(nn.Sequential(*layers).state_dict()))
