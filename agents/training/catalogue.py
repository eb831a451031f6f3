"""The agents that `qaoi train` offers, each with the env that it trains on."""

from typing import Any, TypeVar

from stable_baselines3.common.base_class import BaseAlgorithm

from agents import older_releases
from agents.algorithms import stock
from agents.algorithms.cpo import CPO
from agents.algorithms.focops import FOCOPS
from agents.algorithms.ppo_lagrangian import PPOLagrangian
from agents.algorithms.sac_lagrangian import SACLagrangian
from agents.envs.preparation import training_envs
from agents.learning.learner import Learner
from qaoi_gym import Scenario, VectorDualAscent
from qaoi_gym.model.variation import Ranges
from qaoi_gym.support.errors import unknown
from qaoi_gym.support.wrapper_stack import layers

Layer = TypeVar("Layer")
LEARNERS: dict[str, type[Learner]] = {
    "ppo-lagrangian": PPOLagrangian,
    "cpo": CPO,
    "focops": FOCOPS,
    "sac-lagrangian": SACLagrangian,
}


def default_settings(name: str, scenario: Scenario | None = None) -> dict[str, Any]:
    """All that decides how `make_agent` trains on this scenario, as JSON."""
    if name not in (*LEARNERS, *stock.SETTINGS):
        raise unknown("agent", name, (*LEARNERS, *stock.SETTINGS))
    return dict(
        vars(LEARNERS[name].settings_class.for_scenario(scenario)) if name in LEARNERS else stock.SETTINGS[name]
    )


def make_agent(
    name: str,
    scenario: Scenario,
    seed: int,
    tensorboard_log: str | None = None,
    settings: dict[str, Any] | None = None,
    vary: Ranges | None = None,
    steps: int = 500_000,
) -> BaseAlgorithm:
    """Build an agent by name, with its env. A stock agent needs to know the run's `steps` now."""
    settings = default_settings(name, scenario) if settings is None else settings
    shared: dict[str, Any] = {"seed": seed, "tensorboard_log": tensorboard_log, "device": "cpu"}
    if name not in LEARNERS:
        assert vary is None
        return stock.stock_agent(name, scenario, settings, steps, **shared)
    settings = older_releases.SETTINGS_IF_NOT_STORED | settings
    identity = settings.pop("identity", None)
    model = LEARNERS[name]("MlpPolicy", training_envs(scenario, settings["n_envs"], vary=vary), **shared, **settings)
    if identity is not None:
        model.policy_kwargs["identity"] = identity
        model._setup_model()
    return model


def layer_of(model: BaseAlgorithm, kind: type[Layer]) -> Layer | None:
    """The outermost layer of the model's env that is of this class, or `None`."""
    env = model.get_env()
    return next((layer for layer in (() if env is None else layers(env)) if isinstance(layer, kind)), None)


def multipliers_of(model: BaseAlgorithm) -> tuple[float, ...] | None:
    """The multipliers that the model is learning under, if it has any."""
    holder = model if isinstance(model, Learner) else layer_of(model, VectorDualAscent)
    return None if holder is None else tuple(holder.multipliers.tolist())
