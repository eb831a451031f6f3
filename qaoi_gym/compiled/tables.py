"""A scenario in the form that kernels read.

`Basics` holds the letter's model. `LawTables` holds the laws, the sources' own budgets and any logs. A kernel is given
`None` for it where there are none of those and one channel, and is then compiled without that code.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numba.types import NoneType

from qaoi_gym.compiled.chain_tables import chain_tables, place_chains
from qaoi_gym.compiled.records import ACTION, NONE, SOURCE, SOURCE_LAWS, USE
from qaoi_gym.model.logs import Logs
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.source import Source
from qaoi_gym.model.states import MAX_LAW_TABLE
from qaoi_gym.support.errors import whole_number

_MOVING_LAWS = ("queries", "arrivals", "link", "battery")


class Basics(NamedTuple):
    """The letter's model: a `SOURCE` record for each source, an `ACTION` record for each action, and the limits."""

    sources: np.ndarray
    actions: np.ndarray
    budgets: np.ndarray
    max_age: int
    discount: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Basics":
        layout = scenario.action_layout
        sources = np.zeros(scenario.num_sources, SOURCE)
        sources["arrival"] = [source.arrival_rate or 0.0 for source in scenario.sources]
        flags = [(0, 0) if source.chain("queries") else source.flag_chances for source in scenario.sources]
        sources["turn_on"], sources["stay_on"] = np.transpose(flags)
        sources["start_on"] = [source.query_prob for source in scenario.sources]
        sources["weight"] = [source.weight for source in scenario.sources]
        sources["first_action"] = layout.first
        sources["last_action"] = layout.first + layout.sizes - 1
        sources["can_sample"] = [arm.can_sample for arm in layout.arms]
        sources["has_buffer"] = [arm.has_buffer for arm in layout.arms]
        return cls(sources, _action_table(scenario), np.array(scenario.budgets), scenario.max_age, scenario.discount)


def _action_table(scenario: Scenario) -> np.ndarray:
    layout = scenario.action_layout
    actions = np.zeros(layout.count, ACTION)
    use_ends = np.cumsum([len(uses) for uses in layout.further_uses])
    actions["source"] = layout.served
    actions["samples"] = layout.samples
    actions["fallback"] = layout.fallbacks
    actions["success"] = [action.success[0] for action in layout.actions]
    actions["charge"] = [action.charge for action in layout.actions]
    custom_states = np.array([source.chain_size("process") for source in scenario.sources])
    actions["shift"] = np.array([action.row for action in layout.actions]) * custom_states[layout.served]
    actions["first_use"] = np.append(0, use_ends[:-1])
    actions["end_use"] = use_ends
    lengths = np.array(list(map(len, _own_chances(scenario))))
    actions["first_chance"] = np.where(lengths > 0, np.cumsum(lengths) - lengths, NONE)
    return actions


def _own_chances(scenario: Scenario) -> list[tuple[float, ...]]:
    """For each action, its chance of a delivery in each link state, or nothing if those are the link's own."""
    found: list[tuple[float, ...]] = [()]
    for source in scenario.sources:
        differs = source.link is not None and any(level.chance_keys for level in source.levels or ())
        found += [action.success if differs else () for action in source.arm.actions]
    return found


class LawTables(NamedTuple):
    """All that goes beyond the letter's model. Each source's `SOURCE_LAWS` record points into the other arrays."""

    laws: np.ndarray  # (sources,)
    chain_states: np.ndarray  # the states of all distinct chains, end to end
    moves: np.ndarray  # (chain states, events, most next states)
    curves: np.ndarray  # the actions' own chances, arrival chances, penalties and custom sources' tables, end to end
    uses: np.ndarray  # each action's further uses, and then each source's that depend on its state
    logged: np.ndarray  # all logs, end to end
    loads: np.ndarray = np.zeros((0, 0))  # (actions, capacities): the share of each that the action takes

    @classmethod
    def of(cls, scenario: Scenario, logs: Logs | None = None) -> "LawTables":
        laws = np.zeros(scenario.num_sources, SOURCE_LAWS)
        curves = _Curves()
        curves.add(np.array([chance for own in _own_chances(scenario) for chance in own]))
        chains = place_chains(scenario, laws)
        uses = _place_uses(scenario, laws, curves)
        _place_curves(scenario, laws, curves)
        laws["fills_channels"] = scenario.exactly
        laws["may_forbid_rest"] = not scenario.action_layout.can_idle and not scenario.exactly
        laws["late_index"] = NONE
        for index, budget in enumerate(scenario.budget_list):
            if budget.is_lateness:
                laws["late_index"][budget.source] = index
        for row, source in zip(laws, scenario.sources, strict=True):
            row["moves_as_base"] = source.arm.has_buffer and all(getattr(source, law) is None for law in _MOVING_LAWS)
            row["has_flag"] = source.has_flag
            row["needs_no_laws"] = source.is_base_model
            row["has_one_choice"] = not (source.levels or source.sample_uses or source.arm.tables)
            if source.late_share is not None:
                row["deadline"] = source.deadline
                row["late_cost"] = 1 / source.query_prob
        logged = np.zeros(0, dtype=bool) if logs is None else _place_logs(scenario, logs, laws)
        _mark_shortcuts(scenario, laws)
        return cls(
            laws, *chain_tables(chains), np.concatenate(curves.parts), uses, logged, scenario.action_layout.loads
        )

    @classmethod
    def if_needed(cls, scenario: Scenario, logs: Logs | None = None) -> "LawTables | None":
        """The tables, or `None` for the letter's model with no logs."""
        return None if logs is None and scenario.is_base_model else cls.of(scenario, logs)


class _Curves:
    """Collects arrays into one, and stores an array that is added twice only once."""

    def __init__(self) -> None:
        self.parts: list[np.ndarray] = []
        self._size = 0
        self._placed = dict[int, tuple[int, np.ndarray]]()

    def add(self, values: np.ndarray) -> int:
        """Add an array, and return the index at which it starts."""
        if id(values) not in self._placed:
            self._placed[id(values)] = self._size, values
            self._size = whole_number("the size of the laws' tables", self._size + values.size, 0, MAX_LAW_TABLE)
            self.parts.append(values.ravel())
        return self._placed[id(values)][0]


def _mark_shortcuts(scenario: Scenario, laws: np.ndarray) -> None:
    """Mark the sources for which the kernels can skip the masks, or the general form of a send."""
    link = laws["link"]
    battery = laws["battery"]
    is_custom = laws["costs"] != NONE
    laws["has_masks"] = (link["has_flights"] != 0) | (battery["first"] != NONE) | is_custom
    drains = np.array([any(action.charge > 1 for action in source.arm.actions) for source in scenario.sources])
    changes_a_chain = (battery["takes_packets"] != 0) | drains | is_custom
    laws["sends_simply"] = (link["first"] == NONE) & (laws["delivery_log"]["length"] == 0) & ~changes_a_chain


def _place_uses(scenario: Scenario, laws: np.ndarray, curves: _Curves) -> np.ndarray:
    """List all uses as `USE` records, and note in `laws` where each source's state-dependent ones are."""
    layout = scenario.action_layout
    ends = sum(map(len, layout.further_uses)) + np.cumsum([0, *map(len, layout.state_uses)])
    laws["first_use"] = ends[:-1]
    laws["end_use"] = ends[1:]
    laws["costs"] = [NONE if arm.tables is None else curves.add(arm.tables.costs) for arm in layout.arms]
    listed = itertools.chain(*layout.further_uses, *layout.state_uses)
    rows = [(use.amount, use.budget, NONE if use.by_state is None else curves.add(use.by_state)) for use in listed]
    return np.array(rows, USE)


def _place_curves(scenario: Scenario, laws: np.ndarray, curves: _Curves) -> None:
    """Add each distinct arrival law and penalty to `curves`, and note in `laws` where it is."""
    placed: dict[Any, tuple[int, int]] = {None: (NONE, NONE)}
    for name in ("arrivals", "penalty"):
        for index, source in enumerate(scenario.sources):
            law = getattr(source, name)
            if law not in placed:
                values = _curve(source, name, scenario.max_age)
                placed[law] = curves.add(values), len(values) - 1
            laws[name][index] = placed[law]


def _curve(source: Source, name: str, max_age: int) -> np.ndarray:
    if name == "arrivals":
        return np.array(source.arrival_chances)
    assert source.penalty is not None
    return source.penalty_at(np.arange(min(max_age, source.penalty.flat_from) + 1))


def _place_logs(scenario: Scenario, logs: Logs, laws: np.ndarray) -> np.ndarray:
    """Note in `laws` where each source's logs are, and return all their events."""
    tape = logs.tape(scenario)
    for name, spans in zip(("delivery_log", "arrival_log", "query_log"), tape.spans.swapaxes(0, 1), strict=True):
        laws[name]["first"], laws[name]["length"], laws[name]["cursor"] = spans.T
        laws["moves_as_base"] &= laws[name]["length"] == 0
    laws["queries"]["is_drawn"] &= laws["query_log"]["length"] == 0
    for row, source in zip(laws, scenario.sources, strict=True):
        if row["delivery_log"]["length"] and logs.moves_with_slots(source):
            chain = source.chain("link")
            row["link_by_slot"] = True
            row["link"]["is_drawn"] = chain is not None and chain.reacts
    return tape.events


def named_law_tables(fields: tuple) -> LawTables | None:
    """Turn a plain tuple back into `LawTables`. A kernel is called faster with a plain tuple."""
    return None if fields is None else LawTables(*fields)


@overload(named_law_tables)
def _named_law_tables_by_type(fields):  # type: ignore[no-untyped-def]  # numba wants the same signature in both
    return (lambda fields: None) if isinstance(fields, NoneType) else (lambda fields: LawTables(*fields))
