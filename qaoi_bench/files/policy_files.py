"""Policies on disk: plain arrays and JSON, so that opening one runs no code."""

from pathlib import Path
from typing import Any

from baselines import GreedyPolicy, MaxWeightPolicy, RoundRobinPolicy
from baselines.mdp.occupancy import tabulate
from baselines.older_releases import from_version_1, version_1_shape
from baselines.policies.bracket import BracketPolicy, checked_reduction
from baselines.policies.index import IndexPolicy
from baselines.policies.randomised import RandomPolicy
from baselines.policies.table import TablePolicy
from baselines.policies.timer import TimerPolicy
from baselines.policies.truncated import TruncatedPolicy
from qaoi_gym import Guard, InputError, Policy, Scenario
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import check_same_shape, is_stationary, require_policy
from qaoi_gym.policies.guard import guarded_budgets
from qaoi_gym.support.package_names import check_not_hidden
from qaoi_gym.support.storage import PathLike, open_archive, write_archive

POLICY_FILE = "policy.npz"  # in the folder of a training run
_NETWORK = ("agents.neural.network_policy", "NetworkPolicy")  # by name, since importing the class would load torch

_KINDS: dict[str, Any] = {
    "table": TablePolicy,
    "truncated": TruncatedPolicy,
    "index": IndexPolicy,
    "greedy": GreedyPolicy,
    "max-weight": MaxWeightPolicy,
    "round-robin": RoundRobinPolicy,
    "random": RandomPolicy,
}


def save_policy(policy: Policy, path: PathLike) -> None:
    """Store a policy as arrays and JSON.

    Args:
        policy: A built-in policy, a trained network, or a guard around one. Any other stationary policy is stored as a
            table.
        path: The file, which is replaced atomically.

    Raises:
        InputError: If the policy has memory of its own, or the file cannot be written.
    """
    write_archive(path, "policy", _content(policy))


def load_policy(path: PathLike, scenario: ScenarioLike | None = None) -> Policy:
    """Open a stored policy. This runs no code from the file.

    Args:
        path: A policy file, or the folder of a finished training run.
        scenario: If given, the policy must fit it.

    Returns:
        The policy.

    Raises:
        InputError: If the file is missing, damaged or from a newer release, or does not fit the scenario.
    """
    wanted = None if scenario is None else Scenario.load(scenario)
    if Path(path).is_dir():
        if not (Path(path) / POLICY_FILE).exists():
            raise InputError(f"{path} holds no {POLICY_FILE}; if its training was stopped, finish it with --resume")
        path = Path(path) / POLICY_FILE
    with open_archive(path, "policy") as content:
        return _build(content, wanted)


def _content(policy: Policy) -> dict[str, Any]:
    require_policy(policy)
    scenario = {"scenario": policy.scenario.to_dict()}
    for kind, cls in _KINDS.items():
        if type(policy) is cls:
            arrays = {name: getattr(policy, name) for name in _KINDS[kind].array_shapes(policy.scenario)}
            return {"kind": kind, **scenario, **arrays}
    if type(policy) is TimerPolicy:
        return {"kind": "timer", **scenario, "cycles": policy.cycles, "poll_slots": policy.poll_slots}
    if type(policy) is BracketPolicy:
        return {"kind": "bracket", **scenario, "buffer_ages": policy.buffer_ages, "table": policy.table}
    if type(policy) is Guard:
        return {"kind": "guard", **scenario, "burst": policy.burst, "policy": _content(policy.policy)}
    if (type(policy).__module__, type(policy).__name__) == _NETWORK:
        return {"kind": "network", **scenario, **{name: getattr(policy, name) for name in ("layout", "weights")}}
    if is_stationary(policy):
        return {"kind": "table", **scenario, "table": tabulate(policy, policy.scenario)}
    raise InputError(f"a {type(policy).__name__} has memory of its own, so it has no form as arrays; store it yourself")


def _build(content: dict[str, Any], wanted: Scenario | None) -> Policy:
    """Make the policy of an open archive. An array is read only once its declared shape fits the scenario."""
    scenario = Scenario.from_dict(content["scenario"])
    kind = content["kind"]
    if wanted is not None:
        check_same_shape(scenario, wanted)
    if kind == "guard":
        burst = content["burst"].read("burst", (len(guarded_budgets(scenario)),))
        return Guard(_build(content["policy"], scenario), burst, scenario)
    if kind == "timer":  # its length is its own
        cycles = content["cycles"].read("cycles", (*content["cycles"].shape[:2], scenario.channels))
        return TimerPolicy(
            scenario, cycles, content["poll_slots"].read("poll_slots", (len(cycles), scenario.num_sources))
        )
    if kind == "bracket":
        buffer_ages = content["buffer_ages"].read("buffer_ages", (scenario.num_sources,))
        shape = *checked_reduction(scenario, buffer_ages).shape, scenario.action_layout.joint_count
        return BracketPolicy(scenario, buffer_ages, content["table"].read("table", shape))
    if kind == "network":
        check_not_hidden("agents")
        from agents.neural.network_policy import NetworkPolicy, weight_shapes

        shapes = weight_shapes(scenario, content["layout"])
        weights = {name: content["weights"][name].read(name, shape) for name, shape in shapes.items()}
        is_conditioned = wanted is not None and "vary" in content["layout"]
        return NetworkPolicy(wanted if is_conditioned else scenario, content["layout"], weights)  # type: ignore[arg-type]
    cls = _KINDS[kind]
    arrays = []
    for name, shape in cls.array_shapes(scenario).items():
        is_older = content[name].shape == version_1_shape(name, scenario)
        arrays.append(from_version_1(name, content[name].read(name, None if is_older else shape), scenario))
    return cls(scenario, *arrays)
