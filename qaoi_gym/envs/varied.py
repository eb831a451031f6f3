"""Copies that each play their own scenario of a `Variation`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from numba.types import NoneType
from numpy.typing import ArrayLike

from qaoi_gym.compiled import dynamics
from qaoi_gym.compiled.records import MOVE
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.envs.batch import Batch, Outcome
from qaoi_gym.envs.stepping import (
    BUDGET_SLACK,
    COSTS,
    MULTIPLIERS,
    QAOI,
    REWARD,
    SLOT,
    SLOT_WEIGHT,
    SPENT,
    TOTAL_WEIGHT,
    USAGE,
    Copies,
    observe,
)
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.variation import Variation
from qaoi_gym.support.compiling import allow_in_kernels, helper, kernel
from qaoi_gym.support.errors import InputError, TooLargeError
from qaoi_gym.support.streams import uniform

_MOST_BYTES = 2_000_000_000  # for the tables of all copies together


class VariedBatch(Batch):
    """A batch whose copies each draw a scenario when they are seeded. `points` and `budgets` have a row for each."""

    variation: Variation

    def __init__(self, variation: Variation, copies: int, multipliers: ArrayLike) -> None:
        super().__init__(variation.scenario, copies, multipliers, "normalized")
        tables = [*Basics.of(variation.corners[0]), *(LawTables.if_needed(variation.corners[0]) or ())]
        if (size := copies * sum(np.asarray(table).nbytes for table in tables)) > _MOST_BYTES:
            raise TooLargeError(f"with vary each copy has its own tables, {size / 1e9:.1f} GB in all; lower num_envs")
        self.variation = variation
        self.points = np.zeros((copies, len(variation.ranges)))
        self.budgets = np.full((copies, len(self.multipliers)), np.nan)
        self.space = spaces.Box(0.0, 1.0, (self._units.size + len(variation.ranges),), np.float32)
        self._observation_form = (copies, self.space.shape[0]), self.space.dtype
        self._scenarios = [variation.corners[0]] * copies

    def __setstate__(self, state: dict[str, Any]) -> None:
        VariedBatch.__init__(self, state["variation"], len(state["streams"]), state["multipliers"])
        self.budgets = state["budgets"]  # the env shares this array
        if not np.isnan(self.budgets).any():
            self.load_state_dict(state)

    def scenario_of(self, copy: int) -> Scenario:
        return self._scenarios[copy]

    @property
    def limits(self) -> ArrayLike:
        return self.budgets

    def seed(self, chosen: np.ndarray, streams: np.ndarray) -> None:
        super().seed(chosen, streams)
        for copy in np.flatnonzero(chosen):
            draws = np.random.default_rng(streams[copy]).random(self.points.shape[1])
            self.points[copy] = self.variation.rounded(draws)
        self._build_tables()

    def restart(self, chosen: np.ndarray) -> np.ndarray:
        _restart(*self._fields, chosen)
        return self.observe()

    def observe(self) -> np.ndarray:
        observations = np.empty(*self._observation_form)
        _observe(self.states, self._units, self.points, observations)
        return observations

    def _play(self, actions: np.ndarray, slot_limit: float, stop_prob: float) -> Outcome:
        observations = np.empty(*self._observation_form)
        scalars = np.empty((2, self.copies))
        vectors = np.zeros(self._vector_shape)
        truncated = np.empty(self.copies, bool)
        _step(*self._fields, actions.copy(), slot_limit, stop_prob > 0, scalars, vectors, truncated)
        _observe(self.states, self._units, self.points, observations)
        return Outcome(observations, scalars, vectors, truncated)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"points": self.points.copy()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "points" not in state or state["points"].shape != self.points.shape:
            raise InputError("the stored env has another number of copies or another vary; build it as it was")
        super().load_state_dict(state)
        self.points[...] = state["points"]
        self._build_tables()

    def _build_tables(self) -> None:
        self._scenarios = [self.variation.at(point) for point in self.points]
        basics = [Basics.of(scenario) for scenario in self._scenarios]
        sources, actions, self.budgets[...], _, discounts = map(_stacked, zip(*basics, strict=True))
        law_fields = None
        if not self._scenarios[0].is_base_model:
            law_fields = tuple(map(_stacked, zip(*map(LawTables.of, self._scenarios), strict=True)))
        self._fields = (sources, actions, self.budgets, self.scenario.max_age, discounts), law_fields, self._fields[2]


def _stacked(tables: Sequence[Any]) -> np.ndarray:
    """Stack one table of every copy. Shorter tables, in which two sources share a law, get unused rows."""
    arrays = list(map(np.asarray, tables))
    stack = np.zeros((len(arrays), *map(max, zip(*(array.shape for array in arrays), strict=True))), arrays[0].dtype)
    if stack.dtype == MOVE:
        stack["below"] = np.inf
    for copy, array in enumerate(arrays):
        stack[copy, *map(slice, array.shape)] = array  # type: ignore[index]
    return stack


@helper
def _own_basics(fields: Any, copy: int) -> Basics:
    sources, actions, budgets, max_age, discounts = fields
    return Basics(sources[copy], actions[copy], budgets[copy], max_age, discounts[copy])


def _own_laws(fields: Any, copy: int) -> LawTables | None:
    return None if fields is None else LawTables(*(table[copy] for table in fields))


def _own_laws_by_type(fields, copy):  # type: ignore[no-untyped-def]  # numba wants the same signature in both
    def taken(fields, copy):  # type: ignore[no-untyped-def]
        laws, chain_states, moves, curves, uses, logged, loads = fields
        return LawTables(
            laws[copy], chain_states[copy], moves[copy], curves[copy], uses[copy], logged[copy], loads[copy]
        )

    return (lambda fields, copy: None) if isinstance(fields, NoneType) else taken


allow_in_kernels(_own_laws, _own_laws_by_type)


@kernel
def _observe(states: np.ndarray, units: np.ndarray, points: np.ndarray, observations: np.ndarray) -> None:
    observe(states, units, observations, points.shape[1])
    for key in range(points.shape[1]):
        for copy in range(len(points)):
            observations[copy, np.uint64(units.size + key)] = points[copy, key]


@kernel
def _restart(basic_fields: Any, law_fields: Any, copy_fields: Any, chosen: np.ndarray) -> None:
    copies = Copies(*copy_fields)
    for copy in range(len(chosen)):
        if chosen[copy]:
            basics = _own_basics(basic_fields, copy)
            law_tables = _own_laws(law_fields, copy)
            state = copies.states[:, :, copy].T
            copies.streams[copy] = dynamics.begin(state, basics, law_tables, copies.streams[copy], copies.cursors[copy])
            for row in range(len(copies.ledger)):
                copies.ledger[row, copy] = 1.0 if row == SLOT_WEIGHT else 0.0


@helper
def _enter_costs(basics: Basics, copies: Copies, copy: int, vectors: np.ndarray) -> float:
    """Enter one copy's costs in the ledger, fill in its vectors, and return its penalty."""
    ledger = copies.ledger
    weight = copies.ledger[SLOT_WEIGHT, copy]
    penalty = 0.0
    ledger[TOTAL_WEIGHT, copy] += weight
    for cost in range(len(basics.budgets)):
        ledger[SPENT + cost, copy] += weight * vectors[COSTS, copy, cost]
        usage = ledger[SPENT + cost, copy] / ledger[TOTAL_WEIGHT, copy]
        penalty += copies.multipliers[cost] * (vectors[COSTS, copy, cost] - basics.budgets[cost])
        vectors[USAGE, copy, cost] = usage
        vectors[BUDGET_SLACK, copy, cost] = basics.budgets[cost] - usage
        vectors[MULTIPLIERS, copy, cost] = copies.multipliers[cost]
    ledger[SLOT, copy] += 1
    ledger[SLOT_WEIGHT, copy] = weight * basics.discount if weight > 1e-200 else 0.0
    return penalty


@partial(kernel, short_loops=True)
def _step(
    basic_fields: Any,
    law_fields: Any,
    copy_fields: Any,
    actions: np.ndarray,
    slot_limit: float,
    random_horizon: bool,
    scalars: np.ndarray,
    vectors: np.ndarray,
    truncated: np.ndarray,
) -> None:
    copies = Copies(*copy_fields)
    for copy in range(len(copies.streams)):
        basics = _own_basics(basic_fields, copy)
        law_tables = _own_laws(law_fields, copy)
        system = dynamics.System(copies.states[:, :, copy].T, copies.events[:, copy], copies.cursors[copy])
        dynamics.settle(actions[copy], system.state, basics, law_tables, system.events)
        qaoi, stream = dynamics.advance(
            system, actions[copy], basics, law_tables, copies.streams[copy], vectors[COSTS, copy], 1.0
        )
        scalars[QAOI, copy] = qaoi
        scalars[REWARD, copy] = -(qaoi + _enter_costs(basics, copies, copy, vectors))
        truncated[copy] = copies.ledger[SLOT, copy] >= slot_limit
        if random_horizon:
            draw, stream = uniform(stream)
            truncated[copy] |= draw < 1 - basics.discount
        copies.streams[copy] = stream
