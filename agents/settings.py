"""The agents' settings. Names shared with stable-baselines3 mean the same. The defaults are the leaderboard's."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

from qaoi_gym import InputError
from qaoi_gym.internal import number, unknown, whole_number

NETWORKS = ("auto", "mlp", "shared")
IF_NOT_STORED = {"ent_decay": 1.0, "barrier_coef": 0.0}  # a stored run that lacks these settings trained so
_WANTED_ROLLOUTS = 250
_WHOLE = ("n_envs", "n_steps", "batch_size", "n_epochs", "width", "cg_steps", "buffer_size")
_OPTIONAL = ("n_steps", "batch_size", "width", "max_multiplier")
_SHARES = ("gamma", "gae_lambda", "calibration_share", "tau")


@dataclass(frozen=True)
class _Batches:
    n_envs: int = 512
    """How many copies to train on when given a plain `QAoI-v0`."""
    n_steps: int | None = None
    """Steps of each copy in a rollout. By default 32, or what gives a rollout 2,048 steps; fewer in a short run."""
    batch_size: int | None = None
    """By default an eighth of a rollout."""
    n_epochs: int = 2
    """Passes over a rollout. An off-policy agent draws as many samples from its replay."""
    learning_rate: float | Callable[[float], float] = 4e-3
    """A number falls linearly to 0 over the training. A function of the remaining progress is used as it is."""
    gamma: float = 0.99
    """The critics' horizon. A scenario's discount is used where it is lower."""


@dataclass(frozen=True)
class _Advantages:
    gae_lambda: float = 0.3


@dataclass(frozen=True)
class _Clipping:
    clip_range: float = 0.2


@dataclass(frozen=True)
class _Networks:
    ent_coef: float = 0.02
    """The entropy's weight, in standard deviations of the advantage. It falls to `final_ent_coef`."""
    final_ent_coef: float = 0.003
    ent_decay: float = field(default=3.0, kw_only=True)
    """The entropy's weight falls as this power of the remaining progress, so 1 is linear."""
    barrier_coef: float = field(default=0.03, kw_only=True)
    """The weight of a log barrier that keeps every action in play at first. It falls to 0 at twice that power."""
    max_grad_norm: float = 1.0
    network: str = "auto"
    """`mlp`, or `shared` for weights shared between sources. `auto` takes `shared` above two sources."""
    width: int | None = None
    """Units in each of the two hidden layers. By default 64 for `mlp` and 32 for `shared`."""


@dataclass(frozen=True)
class _Multipliers:
    integral_gain: float = 0.05
    proportional_gain: float = 0.25
    max_multiplier: float | None = None
    """By default 30 × (size of the reward) / budget."""


@dataclass(frozen=True)
class _Calibration:
    calibration_share: float = 0.12
    """The last share of the steps, in which the weights are frozen but for a correction that meets the budgets."""


class Settings:
    """The checks that all agents' settings share."""

    n_envs: int
    n_steps: int | None
    batch_size: int | None
    n_epochs: int
    learning_rate: float | Callable[[float], float]
    gamma: float
    max_grad_norm: float
    network: str
    width: int | None
    calibration_share: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if (
                name == "network"
                or (value is None and name in _OPTIONAL)
                or (name == "learning_rate" and callable(value))
            ):
                continue
            if name in _WHOLE:
                vars(self)[name] = whole_number(name, value)
            else:
                number(name, value, high=1 if name in _SHARES else float("inf"))
        if 1 in (self.gamma, self.calibration_share):
            raise InputError(f"{'gamma' if self.gamma == 1 else 'calibration_share'} is 1; use a number below 1")
        if self.network not in NETWORKS:
            raise unknown("network", self.network, NETWORKS)

    def rollout_length(self, copies: int, steps: int) -> int:
        """Multipliers move once a rollout, so a short run takes shorter rollouts to have enough of them."""
        shortest, longest = max(4, -(-512 // copies)), max(32, -(-2048 // copies))
        return self.n_steps or min(max(steps // (_WANTED_ROLLOUTS * copies), shortest), longest)

    def replace(self, **changes: Any) -> Self:
        names = [setting.name for setting in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in changes.keys() - names:
            raise unknown("setting", name, names)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


# A dataclass takes its bases' fields from the last base to the first.
@dataclass(frozen=True)
class PPOSettings(_Calibration, _Multipliers, _Networks, _Clipping, _Advantages, _Batches, Settings):
    """The settings of `PPOLagrangian`."""


@dataclass(frozen=True, kw_only=True)
class FOCOPSSettings(_Calibration, _Multipliers, _Networks, _Advantages, _Batches, Settings):
    """The settings of `FOCOPS`, whose multipliers follow plain dual ascent."""

    integral_gain: float = 0.02
    proportional_gain: float = 0.0
    temperature: float = 1.5
    """The paper's λ: the lower, the further the target policy lies from the last one."""
    max_kl: float = 0.02


@dataclass(frozen=True, kw_only=True)
class CPOSettings(_Calibration, _Networks, _Advantages, _Batches, Settings):
    """The settings of `CPO`. The learning rate, the epochs and the batch size are its critics'."""

    ent_decay: float = 1.0
    barrier_coef: float = 0.0
    """Natural-gradient steps revive a rare action without it."""
    max_kl: float = 0.01
    """The trust region. It falls linearly to 0 over the training."""
    cg_steps: int = 10
    damping: float = 0.01


@dataclass(frozen=True, kw_only=True)
class SACSettings(_Calibration, _Multipliers, _Networks, _Batches, Settings):
    """The settings of `SACLagrangian`."""

    ent_coef: float = 0.05
    """The temperature, relative to the size of the reward. It falls to `final_ent_coef`."""
    final_ent_coef: float = 0.005
    barrier_coef: float = 0.15
    buffer_size: int = 100_000
    tau: float = 0.1
