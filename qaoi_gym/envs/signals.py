"""Read the raw objective, the costs and the budgets of a constrained env."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qaoi_gym.support.errors import InputError, numbers


def missing_costs() -> InputError:
    return InputError('the env gives no info["costs"]; add the cost vector of each step, with one entry a budget')


def raw_signals(rewards: Any, info: Mapping[str, Any], constraints: int) -> np.ndarray:
    """Return (copies, 1 + constraints): the reward with no penalty in it, then the costs.

    The costs are `info["costs"]`, or Safety-Gymnasium's `info["cost"]`. The reward of `QAoI-v0` holds a penalty,
    so there the objective is taken from `info["qaoi"]`. `info` may be a single env's or a vector env's.
    """
    costs = info.get("costs", info.get("cost"))
    objective = np.reshape(np.negative(info["qaoi"]) if "qaoi" in info else rewards, (-1, 1))
    if costs is None:
        raise missing_costs()
    if np.size(costs) != len(objective) * constraints:
        raise InputError(
            f'info["costs"] has {np.size(costs) // len(objective)} entries, but there are {constraints} budgets; '
            "give one budget for each cost"
        )
    signals = np.hstack([objective, np.reshape(costs, (-1, constraints))]).astype(float, copy=False)
    if not np.isfinite(signals).all():
        raise InputError('the env gave a reward or info["costs"] that is not finite; check the env')
    return signals


def step_signals(rewards: np.ndarray, info: Mapping[str, Any], constraints: int) -> tuple[np.ndarray, np.ndarray]:
    """`raw_signals` for one step of a vector env in any autoreset mode, and which copies played a slot in it."""
    signals, played = np.zeros((len(rewards), 1 + constraints)), np.zeros(len(rewards), dtype=bool)
    for part in (info, info.get("final_info", {})):
        mask = part.get("_costs", part.get("_cost", True if "costs" in part or "cost" in part else None))
        if mask is not None:
            np.copyto(signals, raw_signals(rewards, part, constraints), where=np.reshape(mask, (-1, 1)))
            played |= mask
    return signals, played


def budgets_of(env: Any, budgets: Any) -> np.ndarray:
    """The budgets given, or else the env's attribute `budgets`."""
    if budgets is None:
        budgets = getattr(env.unwrapped, "budgets", None)
    if budgets is None:
        raise InputError("budgets is missing, and the env has no such attribute; give the allowed mean of each cost")
    return numbers("budgets", budgets)
