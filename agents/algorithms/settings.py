"""The agents' settings. Names shared with stable-baselines3 mean the same. The defaults are the leaderboard's."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from qaoi_gym import InputError, Scenario
from qaoi_gym.support.errors import number, unknown, whole_number

NETWORKS = ("auto", "mlp", "shared")
_SHORT_RUN = 100_000  # in steps; the three values below are the defaults for a run of this length
_SHORT_ROLLOUT = 1024
_SHORT_BATCH = 256
_SHORT_EPOCHS = 6
_HIGHEST_GAIN = 0.25  # a higher integral gain makes the multipliers swing
_SETTLING_GAIN = 24  # over the number of rollouts, so that the multipliers settle in the same share of any run
_FAR_GAMMA = 0.997
_WHOLE = ("n_envs", "n_steps", "batch_size", "n_epochs", "width", "cg_steps", "buffer_size")
_SHARES = ("gamma", "gae_lambda", "calibration_share", "tau")


class Settings:
    """The settings that the agents share. Each agent's class has its own defaults, and lists any that it adds.

    One that is `None` follows the length of the run, by the rule of `for_run`.

    Attributes:
        n_envs: How many copies to train on when given a `QAoI-v0` with no wrappers.
        n_steps: The steps of each copy in a rollout.
        batch_size: The samples in a gradient step.
        n_epochs: The passes over a rollout. An off-policy agent draws as many samples from its replay.
        learning_rate: A number falls linearly to 0. A function of the remaining progress is used as it is.
        gamma: The critics' discount. A scenario's discount is used where it is lower.
        gae_lambda: The advantage estimate's decay in a step. Where polls have a phase, it is the decay in half their
            period, since an action shows in no reward before the next poll. With more than four sources for each
            channel, it is the decay in a quarter as many steps, if that is longer.
        integral_gain: The integral gain of the multipliers' controller, which moves once a rollout.
        proportional_gain: Its proportional gain.
        ent_coef: The entropy's first weight, in standard deviations of the advantage.
        final_ent_coef: Its last weight.
        ent_decay: The entropy's weight falls as this power of the remaining progress, so 1 is linear.
        barrier_coef: The weight of a log barrier that keeps every action in play. It falls to 0 at twice that power,
            or with `novelty` at most as the square.
        novelty: The first weight of the pull towards a custom source's seldom seen states, in standard deviations of
            the advantage. It falls to 0 in the first quarter of the training. By default it is 4 if there is such a
            source, and 0 turns it off.
        max_grad_norm: The actor's and the critics' gradients are each clipped to this norm.
        network: `mlp`, or `shared` for weights shared between sources. `auto` takes `shared` above two sources.
        width: The units in each of the two hidden layers, by default 64 for `mlp` and 32 for `shared`.
        max_multiplier: A cap on every multiplier, by default 30 × (size of the reward) / budget.
        calibration_share: The last share of the steps, in which only a correction that meets the budgets is learned.
        earlier_rules: Set in what a release up to 0.3 stored, which then learns on by that release's rules.

    Raises:
        InputError: If a value is out of range.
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
    novelty: float | None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_optional = getattr(type(self), name) is None
            is_schedule = name == "learning_rate" and callable(value)
            if name in ("network", "earlier_rules") or (value is None and is_optional) or is_schedule:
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
        vars(self).update({"earlier_rules": True, "novelty": 0.0} | state)

    @classmethod
    def for_scenario(cls, scenario: Scenario | None) -> Self:
        """Get the settings that an agent takes when it is given none.

        Args:
            scenario: The env's scenario, or `None` if it has none.

        Returns:
            The class's defaults, but for any that the class says depend on the scenario.
        """
        return cls()

    def for_run(self, copies: int, steps: int, period: int = 1, sources: int = 2) -> Self:
        """Fill in the settings that follow the length of the run.

        A run of r × 100,000 steps has rollouts of 1,024 × r^0.6 steps and batches of 256 × r^0.4, and passes 6 /
        r^(1/3) times over each rollout. A shared network learns from every source in each step, so for its passes r is
        multiplied by its pairs of sources, and for its batches divided by them. The integral gain is 24 over the number
        of rollouts, up to 0.25. The proportional gain is 3 times that, and CPO's trust region an eighth of it.

        Args:
            copies: The number of copies of the env.
            steps: The length of the run.
            period: The period of polls that all copies go through in step.
            sources: The number of sources that a shared network learns from, or 2 for any other network.

        Returns:
            A copy in which none of those settings is `None`.
        """
        run = max(steps / _SHORT_RUN, 1.0)
        pairs = max(sources / 2, 1)
        length = self.rollout_length(copies, steps, period)
        gain = min(_SETTLING_GAIN * length * copies / max(steps, 1), _HIGHEST_GAIN)
        batches = max(1, round(length * copies / (_SHORT_BATCH * max(run / pairs, 1) ** 0.4)))
        following = {
            "n_steps": length,
            "batch_size": math.ceil(length * copies / batches),
            "n_epochs": max(1, round(_SHORT_EPOCHS / (run * pairs) ** (1 / 3))),
            "integral_gain": gain,
            "proportional_gain": 3 * gain,
            "max_kl": gain / 8,
        }
        return self.replace(**{name: value for name, value in following.items() if getattr(self, name, 0) is None})

    def rollout_length(self, copies: int, steps: int, period: int = 1) -> int:
        """Choose the steps of each copy in a rollout. It covers whole periods, or its means would swing.

        Args:
            copies: The number of copies of the env.
            steps: The length of the run.
            period: The period of polls that all copies go through in step.

        Returns:
            `n_steps` if that is set, and else the length by the rule of `for_run`.
        """
        size = _SHORT_ROLLOUT * min(max(steps / _SHORT_RUN, 0.3), 100) ** 0.6
        length = max(4, round(size / copies))
        if period <= 2 * max(length, 32):
            length = period * math.ceil(length / period)
        return self.n_steps or length

    def replace(self, **changes: Any) -> Self:
        """Make a copy with other values.

        Args:
            **changes: The new values.

        Returns:
            The new settings.

        Raises:
            InputError: If a setting is unknown or out of range.
        """
        names = [setting.name for setting in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in changes.keys() - names:
            raise unknown("setting", name, names)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclass(frozen=True)
class PPOSettings(Settings):
    """The settings of `PPOLagrangian`: those that `Settings` describes, and one more.

    Attributes:
        clip_range: How far the probability ratio may move from 1 before the surrogate is clipped.
    """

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
    novelty: float | None = None


@dataclass(frozen=True)
class FOCOPSSettings(Settings):
    """The settings of `FOCOPS`: those that `Settings` describes, and two more.

    Attributes:
        temperature: The paper's λ. The lower it is, the further the target policy lies from the last one.
        max_kl: The trust region. A sample that has moved further adds nothing to the loss.
    """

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
    novelty: float | None = None
    integral_gain: float | None = None
    proportional_gain: float | None = None
    temperature: float = 1.5
    max_kl: float = 0.02


@dataclass(frozen=True)
class CPOSettings(Settings):
    """The settings of `CPO`: those that `Settings` describes, and three more.

    The learning rate, epochs and batch size are its critics'. It needs no log barrier, since natural-gradient steps
    revive a rare action.

    Attributes:
        max_kl: The trust region. It falls linearly to 0 over the training.
        cg_steps: The steps of conjugate gradients.
        damping: What is added to the Fisher matrix's diagonal.
    """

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
    novelty: float | None = None
    max_kl: float | None = None
    cg_steps: int = 10
    damping: float = 0.01


@dataclass(frozen=True)
class SACSettings(Settings):
    """The settings of `SACLagrangian`: those that `Settings` describes, and two more.

    Attributes:
        gamma: An agent that is given neither this nor a `settings` takes 0.997 where a source is custom, since its
            reward may lie far off.
        ent_coef: Here the temperature, relative to the size of the reward.
        buffer_size: The transitions that the replay buffer keeps.
        tau: The share by which the target critics follow the critics at each gradient step.
    """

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
    novelty: float | None = None
    ent_coef: float = 0.05
    final_ent_coef: float = 0.005
    buffer_size: int = 100_000
    tau: float = 0.1

    @classmethod
    def for_scenario(cls, scenario: Scenario | None) -> Self:
        """Get the settings that the agent takes when it is given none.

        Args:
            scenario: The env's scenario, or `None` if it has none.

        Returns:
            The class's defaults, with a longer horizon where a source is custom.
        """
        has_own_gamma = cls.gamma != SACSettings.gamma  # a subclass's default is its author's choice
        return cls() if scenario is None or scenario.has_ages or has_own_gamma else cls(gamma=_FAR_GAMMA)
