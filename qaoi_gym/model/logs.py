"""Recorded events, which an env or a replay uses in place of random draws."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.source import Source
from qaoi_gym.support.errors import InputError, TooLargeError, whole_number

ROLES = ("deliveries", "arrivals", "queries")  # in the order of a source's cursors
_CLOCK_ERROR = 0.02  # a packet interval this close to a whole number of slots, relatively, counts as that number
_MAX_HELD_SLOTS = 50_000_000  # the longest delivery log once it is stretched to an entry for each slot


class Tape(NamedTuple):
    """All logs in one array, for the kernels.

    `spans` is (sources, roles, 3): where each log starts, its length or 0, and the index of the cursor that reads it.
    """

    events: np.ndarray
    spans: np.ndarray


@dataclass(frozen=True, eq=False)
class Log:
    """A series of yes-or-no events: one for each packet of a delivery log, and one for each slot of any other.

    Args:
        events: The series, as 0 and 1 or as booleans.
        name: What messages call the log.
        notes: How the series was read from its file.
        warnings: What was left out of the file, or is in doubt.
        slot_seconds: The length of a slot, if it is known.
        packet_seconds: The usual time between a delivery log's packets.
        device: The name of the device that the events are of.
        devices: For a log that is pooled from several devices, their logs. `events` holds them end to end.

    Raises:
        InputError: If `events` is empty or holds another value.
    """

    events: np.ndarray
    name: str = "log"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    slot_seconds: float | None = None
    packet_seconds: float | None = None
    device: str = ""
    devices: tuple["Log", ...] = ()

    def __post_init__(self) -> None:
        events = np.asarray(self.events)
        if events.ndim != 1 or not len(events) or not (events.dtype == bool or np.isin(events, (0, 1)).all()):
            raise InputError(f"{self.name} must be a series of at least one 0 or 1")
        vars(self).update(events=events.astype(bool, copy=False))

    def __len__(self) -> int:
        return len(self.events)

    @property
    def parts(self) -> tuple["Log", ...]:
        """Each device's log."""
        return self.devices or (self,)

    @property
    def slots_a_packet(self) -> float:
        """The slots from one entry to the next: 1, unless a delivery log's times and the slot say otherwise."""
        ratio = self.packet_seconds / self.slot_seconds if self.packet_seconds and self.slot_seconds else 1.0
        return round(ratio) if abs(ratio - round(ratio)) < _CLOCK_ERROR * ratio else ratio

    def by_slot(self) -> np.ndarray:
        """Stretch a delivery log to one entry for each slot.

        Returns:
            The events, with each packet's outcome repeated until the next packet.

        Raises:
            TooLargeError: If that makes over 50 million slots.
        """
        if self.slots_a_packet == 1:
            return self.events
        slots = math.ceil(len(self) * self.slots_a_packet)
        if slots > _MAX_HELD_SLOTS:
            raise TooLargeError(f"{self.name} lasts {slots:,} slots, over {_MAX_HELD_SLOTS:,}; use a longer slot")
        return self.events[np.minimum(np.arange(slots) // self.slots_a_packet, len(self) - 1).astype(np.int64)]


@dataclass(frozen=True, eq=False)
class Logs:
    """The logs of one system.

    Each of the three roles takes one log for all sources, or a mapping from source number to log. Sources are numbered
    from 1, and the key `None` covers those not named. A log is a `Log` or a series of 0 and 1.

    Args:
        deliveries: Whether each packet that was sent got through.
        arrivals: Whether a new packet arrived in each slot.
        queries: Whether there was a query in each slot.
        devices: The sources' names, if each is a device of the logs.
        link_by_slot: Whether every link follows its delivery log in each slot, used or not, as a link with memory does.

    Raises:
        InputError: If no log is given.
    """

    deliveries: Any = field(default_factory=dict)
    arrivals: Any = field(default_factory=dict)
    queries: Any = field(default_factory=dict)
    devices: tuple[str, ...] = ()
    link_by_slot: bool = False

    def __post_init__(self) -> None:
        for role in ROLES:
            given = by_source(role, getattr(self, role))
            vars(self)[role] = {key: log if isinstance(log, Log) else Log(log, role) for key, log in given.items()}
        if not any(True for _ in self):
            raise InputError("no log was given; give at least one of deliveries, arrivals and queries")

    def __iter__(self) -> Iterator[tuple[str, int | None, Log]]:
        return ((role, key, log) for role in ROLES for key, log in getattr(self, role).items())

    @property
    def slots(self) -> int:
        """The length of the longest arrival or query log; with neither, of the longest delivery log."""
        timed = [len(log) for role, _, log in self if role != "deliveries"]
        return max(timed or [len(log) for _, _, log in self])

    def assign(self, scenario: Scenario) -> list[tuple[str, Log, list[int]]]:
        """Match each log to the sources that it describes.

        Args:
            scenario: The scenario that the logs are played in.

        Returns:
            For each log, its role, the log, and the indices of its sources, from 0.

        Raises:
            InputError: If a log describes no source of the scenario.
        """
        assigned = []
        for role, key, log in self:
            able = [index for index, source in enumerate(scenario.sources) if _has_role(source, role)]
            if key is None:
                indices = [index for index in able if index + 1 not in getattr(self, role)]
            elif key > scenario.num_sources:
                raise InputError(f"{role} names source {key}; the scenario has sources 1 to {scenario.num_sources}")
            else:
                indices = [key - 1] if key - 1 in able else []
            if not indices:
                raise InputError(
                    f"{role} log {log.name} describes no source: each has its own log, or has no arrivals, being "
                    "at_will or tracked (no log can stand in for a process or a custom source); "
                    "name another source or leave the log out"
                )
            assigned.append((role, log, indices))
        return assigned

    def moves_with_slots(self, source: Source) -> bool:
        """Tell how a source's link reads its delivery log.

        Args:
            source: The source.

        Returns:
            True if it takes an entry in every slot, and False if it takes one for each packet.
        """
        return self.link_by_slot or source.link_moves

    def slots_in(self, scenario: Scenario) -> int:
        """The length of a replay.

        Args:
            scenario: The scenario that the logs are played in.

        Returns:
            `slots`, but with a delivery log counted in slots where its link takes an entry in every slot.
        """
        if self.arrivals or self.queries:
            return self.slots
        return int(self.tape(scenario).spans[..., 1].max())

    def tape(self, scenario: Scenario) -> Tape:
        """Pack the logs for the kernels. Each copy of the system keeps one cursor for each source and role.

        Args:
            scenario: The scenario that the logs are played in.

        Returns:
            All events in one array, and where each source's logs lie in it.

        Raises:
            InputError: If a delivery log is given for a source with a delay, or with levels that have their own
                chances.
        """
        spans = np.zeros((scenario.num_sources, len(ROLES), 3), dtype=np.int64)
        series: list[np.ndarray] = []
        for role, log, indices in self.assign(scenario):
            for index in indices:
                if role == "deliveries" and scenario.sources[index].has_delay:
                    raise InputError(
                        f"source {index + 1}'s link has a delay, and the deliveries log {log.name} tells only of "
                        "losses; give it to other sources, or leave it out"
                    )
                if role == "deliveries" and any(level.chance_keys for level in scenario.sources[index].levels or ()):
                    raise InputError(
                        f"source {index + 1}'s levels have their own chances, and the deliveries log {log.name} does "
                        "not tell what each level would have met; give it to other sources, or leave it out"
                    )
            column = ROLES.index(role)
            by_packet = [i for i in indices if role == "deliveries" and not self.moves_with_slots(scenario.sources[i])]
            by_slot = [index for index in indices if index not in by_packet]
            # Sources on one link take turns along its log of packets. A log of slots is read by each in every slot.
            for sources, readers in ((by_packet, by_packet[:1]), (by_slot, by_slot)):
                if sources:
                    events = log.events if sources is by_packet else log.by_slot()
                    spans[sources, column, :2] = sum(map(len, series)), len(events)
                    spans[sources, column, 2] = len(ROLES) * np.array(readers) + column
                    series.append(events)
        return Tape(np.concatenate(series), spans)


def _has_role(source: Source, role: str) -> bool:
    return source.has_arrivals if role == "arrivals" else source.arm.tables is None


def by_source(role: str, given: object) -> dict[int | None, Any]:
    """A role's argument as a mapping from source number to item, from nothing, one item or such a mapping."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return {None: given}
    return {None if key is None else whole_number(f"the source number in {role}", key): given[key] for key in given}
