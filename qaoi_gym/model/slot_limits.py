"""The limits that hold in every slot, beside the channels: `exactly`, `capacities`, and a rest that is forbidden."""

from collections.abc import Mapping, Sequence

import numpy as np

from qaoi_gym.model.source import Source
from qaoi_gym.support.errors import InputError


def check_exactly(sources: Sequence[Source], channels: int, transmission_budget: float, has_capacities: bool) -> None:
    """Refuse `exactly` unless every channel can be given a source's first action in every slot."""
    if transmission_budget != channels:
        raise InputError(
            f"exactly uses all {channels} channel(s) in every slot, but transmission_budget is "
            f"{transmission_budget:g}; set transmission_budget = {channels}"
        )
    if has_capacities:
        raise InputError("exactly and capacities are both given, and a slot might not keep both; remove one")
    if channels > len(sources):
        raise InputError(f"exactly needs a source for each of the {channels} channels; lower channels, or add sources")
    for number, source in enumerate(sources, 1):
        tables = source.arm.tables
        is_forbidden = tables is not None and (len(tables.allowed) == 1 or not tables.allowed[1].all())
        if is_forbidden or source.battery is not None or source.has_delay:
            raise InputError(
                f"exactly needs each source's first action in every state, and source {number} cannot always take it; "
                "allow it, remove the battery or the delay, or remove exactly"
            )


def check_capacities(sources: Sequence[Source], capacities: Mapping[str, float]) -> None:
    """Refuse a capacity unless the resource's use depends on the action alone, is not negative, and is 0 at rest."""
    for source in dict.fromkeys(sources):
        for name in capacities:
            if problem := _capacity_problem(source, name):
                raise InputError(
                    f"capacities.{name} cannot hold, since source {sources.index(source) + 1} {problem}; "
                    f"change its uses, or hold {name} on average under [resources]"
                )


def _capacity_problem(source: Source, name: str) -> str:
    amounts = [action.uses.get(name, 0.0) for action in source.arm.actions]
    tables = source.arm.tables
    if tables is not None and name in tables.uses:
        by_action = [np.unique(row[allowed]) for row, allowed in zip(tables.uses[name], tables.allowed, strict=True)]
        if by_action[0].any():
            return "uses it while resting"
        if max(map(len, by_action)) > 1:
            return "uses an amount that depends on its state"
        amounts = np.concatenate(by_action).tolist()
    return "uses a negative amount" if min(amounts, default=0) < 0 else ""


def check_resting(sources: Sequence[Source], has_capacities: bool) -> None:
    """Refuse a source that forbids action 0 where a channel or a capacity might not be there for it."""
    for number, source in enumerate(sources, 1):
        tables = source.arm.tables
        if tables is not None and not tables.can_always_rest and (len(sources) > 1 or has_capacities):
            state = int(tables.allowed[0].argmin())
            name = repr(source.state_names[state]) if source.state_names else state
            raise InputError(
                f"source {number}: allowed forbids action 0 in state {name}, which only a source that is alone, with "
                "no capacities, may do; allow it there, at a high cost"
            )
