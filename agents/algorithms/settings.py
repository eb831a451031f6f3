"""The agents' settings. Names shared with stable-baselines3 mean the same. The defaults are the leaderboard's."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from qaoi_gym import InputError
from qaoi_gym.support.errors import number, unknown, whole_number

NETWORKS = ("auto", "mlp", "shared")
_SHORT_RUN = 100_000  # steps. The defaults that follow a run's length are given for this one.
_SHORT_ROLLOUT = 1024
_SHORT_BATCH = 256
_SHORT_EPOCHS = 6
_HIGHEST_GAIN = 0.25
_SETTLING_GAIN = 24  # over the number of rollouts, so that the multipliers settle in the same share of any run
_WHOLE = ("n_envs", "n_steps", "batch_size", "n_epochs", "width", "cg_steps", "buffer_size")
_SHARES = ("gamma", "gae_lambda", "calibration_share", "tau")


class Settings:
    """What the settings mean, and their checks. Each agent's class lists all that it takes.

    Those that are `None` follow the length of the run, by the rule of `for_run`.

    - `n_envs`: how many copies to train on when given a plain `QAoI-v0`.
    - `n_steps`: steps of each copy in a rollout.
    - `batch_size`: samples in a gradient step.
    - `n_epochs`: passes over a rollout. An off-policy agent draws as many samples from its replay.
    - `learning_rate`: a number falls linearly to 0. A function of the remaining progress is used as it is.
    - `gamma`: the critics' horizon. A scenario's discount is used where it is lower.
    - `gae_lambda`: the advantage estimate's decay in a step. Where polls have a phase, it is the decay in half their
      period, since an action shows in no reward before the next poll, and critics that bridge that alone go astray.
      With more than four sources for each channel, it is the decay in a quarter as many steps, if that is longer.
    - `integral_gain`, `proportional_gain`: the gains of the multipliers' controller, which moves once a rollout.
    - `ent_coef`: the entropy's weight, in standard deviations of the advantage. It falls to `final_ent_coef` as the
      power `ent_decay` of the remaining progress, so 1 is linear.
    - `barrier_coef`: the weight of a log barrier that keeps every action in play. It falls to 0 at twice that power.
    - `network`: `mlp`, or `shared` for weights shared between sources. `auto` takes `shared` above two sources.
    - `width`: units in each of the two hidden layers. By default 64 for `mlp` and 32 for `shared`.
    - `max_multiplier`: by default 30 × (size of the reward) / budget.
    - `calibration_share`: the last share of the steps, in which only a correction that meets the budgets is learned.
    - `earlier_rules`: what a release up to 0.3 stored has this set, and learns on by that release's rules.
    """

    n_envs: int
    n_steps: int | None
    batch_size: int | None
    n_epochs: int | None
    learning_rate: float | Callable[[float], float]
    gamma: float
    max_grad_norm: float
    network: str
    width: int | None
    calibration_share: float
    earlier_rules: bool

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_optional = getattr(type(self), name) is None
            if (
                name in ("network", "earlier_rules")
                or (value is None and is_optional)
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"earlier_rules": True} | state)

    def for_run(self, copies: int, steps: int, period: int = 1, sources: int = 2) -> Self:
        """These settings with a value for each that follows the length of the run.

        A run of r × 100,000 steps has rollouts of 1,024 × r^0.6 steps and batches of 256 × r^0.4, and passes
        6 / r^(1/3) times over each rollout. A shared network learns from every source in each step, so for its passes
        r is multiplied by its pairs of `sources`, and for its batches divided by them. The integral gain is 24 over the
        number of rollouts, up to 0.25. The proportional gain is 3 times that, and CPO's trust region an eighth of it.
        """
        run = max(steps / _SHORT_RUN, 1.0)
        pairs = max(sources / 2, 1)
        length = self.rollout_length(copies, steps, period)
        gain = min(_SETTLING_GAIN * length * copies / max(steps, 1), _HIGHEST_GAIN)
        batches = max(1, round(length * copies / (_SHORT_BATCH * max(run / pairs, 1) ** 0.4)))
        following = {
            "n_steps": length,
            "batch_size": -(-length * copies // batches),
            "n_epochs": max(1, round(_SHORT_EPOCHS / (run * pairs) ** (1 / 3))),
            "integral_gain": gain,
            "proportional_gain": 3 * gain,
            "max_kl": gain / 8,
        }
        return self.replace(**{name: value for name, value in following.items() if getattr(self, name, 0) is None})

    def rollout_length(self, copies: int, steps: int, period: int = 1) -> int:
        """Where all copies go through a `period` in step, a rollout covers whole ones, or its means would swing."""
        size = _SHORT_ROLLOUT * min(max(steps / _SHORT_RUN, 0.3), 100) ** 0.6
        length = max(4, round(size / copies))
        return self.n_steps or (period * -(-length // period) if period <= 2 * max(length, 32) else length)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values, which are checked."""
        names = [setting.name for setting in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in changes.keys() - names:
            raise unknown("setting", name, names)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclass(frozen=True)
class PPOSettings(Settings):
    """The settings of `PPOLagrangian`. `Settings` explains them."""

    n_envs: int = 128
    n_steps: int | None = None
    batch_size: int | None = None
    n_epochs: int | None = None
    learning_rate: float | Callable[[float], float] = 4e-3
    gamma: float = 0.99
    gae_lambda: float = 0.3
    clip_range: float = 0.2
    ent_coef: float = 0.02
    final_ent_coef: float = 0.003
    max_grad_norm: float = 1.0
    network: str = "auto"
    width: int | None = None
    integral_gain: float | None = None
    proportional_gain: float | None = None
    max_multiplier: float | None = None
    calibration_share: float = 0.2
    _: KW_ONLY
    earlier_rules: bool = False
    ent_decay: float = 2.5
    barrier_coef: float = 0.06


@dataclass(frozen=True)
class FOCOPSSettings(Settings):
    """The settings of `FOCOPS`. `Settings` explains them."""

    n_envs: int = 128
    n_steps: int | None = None
    batch_size: int | None = None
    n_epochs: int | None = None
    learning_rate: float | Callable[[float], float] = 4e-3
    gamma: float = 0.99
    gae_lambda: float = 0.3
    ent_coef: float = 0.02
    final_ent_coef: float = 0.003
    max_grad_norm: float = 1.0
    network: str = "auto"
    width: int | None = None
    max_multiplier: float | None = None
    calibration_share: float = 0.2
    _: KW_ONLY
    earlier_rules: bool = False
    ent_decay: float = 2.5
    barrier_coef: float = 0.06
    integral_gain: float | None = None
    proportional_gain: float | None = None
    temperature: float = 1.5
    """The paper's λ: the lower, the further the target policy lies from the last one."""
    max_kl: float = 0.02


@dataclass(frozen=True)
class CPOSettings(Settings):
    """The settings of `CPO`. `Settings` explains them. The learning rate, epochs and batch size are its critics'."""

    n_envs: int = 128
    n_steps: int | None = None
    batch_size: int | None = None
    n_epochs: int | None = None
    learning_rate: float | Callable[[float], float] = 4e-3
    gamma: float = 0.99
    gae_lambda: float = 0.3
    ent_coef: float = 0.02
    final_ent_coef: float = 0.003
    max_grad_norm: float = 1.0
    network: str = "auto"
    width: int | None = None
    calibration_share: float = 0.2
    _: KW_ONLY
    earlier_rules: bool = False
    ent_decay: float = 1.0
    barrier_coef: float = 0.0
    """Natural-gradient steps revive a rare action without it."""
    max_kl: float | None = None
    """The trust region. It falls linearly to 0 over the training."""
    cg_steps: int = 10
    damping: float = 0.01


@dataclass(frozen=True)
class SACSettings(Settings):
    """The settings of `SACLagrangian`. `Settings` explains them."""

    n_envs: int = 128
    n_steps: int | None = None
    batch_size: int | None = None
    n_epochs: int | None = None
    learning_rate: float | Callable[[float], float] = 4e-3
    gamma: float = 0.99
    max_grad_norm: float = 1.0
    network: str = "auto"
    width: int | None = None
    integral_gain: float | None = None
    proportional_gain: float | None = None
    max_multiplier: float | None = None
    calibration_share: float = 0.2
    _: KW_ONLY
    earlier_rules: bool = False
    ent_decay: float = 3.0
    barrier_coef: float = 0.15
    ent_coef: float = 0.05
    """The temperature, relative to the size of the reward."""
    final_ent_coef: float = 0.005
    buffer_size: int = 100_000
    tau: float = 0.1
