"""One source: how its packets come to be, its link, battery and queries, what staleness costs, and its own budgets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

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
from qaoi_gym.model.keys import as_table, keys_of, plain
from qaoi_gym.model.law_forms import EXAMPLES, LAW_FORMS, read_law
from qaoi_gym.model.laws import Delay, Events, Fading
from qaoi_gym.model.levels import Level, by_resource, check_levels, read_levels
from qaoi_gym.model.processes import Process
from qaoi_gym.support.errors import InputError, number, unknown, whole_number

CHAIN_COLUMNS = {"queries": "query_state", "process": "process_state", "link": "link_state", "battery": "battery"}
"""The laws that can be a `Chain`, and the column that its state adds."""
SHORT_KEYS = {"queries": ("query_stay_on", "query_stay_off"), "arrivals": ("arrival_rate",), "link": ("success_prob",)}
"""The keys that each law replaces."""
_OF_ANY_KIND = ("kind", "weight", "duty_cycle")


class _Default(float):
    """A default, told apart from the same number given, since a law may stand beside the one and not the other."""


_SUCCESS = _Default(0.8)
_STAY_ON = _Default(0.7)
_STAY_OFF = _Default(0.4)


def takes(kind: str, key: str) -> bool:
    """Whether a key is on the same side as the kind: a custom source shares only a few with the others."""
    return key in _OF_ANY_KIND or (key in custom.KEYS) == (kind == CUSTOM)


@dataclass(frozen=True)
class Source:
    """`docs/model.md` gives the meaning of each field. A law is the table of a scenario file, or a `Chain`.

    `arrival_rate` defaults to 0.6 for a `random_arrival` source. A short key that a law replaces is `None`. The fields
    from `moves` on are a `custom` source's, which has no others but `weight` and `duty_cycle`.
    """

    kind: str
    arrival_rate: float | None = None
    success_prob: Any = _SUCCESS
    query_stay_on: Any = _STAY_ON
    query_stay_off: Any = _STAY_OFF
    weight: float = 1.0
    queries: Any = None
    arrivals: Any = None
    link: Any = None
    battery: Any = None
    penalty: Any = None
    duty_cycle: float | None = None
    deadline: int | None = None
    late_share: float | None = None
    process: Any = None
    levels: Any = None
    sample_uses: Any = None
    moves: Any = None
    costs: Any = None
    uses: Any = None
    allowed: Any = None
    start: Any = None
    state_names: Any = None
    action_names: Any = None

    def __post_init__(self) -> None:
        kind = plain(self.kind)
        if kind not in KINDS:
            raise unknown("kind", self.kind, KINDS)
        vars(self).update(kind=kind, weight=number("weight", self.weight, high=1e12))
        for name in keys_of(self):
            if not takes(kind, name):
                self._leave_out(name)
        if kind == CUSTOM:
            vars(self).update(custom.read_tables(vars(self)))
        else:
            self._read_laws()
        self._check_own_budgets()

    def _leave_out(self, name: str) -> None:
        if not isinstance(getattr(self, name), _Default | None):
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
            vars(self)["arrival_rate"] = _Default(0.6)
        for law, names in SHORT_KEYS.items():
            for name in names:
                value = getattr(self, name)
                if getattr(self, law) is None and (self.has_arrivals or law != "arrivals"):
                    vars(self)[name] = number(name, value, high=1)
                elif value is None or isinstance(value, _Default):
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

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """A crowd's copies of one source are counted by hash, and a law may hold a million numbers."""
        return hash(tuple(self.__getstate__().values()))

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys_of(self)}

    @cached_property
    def arm(self) -> Arm:
        """The table of its actions."""
        if self.kind == CUSTOM:
            return custom_arm(self._state_tables(), self.action_names)
        link = self.chain("link") or self.success_prob
        return arm_with_ages(self.kind, self.levels or (Level(),), link, self.sample_uses)

    def _state_tables(self) -> StateTables:
        costs = self.weight * np.array(self.costs)
        uses = {name: np.array(values) for name, values in (self.uses or {}).items()}
        allowed = np.ones(costs.shape, dtype=bool) if self.allowed is None else np.array(self.allowed, dtype=bool)
        start = np.array(self.start) if isinstance(self.start, tuple) else np.eye(1, costs.shape[1], self.start)[0]
        return StateTables(costs, uses, allowed, start)

    @property
    def has_flag(self) -> bool:
        """Whether tables of its states tell a query from none. A process that is always queried is spared that."""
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
        """The period of its `queries` or `arrivals`, or 1 if they have none."""
        return getattr(getattr(self, law), "period", None) or 1

    @property
    def clock_period(self) -> int | None:
        """The period of its polls if they tell the time: they have a phase, and leave some slots out."""
        has_phase = isinstance(self.queries, Events) and self.queries.phase is not None
        return self.queries.period if has_phase and self.queries.period != 1 else None

    @property
    def is_base_model(self) -> bool:
        """Whether the source has no law, level, use or budget of its own."""
        further = (*LAW_FORMS, "duty_cycle", "late_share", "levels", "sample_uses", "moves")
        return all(getattr(self, name) is None for name in further)

    is_letters = is_base_model

    @property
    def link_moves(self) -> bool:
        """Whether its link moves with the slots, used or not, so that a delivery log has an entry for each slot."""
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
        if self.queries is None:
            return 1 - self.query_stay_off, self.query_stay_on
        return self.queries.by_gap[-1], self.queries.by_gap[0]

    @property
    def arrival_chances(self) -> tuple[float, ...]:
        """The chance of an arrival in the next slot, by buffer age. The last holds from there on."""
        return (self.arrival_rate or 0.0,) if self.arrivals is None else self.arrivals.by_gap

    def chain(self, name: str) -> Chain | None:
        """The chain of `queries`, `process`, `link` or `battery`, if that law adds to the state."""
        law = getattr(self, name)
        if isinstance(law, Chain):
            return law
        return law.chain() if law is not None and law.state_count else None

    def chain_size(self, name: str) -> int:
        """The states of that chain, or 0, found without building it."""
        law = getattr(self, name)
        if law is None:
            return self.moves.states if name == "process" and self.moves is not None else 0
        return len(law) if isinstance(law, Chain) else law.state_count

    def process_chain(self, max_age: int) -> Chain | None:
        """A tracked source's process. The states of a built-in one are the ages."""
        return self.process.chain(max_age) if isinstance(self.process, Process) else self.process

    def process_size(self, max_age: int) -> int:
        """The states of that chain, or 0, found without building it."""
        return max_age + 1 if isinstance(self.process, Process) else self.chain_size("process")

    def penalty_at(self, ages: np.ndarray) -> np.ndarray:
        """What a query at each of these monitor ages costs, before the weight."""
        return ages.astype(float) if self.penalty is None else self.penalty.at(ages)

    def has(self, key: str) -> bool:
        """Whether the source has a value under a key such as `duty_cycle`, or has the law of `link.memory`."""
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
        """A copy with other values. A law takes the place of its short keys, and they of the law."""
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
