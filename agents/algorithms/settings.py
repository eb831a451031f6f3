"""The agents' settings. Names shared with stable-baselines3 mean the same. The defaults are the leaderboard's."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from qaoi_gym import InputError
from qaoi_gym.internal import number, unknown, whole_number

NETWORKS = ("auto", "mlp", "shared")
_WANTED_ROLLOUTS = 250
_WHOLE = ("n_envs", "n_steps", "batch_size", "n_epochs", "width", "cg_steps", "buffer_size")
_OPTIONAL = ("n_steps", "batch_size", "width", "max_multiplier")
_SHARES = ("gamma", "gae_lambda", "calibration_share", "tau")


class Settings:
    """What the settings mean, and their checks. Each agent's class lists all that it takes.

    - `n_envs`: how many copies to train on when given a plain `QAoI-v0`.
    - `n_steps`: steps of each copy in a rollout. By default 32, or what gives it 2,048 steps; fewer in a short run,
      and whole periods of polls that have a phase.
    - `batch_size`: by default an eighth of a rollout.
    - `n_epochs`: passes over a rollout. An off-policy agent draws as many samples from its replay.
    - `learning_rate`: a number falls linearly to 0. A function of the remaining progress is used as it is.
    - `gamma`: the critics' horizon. A scenario's discount is used where it is lower.
    - `gae_lambda`: the advantage estimate's decay in a step. Where polls have a phase, it is the decay in half their
      period, since an action shows in no reward before the next poll, and critics that bridge that alone go astray.
      With more than four sources for each channel, it is the decay in a quarter as many steps, if that is longer.
    - `integral_gain`, `proportional_gain`: the gains of the multipliers' controller. With more than four sources for
      each channel, usage follows a price slowly, so the second is multiplied by a quarter of their number, and the
      first by the root of that.
    - `ent_coef`: the entropy's weight, in standard deviations of the advantage. It falls to `final_ent_coef` as the
      power `ent_decay` of the remaining progress, so 1 is linear.
    - `barrier_coef`: the weight of a log barrier that keeps every action in play. It falls to 0 at twice that power.
    - `network`: `mlp`, or `shared` for weights shared between sources. `auto` takes `shared` above two sources.
    - `width`: units in each of the two hidden layers. By default 64 for `mlp` and 32 for `shared`.
    - `max_multiplier`: by default 30 × (size of the reward) / budget.
    - `calibration_share`: the last share of the steps, in which only a correction that meets the budgets is learned.
    """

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

    def rollout_length(self, copies: int, steps: int, period: int = 1) -> int:
        """Multipliers move once a rollout, so a short run takes shorter rollouts to have enough of them.

        Where all copies go through a `period` in step, a rollout covers whole ones, or its means would swing with it.
        """
        shortest, longest = max(4, -(-512 // copies)), max(32, -(-2048 // copies))
        length = min(max(steps // (_WANTED_ROLLOUTS * copies), shortest), longest)
        return self.n_steps or (period * -(-length // period) if period <= 2 * longest else length)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values, which are checked."""
        names = [setting.name for setting in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in changes.keys() - names:
            raise unknown("setting", name, names)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclass(frozen=True)
class PPOSettings(Settings):
    """The settings of `PPOLagrangian`. `Settings` explains them."""

    n_envs: int = 512
    n_steps: int | None = None
    batch_size: int | None = None
    n_epochs: int = 2
    learning_rate: float | Callable[[float], float] = 4e-3
    gamma: float = 0.99
    gae_lambda: float = 0.3
    clip_range: float = 0.2
    ent_coef: float = 0.02
    final_ent_coef: float = 0.003
    max_grad_norm: float = 1.0
    network: str = "auto"
    width: int | None = None
    integral_gain: float = 0.05
    proportional_gain: float = 0.25
    max_multiplier: float | None = None
    calibration_share: float = 0.12
    _: KW_ONLY
    ent_decay: float = 3.0
    barrier_coef: float = 0.03


@dataclass(frozen=True)
class FOCOPSSettings(Settings):
    """The settings of `FOCOPS`, whose multipliers follow plain dual ascent. `Settings` explains them."""

    n_envs: int = 512
    n_steps: int | None = None
    batch_size: int | None = None
    n_epochs: int = 2
    learning_rate: float | Callable[[float], float] = 4e-3
    gamma: float = 0.99
    gae_lambda: float = 0.3
    ent_coef: float = 0.02
    final_ent_coef: float = 0.003
    max_grad_norm: float = 1.0
    network: str = "auto"
    width: int | None = None
    max_multiplier: float | None = None
    calibration_share: float = 0.12
    _: KW_ONLY
    ent_decay: float = 3.0
    barrier_coef: float = 0.03
    integral_gain: float = 0.02
    proportional_gain: float = 0.0
    temperature: float = 1.5
    """The paper's λ: the lower, the further the target policy lies from the last one."""
    max_kl: float = 0.02


@dataclass(frozen=True)
class CPOSettings(Settings):
    """The settings of `CPO`. `Settings` explains them. The learning rate, epochs and batch size are its critics'."""

    n_envs: int = 512
    n_steps: int | None = None
    batch_size: int | None = None
    n_epochs: int = 2
    learning_rate: float | Callable[[float], float] = 4e-3
    gamma: float = 0.99
    gae_lambda: float = 0.3
    ent_coef: float = 0.02
    final_ent_coef: float = 0.003
    max_grad_norm: float = 1.0
    network: str = "auto"
    width: int | None = None
    calibration_share: float = 0.12
    _: KW_ONLY
    ent_decay: float = 1.0
    barrier_coef: float = 0.0
    """Natural-gradient steps revive a rare action without it."""
    max_kl: float = 0.01
    """The trust region. It falls linearly to 0 over the training."""
    cg_steps: int = 10
    damping: float = 0.01


@dataclass(frozen=True)
class SACSettings(Settings):
    """The settings of `SACLagrangian`. `Settings` explains them."""

    n_envs: int = 512
    n_steps: int | None = None
    batch_size: int | None = None
    n_epochs: int = 2
    learning_rate: float | Callable[[float], float] = 4e-3
    gamma: float = 0.99
    max_grad_norm: float = 1.0
    network: str = "auto"
    width: int | None = None
    integral_gain: float = 0.05
    proportional_gain: float = 0.25
    max_multiplier: float | None = None
    calibration_share: float = 0.12
    _: KW_ONLY
    ent_decay: float = 3.0
    barrier_coef: float = 0.15
    ent_coef: float = 0.05
    """The temperature, relative to the size of the reward."""
    final_ent_coef: float = 0.005
    buffer_size: int = 100_000
    tau: float = 0.1
