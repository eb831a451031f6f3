"""Resources, and the levels at which a source can send."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qaoi_gym.model.chain import Chain
from qaoi_gym.model.keys import is_list, keys_of, known_keys, normal_key, number_list
from qaoi_gym.model.laws import Battery, Fading
from qaoi_gym.support.errors import InputError, number, whole_number

MOST_USE = 1e12  # the largest cost or use of a slot, which keeps the solvers' sums far from overflow
MAX_LEVELS = 64
_TAKEN_NAMES = (  # by the other costs, and by the columns of results
    *("transmissions", "samples", "transmission", "sampling", "sample", "duty_cycle", "late_share", "qaoi", "gap"),
    *("overshoot", "overspend", "regret", "method", "reference", "inputs", "exact", "slots", "steps", "seed", "policy"),
    *("scenario", "status", "message", "cell", "track", "knows", "curve", "commit", "settings", "objective"),
)


class ByResource(dict[str, Any]):
    """A value for each of some resources. It cannot change, and its order counts.

    It is a `dict` so that Gymnasium can write an env's spec as JSON.
    """

    def _refuse_change(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("a scenario's tables cannot be changed; use replace to make another scenario")

    __setitem__ = _refuse_change
    __delitem__ = _refuse_change
    __ior__ = _refuse_change
    clear = _refuse_change
    pop = _refuse_change
    popitem = _refuse_change
    setdefault = _refuse_change
    update = _refuse_change

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, ByResource):
            return list(self.items()) == list(other.items())
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return ByResource, (dict(self),)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.4 pickled the entries as an attribute."""
        super().update(state["_values"])


def amount(field: str, value: object) -> float:
    return number(field, value, high=MOST_USE)


def signed_amount(field: str, value: object) -> float:
    return number(field, value, -MOST_USE, MOST_USE)


def by_resource(field: str, given: object, read: Callable[[str, Any], Any] = signed_amount) -> ByResource | None:
    """Read a table such as `{ energy = 2 }`, each value with `read`. No table or an empty one gives `None`."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f"{field} is {given!r}; give a table, as in {field} = {{ energy = 1.5 }}")
    values = known_keys(given, [normal_key(name) for name in given])
    return ByResource({name: read(f"{field}.{name}", value) for name, value in values.items()}) or None


def read_limits(field: str, given: object, read: Callable[[str, Any], float]) -> ByResource | None:
    """Read `resources` or `capacities`, and check the names in it."""
    limits = by_resource(field, given, read)
    for name in limits or ():
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name):
            raise InputError(f"{field} has {name!r}; name it with letters, digits and _, starting with a letter")
        if name in _TAKEN_NAMES:
            raise InputError(f"{field} has {name}, which names another figure of a score; choose another name")
    return limits


@dataclass(frozen=True)
class Level:
    """One way to send, such as a power or a spreading factor. With no chance of its own it has the source's.

    Args:
        success_prob: The chance of a delivery, on a source with no `link`.
        success_good: The chance of a delivery while a link whose state is seen is good.
        success_bad: The same while that link is bad.
        chances: The chance of a delivery in each state of a link that is a `Chain`.
        uses: How much of each resource one send uses.
        charge: The units of the battery that one send takes.

    Raises:
        InputError: If a value is out of range.
    """

    success_prob: float | None = None
    success_good: float | None = None
    success_bad: float | None = None
    chances: Sequence[float] | None = None
    uses: Mapping[str, float] | None = None
    charge: int = 1

    def __post_init__(self) -> None:
        for name in ("success_prob", "success_good", "success_bad"):
            if getattr(self, name) is not None:
                vars(self)[name] = number(name, getattr(self, name), high=1)
        vars(self).update(
            chances=None if self.chances is None else number_list("chances", self.chances, high=1),
            uses=by_resource("uses", self.uses),
            charge=whole_number("charge", self.charge),
        )

    @property
    def chance_keys(self) -> list[str]:
        """The names of the fields in which this level gives its own chance of a delivery."""
        return [key for key in keys_of(self)[:4] if getattr(self, key) is not None]


def read_levels(given: Any) -> tuple[Level, ...] | None:
    if given is None:
        return None
    if not is_list(given) or not len(given):
        raise InputError(f"levels is {given!r}; give a list of tables, as in levels = [{{ success_prob = 0.6 }}]")
    whole_number("the number of levels", len(given), high=MAX_LEVELS)
    levels = []
    for index, entry in enumerate(given):
        try:
            if not isinstance(entry, Level | Mapping):
                raise InputError(f"{entry!r} is no level; give a table, as in {{ success_prob = 0.6 }}")
            levels.append(entry if isinstance(entry, Level) else Level(**known_keys(entry, keys_of(Level))))
        except InputError as error:
            raise type(error)(f"levels[{index}]: {error}") from None
    return tuple(levels)


def check_levels(levels: Sequence[Level], link: object, battery: object) -> None:
    """Refuse a level's chance or charge that the source's link or battery has no place for."""
    is_seen = isinstance(link, Fading) and link.seen == "state"
    own_states = len(link) if isinstance(link, Chain) and link.in_flight is None else 0
    fits = {"success_prob": link is None, "success_good": is_seen, "success_bad": is_seen, "chances": own_states > 0}
    for index, level in enumerate(levels):
        if misfit := next((key for key in level.chance_keys if not fits[key]), None):
            keys = " and ".join(key for key in fits if fits[key])
            fix = f"give {keys} in its place" if keys else "remove it, since this link has its own chances"
            raise InputError(f"levels[{index}]: {misfit} does not fit the source's link; {fix}")
        if level.chances is not None and len(level.chances) != own_states:
            raise InputError(f"levels[{index}]: chances must have {own_states} entries, one for each state of the link")
        if level.charge == 1:
            continue
        if not isinstance(battery, Battery):
            raise InputError(f"levels[{index}]: charge needs a battery with a capacity; add one, or remove charge")
        if level.charge > battery.capacity:
            raise InputError(
                f"levels[{index}]: charge is {level.charge}, above battery.capacity {battery.capacity}; "
                "lower the one, or raise the other"
            )
