"""Policies on disk: plain arrays and JSON, so that opening one runs no code."""

from pathlib import Path
from typing import Any

from baselines import GreedyPolicy
from baselines.index import IndexPolicy
from baselines.occupancy import tabulate
from baselines.table import TablePolicy
from baselines.truncated import TruncatedPolicy
from qaoi_gym import Guard, InputError, Policy, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import require_policy
from qaoi_gym.support.storage import PathLike, open_archive, write_archive

POLICY_FILE = "policy.npz"  # in the folder of a training run

# Each kind's class, and the attributes that are also its constructor's arguments after the scenario.
_KINDS: dict[str, tuple[type[Policy], tuple[str, ...]]] = {
    "table": (TablePolicy, ("table",)),
    "truncated": (TruncatedPolicy, ("wishes",)),
    "index": (IndexPolicy, ("savings", "price_draws")),
    "greedy": (GreedyPolicy, ()),
}


def save_policy(policy: Policy, path: PathLike) -> None:
    """Store a built-in policy, a trained network or a guard around one. Any other stationary policy is tabulated."""
    write_archive(path, "policy", _content(policy))


def load_policy(path: PathLike, scenario: ScenarioLike | None = None) -> Policy:
    """Open a policy file, or the policy of a finished training run. If `scenario` is given, the policy must fit it."""
    wanted = None if scenario is None else Scenario.load(scenario)
    if Path(path).is_dir():
        if not (Path(path) / POLICY_FILE).exists():
            raise InputError(f"{path} holds no {POLICY_FILE}; if its training was stopped, finish it with --resume")
        path = Path(path) / POLICY_FILE
    with open_archive(path, "policy") as content:
        policy = _build(content)
        if wanted is not None:
            policy.check_fits(wanted)
    return policy


def _content(policy: Policy) -> dict[str, Any]:
    require_policy(policy)
    scenario = {"scenario": policy.scenario.to_dict()}
    for kind, (cls, names) in _KINDS.items():
        if type(policy) is cls:
            return {"kind": kind, **scenario, **{name: getattr(policy, name) for name in names}}
    if type(policy) is Guard:
        return {"kind": "guard", **scenario, "burst": policy.burst, "policy": _content(policy.policy)}
    if type(policy).__module__ == "agents.policies":  # asked by name, since importing the class would load torch
        return {"kind": "network", **scenario, **{name: getattr(policy, name) for name in ("layout", "weights")}}
    if isinstance(policy, StationaryPolicy):
        return {"kind": "table", **scenario, "table": tabulate(policy, policy.scenario)}
    raise InputError(f"a {type(policy).__name__} has memory of its own, so it has no form as arrays; store it yourself")


def _build(content: dict[str, Any]) -> Policy:
    scenario = Scenario.from_dict(content["scenario"])
    if content["kind"] == "guard":
        return Guard(_build(content["policy"]), content["burst"], scenario)
    if content["kind"] == "network":
        from agents.policies import NetworkPolicy

        return NetworkPolicy(scenario, content["layout"], content["weights"])
    cls, names = _KINDS[content["kind"]]
    return cls(scenario, *(content[name] for name in names))
