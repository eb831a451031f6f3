"""The settings of `PPOLagrangian`."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from qaoi_gym.support.errors import InputError, number, unknown, whole_number

NETWORKS = ("auto", "mlp", "shared")
_WANTED_ROLLOUTS = 250


@dataclass(frozen=True)
class PPOSettings:
    """Names shared with stable-baselines3's PPO mean the same. Every default is the one that the leaderboard uses."""

    n_envs: int = 512
    """How many copies to train on when given a plain `QAoI-v0`."""
    n_steps: int | None = None
    """Steps of each copy in a rollout. By default 32, or what gives a rollout 2,048 steps; fewer in a short run."""
    batch_size: int | None = None
    """By default an eighth of a rollout."""
    n_epochs: int = 2
    learning_rate: float | Callable[[float], float] = 4e-3
    """A number falls linearly to 0 over the training. A function of the remaining progress is used as it is."""
    gamma: float = 0.99
    """The critics' horizon. A scenario's discount is used where it is lower."""
    gae_lambda: float = 0.3
    clip_range: float = 0.2
    ent_coef: float = 0.02
    final_ent_coef: float = 0.003
    max_grad_norm: float = 1.0
    network: str = "auto"
    """`mlp`, or `shared` for weights shared between sources. `auto` takes `shared` above two sources."""
    width: int | None = None
    """Units in each of the two hidden layers. By default 64 for `mlp` and 32 for `shared`."""
    integral_gain: float = 0.05
    proportional_gain: float = 0.25
    max_multiplier: float | None = None
    """By default 30 × (size of the reward) / budget."""
    calibration_share: float = 0.12
    """The last share of the steps, in which the networks rest and the action logits are shifted onto the budgets."""

    def __post_init__(self) -> None:
        for name in ("n_envs", "n_steps", "batch_size", "n_epochs", "width"):
            if getattr(self, name) is not None or name in ("n_envs", "n_epochs"):
                vars(self)[name] = whole_number(name, getattr(self, name))
        for name in ("gamma", "gae_lambda", "calibration_share"):
            number(name, getattr(self, name), high=1)
        for name in ("clip_range", "ent_coef", "final_ent_coef", "max_grad_norm", "integral_gain", "proportional_gain"):
            number(name, getattr(self, name))
        if not callable(self.learning_rate):
            number("learning_rate", self.learning_rate)
        if 1 in (self.gamma, self.calibration_share):
            raise InputError(f"{'gamma' if self.gamma == 1 else 'calibration_share'} is 1; use a number below 1")
        if self.network not in NETWORKS:
            raise unknown("network", self.network, NETWORKS)

    def rollout_length(self, copies: int, steps: int) -> int:
        """Multipliers move once a rollout, so a short run takes shorter rollouts to have enough of them."""
        shortest, longest = max(4, -(-512 // copies)), max(32, -(-2048 // copies))
        return self.n_steps or min(max(steps // (_WANTED_ROLLOUTS * copies), shortest), longest)

    def replace(self, **changes: Any) -> Self:
        for name in changes.keys() - vars(self).keys():
            raise unknown("setting", name, vars(self))
        return dataclasses.replace(self, **changes)
