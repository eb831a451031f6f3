"""A source as an *arm*: the table of its actions. The envs, the solvers and the policies read this, and not its kind.

The kernels and the transition model play only the layouts that `Arm` accepts. To add an action, give the source another
level, or write a custom source: neither changes this package.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qaoi_gym.model.chain import Chain
from qaoi_gym.model.levels import Level
from qaoi_gym.support.errors import InputError

RANDOM_ARRIVAL = "random_arrival"
AT_WILL = "at_will"
TRACKED = "tracked"
CUSTOM = "custom"
KINDS = (RANDOM_ARRIVAL, AT_WILL, TRACKED, CUSTOM)
_SENDS = {RANDOM_ARRIVAL: {"send": False}, AT_WILL: {"resend": False, "sample": True}, TRACKED: {"sample": True}}
"""The name of each sort of send that a kind has, and whether it samples."""


class Action(NamedTuple):
    """One row of an arm: any action but idling. It takes a channel and a transmission, and idles if masked."""

    verb: str
    level: int  # from 0
    samples: bool  # it takes a new packet first, for one sample
    success: tuple[float, ...]  # in each state of the link
    charge: int  # the units of the battery that it takes
    uses: Mapping[str, float]  # of each resource
    fallback: int  # what it becomes with no sample to spare: one of its arm's actions, from 1, or 0 to idle
    row: int = 0  # a custom source's action is this row of its `StateTables`


class StateTables(NamedTuple):
    """State-dependent costs, uses and masks of a custom source, as (actions, states). Action 0 rests."""

    costs: np.ndarray  # with the weight
    uses: Mapping[str, np.ndarray]
    allowed: np.ndarray
    start: np.ndarray

    @property
    def least_cost(self) -> float:
        """The lowest cost of any allowed action in any state, or 0 if none is negative."""
        return float(self.costs[self.allowed].min(initial=0.0))

    @property
    def can_always_rest(self) -> bool:
        return bool(self.allowed[0].all())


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
        """Whether the source can both sample and send its old packet again."""
        return any(action.fallback for action in self.actions)

    @property
    def resources(self) -> list[str]:
        """The names of the resources that its actions use."""
        named = [name for action in self.actions for name in action.uses]
        return list(dict.fromkeys([*named, *(self.tables.uses if self.tables else ())]))

    def action_code(self, action: Action) -> int:
        """0 idles, 1 to L send, and L + 1 to 2L sample, for L levels."""
        first = 1 + self.levels if action.samples else 1
        return first + action.level

    def name(self, action: Action, label: int) -> str:
        """The action's name, as in "sample 2 at level 3" for the source with the number `label`."""
        has_levels = self.levels > 1 and self.tables is None
        return f"{action.verb} {label}" + (f" at level {action.level + 1}" if has_levels else "")


def arm_with_ages(
    kind: str, levels: Sequence[Level], link: Chain | float, sample_uses: Mapping[str, float] | None
) -> Arm:
    """The arm of any source but a custom one. `link` is its link's chain, or else its chance of success."""
    actions = []
    for verb, samples in _SENDS[kind].items():
        for number, level in enumerate(levels):
            uses = dict(level.uses or {})
            if samples:
                for name, amount in (sample_uses or {}).items():
                    uses[name] = uses.get(name, 0.0) + amount
            fallback = number + 1 if samples and kind == AT_WILL else 0
            actions.append(Action(verb, number, samples, _success(link, level), level.charge, uses, fallback))
    return Arm(tuple(actions), has_buffer=kind != TRACKED, levels=len(levels))


def _success(link: Chain | float, level: Level) -> tuple[float, ...]:
    """The chance that a send at this level is delivered, in each state of the link."""
    if not isinstance(link, Chain):
        return (link if level.success_prob is None else level.success_prob,)
    if level.success_good is None and level.success_bad is None:
        return tuple(level.chances or link.chances)
    given = zip((level.success_bad, level.success_good), link.chances, strict=True)
    return tuple(of_link if own is None else own for own, of_link in given)


def custom_arm(tables: StateTables, action_names: Sequence[str] | None) -> Arm:
    """The arm of a custom source, with an action for each row of its tables but the first, which rests."""
    count = len(tables.costs)
    verbs = action_names or ["act" if count == 2 else f"action {row} of" for row in range(count)]
    actions = tuple(Action(verbs[row], row - 1, False, (1.0,), 1, {}, 0, row) for row in range(1, count))
    return Arm(actions, has_buffer=False, levels=max(1, len(actions)), tables=tables)
