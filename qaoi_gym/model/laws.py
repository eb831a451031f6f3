"""The built-in laws, as a scenario file writes them. Those with a state are constructors of a `Chain`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qaoi_gym.model.chain import MAX_STATES, Chain
from qaoi_gym.model.keys import normal_key, number_list, only_one
from qaoi_gym.support.errors import InputError, number, unknown, whole_number

_FORGOTTEN = 0.01  # by default an outcome is remembered until its effect on the chance of success falls below this
_SEEN = ("state", "acks")


@dataclass(frozen=True)
class Events:
    """Queries or arrivals. `chances[k]` is the chance of one in the next slot when the last was k slots ago.

    Polls with a `phase` have their first query in that slot. Any other queries start from their stationary law.
    """

    period: int | None = None
    chances: Sequence[float] | None = None
    phase: int | None = None

    def __post_init__(self) -> None:
        if (self.period is None) == (self.chances is None):
            raise InputError("give exactly one of period, chances, as in { period = 10 } or { chances = [0.7, 0.6] }")
        if self.phase is not None and self.period is None:
            raise InputError("phase is given without a period; add period, or remove phase")
        if self.period is not None:
            period = whole_number("period", self.period, high=MAX_STATES)
            vars(self)["period"] = period
            if self.phase is not None:
                phase = whole_number("phase", self.phase, 0)
                vars(self)["phase"] = phase
                if phase >= period:
                    raise InputError(f"phase is {phase}; with period {period}, use 0 to {period - 1}")
        else:
            vars(self)["chances"] = number_list("chances", self.chances, high=1)

    @property
    def by_gap(self) -> tuple[float, ...]:
        """The chance of an event by the number of slots since the last one. The last entry holds from there on."""
        return tuple(self.chances or ()) if self.period is None else (0.0,) * (self.period - 1) + (1.0,)

    @property
    def length(self) -> int:
        """The number of entries in `by_gap`."""
        return self.period or len(self.chances or ())

    @property
    def ever_happens(self) -> bool:
        """Whether events go on happening in the long run."""
        return self.chances is None or self.chances[-1] > 0

    def check_for_queries(self) -> None:
        whole_number("the length of chances", self.length, high=MAX_STATES)
        if not self.ever_happens and 1 in self.by_gap:
            raise InputError(
                "chances has a 1 and ends in 0, which leaves the first query without a law; end it at the 1"
            )

    @property
    def state_count(self) -> int:
        """The number of states of its chain, or 0 if the query flag alone holds the state."""
        return self.length if self.length > (2 if self.phase is None else 1) else 0

    def chain(self) -> Chain:
        """The queries as a chain, whose state is the number of slots since the last one."""
        return _gap_chain(self)


@lru_cache(maxsize=4096)
def _gap_chain(queries: Events) -> Chain:
    chances = queries.by_gap
    last = queries.length - 1
    shares = np.cumprod([1.0, *(1 - chance for chance in chances[:last])])
    if chances[last] > 0:
        shares[last] /= chances[last]
    else:
        shares = np.arange(last + 1) == last
    moves = [[(0, chance), (min(gap + 1, last), 1 - chance)] for gap, chance in enumerate(chances)]
    start = (shares / shares.sum()).tolist() if queries.phase is None else -queries.phase % queries.length
    return Chain([1.0] + [0.0] * last, moves, start=start)


@dataclass(frozen=True)
class Fading:
    """A link that is good or bad, and moves in every slot.

    If its `state` is seen, that is 0 for bad and 1 for good. Through `acks`, states 0 to `memory - 1` are a loss 1 to
    `memory` slots ago, state `memory` is unknown, and the rest are a delivery `memory` to 1 slots ago.
    """

    stay_good: float
    stay_bad: float
    seen: str
    memory: int | None = None
    success_good: float | None = None
    success_bad: float | None = None

    def __post_init__(self) -> None:
        if normal_key(self.seen) not in _SEEN:
            raise unknown("seen", self.seen, _SEEN)
        vars(self)["seen"] = normal_key(self.seen)
        for name in ("stay_good", "stay_bad", "success_good", "success_bad"):
            if name.startswith("stay") or getattr(self, name) is not None:
                vars(self)[name] = number(name, getattr(self, name), high=1)
        if self.stay_good == self.stay_bad == 1:
            raise InputError("stay_good and stay_bad are both 1, which leaves the first state without a law; lower one")
        for name in ("success_good", "success_bad") if self.seen == "acks" else ("memory",):
            if getattr(self, name) is not None:
                raise InputError(f'{name} has no effect with seen = "{self.seen}"; remove it')
        if self.memory is not None:
            vars(self)["memory"] = whole_number("memory", self.memory, high=MAX_STATES // 2 - 1)
        if self.seen == "acks":
            self.remembered()

    @property
    def good_share(self) -> float:
        """The stationary probability that the link is good."""
        return (1 - self.stay_bad) / ((1 - self.stay_good) + (1 - self.stay_bad))

    @property
    def persistence(self) -> float:
        """The factor by which an outcome's effect on the chance of success falls in each slot."""
        return self.stay_good + self.stay_bad - 1

    def remembered(self) -> int:
        """The slots for which an outcome is remembered: `memory`, or else until its effect is below 1%."""
        persistence = abs(self.persistence)
        if self.memory is not None or persistence < _FORGOTTEN:
            return self.memory or 1
        if persistence ** (MAX_STATES // 2 - 1) >= _FORGOTTEN:
            raise InputError("memory is missing, and this link hardly forgets; give the slots to remember, such as 20")
        estimate = math.floor(math.log(_FORGOTTEN) / math.log(persistence))
        return next(slots for slots in range(estimate, estimate + 3) if persistence**slots < _FORGOTTEN)

    @property
    def state_count(self) -> int:
        return 2 if self.seen == "state" else 2 * self.remembered() + 1

    def chain(self) -> Chain:
        return _fading_chain(self)

    def state_name(self, state: int) -> str:
        if self.seen == "state":
            return ("bad", "good")[state]
        memory = self.remembered()
        if state == memory:
            return "unknown"
        return f"lost {state + 1} ago" if state < memory else f"acked {2 * memory + 1 - state} ago"


@lru_cache(maxsize=4096)
def _fading_chain(link: Fading) -> Chain:
    good = link.good_share
    if link.seen == "state":
        chances = [link.success_bad or 0.0, 1.0 if link.success_good is None else link.success_good]
        moves = [[(0, link.stay_bad), (1, 1 - link.stay_bad)], [(0, 1 - link.stay_good), (1, link.stay_good)]]
        return Chain(chances, moves, start=[1 - good, good])
    memory = link.remembered()
    fading = link.persistence ** np.arange(1, memory + 1)
    beliefs = np.concatenate([good - good * fading, [good], (good + (1 - good) * fading)[::-1]])
    states = np.arange(len(beliefs))
    towards_unknown = states + np.sign(memory - states)
    return Chain(
        beliefs.clip(0, 1).tolist(), towards_unknown, [0] * len(states), [2 * memory] * len(states), start=memory
    )


@dataclass(frozen=True)
class Delay:
    """A link that delays packets and loses none. Its state is the packet's slot in flight, or 0 while it is free.

    `delay[k]` is the chance that a packet arrives in its slot k, counted from 0 at the send, if it has not before. The
    last entry holds from there on.
    """

    delay: Sequence[float]

    def __post_init__(self) -> None:
        delay = number_list("delay", self.delay, high=1)
        vars(self)["delay"] = delay
        whole_number("the length of delay", len(delay), high=MAX_STATES)
        if delay[-1] == 0 and 1 not in delay:
            raise InputError("delay ends in 0, so a packet might never arrive; end it with a chance above 0")

    @property
    def state_count(self) -> int:
        return max(2, len(self.delay))

    def chain(self) -> Chain:
        return _delay_chain(self)


@lru_cache(maxsize=4096)
def _delay_chain(link: Delay) -> Chain:
    size = link.state_count
    chances = [*link.delay, link.delay[-1]][:size]
    later = [min(slot + 1, size - 1) for slot in range(size)]
    return Chain(chances, on_lost=later, on_delivered=[0] * size, in_flight=[0] + [1] * (size - 1))


@dataclass(frozen=True)
class Battery:
    """A battery that starts full. A send takes one unit, and then one is harvested with `harvest_rate`.

    Its state is the charge.
    """

    capacity: int
    harvest_rate: float

    def __post_init__(self) -> None:
        vars(self).update(
            capacity=whole_number("capacity", self.capacity, high=MAX_STATES - 1),
            harvest_rate=number("harvest_rate", self.harvest_rate, high=1),
        )

    @property
    def state_count(self) -> int:
        return self.capacity + 1

    def chain(self) -> Chain:
        return _battery_chain(self.capacity, self.harvest_rate)


@lru_cache(maxsize=4096)
def _battery_chain(capacity: int, rate: float) -> Chain:
    idle = [[(charge, 1 - rate), (min(charge + 1, capacity), rate)] for charge in range(capacity + 1)]
    sent = [idle[0], *idle[:-1]]
    return Chain([0] + [1] * capacity, idle, sent, sent, start=capacity)


@dataclass(frozen=True)
class Penalty:
    """What a query at each monitor age costs: a `power` of it, 1 `above` an age, or a `table` from age 0."""

    power: float | None = None
    above: int | None = None
    table: Sequence[float] | None = None

    def __post_init__(self) -> None:
        only_one(self, "{ power = 2 }, { above = 8 } or { table = [0, 0, 0.5, 1] }")
        if self.power is not None:
            vars(self)["power"] = number("power", self.power, high=16)
            if self.power == 0:
                raise InputError("power is 0, which makes every age cost the same; use a number above 0")
        elif self.above is not None:
            vars(self)["above"] = whole_number("above", self.above, 0)
        else:
            vars(self)["table"] = number_list("table", self.table, high=1e100)

    @property
    def flat_from(self) -> float:
        """The age from which the penalty no longer changes."""
        if self.table is not None:
            return len(self.table) - 1
        return math.inf if self.above is None else self.above + 1

    def at(self, ages: np.ndarray) -> np.ndarray:
        """The penalty at each of these ages."""
        if self.table is not None:
            return np.array(self.table)[np.minimum(ages, len(self.table) - 1)]
        return ages.astype(float) ** self.power if self.power is not None else (ages > self.above).astype(float)
