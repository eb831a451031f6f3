"""Recorded events that stand in for the random draws."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.errors import InputError, whole_number

ROLES = ("deliveries", "arrivals", "queries")  # in the order of a source's cursors


class Tape(NamedTuple):
    """Logs end to end. `spans` (sources, roles, 3) has each log's start, its length or 0, and its reader's cursor."""

    events: np.ndarray
    spans: np.ndarray


@dataclass(frozen=True, eq=False)
class Log:
    """A series of yes-or-no events: one for each packet of a delivery log, one for each slot of any other.

    `notes` say how the series was read from its file, and `warnings` what was left out of it.
    """

    events: np.ndarray
    name: str = "log"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        events = np.asarray(self.events)
        if events.ndim != 1 or not len(events) or not (events.dtype == bool or np.isin(events, (0, 1)).all()):
            raise InputError(f"{self.name} must be a series of at least one 0 or 1")
        vars(self).update(events=events.astype(bool, copy=False))

    def __len__(self) -> int:
        return len(self.events)


@dataclass(frozen=True, eq=False)
class Logs:
    """The logs of one system. Each role takes one log for all sources, or a mapping from source number to log.

    Sources are numbered from 1, and the key `None` covers those not named. A log is a `Log` or a series of 0 and 1.
    """

    deliveries: Any = field(default_factory=dict)
    arrivals: Any = field(default_factory=dict)
    queries: Any = field(default_factory=dict)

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
        """Each log with its role and the indices, from 0, of the sources that it describes."""
        assigned = []
        for role, key, log in self:
            able = [index for index, source in enumerate(scenario.sources) if role != "arrivals" or not source.at_will]
            if key is None:
                indices = [index for index in able if index + 1 not in getattr(self, role)]
            elif key > scenario.num_sources:
                raise InputError(f"{role} names source {key}; the scenario has sources 1 to {scenario.num_sources}")
            else:
                indices = [key - 1] if key - 1 in able else []
            if not indices:
                raise InputError(
                    f"{role} log {log.name} describes no source: each has its own log, or is at_will and so has no "
                    "arrivals; name another source or leave the log out"
                )
            assigned.append((role, log, indices))
        return assigned

    def tape(self, scenario: Scenario) -> Tape:
        """Each copy of the system keeps one cursor for each source and role."""
        spans, start = np.zeros((scenario.num_sources, len(ROLES), 3), dtype=np.int64), 0
        for role, log, indices in self.assign(scenario):
            by_packet = [index for index in indices if role == "deliveries" and not scenario.sources[index].link_moves]
            for index in indices:
                # Sources on one link take turns along its log of packets. A log of slots is read by each in every slot.
                reader = by_packet[0] if index in by_packet else index
                spans[index, ROLES.index(role)] = start, len(log), len(ROLES) * reader + ROLES.index(role)
            start += len(log)
        return Tape(np.concatenate([log.events for _, _, log in self]), spans)


def by_source(role: str, given: Any) -> dict[int | None, Any]:
    """Bring nothing, one item, or a mapping from source number to item into the last form."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return {None: given}
    return {None if key is None else whole_number(f"the source number in {role}", key): given[key] for key in given}
