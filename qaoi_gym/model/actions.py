"""A scenario's actions: what each does, which are possible, and their sets over several channels."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from qaoi_gym.model.arms import Action
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS, Budget
from qaoi_gym.model.joint_actions import FULL_LOAD, sets_of_size, sets_that_fit
from qaoi_gym.model.source import Source
from qaoi_gym.model.states import StateLayout
from qaoi_gym.support.errors import InputError, TooLargeError

MAX_JOINT_ACTIONS = 20_001  # a policy that gives each a probability needs a column for each


class Use(NamedTuple):
    """How much of one budget an action spends. If that depends on the source's state, `amount` is the most."""

    budget: int
    amount: float
    by_state: np.ndarray | None = None  # as in its arm's `StateTables`, for all its actions


class ActionLayout:
    """The numbering of a scenario's actions: 0 idles, and then come the actions of each source in turn.

    A slot's action is one integer, or one for each channel. A *joint action* is a set of at most `channels` actions on
    different sources, written in rising order and padded with idling. Those that break `exactly` or a capacity are
    left out. But with one channel the joint actions are the actions, and such a one is masked.

    Attributes:
        arms: Each source's table of actions.
        sizes: The number of actions of each source.
        served: The source of each action, or -1 for idling.
        samples: 1 for each action that takes a sample, and else 0.
        shape: The shape of a slot's action.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        channels: int,
        states: StateLayout,
        budgets: Sequence[Budget],
        exactly: bool = False,
        capacities: Mapping[str, float] | None = None,
    ) -> None:
        self.arms = [source.arm for source in sources]
        self.sizes = np.array([len(arm.actions) for arm in self.arms])
        self.first = 1 + np.cumsum(self.sizes) - self.sizes
        """Each source's first action."""
        self.served = np.append(-1, np.repeat(np.arange(len(sources)), self.sizes))
        self.actions = [Action("idle", 0, False, (0.0,), 1, {}, 0), *(one for arm in self.arms for one in arm.actions)]
        self.samples = np.array([int(action.samples) for action in self.actions])
        self.count = len(self.actions)
        self.channels = channels
        self.shape: tuple[int, ...] = () if channels == 1 else (channels,)
        self._states = states
        self._budgets = budgets
        self.exactly = exactly
        self.capacities = capacities or {}
        self.can_idle = not exactly and all(arm.tables is None or arm.tables.can_always_rest for arm in self.arms)
        """Whether every slot may leave its channels unused."""
        self.has_limits = bool(self.capacities) or not self.can_idle
        """Whether a slot has any limit but the number of channels."""

    def of_source(self, source: int) -> range:
        """The numbers of one source's actions."""
        return range(self.first[source], self.first[source] + self.sizes[source])

    @cached_property
    def fallbacks(self) -> np.ndarray:
        """For each action, the one that replaces it when the sampling budget allows no sample."""
        own = np.array([action.fallback for action in self.actions])
        return np.where(own > 0, self.first[self.served] + own - 1, 0)

    @cached_property
    def state_uses(self) -> list[list[Use]]:
        """For each source, the uses that depend on its state. Resting may have them too."""
        return [
            [
                Use(self._places[name], np.abs(table).max(), table)
                for name, table in (arm.tables.uses if arm.tables else {}).items()
            ]
            for arm in self.arms
        ]

    @cached_property
    def further_uses(self) -> list[list[Use]]:
        """For each action, all that it spends beside its transmission and its sample."""
        found: list[list[Use]] = [[]]
        for source, arm in enumerate(self.arms):
            duty = [Use(place, 1.0)] if (place := self._places.get(f"duty_cycle {source + 1}")) else []
            for action in arm.actions:
                by_state = [
                    use._replace(amount=use.by_state[action.row][arm.tables.allowed[action.row]].max(initial=0.0))
                    for use in self.state_uses[source]
                    if arm.tables is not None and use.by_state is not None
                ]
                found.append([*duty, *(Use(self._places[name], used) for name, used in action.uses.items()), *by_state])
        return found

    @cached_property
    def fixed_uses(self) -> np.ndarray:
        """The part of each action's costs that does not depend on the state, as (actions, budgets)."""
        uses = np.zeros((self.count, len(self._budgets)))
        uses[1:, TRANSMISSIONS] = 1
        uses[:, SAMPLES] = self.samples
        for row, further in zip(uses, self.further_uses, strict=True):
            for use in further:
                if use.by_state is None:
                    row[use.budget] += use.amount
        return uses

    @cached_property
    def units(self) -> np.ndarray:
        """The scale of each budget: the most that one source can use of it in a slot, or 1 if none uses any."""
        units = np.zeros(len(self._budgets))
        units[SAMPLES] = self.samples.max()
        for use in itertools.chain(*self.further_uses, *self.state_uses):
            units[use.budget] = max(units[use.budget], abs(use.amount))
        return np.where(units > 0, units, 1.0)

    @cached_property
    def least_uses(self) -> np.ndarray:
        """The sum over the sources of the least that each can use of each budget in a slot, where that is below 0."""
        least = np.zeros(len(self._budgets))
        for arm, copies in Counter(self.arms).items():
            for name in arm.resources:
                fixed = [action.uses.get(name, 0.0) for action in arm.actions]
                by_state = arm.tables.uses[name][arm.tables.allowed] if arm.tables else ()
                least[self._places[name]] += copies * min(min(fixed, default=0.0), np.min(by_state, initial=0.0))
        return least

    @cached_property
    def is_spent(self) -> np.ndarray:
        """Whether idling is sure to keep each budget, and no action can give any of it back."""
        spent = np.array([not budget.is_lateness and budget.limit >= 0 for budget in self._budgets])
        for use in itertools.chain(*self.state_uses):
            spent[use.budget] &= use.by_state is None or not use.by_state[0].any()
        return spent & (self.least_uses == 0) & self.can_idle

    @cached_property
    def capacity_places(self) -> list[int]:
        """The index of each capacity's resource in a cost vector."""
        return [self._places[name] for name in self.capacities]

    @cached_property
    def loads(self) -> np.ndarray:
        """The share of each capacity that each action takes, as (actions, capacities). Any above 1 counts as 2."""
        loads = np.zeros((self.count, len(self.capacities)))
        for column, (place, capacity) in enumerate(zip(self.capacity_places, self.capacities.values(), strict=True)):
            for action, further in enumerate(self.further_uses):
                if used := sum(use.amount for use in further if use.budget == place):
                    loads[action, column] = used / capacity if used <= FULL_LOAD * capacity else 2.0
        return loads

    @cached_property
    def _places(self) -> dict[str, int]:
        """The index of each budget in a cost vector, by name."""
        return {budget.name: place for place, budget in enumerate(self._budgets)}

    def space(self) -> spaces.Space:
        return spaces.Discrete(self.count) if self.channels == 1 else spaces.MultiDiscrete([self.count] * self.channels)

    def checked(self, actions: ArrayLike, count: int) -> np.ndarray:
        """Return a batch of actions as int64 (count, channels), safe for a kernel to index with."""
        values = np.asarray(actions)
        shape = (count, *self.shape)
        if values.shape != shape or values.dtype.kind not in "iu":
            raise InputError(f"actions is {values.dtype} {values.shape}; give integers of shape {shape}")
        checked = np.ascontiguousarray(values, dtype=np.int64).reshape(count, self.channels)
        # Read as unsigned, a negative action is a huge one.
        if count and checked.view(np.uint64).max() >= self.count:
            row = int(np.argmax(checked.view(np.uint64).max(axis=1) >= self.count))
            raise InputError(f"actions[{row}] is {values[row]}; an action is an integer from 0 to {self.count - 1}")
        return checked

    def shaped(self, actions: np.ndarray) -> np.ndarray:
        """Turn actions of shape (count, channels) into the shape that the envs take."""
        return actions.reshape(len(actions), *self.shape)

    def masks(self, states: np.ndarray) -> np.ndarray:
        """Which actions the batteries, packets in flight, custom sources and limits allow, as (batch, actions)."""
        able = (self._states.chances("battery", states, 1) > 0) & ~self._states.in_flight(states)
        masks = np.column_stack([np.ones(len(states), dtype=bool), able[:, self.served[1:]]])
        for action, (column, allowed) in self.own_masks.items():
            masks[:, action] &= allowed[states[:, self.served[action], column]]
        if self.capacities:
            masks &= (self.loads <= FULL_LOAD).all(axis=1)
        if self.exactly:
            masks[:, 0] = False
        elif not self.can_idle and (tables := self.arms[0].tables) is not None:
            masks[:, 0] = tables.allowed[0, states[:, 0, self._states.column_of["process"]]]
        return masks

    @cached_property
    def own_masks(self) -> dict[int, tuple[int, np.ndarray]]:
        """The masks that differ between one source's actions, by a level's charge or a custom table.

        Each such action maps to the state's column that decides, and to whether each value there allows the action.
        """
        found = {}
        for number, (source, action) in enumerate(zip(self.served[1:], self.actions[1:], strict=True), 1):
            if action.charge > 1:
                column = self._states.column_of["battery"]
                found[number] = column, np.arange(self._states.largest[source, column] + 1) >= action.charge
            elif (tables := self.arms[source].tables) is not None and not tables.allowed[action.row].all():
                found[number] = self._states.column_of["process"], tables.allowed[action.row]
        return found

    def carried_out(self, states: np.ndarray | None, actions: np.ndarray) -> np.ndarray:
        """The actions that take effect, as (batch, channels). With no `states`, none is masked.

        An action idles if it is masked, is a source's second, or would pass a capacity after those of earlier channels.
        Where the slot may not idle, each idle channel then goes to the lowest-numbered source that is not served.
        """
        if self.channels > 1:
            actions = np.where(_is_repeat(self.served[actions]), 0, actions)
        masks = None
        if states is not None and (self._states.has_masks or self.own_masks or self.has_limits):
            masks = self.masks(states)
            actions = np.where(np.take_along_axis(masks, actions, axis=1), actions, 0)
        if self.capacities:
            actions = self._within_capacities(actions)
        if self.exactly:
            return self._with_channels_filled(actions)
        if masks is not None and not self.can_idle:  # the source is alone, and takes its first allowed action
            actions[:, 0] = np.where(actions.any(axis=1), actions[:, 0], masks.argmax(axis=1))
        return actions

    def _within_capacities(self, actions: np.ndarray) -> np.ndarray:
        granted = np.zeros_like(actions)
        taken = np.zeros((len(actions), len(self.capacities)))
        for channel, wanted in enumerate(actions.T):
            fits = (taken + self.loads[wanted] <= FULL_LOAD).all(axis=1)
            granted[:, channel] = np.where(fits, wanted, 0)
            taken += self.loads[granted[:, channel]]
        return granted

    def _with_channels_filled(self, actions: np.ndarray) -> np.ndarray:
        is_served = np.zeros((len(actions), len(self.arms) + 1), dtype=bool)  # idling marks the last column
        np.put_along_axis(is_served, self.served[actions], True, axis=1)
        waiting = np.argsort(is_served[:, :-1], axis=1, kind="stable")
        turns = np.maximum((actions == 0).cumsum(axis=1) - 1, 0)
        return np.where(actions > 0, actions, self.first[np.take_along_axis(waiting, turns, axis=1)])

    @cached_property
    def joint_count(self) -> int:
        """The number of joint actions. With several channels, the count stops just past `MAX_JOINT_ACTIONS`."""
        return self.count if self.channels == 1 else len(self._first_sets)

    @cached_property
    def _first_sets(self) -> list[tuple[int, ...]]:
        """The sets of actions that keep the limits, up to one more than can be listed."""
        own = [self.of_source(source) for source in range(len(self.arms))]
        sets: Iterable[tuple[int, ...]]
        if self.capacities:
            sets = sets_that_fit(own, self.channels, self.loads)
        else:
            sizes = [self.channels] if self.exactly else range(min(self.channels, len(own)) + 1)
            sets = itertools.chain.from_iterable(sets_of_size(own, size) for size in sizes)
        return list(itertools.islice(sets, MAX_JOINT_ACTIONS + 1))

    @cached_property
    def joint(self) -> np.ndarray:
        """All joint actions, as (joint actions, channels). The first idles, unless `exactly` leaves that out."""
        if self.joint_count > MAX_JOINT_ACTIONS:
            raise TooLargeError(
                f"there are over {MAX_JOINT_ACTIONS:,} joint actions, too many to give each a probability; use act"
            )
        if self.channels == 1:
            return np.arange(self.count)[:, None]
        joint = np.zeros((self.joint_count, self.channels), dtype=np.int64)
        for row, actions in zip(joint, self._first_sets, strict=True):
            row[: len(actions)] = actions
        return joint

    def joint_index(self, actions: np.ndarray, states: np.ndarray | None = None) -> np.ndarray:
        """The joint action that each row of checked actions amounts to.

        Under capacities that depends on the `states`, since a masked action leaves its room to a later one.
        """
        if self.channels == 1:
            return actions[:, 0]
        keys, order = self._sorted_keys
        done = self.carried_out(states if self.capacities else None, actions)
        return order[np.searchsorted(keys, _as_keys(done))]

    @cached_property
    def _sorted_keys(self) -> tuple[np.ndarray, np.ndarray]:
        keys = _as_keys(self.joint)
        order = np.argsort(keys)
        return keys[order], order

    def examples(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Random actions for a batch of the given shape, to try a wrapper on."""
        return rng.integers(self.count, size=(*shape, *self.shape))


def _is_repeat(values: np.ndarray) -> np.ndarray:
    """Whether each entry has come earlier in its row."""
    order = np.argsort(values, axis=1, kind="stable")
    is_repeat = np.zeros(values.shape, dtype=bool)
    np.put_along_axis(is_repeat, order[:, 1:], np.diff(np.take_along_axis(values, order, axis=1)) == 0, axis=1)
    return is_repeat


def _as_keys(actions: np.ndarray) -> np.ndarray:
    """Each row's set of actions as one value that can be sorted and searched for."""
    rows = np.ascontiguousarray(np.sort(actions, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()
