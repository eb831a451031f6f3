"""All that this package keeps only so that what earlier releases stored, or were built on, still works."""

from typing import Any

from qaoi_gym import Scenario
from qaoi_gym.support.old_paths import keep_paths

_FOLDERS = {
    "algorithms": ("ppo_lagrangian", "cpo", "focops", "sac_lagrangian", "stock", "settings"),
    "learning": ("algorithm", "learner", "calibration", "experience", "rollout", "replay"),
    "neural": ("actor_critic", "networks", "features", "compiled"),
    "envs": ("adapter", "autoreset"),
    "training": ("checkpoints", "callbacks"),
}
_RENAMED = {"picks": "neural.channel_sampling", "policies": "neural.network_policy"}

SETTINGS_IF_NOT_STORED = {"ent_decay": 1.0, "barrier_coef": 0.0, "earlier_rules": True, "novelty": 0.0}
"""A stored run that lacks these settings trained so."""
COPIES = 512  # by default
FEATURES_IF_NOT_STORED = {
    "columns": 3,
    "has_masks": False,
    "marks": (),
    "link_column": None,
    "own_masks": 0,
    "varied": 0,
}
IDENTITY_IF_NOT_STORED = "parameters"
"""Release 0.1 told sources apart by their true probabilities, which an agent that learns from samples must not have."""

_STOCK = {"n_envs": 64, "step_size": 0.02, "interval": 2048, "gamma": 0.95, "learning_rate": 3e-3, "plain": True}
FIRST_SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": _STOCK | {"n_steps": 64, "batch_size": 512, "n_epochs": 4, "gae_lambda": 0.8, "ent_coef": 0.01},
    "dqn": _STOCK
    | {"buffer_size": 16_384, "batch_size": 256, "train_freq": 2, "learning_starts": 4096}
    | {"target_update_interval": 4096, "exploration_final_eps": 0.01},
    "ppo-lagrangian": {"n_envs": 512, "n_epochs": 2, "learning_rate": 4e-3, "gamma": 0.99, "gae_lambda": 0.3}
    | {"ent_coef": 0.02, "final_ent_coef": 0.003, "integral_gain": 0.05, "proportional_gain": 0.25}
    | {"calibration_share": 0.12, "identity": IDENTITY_IF_NOT_STORED},
}
"""For a checkpoint of release 0.1, which holds none. `plain` is raw observations and a `fixed_reward_size`."""


def by_earlier_rules(settings: Any, copies: int, steps: int, period: int, crowding: float) -> Any:
    """`Settings.for_run` as it was. Then each multiplier also took whole steps, and each budget its margin."""
    shortest = max(4, -(-512 // copies))
    longest = max(32, -(-2048 // copies))
    length = min(max(steps // (250 * copies), shortest), longest)
    length = settings.n_steps or (period * -(-length // period) if period <= 2 * longest else length)
    run = settings.replace(n_steps=length, batch_size=settings.batch_size or max(1, length * copies // 8))
    run = run.for_run(copies, steps)
    factors = {"integral_gain": crowding**0.5, "proportional_gain": crowding}
    return run.replace(**{name: getattr(run, name) * factors[name] for name in factors if hasattr(run, name)})


def fixed_reward_size(scenario: Scenario, gamma: float) -> float:
    return scenario.num_sources * sum(source.weight for source in scenario.sources) / (1 - gamma) ** 0.5 or 1.0


def true_parameters(scenario: Scenario) -> list[tuple[Any, ...]]:
    """Each source's identity under `IDENTITY_IF_NOT_STORED`."""
    heaviest = max(source.weight for source in scenario.sources) or 1.0
    return [
        (s.at_will, s.arrival_rate or 0.0, s.success_prob, s.query_stay_on, s.query_stay_off, s.weight / heaviest)
        for s in scenario.sources
    ]


def shared_layers_state(state: dict[str, Any]) -> dict[str, Any]:
    return {"deeds": 2} | (state if "embedding" in state["_parameters"] else {"embedding": None} | state)


def has_calibration(state: dict[str, Any]) -> bool:
    """What release 0.1 had corrected is part of its actor already."""
    return "fisher" in state


def keep_old_paths() -> None:
    moved = {name: f"{folder}.{name}" for folder, names in _FOLDERS.items() for name in names} | _RENAMED
    keep_paths("agents", moved, {})
