"""The timer: a fixed cycle of sends, which needs no acks and sees no ages."""

from typing import NamedTuple

import numpy as np

from baselines.policies.compiled import CompiledPolicy
from qaoi_gym import InputError
from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.states import QUERY
from qaoi_gym.policies.guard import guarded_budgets
from qaoi_gym.policies.rules import Picks, Rule
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper
from qaoi_gym.support.streams import Stream

# The entries of a timer's memory: the cycle that it plays, and its slot in that.
CYCLE = 0
POSITION = 1


class _Tables(NamedTuple):
    cycles: np.ndarray
    timed: np.ndarray  # the sources whose polls the cycles are timed to
    periods: np.ndarray
    poll_slots: np.ndarray  # (cycles, timed sources)
    column: int  # of the query state


@helper
def _fits(tables: _Tables, state: np.ndarray, cycle: int, position: int) -> bool:
    """Whether each timed source's last poll was as long ago as it is at that position of that cycle."""
    for index in range(len(tables.timed)):
        own = state[tables.timed[index]]
        period = tables.periods[index]
        since_poll = own[tables.column] if period > 2 else 1 - own[QUERY]
        if (position - tables.poll_slots[cycle, index] - since_poll) % period != 0:
            return False
    return True


@helper
def _choose(
    tables: _Tables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    count, length, channels = tables.cycles.shape
    if not _fits(tables, state, int(memory[CYCLE]), int(memory[POSITION])):
        for attempt in range(count * length):
            cycle = attempt % count
            position = (int(memory[POSITION]) + attempt // count) % length
            if _fits(tables, state, cycle, position):
                memory[CYCLE] = cycle
                memory[POSITION] = position
                break
    for channel in range(channels):
        picks.actions[channel] = tables.cycles[int(memory[CYCLE]), int(memory[POSITION]), channel]
    return stream


@helper
def _remember(
    tables: _Tables, basics: Basics, law_tables: LawTables | None, memory: np.ndarray, actions: np.ndarray
) -> None:
    memory[POSITION] = memory[POSITION] + 1 if memory[POSITION] + 1 < tables.cycles.shape[1] else 0


_KERNELS = rule_kernels(_choose, _remember)


class TimerPolicy(CompiledPolicy):
    """Repeat a cycle of actions, whatever the ages. Build it with `timer_policy`.

    Polls with no `phase` start at random, so the timer sets its clock by them in its first slot. On a log whose polls
    slip, it sets its clock again.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        cycles: Actions (cycles, slots, channels). There are several cycles only where polls with no phase can lie
            against each other in several ways.
        poll_slots: For each cycle and source, a slot in which the source is polled, or -1 if the cycle is not timed to
            it. By default no cycle is timed.

    Raises:
        InputError: If a source is custom, or an array does not fit the scenario.
    """

    act_kernel = _KERNELS.act
    remember_kernel = _KERNELS.remember

    def __init__(self, scenario: ScenarioLike, cycles: np.ndarray, poll_slots: np.ndarray | None = None) -> None:
        super().__init__(scenario)
        scenario = self.scenario
        cycles = np.asarray(cycles)
        scenario.require_ages("the timer")
        scenario.refuse_special_limits("the timer")
        if cycles.ndim != 3 or not cycles.size or cycles.shape[2] != scenario.channels:
            raise InputError(f"cycles has shape {cycles.shape}; give actions (cycles, slots, {scenario.channels})")
        layout = scenario.action_layout
        shape = (len(cycles), scenario.num_sources)
        slots = layout.shaped(cycles.reshape(-1, scenario.channels))
        self.cycles: np.ndarray = layout.carried_out(None, layout.checked(slots, len(slots))).reshape(cycles.shape)
        self.poll_slots = np.full(shape, NONE) if poll_slots is None else np.asarray(poll_slots, dtype=np.int64)
        if self.poll_slots.shape != shape or ((self.poll_slots < 0) != (self.poll_slots[0] < 0)).any():
            raise InputError(f"poll_slots must have shape {shape}, and -1 for the same sources in every cycle")
        if any(period < 2 or cycles.shape[1] % period for period in self.periods.values()):
            raise InputError("poll_slots times a source whose polls do not repeat with the cycle; give it -1")

    @property
    def periods(self) -> dict[int, int]:
        """The polls' period for each source, from 0, that the cycles are timed to."""
        timed = np.flatnonzero(self.poll_slots[0] >= 0).tolist()
        return {index: self.scenario.sources[index].period_of("queries") for index in timed}

    def least_burst(self) -> np.ndarray:
        """Find the smallest `burst` with which a `Guard` would leave this timer alone.

        Returns:
            For each of the guard's buckets, in its units, the most by which a window exceeds budget × (length - 1).
        """
        layout = self.scenario.action_layout
        bursts = []
        twice = np.concatenate([self.cycles, self.cycles], axis=1)
        for place in guarded_budgets(self.scenario):
            uses = layout.fixed_uses[:, place] / layout.units[place]
            limit = self.scenario.budgets[place] / layout.units[place]
            debts = np.cumsum(np.pad(uses[twice].sum(axis=2) - limit, ((0, 0), (1, 0))), axis=1)
            bursts.append((debts[:, 1:] - np.minimum.accumulate(debts, axis=1)[:, :-1]).max() + limit)
        return np.round(bursts, 9)

    def initial_memory(self, batch: int) -> np.ndarray:
        return np.zeros((batch, 2))

    def make_tables(self) -> _Tables:
        timed = np.array(list(self.periods), dtype=np.int64)
        periods = np.array(list(self.periods.values()), dtype=np.int64)
        column = self.scenario.state_layout.column_of.get("queries", 0)
        return _Tables(self.cycles, timed, periods, np.ascontiguousarray(self.poll_slots[:, timed]), column)

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)

    def _checked(self, memory: np.ndarray, batch: int) -> np.ndarray:
        if not ((super()._checked(memory, batch) >= 0) & (memory < self.cycles.shape[:2])).all():
            raise InputError(f"memory is no place in a cycle; start from initial_memory({batch})")
        return memory
