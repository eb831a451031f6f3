"""Pickles and env specs name the module of each class, so the paths of release 0.1 still answer."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from qaoi_gym.envs.views import View
from qaoi_gym.model.logs import Tape
from qaoi_gym.policies.functions import FunctionPolicy
from qaoi_gym.policies.players import Predictor, ViewPolicy

_PATHS = {
    "batch": "envs.batch",
    "env": "envs.single",
    "errors": "support.errors",
    "guard": "policies.guard",
    "logs": "model.logs",
    "multipliers": "envs.multipliers",
    "policy": "policies.base",
    "scenario": "model.scenario",
    "traces.fitting": "fitting.fit",
    "vector_env": "envs.vector",
    "wrappers": "envs.wrappers",
}


class _PredictorPolicy(ViewPolicy):
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_model" in state:
            view = View.unwrapped(state["scenario"], state["_observation"])
            ViewPolicy.__init__(self, Predictor(state["_model"]), view, state["scenario"])
        vars(self).update(state)


class _DrawingFunction(ViewPolicy):
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(state.get("_inner", self)) | state)


_GONE: dict[str, dict[str, type]] = {
    "dynamics": {"Tape": Tape},
    "functions": {
        "FunctionPolicy": FunctionPolicy,
        "PredictorPolicy": _PredictorPolicy,
        "_DrawingFunction": _DrawingFunction,
    },
}


def keep_old_paths() -> None:
    modules = {old: import_module(f"qaoi_gym.{new}") for old, new in _PATHS.items()}
    for old, names in _GONE.items():
        modules[old] = ModuleType(f"qaoi_gym.{old}")
        vars(modules[old]).update(names)
    for old, module in modules.items():
        sys.modules[f"qaoi_gym.{old}"] = module
        package, _, name = f"qaoi_gym.{old}".rpartition(".")
        setattr(import_module(package), name, module)
