"""Pickles and env specs name the module of each class, so the paths of release 0.1 still answer."""

import sys
from importlib import import_module

_PATHS = {
    "batch": "envs.batch",
    "dynamics": "model.dynamics",
    "env": "envs.single",
    "errors": "support.errors",
    "functions": "policies.functions",
    "guard": "policies.guard",
    "logs": "model.logs",
    "multipliers": "envs.multipliers",
    "policy": "policies.base",
    "scenario": "model.scenario",
    "vector_env": "envs.vector",
    "wrappers": "envs.wrappers",
}


def keep_old_paths() -> None:
    for old, new in _PATHS.items():
        module = sys.modules[f"qaoi_gym.{old}"] = import_module(f"qaoi_gym.{new}")
        setattr(sys.modules["qaoi_gym"], old, module)
