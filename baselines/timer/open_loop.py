"""One source's long-run QAoI and late share under a cycle of actions that never looks at the state.

Queries then have no bearing on the ages, and a delivery sets the monitor age from the buffer age alone. So it is enough
to follow the law of each age apart, jointly with the *rest*: the link and the battery. That takes `max_age` numbers
where the solvers need its square. It is exact unless arrivals both depend on the buffer age and move a chain.
"""

from typing import NamedTuple

import numpy as np

from qaoi_gym import Chain, Source
from qaoi_gym.model.arms import Action
from qaoi_gym.model.chain import DELIVERED, IDLE, LOST
from qaoi_gym.support.compiling import kernel

WAIT = 0  # the `Arm.action_code` of idling
_SETTLED = 1e-9  # the change in the ages' law over one cycle at which it counts as repeating
_MOST_SLOTS = 5000  # that are followed, beside those that the ages need to forget their start
_WORK_A_CALL = 20_000_000  # a tenth of a second, so that Ctrl-C is heard
_LAW_MOVE = np.dtype([("rest", int), ("next_rest", int), ("event", int), ("sampled", int), ("chance", float)])
_AGE_MOVE = np.dtype([("age", int), ("next_age", int), ("chance", float)])


class _Tables(NamedTuple):
    steps: np.ndarray  # of the rest, for each action code in turn
    first_steps: np.ndarray
    age_moves: np.ndarray  # for each event in turn; a delivery has none, unless the source is tracked
    first_age_moves: np.ndarray
    is_tracked: bool
    arrival_chances: np.ndarray  # by buffer age
    renewed: np.ndarray  # the rest after a new packet
    costs: np.ndarray  # (ages, 2): of one query, in QAoI and in late share


class OpenLoop:
    """Follows the law of one source's ages through a cycle of action codes."""

    def __init__(self, source: Source, max_age: int) -> None:
        link = source.chain("link") or Chain([source.success_prob or 0.0])
        battery = source.chain("battery") or Chain([1])
        by_code = {source.arm.action_code(action): action for action in source.arm.actions}
        steps = [_law_moves(link, battery, by_code.get(code)) for code in range(1 + 2 * source.arm.levels)]
        process = source.process_chain(max_age)
        buffer_ages = np.arange(max_age + 1 if source.arm.has_buffer else 1)
        growing = [[(min(age + 1, max_age), 1.0)] for age in range(max_age + 1)]
        age_moves = [
            [(age, *move) for age, row in enumerate(rows) for move in row]
            for rows in (process.moves if process else (growing, growing, []))
        ]
        ages = np.array(process.ages) if process else buffer_ages
        late = (
            np.zeros(len(ages))
            if source.late_share is None
            else np.where(ages > (source.deadline or 0), 1 / source.query_prob, 0.0)
        )
        chances = np.take(source.arrival_chances, buffer_ages, mode="clip")
        self._tables = _Tables(
            *_end_to_end(steps, _LAW_MOVE),
            *_end_to_end(age_moves, _AGE_MOVE),
            not source.arm.has_buffer,
            chances,
            np.add.outer(len(battery) * np.array(link.on_new_packet), battery.on_new_packet or ()).ravel(),
            np.column_stack([source.weight * source.penalty_at(ages), late]),
        )
        self._rests = np.outer(link.start, battery.start).ravel()
        self.max_age = max_age
        self._first_ages = np.array(process.start) if process else np.eye(1, len(ages))[0]
        spread = np.cumprod([1.0, *(1 - chances[:-1])])
        self._any_buffer = spread / spread.sum()
        self._fresh_buffer = np.eye(1, len(spread))[0]

    @property
    def work(self) -> int:
        """About how many multiplications a slot takes."""
        return len(self._tables.steps) * len(self._tables.costs)

    def averages(self, codes: np.ndarray, asked: np.ndarray, starts_fresh: bool) -> np.ndarray:
        """The mean QAoI and late share. `asked` is the chance of a query in each slot of the cycle of `codes`.

        With `starts_fresh`, periodic arrivals come at the cycle's start, and otherwise at an unknown time.
        """
        buffers = np.outer(self._rests, self._fresh_buffer if starts_fresh else self._any_buffer)
        ages = np.outer(self._rests, self._first_ages)
        found = np.zeros(2)
        work = np.empty_like(buffers), np.empty_like(ages), np.empty_like(ages)
        slots = len(codes) * (2 + (self.max_age + _MOST_SLOTS) // len(codes))
        stretch = max(1, _WORK_A_CALL // self.work)
        for first in range(0, slots, stretch):
            last = min(first + stretch, slots)
            if _follow(tuple(self._tables), codes, asked, buffers, ages, work, first, last, found):
                break
        return found / len(codes)


def _law_moves(link: Chain, battery: Chain, action: Action | None) -> list[tuple[int, int, int, bool, float]]:
    """Every way in which the link and the battery can move under an action, as `_LAW_MOVE` records."""
    assert link.on_new_packet and battery.on_new_packet
    found = []
    for rest, (link_state, charge) in enumerate(np.ndindex(len(link), len(battery))):
        in_flight = bool(link.in_flight and link.in_flight[link_state])
        sends = False
        sampled = False
        chances = link.chances
        is_able = not in_flight and battery.chances[charge] > 0
        if action is not None and is_able and (action.charge == 1 or charge >= action.charge):
            sends = True
            sampled = action.samples
            charge = charge - (action.charge - 1)
            chances = action.success
        if sampled:
            link_state = link.on_new_packet[link_state]
            charge = battery.on_new_packet[charge]
        success = chances[link_state]
        for event, chance in [(DELIVERED, success), (LOST, 1 - success)] if sends or in_flight else [(IDLE, 1.0)]:
            found += [
                (rest, next_link * len(battery) + next_charge, event, sampled, chance * first * second)
                for next_link, first in link.moves[event][link_state]
                for next_charge, second in battery.moves[IDLE if in_flight else event][charge]
                if chance * first * second
            ]
    return found


def _end_to_end(parts: list[list], dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    return np.array([row for part in parts for row in part], dtype), np.cumsum([0, *map(len, parts)])


@kernel
def _move(
    tables: _Tables, code: int, buffers: np.ndarray, ages: np.ndarray, next_buffers: np.ndarray, next_ages: np.ndarray
) -> None:
    """Apply the action and its outcome to the ages' laws. The buffer ages have yet to grow."""
    oldest = buffers.shape[1] - 1
    for step in tables.steps[tables.first_steps[code] : tables.first_steps[code + 1]]:
        chance = step.chance
        delivers = step.event == DELIVERED and not tables.is_tracked
        buffer = buffers[step.rest]
        next_buffer = next_buffers[step.next_rest]
        age = ages[step.rest]
        next_age = next_ages[step.next_rest]
        for buffer_age in range(len(buffer)):
            sent_age = 0 if step.sampled else buffer_age
            next_buffer[sent_age] += chance * buffer[buffer_age]
            if delivers:
                next_age[min(sent_age + 1, oldest)] += chance * buffer[buffer_age]
        for move in tables.age_moves[tables.first_age_moves[step.event] : tables.first_age_moves[step.event + 1]]:
            next_age[move.next_age] += chance * move.chance * age[move.age]


@kernel
def _arrive(
    tables: _Tables, buffers: np.ndarray, ages: np.ndarray, next_buffers: np.ndarray, next_ages: np.ndarray
) -> None:
    """Let the buffer ages grow, and new packets arrive."""
    oldest = buffers.shape[1] - 1
    for rest in range(len(buffers)):
        total = 0.0
        arrived = 0.0
        renewed = tables.renewed[rest]
        for buffer_age in range(oldest + 1):
            mass = buffers[rest, buffer_age]
            chance = tables.arrival_chances[buffer_age]
            total = total + mass
            arrived = arrived + chance * mass
            next_buffers[rest, min(buffer_age + 1, oldest)] += (1 - chance) * mass
        next_buffers[renewed, 0] += arrived
        share = arrived / total if total > 0 else 0.0
        for age in range(ages.shape[1]):
            next_ages[renewed, age] += share * ages[rest, age]
            next_ages[rest, age] += (1 - share) * ages[rest, age]


@kernel
def _clear(first: np.ndarray, second: np.ndarray) -> None:
    for array in (first, second):
        for index in range(array.size):
            array.flat[index] = 0.0


@kernel
def _follow(
    fields: tuple,
    codes: np.ndarray,
    asked: np.ndarray,
    buffers: np.ndarray,
    ages: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    last: int,
    totals: np.ndarray,
) -> bool:
    """Play these slots of the repeated cycle, with the present cycle's costs in `totals`.

    Stop, and return true, once the ages' law repeats too.
    """
    tables = _Tables(*fields)
    moved_buffers, moved_ages, ages_before = work
    slot = first % len(codes)
    for _ in range(first, last):
        if slot == 0:
            totals[0] = 0.0
            totals[1] = 0.0
            for index in range(ages.size):
                ages_before.flat[index] = ages.flat[index]
        if asked[slot] > 0:
            for rest in range(len(ages)):
                for age in range(ages.shape[1]):
                    totals[0] += asked[slot] * ages[rest, age] * tables.costs[age, 0]
                    totals[1] += asked[slot] * ages[rest, age] * tables.costs[age, 1]
        _clear(moved_buffers, moved_ages)
        _move(tables, codes[slot], buffers, ages, moved_buffers, moved_ages)
        _clear(buffers, ages)
        _arrive(tables, moved_buffers, moved_ages, buffers, ages)
        slot += 1
        if slot == len(codes):
            slot = 0
            change = 0.0
            for index in range(ages.size):
                change += abs(ages.flat[index] - ages_before.flat[index])
            if change < _SETTLED:
                return True
    return False
