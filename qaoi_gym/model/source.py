"""One source: how its packets come to be, its link, battery and queries, what staleness costs, and its own budgets."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qaoi_gym.model import custom
from qaoi_gym.model.arms import (
    AT_WILL,
    CUSTOM,
    KINDS,
    RANDOM_ARRIVAL,
    TRACKED,
    Arm,
    StateTables,
    arm_with_ages,
    custom_arm,
)
from qaoi_gym.model.chain import Chain
from qaoi_gym.model.keys import Default, Table, as_table, keys_of, normal_key
from qaoi_gym.model.law_forms import EXAMPLES, LAW_FORMS, read_law
from qaoi_gym.model.laws import Battery, Delay, Events, Fading, Penalty
from qaoi_gym.model.levels import Level, by_resource, check_levels, read_levels
from qaoi_gym.model.processes import Process
from qaoi_gym.support.errors import InputError, number, unknown, whole_number

CHAIN_COLUMNS = {"queries": "query_state", "process": "process_state", "link": "link_state", "battery": "battery"}
"""The laws that can be a `Chain`, and the column that its state adds."""
SHORT_KEYS = {"queries": ("query_stay_on", "query_stay_off"), "arrivals": ("arrival_rate",), "link": ("success_prob",)}
"""The keys that each law replaces."""
_OF_ANY_KIND = ("kind", "weight", "duty_cycle")
_SHORT = reprlib.Repr()
_SHORT.maxtuple = 4
_SHORT.maxother = 120


# A law may be given beside these defaults, but not beside a value of the user's.
_SUCCESS = Default(0.8)
_STAY_ON = Default(0.7)
_STAY_OFF = Default(0.4)


def accepts_key(kind: str, key: str) -> bool:
    """Whether this kind of source accepts this key."""
    return key in _OF_ANY_KIND or (key in custom.KEYS) == (kind == CUSTOM)


@dataclass(frozen=True, repr=False)
class Source:
    """One source of a scenario. `docs/model.md` has the details of each field.

    A law is given as the table of a scenario file, or as a `Chain`. It replaces its short keys, which are then `None`.
    A `custom` source has the fields from `moves` on, and no others but `weight` and `duty_cycle`.

    Args:
        kind: `"random_arrival"`, `"at_will"`, `"tracked"` or `"custom"`.
        arrival_rate: For `random_arrival`, the chance of a new packet in each slot, by default 0.6.
        success_prob: The chance that a send is delivered.
        query_stay_on: The chance of a query after a slot with one.
        query_stay_off: The chance of no query after a slot with none.
        weight: The factor on this source's part of the objective.
        queries: The law of the queries, such as `{"period": 10}`, in place of the two chances above.
        arrivals: The law of the arrivals, in place of `arrival_rate`.
        link: A fading link, a delay or a `Chain`, in place of `success_prob`.
        battery: A battery, such as `{"capacity": 3, "harvest_rate": 0.2}`.
        penalty: The cost of a query by its age, such as `{"power": 2}`. By default it is the age.
        duty_cycle: The allowed share of slots in which this source sends.
        deadline: The oldest age at which a query is in time.
        late_share: The allowed share of this source's queries that are late.
        process: For `tracked`, how the data goes stale, such as `{"new_version": 0.3}`.
        levels: The `Level`s at which the source can send.
        sample_uses: How much of each resource a sample uses.
        moves: For `custom`, the transition probabilities, as [action][state] rows. Action 0 rests.
        costs: For `custom`, the cost of a slot, as [state] or [action][state].
        uses: For `custom`, the use of each resource, as [action] or [action][state].
        allowed: For `custom`, 1 where an action is allowed and else 0, as [action] or [action][state].
        start: For `custom`, the first state or the probability of each, by default state 0.
        state_names: For `custom`, a name for each state.
        action_names: For `custom`, a name for each action.

    Raises:
        InputError: If a value is invalid, or has no effect on this kind of source.
    """

    kind: str
    arrival_rate: float | None = None
    success_prob: float | None = _SUCCESS
    query_stay_on: float | None = _STAY_ON
    query_stay_off: float | None = _STAY_OFF
    weight: float = 1.0
    queries: Events | Chain | None = None
    arrivals: Events | None = None
    link: Fading | Delay | Chain | None = None
    battery: Battery | Chain | None = None
    penalty: Penalty | None = None
    duty_cycle: float | None = None
    deadline: int | None = None
    late_share: float | None = None
    process: Process | Chain | None = None
    levels: tuple[Level, ...] | None = None
    sample_uses: Mapping[str, float] | None = None
    moves: custom.Moves | None = None
    costs: custom.ByActionAndState | None = None
    uses: Mapping[str, custom.ByActionAndState] | None = None
    allowed: custom.ByActionAndState | None = None
    start: int | tuple[float, ...] | None = None
    state_names: tuple[str, ...] | None = None
    action_names: tuple[str, ...] | None = None

    if TYPE_CHECKING:
        # The fields have the types above once they are read. The constructor also takes the forms of a scenario file.
        def __init__(
            self,
            kind: str,
            arrival_rate: float | None = ...,
            success_prob: float | None = ...,
            query_stay_on: float | None = ...,
            query_stay_off: float | None = ...,
            weight: float = ...,
            queries: Events | Chain | Table | None = ...,
            arrivals: Events | Table | None = ...,
            link: Fading | Delay | Chain | Table | None = ...,
            battery: Battery | Chain | Table | None = ...,
            penalty: Penalty | Table | None = ...,
            duty_cycle: float | None = ...,
            deadline: int | None = ...,
            late_share: float | None = ...,
            process: Process | Chain | Table | None = ...,
            levels: Sequence[Level | Table] | None = ...,
            sample_uses: Mapping[str, float] | None = ...,
            moves: custom.Moves | Sequence[object] | np.ndarray | None = ...,
            costs: ArrayLike | None = ...,
            uses: Mapping[str, ArrayLike] | None = ...,
            allowed: ArrayLike | None = ...,
            start: ArrayLike | None = ...,
            state_names: Sequence[object] | None = ...,
            action_names: Sequence[object] | None = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        kind = normal_key(self.kind)
        if kind not in KINDS:
            raise unknown("kind", self.kind, KINDS)
        vars(self).update(kind=kind, weight=number("weight", self.weight, high=1e12))
        for name in keys_of(self):
            if not accepts_key(kind, name):
                self._leave_out(name)
        if kind == CUSTOM:
            vars(self).update(custom.read_tables(vars(self)))
        else:
            self._read_laws()
        self._check_own_budgets()

    def _leave_out(self, name: str) -> None:
        """Set a field that this kind does not accept to `None`, and refuse a value that the user gave."""
        if not isinstance(getattr(self, name), Default | None):
            other = "another kind" if self.kind == CUSTOM else 'kind "custom"'
            raise InputError(f'{name} has no effect on kind "{self.kind}"; remove it or use {other}')
        vars(self)[name] = None

    def _read_laws(self) -> None:
        for name in ("arrival_rate", "arrivals") if not self.has_arrivals else ():
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name} has no effect on {'an' if self.at_will else 'a'} {self.kind} source; "
                    'remove it or use kind "random_arrival"'
                )
        for name in LAW_FORMS:
            if getattr(self, name) is not None:
                vars(self)[name] = read_law(name, getattr(self, name))
        vars(self).update(levels=read_levels(self.levels), sample_uses=by_resource("sample_uses", self.sample_uses))
        self._check_kind()
        self._check_short_keys()
        check_levels(self.levels or (), self.link, self.battery)

    def _check_kind(self) -> None:
        if self.is_tracked and self.process is None:
            raise InputError(f"process is missing; a tracked source needs one, as in process = {EXAMPLES['process']}")
        if self.process is not None and not self.is_tracked:
            raise InputError(f'process has no effect on kind "{self.kind}"; remove it or use kind "tracked"')
        if self.sample_uses and self.has_arrivals:
            raise InputError('sample_uses has no effect on kind "random_arrival", which takes no samples; remove it')
        if self.has_delay and not self.at_will:
            raise InputError(f'link: a delay is for kind "at_will" only, and this source is "{self.kind}"; change one')

    def _check_short_keys(self) -> None:
        if self.has_arrivals and self.arrival_rate is None:
            vars(self)["arrival_rate"] = Default(0.6)
        for law, names in SHORT_KEYS.items():
            for name in names:
                value = getattr(self, name)
                if getattr(self, law) is None and (self.has_arrivals or law != "arrivals"):
                    vars(self)[name] = number(name, value, high=1)
                elif value is None or isinstance(value, Default):
                    vars(self)[name] = None
                else:
                    raise InputError(f"{name} and {law} are both given, but the law replaces it; remove one")
        if self.query_stay_on == self.query_stay_off == 1:
            raise InputError(
                "query_stay_on and query_stay_off are both 1, which leaves the first query flag without a law; "
                "write query_stay_off = 0 for always queried, or query_stay_on = 0 for never queried"
            )

    def _check_own_budgets(self) -> None:
        # Under a discount, polls with an early phase weigh more than the 1/period that a late share is relative to.
        for name, highest in (("duty_cycle", 1), ("late_share", self.clock_period or 1)):
            if getattr(self, name) is not None:
                vars(self)[name] = number(name, getattr(self, name), high=highest)
        if self.deadline is not None:
            vars(self)["deadline"] = whole_number("deadline", self.deadline, 0)
        if self.late_share is not None and self.deadline is None:
            raise InputError("late_share is given without a deadline; add deadline, the oldest age that is in time")
        if self.late_share is not None and not self._is_queried():
            raise InputError("late_share is a share of queries, and this source is never queried; remove it")

    def _is_queried(self) -> bool:
        return self.queries.ever_happens if isinstance(self.queries, Events) else self.query_prob > 0

    def __repr__(self) -> str:
        """The fields that are set, with long tables cut short."""
        fields = (f"{key}={_SHORT.repr(value)}" for key, value in self.__getstate__().items() if value is not None)
        return f"Source({', '.join(fields)})"

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """The hash, computed once: sources are often counted in dicts, and a law may hold a million numbers."""
        return hash(tuple(self.__getstate__().values()))

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys_of(self)}

    @cached_property
    def arm(self) -> Arm:
        """The table of its actions."""
        if self.kind == CUSTOM:
            return custom_arm(self._state_tables(), self.action_names)
        link = self.chain("link") or self.success_prob or 0.0
        return arm_with_ages(self.kind, self.levels or (Level(),), link, self.sample_uses)

    def _state_tables(self) -> StateTables:
        costs = self.weight * np.array(self.costs)
        uses = {name: np.array(values) for name, values in (self.uses or {}).items()}
        allowed = np.ones(costs.shape, dtype=bool) if self.allowed is None else np.array(self.allowed, dtype=bool)
        start = np.eye(1, costs.shape[1], self.start)[0] if isinstance(self.start, int) else np.array(self.start)
        return StateTables(costs, uses, allowed, start)

    @property
    def has_flag(self) -> bool:
        """Whether tables over its states have a query flag. Those of an always queried process have none."""
        return self.kind in (RANDOM_ARRIVAL, AT_WILL) or bool(self.chain_size("queries")) or self.flag_chances != (1, 1)

    @property
    def at_will(self) -> bool:
        """Whether it makes a packet when it is sampled, and can resend that."""
        return self.kind == AT_WILL

    @property
    def is_tracked(self) -> bool:
        """Whether its age is that of a `process`."""
        return self.kind == TRACKED

    @property
    def has_arrivals(self) -> bool:
        """Whether its packets arrive by chance."""
        return self.kind == RANDOM_ARRIVAL

    @property
    def has_delay(self) -> bool:
        """Whether a packet can be in flight for several slots."""
        return isinstance(self.link, Delay) or (isinstance(self.link, Chain) and self.link.in_flight is not None)

    def period_of(self, law: str) -> int:
        """The period of a law.

        Args:
            law: `"queries"` or `"arrivals"`.

        Returns:
            The period in slots, or 1 if that law is not periodic.
        """
        return getattr(getattr(self, law), "period", None) or 1

    @property
    def clock_period(self) -> int | None:
        """The period of its polls if they follow a clock, with a `phase` and a period above 1, or `None`."""
        if not isinstance(self.queries, Events) or self.queries.phase is None or self.queries.period == 1:
            return None
        return self.queries.period

    @property
    def is_base_model(self) -> bool:
        """Whether the source has no law, level, use or budget of its own."""
        further = (*LAW_FORMS, "duty_cycle", "late_share", "levels", "sample_uses", "moves")
        return all(getattr(self, name) is None for name in further)

    is_letters = is_base_model

    @property
    def link_moves(self) -> bool:
        """Whether its link moves in every slot, used or not. A delivery log then has an entry for each slot."""
        return isinstance(self.link, Fading) or (isinstance(self.link, Chain) and not self.link.reacts)

    @property
    def query_prob(self) -> float:
        """The stationary probability that the query flag is 1."""
        if self.clock_period is not None:
            return 1 / self.clock_period
        if (chain := self.chain("queries")) is not None:
            return float(np.dot(chain.start, chain.chances))
        turn_on, stay_on = self.flag_chances
        return turn_on / ((1 - stay_on) + turn_on)

    @property
    def flag_chances(self) -> tuple[float, float]:
        """The chance of a query after none and after one, for queries that need no state beside the flag."""
        if self.moves is not None:
            return 1.0, 1.0
        if isinstance(self.queries, Events):
            return self.queries.by_gap[-1], self.queries.by_gap[0]
        assert self.query_stay_on is not None and self.query_stay_off is not None  # a chain of queries has no flag
        return 1 - self.query_stay_off, self.query_stay_on

    @property
    def arrival_chances(self) -> tuple[float, ...]:
        """The chance of an arrival in the next slot, by buffer age. The last holds from there on."""
        return (self.arrival_rate or 0.0,) if self.arrivals is None else self.arrivals.by_gap

    def chain(self, name: str) -> Chain | None:
        """One of the source's laws as a chain.

        Args:
            name: `"queries"`, `"process"`, `"link"` or `"battery"`.

        Returns:
            The chain, or `None` if that law adds no column to the state.
        """
        law = getattr(self, name)
        if isinstance(law, Chain):
            return law
        return law.chain() if law is not None and law.state_count else None

    def chain_size(self, name: str) -> int:
        """Count the states of a law, without building its chain.

        Args:
            name: As for `chain`.

        Returns:
            The number of states, or 0 if that law adds no column. A custom source's states count as its process's.
        """
        law = getattr(self, name)
        if law is None:
            return self.moves.states if name == "process" and self.moves is not None else 0
        return len(law) if isinstance(law, Chain) else law.state_count

    def process_chain(self, max_age: int) -> Chain | None:
        """A tracked source's process as a chain. The states of a built-in process are the ages.

        Args:
            max_age: The scenario's cap on ages.

        Returns:
            The chain, or `None` for another kind of source.
        """
        return self.process.chain(max_age) if isinstance(self.process, Process) else self.process

    def process_size(self, max_age: int) -> int:
        """Count the states of `process_chain`, without building it.

        Args:
            max_age: The scenario's cap on ages.

        Returns:
            The number of states, or 0 if the source has no process.
        """
        return max_age + 1 if isinstance(self.process, Process) else self.chain_size("process")

    def penalty_at(self, ages: np.ndarray) -> np.ndarray:
        """The cost of a query at each monitor age, before the weight.

        Args:
            ages: Whole numbers of slots.

        Returns:
            Floats of the same shape.
        """
        return ages.astype(float) if self.penalty is None else self.penalty.at(ages)

    def has(self, key: str) -> bool:
        """Tell whether a key of `replace` applies to this source as it is.

        Args:
            key: A field such as `duty_cycle`, or a law's key such as `link.memory`.

        Returns:
            Whether the source has a value for the field, or a law that takes the key.
        """
        name, _, inner = key.partition(".")
        value = getattr(self, name)
        if key == "success_prob" and self.levels and all(level.chance_keys for level in self.levels):
            return False
        if value is None or not inner:
            return value is not None
        if key == "queries.phase":
            return getattr(value, "period", None) is not None
        unset = {"memory": "acks", "success_good": "state", "success_bad": "state"}
        return getattr(value, inner, None) is not None or (
            inner in unset and unset[inner] == getattr(value, "seen", "")
        )

    def replace(self, **changes: Any) -> Self:
        """Make a copy with other values. Setting a law removes its short keys, and setting those removes the law.

        Args:
            **changes: The new values, by field or by a law's key such as `link.stay_good`.

        Returns:
            The new source.

        Raises:
            InputError: If the new source is invalid.
        """
        values = {key: getattr(self, key) for key in keys_of(self)}
        given: dict[str, Any] = {}
        for key, value in changes.items():
            name, _, inner = key.partition(".")
            kept = as_table(values[name]) if inner and self.has(key) else {}
            given[name] = kept | given.get(name, {}) | {inner: value} if inner else value
        for law, names in SHORT_KEYS.items():
            if law in given or (values[law] is not None and given.keys() & set(names)):
                for name in (law, *names):
                    del values[name]
        return type(self)(**values | given)


def moves_of(source: Source) -> custom.Moves:
    """The transition probabilities of a source that is known to be custom."""
    assert source.moves is not None
    return source.moves


def state_labels(source: Source) -> tuple[str, ...]:
    """The names of a custom source's states, or else their numbers as text."""
    return source.state_names or tuple(map(str, range(moves_of(source).states)))


def state_number(source: Source, name: object, index: int) -> int:
    """The number of a custom source's state, by its name. `index` is the source's, for the message."""
    known = state_labels(source)
    # `build_source` names states by their `repr` where two would otherwise look alike.
    for text in (repr(name), str(name)):
        if text in known:
            return known.index(text)
    raise InputError(f"source {index + 1} has no state {name!r}; its states are {_SHORT.repr(known)}")
