"""A scenario's budgets: each is a resource, a limit, and whose it is."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qaoi_gym.model.source import Source
from qaoi_gym.support.errors import InputError, unknown

# The first two entries of every cost vector.
TRANSMISSIONS = 0
SAMPLES = 1
_SHARED = {"transmission_budget": "transmissions", "sampling_budget": "samples"}
_OWN = ("duty_cycle", "late_share")


class Budget(NamedTuple):
    """One entry of every cost vector. `key` is as in a scenario file, such as `duty_cycle` or `resources.energy`.

    `source` counts from 0, and is `None` unless the budget concerns one source alone.
    """

    key: str
    source: int | None
    limit: float

    @property
    def resource(self) -> str:
        """The name of the thing that is counted, such as `transmissions` or `energy`."""
        return _SHARED.get(self.key, self.key.removeprefix("resources."))

    @property
    def name(self) -> str:
        """The name of its cost in tables."""
        return f"{self.key} {self.source + 1}" if self.key in _OWN and self.source is not None else self.resource

    @property
    def setting(self) -> str:
        """The key by which `Scenario.replace` sets this budget."""
        return f"sources.{self.source + 1}.{self.key}" if self.key in _OWN and self.source is not None else self.key

    @property
    def is_lateness(self) -> bool:
        """Whether it counts late queries, which no action spends."""
        return self.key == "late_share"


def list_budgets(
    sources: Sequence[Source], shared_limits: Sequence[float], resources: Mapping[str, float]
) -> tuple[Budget, ...]:
    """All budgets in the order of a cost vector: the two shared ones, the resources, and each source's own."""
    users = defaultdict(list)
    for index, source in enumerate(sources):
        for name in source.arm.resources if resources else ():
            users[name].append(index)
    budgets = [Budget(key, None, limit) for key, limit in zip(_SHARED, shared_limits, strict=True)]
    for name, limit in resources.items():
        budgets.append(Budget(f"resources.{name}", users[name][0] if len(users[name]) == 1 else None, limit))
    for index, source in enumerate(sources):
        budgets += [Budget(key, index, getattr(source, key)) for key in _OWN if getattr(source, key) is not None]
    return tuple(budgets)


def check_uses(sources: Sequence[Source], resources: Mapping[str, float]) -> None:
    """Refuse the use of a resource that has no budget."""
    for index, source in enumerate(sources):
        fields = {f"levels[{number}].uses": level.uses for number, level in enumerate(source.levels or ())}
        for field, uses in (fields | {"sample_uses": source.sample_uses, "uses": source.uses}).items():
            known = [*resources, "samples"] if field == "uses" else list(resources)
            for name in set(uses or ()) - set(known):
                where = f"sources[{index}]: {field}"
                if not known:
                    raise InputError(f"{where} names {name}, which has no budget; add it under [resources]")
                raise InputError(f"{where}: {unknown('resource', name, known)} (each has a budget in [resources])")
