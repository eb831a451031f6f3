"""The slices of states that action maps show: two entries of the state vary, and the others are held."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qaoi_gym import Chain, InputError, Scenario, StationaryPolicy
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE
from qaoi_gym.policies.base import one_hot
from qaoi_gym.support.errors import whole_number

_QUERIES: dict[int, dict[tuple[int, ...], str]] = {
    1: {(0,): "no query", (1,): "queried"},
    2: {(0, 0): "no query", (1, 0): "source 1 queried", (0, 1): "source 2 queried", (1, 1): "both queried"},
}
_UPRIGHT_CHOICES = ("query_state", "battery", "link_state", "buffer_age", "query")
_FEWEST_AGES = 12
_MOST_AGES = 500
_MARGIN = 1.5  # times the age at which a policy first acts
_MOST_TRIES = 16
_VISIBLE = 0.05  # of an action's probability


class Axis(NamedTuple):
    """An axis of a map: the entry `column` of one source's state, and its values."""

    source: int
    column: str
    values: range


class Slices:
    """The maps of one scenario. `panels` has each one's query flags and title, and `held` the other fixed entries."""

    def __init__(
        self,
        scenario: Scenario,
        buffer_ages: Sequence[int] | None = None,
        up_to: int = 12,
        law_states: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        self.scenario = scenario
        count = scenario.num_sources
        if count > 2:
            raise InputError(f"the scenario has {count} sources; action maps need one or exactly two")
        self.oldest = min(whole_number("up_to", up_to, high=_MOST_AGES), scenario.max_age)
        given = {**({} if buffer_ages is None else {"buffer_age": buffer_ages}), **(law_states or {})}
        self.held = self._usual_entries()
        for name, values in given.items():
            field = "buffer_ages" if name == "buffer_age" else "law_states"
            if name not in self.held or len(values) != count:
                raise InputError(f"{field} has {name} = {values}; give one value a source for any of {list(self.held)}")
            self.held[name] = [whole_number(field, value, 0) for value in values]
        for chain, state in zip(
            scenario.state_layout.chains.get("queries", ()), given.get("query_state", ()), strict=False
        ):
            if chain is not None and state < len(chain) and chain.chances[state]:
                raise InputError(f"law_states has query_state {state}, which is queried; give one for the other maps")
        self.across = self._age_axis(0)
        self.upright = self._age_axis(1) if count == 2 else self._other_axis(given)
        self.held.pop(self.upright.column, None)
        self._unasked_states = self.held.pop("query_state", [0] * count)
        self.panels: dict[tuple[int, ...], str] = (
            {(0,): ""}
            if self.upright.column in ("query", "query_state")
            else {queries: self._title(queries) for queries in _QUERIES[count]}
        )

    def _title(self, queries: tuple[int, ...]) -> str:
        """A map's title: who is queried, and the state of each source's law of queries."""
        lines = [_QUERIES[len(queries)][queries]]
        for number, (source, state) in enumerate(
            zip(self.scenario.sources, self._query_states(queries), strict=True), 1
        ):
            if isinstance(source.queries, Chain):
                lines.append(f"query state {number}: {state}")
            elif source.chain_size("queries") and state:
                lines.append(f"{state} slots since query {number}")
        return "\n".join(lines)

    def _query_states(self, queries: Sequence[int]) -> list[int]:
        chains = [source.chain("queries") for source in self.scenario.sources]
        each = zip(chains, queries, self._unasked_states, strict=True)
        return [_query_state(chain, 1) if queried else unasked for chain, queried, unasked in each]

    def _usual_entries(self) -> dict[str, Sequence[int]]:
        scenario = self.scenario
        layout = self.scenario.state_layout
        entries: dict[str, Sequence[int]] = {}
        if any(source.arm.has_buffer for source in scenario.sources):
            entries["buffer_age"] = [scenario.max_age if source.arm.can_resend else 0 for source in scenario.sources]
        if "queries" in layout.chains:
            entries["query_state"] = [_query_state(chain, 0) for chain in layout.chains["queries"]]
        for law in ("link", "battery"):
            if law in layout.chains:
                starts = [int(np.argmax(chain.start)) if chain else 0 for chain in layout.chains[law]]
                entries[scenario.columns[layout.column_of[law]]] = starts
        return entries

    def _age_axis(self, index: int) -> Axis:
        source = self.scenario.sources[index]
        if source.chain_size("process"):
            return Axis(index, "process_state", range(source.chain_size("process")))
        return Axis(index, "monitor_age", range(int(source.arm.has_buffer), self.oldest + 1))

    def _other_axis(self, given: Mapping[str, Sequence[int]]) -> Axis:
        """A single source's upright axis: the first entry of its state that the caller did not fix."""
        columns = self.scenario.columns
        free = {*self.held, "query", "query_state"} - set(given)
        column = next(name for name in _UPRIGHT_CHOICES if name in free and name in columns)
        largest = (
            self.oldest if column == "buffer_age" else self.scenario.state_layout.largest[0, columns.index(column)]
        )
        return Axis(0, column, range(largest + 1))

    def first_ages(self, policies: Sequence[StationaryPolicy]) -> list[int]:
        """For each map and each source that is served in it, the least value of that source's axis at which it is."""
        served = self.scenario.action_layout.served
        ages = []
        for policy, queries in itertools.product(policies, self.panels):
            acts = self.actions(policy, queries) > _VISIBLE
            for axis, other in [(self.across, 0), (self.upright, 1)][: self.scenario.num_sources]:
                places = np.flatnonzero(acts[..., served == axis.source].any(axis=(other, 2)))
                ages += [axis.values[place] for place in places[:1]]
        return ages

    def actions(self, policy: StationaryPolicy, queries: Sequence[int]) -> np.ndarray:
        """Action probabilities as (upright, across, actions), and NaN where there is no such state.

        Two actions in one slot count half each.
        """
        scenario = self.scenario
        entries = {"query": queries, "query_state": self._query_states(queries), **self.held}
        states = np.zeros((len(self.upright.values), len(self.across.values), *scenario.state_layout.shape), dtype=int)
        for place, name in enumerate(scenario.columns):
            states[..., place] = entries.get(name, 0)
        for axis, shape in ((self.across, (1, -1)), (self.upright, (-1, 1))):
            states[..., axis.source, scenario.columns.index(axis.column)] = np.reshape(axis.values, shape)
        is_impossible = np.zeros(states.shape[:2], dtype=bool)
        if self.upright.column == "buffer_age":  # a buffer is never older than its monitor
            is_impossible = states[..., 0, BUFFER_AGE] > states[..., 0, MONITOR_AGE]
        states[..., BUFFER_AGE] = np.minimum(states[..., BUFFER_AGE], states[..., MONITOR_AGE])
        flat = scenario.state_layout.fill_in(scenario.state_layout.checked(states.reshape(-1, *states.shape[2:])))
        shares = action_shares(policy, flat)
        return np.where(is_impossible[..., None], np.nan, shares.reshape(*states.shape[:2], -1))


def action_shares(policy: StationaryPolicy, states: np.ndarray) -> np.ndarray:
    """The share of each action in each state, as (states, actions). The actions of one slot count in equal parts."""
    layout = policy.scenario.action_layout
    taken = one_hot(layout.joint, layout.count).max(axis=1)
    taken[layout.joint.any(axis=1), 0] = 0
    return policy.probabilities(states) @ (taken / taken.sum(axis=1, keepdims=True))


def telling_slices(
    policies: Sequence[StationaryPolicy],
    scenario: Scenario,
    buffer_ages: Sequence[int] | None,
    up_to: int | None,
    law_states: Mapping[str, Sequence[int]],
) -> Slices:
    """The slices that were asked for, with whatever was left open chosen so that the policies act in them."""
    oldest = _MOST_AGES if up_to is None else up_to
    layout = scenario.state_layout
    usual = Slices(scenario, buffer_ages, oldest, law_states)
    choices: dict[str, Iterable[Sequence[int]]] = {
        name: itertools.product(*(range(last, -1, -1) for last in layout.largest[:, scenario.columns.index(name)]))
        for name in ("link_state", "battery")
        if name in usual.held and name not in law_states
    }
    others = ({name: values} for name, each in choices.items() for values in itertools.islice(each, _MOST_TRIES))
    for held in itertools.chain([{}], others):
        slices = Slices(scenario, buffer_ages, oldest, {**law_states, **held})
        if ages := slices.first_ages(policies):
            reach = max(_FEWEST_AGES, math.ceil(_MARGIN * max(ages)))
            return Slices(scenario, buffer_ages, min(reach, oldest) if up_to is None else up_to, {**law_states, **held})
    return usual


def _query_state(chain: Chain | None, queried: int) -> int:
    if chain is None:
        return 0
    next_chances = [sum(chain.chances[target] * chance for target, chance in row) for row in chain.on_idle]
    return max(range(len(chain)), key=lambda state: (chain.chances[state] == queried, next_chances[state]))
