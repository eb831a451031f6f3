"""The default optimiser, and what a saved model needs to rebuild one that a user put in its place."""

import inspect
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy


def describe_optimizer(policy: BasePolicy) -> dict[str, Any]:
    """The class of the policy's optimiser, its options, and the names of the parameters in each of its groups."""
    optimizer = policy.optimizer
    accepted = inspect.signature(type(optimizer)).parameters
    names = {parameter: name for name, parameter in policy.named_parameters()}
    return {
        "class": type(optimizer),
        "options": {name: value for name, value in optimizer.defaults.items() if name in accepted},
        "groups": [[names[parameter] for parameter in group["params"]] for group in optimizer.param_groups],
    }


def make_optimizer(
    policy: BasePolicy, learning_rate: float, description: dict[str, Any] | None = None
) -> torch.optim.Optimizer:
    """The optimiser that `describe_optimizer` described, or else Adam."""
    if description is None:
        return torch.optim.Adam(policy.parameters(), learning_rate, eps=1e-6, fused=True)
    groups = [{"params": [policy.get_parameter(name) for name in group]} for group in description["groups"]]
    return description["class"](groups, **description["options"])
