"""The modules that have moved since a release, and the classes that only its pickles name."""

from typing import Any

from qaoi_gym.intake import views
from qaoi_gym.intake.players import Function, FunctionPlayer, Predictor, StationaryViewPolicy, ViewPolicy
from qaoi_gym.intake.scoring_env import ScoringEnv
from qaoi_gym.model.logs import Tape
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.old_paths import keep_paths, moved_together

_MOVED = {
    # Release 0.1
    "batch": "envs.batch",
    "env": "envs.single",
    "errors": "support.errors",
    "guard": "policies.guard",
    "logs": "model.logs",
    "multipliers": "envs.multipliers",
    "policy": "policies.base",
    "scenario": "model.scenario",
    "vector_env": "envs.vector",
    "wrappers": "envs.wrappers",
    # Release 0.2
    "envs.rig": "intake.scoring_env",
    "envs.trees": "intake.observation_batches",
    "envs.views": "intake.views",
    "policies.players": "intake.players",
    # Release 0.4
    **moved_together("model", "compiled", "dynamics lookups records tables chain_tables"),
    **moved_together("", "logs", "fitting fitting.fit fitting.laws fitting.model_checks"),
    **moved_together("", "logs", "traces traces.options traces.reading"),
    "traces.fitting": "logs.fitting.fit",  # release 0.1
}


class FunctionPolicy(StationaryViewPolicy):
    """A function from a batch of states to actions or to their probabilities."""

    def __init__(self, function: Function, scenario: Scenario) -> None:
        super().__init__(FunctionPlayer(function, batched=True), views.STATES, scenario, "states")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_function" in state:
            FunctionPolicy.__init__(self, state["_function"], state["scenario"])
        vars(self).update(state)


class _PredictorPolicy(ViewPolicy):
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_model" in state:
            view = views.View.unwrapped(state["scenario"], state["_observation"])
            ViewPolicy.__init__(self, Predictor(state["_model"]), view, state["scenario"])
        vars(self).update(state)


class _DrawingFunction(ViewPolicy):
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(state.get("_inner", self)) | state)


class _Stage(views._StateShower):
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"scoring_env": state.get("rig"), "systems": state.get("puppets")} | state)


_GONE: dict[str, dict[str, object]] = {
    "dynamics": {"Tape": Tape},
    "functions": {
        "FunctionPolicy": FunctionPolicy,
        "PredictorPolicy": _PredictorPolicy,
        "_DrawingFunction": _DrawingFunction,
    },
    "moved": {"_PredictorPolicy": _PredictorPolicy, "_DrawingFunction": _DrawingFunction},
    "policies.functions": {"FunctionPolicy": FunctionPolicy, "_show_states": views.STATES.show},
    "envs.rig": {"Rig": ScoringEnv},
    "envs.views": {"_Puppet": views._ScriptedSystem, "_Stage": _Stage, "_show_plainly": views._show_unwrapped},
    "intake.views": {"_show_plainly": views._show_unwrapped},
}


def keep_old_paths() -> None:
    keep_paths("qaoi_gym", _MOVED, _GONE)
