"""Which layers of an env have no memory, so that a score can skip stepping them.

Trying a wrapper can show that it has memory, and never that it has none. So a layer is judged by the classes that
define its `step` and `reset`. A user's subclass that leaves those alone counts as its parent. One that has its own is
stepped, unless it says `stateless = True`.
"""

from enum import IntEnum

from qaoi_gym.support.wrapper_stack import (
    KEEP_REWARDS,
    LIBRARIES,
    REMOTE,
    AnyEnv,
    call_each,
    layer_names,
    layers,
    library_name,
)

_STEPPING = ("step", "reset", "step_async", "step_wait")
_PASS_ON = (
    KEEP_REWARDS
    | {"Wrapper", "VectorWrapper", "VecEnv", "VecEnvWrapper", "RewardWrapper", "VectorRewardWrapper"}
    | {"DualAscent", "VectorDualAscent", "SafetyCost", "VectorSafetyCost", "NormalizeReward", "ScaledRewards"}
)
_TRANSFORM = {
    "ObservationWrapper",
    "VectorObservationWrapper",
    "VectorizeTransformObservation",
    "VecExtractDictObs",
    "NormalizeObservation",
    "VecNormalize",
}
_PASS_ON_IN_WORKERS = (_PASS_ON - {"RecordVideo"}) | {"ClipReward"}  # none holds a function, so their spec can be sent


class Effect(IntEnum):
    """What a layer may do to an agent's observations and actions. A stack has its layers' highest effect."""

    NONE = 0
    TRANSFORM = 1  # the observation becomes a function of the state
    DECLARED = 2  # the same, since the wrapper says `stateless = True`
    UNKNOWN = 3  # it may have memory, or change actions


def effect_of_env(env: AnyEnv) -> Effect:
    return max(map(effect_of, layers(env)))


def played_wrappers(env: AnyEnv) -> list[str]:
    """The names of the layers that keep `env` from being scored exactly: those with the highest effect."""
    highest = effect_of_env(env)
    names = []
    for layer in layers(env):
        if effect_of(layer) is not highest or highest is Effect.NONE:
            continue
        if library_name(layer) in REMOTE:
            names += sorted(map(str, layer_names(layer) - _PASS_ON_IN_WORKERS)) or [type(layer).__name__]
        else:
            names.append(type(layer).__name__)
    return list(dict.fromkeys(names))


def effect_of(layer: AnyEnv) -> Effect:
    if library_name(layer) in REMOTE:
        return _effect_in_workers(layer)
    owners = (layer, *type(layer).__mro__)
    # For each stepping method, how far up from the layer itself it is defined.
    found = [next((depth for depth, owner in enumerate(owners) if name in vars(owner)), None) for name in _STEPPING]
    depths = [depth for depth in found if depth is not None]
    # A parent's `stateless` does not cover a subclass's own `step`.
    said = [vars(owner)["stateless"] for owner in owners[: min(depths, default=0) + 1] if "stateless" in vars(owner)]
    if said:
        return Effect.DECLARED if said[0] is True else Effect.UNKNOWN
    effect = max((_effect_of_class(owners[depth]) for depth in depths), default=Effect.UNKNOWN)
    return Effect.NONE if effect is Effect.TRANSFORM and _normalises_rewards_alone(layer) else effect


def _normalises_rewards_alone(layer: AnyEnv) -> bool:
    return library_name(layer) == "VecNormalize" and not vars(layer)["norm_obs"]


def _effect_of_class(owner: object) -> Effect:
    if isinstance(owner, type) and owner.__module__.startswith(LIBRARIES):
        if owner.__name__ in _PASS_ON:
            return Effect.NONE
        if owner.__name__ in _TRANSFORM:
            return Effect.TRANSFORM
    return Effect.UNKNOWN


def _effect_in_workers(envs: AnyEnv) -> Effect:
    """The effect of wrappers in other processes, by their names. Their specs rule out a user's namesake."""
    if not layer_names(envs) <= _PASS_ON_IN_WORKERS:
        return Effect.UNKNOWN
    for spec in call_each(envs, "get_wrapper_attr", "spec"):
        if spec is None or not all(wrapper.entry_point.startswith(LIBRARIES) for wrapper in spec.additional_wrappers):
            return Effect.UNKNOWN
    return Effect.NONE
