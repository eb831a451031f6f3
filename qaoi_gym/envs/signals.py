"""Read the objective, the costs and the budgets of a constrained env."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qaoi_gym.model.variation import Variation
from qaoi_gym.support.errors import InputError, numbers
from qaoi_gym.support.wrapper_stack import REMOTE, AnyEnv, call_each, get_each, inner_layers, layers, library_name

ONE_CONSTRAINT = ("SafetyCost", "VectorSafetyCost")
_PENALTY_KEYS = ("qaoi", "multipliers", "usage", "budget_slack")


def raw_signals(rewards: Any, info: Mapping[str, Any], constraints: int, rows: Any = slice(None)) -> np.ndarray:
    """Return (copies, 1 + constraints): the reward with no penalty in it, then the costs.

    The costs are `info["costs"]`, or Safety-Gymnasium's `info["cost"]` if there is one budget. `info` may be a single
    env's, or a vector env's with the chosen `rows`.
    """
    key = "cost" if "cost" in info and (constraints == 1 or "costs" not in info) else "costs"
    if key not in info:
        raise InputError('the env gives no info["costs"]; add the cost vector of each step, with one entry a budget')
    rewards = np.reshape(rewards, -1)
    if np.size(info[key]) != len(rewards) * constraints:
        raise InputError(
            f'info["{key}"] has {np.size(info[key]) // len(rewards)} entries, but there are {constraints} budgets; '
            "give one budget for each cost"
        )
    costs = np.reshape(info[key], (-1, constraints))[rows]
    objective = rewards[rows] if key == "cost" or "qaoi" not in info else _without_penalty(rewards, info, rows)
    signals = np.column_stack([objective, costs]).astype(float, copy=False)
    if not np.isfinite(signals).all():
        raise InputError('the env gave a reward or info["costs"] that is not finite; check the env')
    return signals


def _without_penalty(rewards: np.ndarray, info: Mapping[str, Any], rows: np.ndarray | slice) -> np.ndarray:
    """The reward of `QAoI-v0` with its penalty taken out. A reward with no penalty is kept as wrappers left it."""
    if not all(key in info for key in _PENALTY_KEYS):
        return -np.reshape(info["qaoi"], -1)[rows]
    costs, qaoi, multipliers, usage, slack = (
        np.reshape(info[key], (len(rewards), -1))[rows] for key in ("costs", *_PENALTY_KEYS)
    )
    qaoi = qaoi[:, 0]
    rewards = rewards[rows]
    penalty = (multipliers * (costs - usage - slack)).sum(axis=1) if multipliers.any() else np.zeros_like(qaoi)
    unchanged = np.abs(rewards + qaoi + penalty) <= 1e-6 * (np.abs(qaoi) + np.abs(penalty)) + 1e-9
    if penalty[~unchanged].any():
        raise InputError(
            "a wrapper changes a reward that already holds a penalty, so the objective cannot be told from it; "
            "put reward wrappers next to the env, and use only one of DualAscent and a constrained agent"
        )
    return np.where(unchanged, -qaoi, rewards)


def step_signals(rewards: np.ndarray, info: Mapping[str, Any], constraints: int, played: np.ndarray) -> np.ndarray:
    """`raw_signals` for the copies of a vector env that `played` a slot in this step, and 0 for the others."""
    final = info.get("_final_info")
    if final is None and played.all():
        return raw_signals(rewards, info, constraints)
    signals = np.zeros((len(rewards), 1 + constraints))
    parts = [(info, played)] if final is None else [(info, played & ~final), (info["final_info"], played & final)]
    for part, rows in parts:
        if rows.any():
            signals[rows] = raw_signals(rewards, part, constraints, rows)
    return signals


def own_budgets(env: AnyEnv) -> list[float] | None:
    """The budgets that the env states: a `SafetyCost`'s one, or the outermost attribute `budgets`."""
    return shared_budgets(_stated_budgets(env))


def _stated_budgets(layer: Any) -> list[Any]:
    """The budgets of each copy under this layer that states any."""
    if library_name(layer) in REMOTE:
        return get_each(layer, "budget" if "<SafetyCost<" in call_each(layer, "__str__")[0] else "budgets")
    if library_name(layer) in ONE_CONSTRAINT:
        return [layer.budget]
    if vars(layer).get("vary"):
        return budgets_of_copies(layer)
    if "budgets" in vars(layer) or hasattr(type(layer), "budgets"):
        return [layer.budgets]
    return [budgets for inner in inner_layers(layer) for budgets in _stated_budgets(inner)]


def variation_of(env: AnyEnv) -> Variation | None:
    """The range of scenarios of a `QAoI-v0` with `vary`, under any wrappers."""
    return next((layer._batch.variation for layer in layers(env) if vars(layer).get("vary")), None)


def drawn_values(env: AnyEnv) -> tuple[np.ndarray, np.ndarray]:
    """Under `vary`, each copy's point in the ranges, as its observation shows it, and each copy's budgets."""
    (batch,) = get_each(env, "_batch")
    return batch.points.copy(), batch.budgets.copy()


def unwrapped_observations(env: AnyEnv) -> np.ndarray | None:
    """The present observations of the `QAoI-v0` copies under any wrappers, or `None` for another env."""
    batches = get_each(env, "_batch")
    return np.concatenate([batch.observe() for batch in batches]) if batches else None


def budgets_of_copies(env: AnyEnv) -> list[Any]:
    """The budgets of the innermost envs. Under `vary`, those of the corners of the ranges."""
    variation = variation_of(env)
    return get_each(env, "budgets") if variation is None else [corner.budgets for corner in variation.corners]


def shared_budgets(each: Sequence[Any]) -> list[float] | None:
    """The budgets that all copies share. Different ones are refused: one set of multipliers cannot hold them."""
    distinct = list(dict.fromkeys(tuple(numbers("budgets", budgets, low=-np.inf).tolist()) for budgets in each))
    if len(distinct) > 1:
        raise InputError(
            f"the copies in env have different budgets, {distinct[0]} and {distinct[1]}; give them the same ones, or "
            "put a DualAscent around each copy and use an unconstrained learner. Under vary, use PPOLagrangian"
        )
    return list(distinct[0]) if distinct else None


def cost_names_of(env: AnyEnv, constraints: int) -> tuple[str, ...]:
    """The names of the costs that a learner with this many constraints is given, or none if the env has none."""
    names: tuple[str, ...] = next((getattr(scenario, "cost_names", ()) for scenario in get_each(env, "scenario")), ())
    if constraints == 1:
        chosen = [layer.cost_name for layer in layers(env) if library_name(layer) in ONE_CONSTRAINT]
        return tuple(chosen or get_each(env, "cost_name") or ["the env's cost"])[:1]
    return names if len(names) == constraints else ()


def cost_units_of(env: AnyEnv, names: Sequence[str]) -> np.ndarray | float:
    """The most that one action can spend of each named cost, or 1 where the env does not say."""
    scenario = next(iter(get_each(env, "scenario")), None)
    if not names or not hasattr(scenario, "action_layout"):
        return 1.0
    units = dict(zip(scenario.cost_names, scenario.action_layout.units, strict=True))  # type: ignore[union-attr]
    return np.array([units.get(name, 1.0) for name in names])


def budgets_of(env: AnyEnv, budgets: Sequence[float] | None) -> np.ndarray:
    """The budgets given, or else the env's own."""
    if budgets is None:
        budgets = own_budgets(env)
    if budgets is None:
        raise InputError("budgets is missing, and the env has no such attribute; give the allowed mean of each cost")
    return numbers("budgets", budgets, low=-np.inf)


def penalty_to_clear(env: AnyEnv, constraints: int) -> np.ndarray | None:
    """The env's multipliers if they price the same costs as the learner will, and so must be set to 0."""
    found = get_each(env, "multipliers")
    return found[0] if found and np.shape(found[0]) == (constraints,) else None
