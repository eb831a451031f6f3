"""A source as an *arm*: the table of its actions. The envs, the solvers and the policies read this, and not its kind.

The kernels and the transition model play only the layouts that `Arm` accepts. To add an action, give the source another
level, or write a custom source: neither changes this package.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qaoi_gym.model.chain import Chain
from qaoi_gym.model.laws import Battery, Fading
from qaoi_gym.model.levels import Level
from qaoi_gym.support.errors import InputError

if TYPE_CHECKING:
    from qaoi_gym.model.source import Source

RANDOM_ARRIVAL, AT_WILL, TRACKED, CUSTOM = KINDS = ("random_arrival", "at_will", "tracked", "custom")
_SENDS = {RANDOM_ARRIVAL: {"send": False}, AT_WILL: {"resend": False, "sample": True}, TRACKED: {"sample": True}}
"""The name of each sort of send that a kind has, and whether it samples."""


class Action(NamedTuple):
    """Any but idling. It takes a channel and a transmission. Where it is masked, it comes to idling."""

    verb: str
    level: int  # from 0
    samples: bool  # it takes a new packet first, for one sample
    success: tuple[float, ...]  # in each state of the link
    charge: int  # the units of the battery that it takes
    uses: Mapping[str, float]  # of each resource
    fallback: int  # what it becomes with no sample to spare: one of its arm's actions, from 1, or 0 to idle
    row: int = 0  # of the arm's `StateTables`


class StateTables(NamedTuple):
    """What hangs on the state of a source's own process, as (actions with resting first, states)."""

    costs: np.ndarray  # with the weight
    uses: Mapping[str, np.ndarray]
    allowed: np.ndarray
    start: np.ndarray

    @property
    def least_cost(self) -> float:
        """Of any slot, or 0 if none is negative."""
        return float(self.costs[self.allowed].min(initial=0.0))


@dataclass(frozen=True, eq=False)
class Arm:
    """A source's actions, apart from idling.

    Attributes:
        actions: A send at each level, then a sample at each level, whichever of the two the source has. A custom source
            has one for each row of its `tables` but the first.
        has_buffer: Whether its ages follow from its packets. Otherwise a process holds its state.
        levels: The source's number of levels, or a custom source's number of actions. It is at least 1.
        tables: A custom source's costs, uses and masks.

    Raises:
        InputError: If the actions have any other layout. The kernels would play it otherwise than the solvers score it.
    """

    actions: tuple[Action, ...]
    has_buffer: bool
    levels: int
    tables: StateTables | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        layout = [(action.level, action.samples, action.fallback, action.row) for action in self.actions]
        if layout not in self._playable_layouts():
            raise InputError(
                "an arm has a send at each level and then a sample at each level, and the kernels can play no other "
                "table; to add an action, give the source another level, or write a custom source"
            )
        sends = [action for action in self.actions if not action.samples]
        samples = [action for action in self.actions if action.samples]
        for send, sample in zip(sends, samples, strict=False):
            if send.success != sample.success or send.charge != sample.charge:
                raise InputError("a level has one chance and one charge, with a sample or without; add another level")

    def _playable_layouts(self) -> list[list[tuple[int, bool, int, int]]]:
        """Each as the (level, samples, fallback, row) of its actions."""
        if self.tables is not None:
            return [[(row - 1, False, 0, row) for row in range(1, len(self.tables.costs))]]
        levels = range(self.levels)
        if not self.has_buffer:
            return [[(level, True, 0, 0) for level in levels]]
        sends = [(level, False, 0, 0) for level in levels]
        return [sends, sends + [(level, True, level + 1, 0) for level in levels]]

    @property
    def can_sample(self) -> bool:
        return any(action.samples for action in self.actions)

    @property
    def can_resend(self) -> bool:
        return any(action.fallback for action in self.actions)

    @property
    def resources(self) -> list[str]:
        """The names of all that it uses."""
        named = [name for action in self.actions for name in action.uses]
        return list(dict.fromkeys([*named, *(self.tables.uses if self.tables else ())]))

    def deed(self, action: Action) -> int:
        """Its number among idling, the sends at each level, and then the samples, whichever of them the arm has."""
        return 1 + action.samples * self.levels + action.level

    def name(self, action: Action, label: int) -> str:
        """As in "sample 2 at level 3", for the source with the number `label`."""
        has_levels = self.levels > 1 and self.tables is None
        return f"{action.verb} {label}" + (f" at level {action.level + 1}" if has_levels else "")


def arm_of(source: Source) -> Arm:
    if source.kind == CUSTOM:
        return _custom_arm(source)
    levels, actions = source.levels or (Level(),), []
    for verb, samples in _SENDS[source.kind].items():
        for number, level in enumerate(levels):
            uses = dict(level.uses or {})
            for name, amount in (source.sample_uses or {}).items() if samples else ():
                uses[name] = uses.get(name, 0.0) + amount
            fallback = number + 1 if samples and source.kind == AT_WILL else 0
            actions.append(Action(verb, number, samples, _success(source, level), level.charge, uses, fallback))
    return Arm(tuple(actions), has_buffer=source.kind != TRACKED, levels=len(levels))


def _success(source: Source, level: Level) -> tuple[float, ...]:
    if (link := source.chain("link")) is None:
        return (source.success_prob if level.success_prob is None else level.success_prob,)
    if level.success_good is None and level.success_bad is None:
        return tuple(level.chances or link.chances)
    given = zip((level.success_bad, level.success_good), link.chances, strict=True)
    return tuple(of_link if own is None else own for own, of_link in given)


def _custom_arm(source: Source) -> Arm:
    costs, count = source.weight * np.array(source.costs), source.moves.actions
    tables = StateTables(
        costs,
        {name: np.array(values) for name, values in (source.uses or {}).items()},
        np.ones(costs.shape, dtype=bool) if source.allowed is None else np.array(source.allowed, dtype=bool),
        np.array(source.start) if isinstance(source.start, tuple) else np.eye(1, costs.shape[1], source.start)[0],
    )
    verbs = source.action_names or ["act" if count == 2 else f"action {row} of" for row in range(count)]
    actions = tuple(Action(verbs[row], row - 1, False, (1.0,), 1, {}, 0, row) for row in range(1, count))
    return Arm(actions, has_buffer=False, levels=max(1, len(actions)), tables=tables)


def check_levels(source: Source) -> None:
    """Refuse a level's chance or charge that the source's link or battery has no place for."""
    link, battery = source.link, source.battery
    is_seen = isinstance(link, Fading) and link.seen == "state"
    has_own_states = isinstance(link, Chain) and link.in_flight is None
    fitting = {"success_prob": link is None, "success_good": is_seen, "success_bad": is_seen, "chances": has_own_states}
    for index, level in enumerate(source.levels or ()):
        if misfit := next((key for key in level.chance_keys if not fitting[key]), None):
            keys = " and ".join(key for key, fits in fitting.items() if fits)
            fix = f"give {keys} in its place" if keys else "remove it, since this link has its own chances"
            raise InputError(f"levels[{index}]: {misfit} does not fit the source's link; {fix}")
        if level.chances is not None and len(level.chances) != len(link):
            raise InputError(f"levels[{index}]: chances must have {len(link)} entries, one for each state of the link")
        if level.charge > 1 and not isinstance(battery, Battery):
            raise InputError(f"levels[{index}]: charge needs a battery with a capacity; add one, or remove charge")
        if level.charge > 1 and level.charge > battery.capacity:
            raise InputError(
                f"levels[{index}]: charge is {level.charge}, above battery.capacity {battery.capacity}; "
                "lower the one, or raise the other"
            )
