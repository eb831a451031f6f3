"""A range of scenarios: some keys of one scenario, each between two values."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qaoi_gym.model.changes import sources_with_key, split_changes
from qaoi_gym.model.keys import is_list, keys_of, normal_key
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.errors import InputError, number

MAX_VARIED_KEYS = 10  # every corner of their ranges is checked
Ranges = Mapping[str, Sequence[float]]
_NO_EFFECT = ("slot_seconds",)
_SHAPES = ("max_age", "channels", "count", "exactly")


class Variation:
    """The scenarios that `vary` describes.

    A *point* picks one of them. It has an entry for each key: 0 at the low end of its range, and 1 at the high end.

    Attributes:
        ranges: The lowest and the highest value of each key.
        corners: The scenarios at `corner_points`, where every key is at an end of its range.
    """

    def __init__(self, scenario: Scenario, vary: Ranges) -> None:
        if not isinstance(vary, Mapping) or not 1 <= len(vary) <= MAX_VARIED_KEYS:
            raise InputError(
                f'vary is {vary!r}; give ranges for 1 to {MAX_VARIED_KEYS} keys, as in {{"success_prob": (0.4, 0.9)}}'
            )
        self.scenario = scenario
        self.ranges = {normal_key(key): _read_range(key, ends) for key, ends in vary.items()}
        if len(self.ranges) < len(vary):
            raise InputError("vary names a key twice; keep one")
        self._low, self._high = np.array(list(self.ranges.values())).T
        self._is_whole = np.array([self._check_key(key) for key in self.ranges])
        self.corner_points = np.array(list(itertools.product((0.0, 1.0), repeat=len(vary))))
        self.corners = [self.at(point) for point in self.corner_points]

    def at(self, point: np.ndarray) -> Scenario:
        """The scenario at a point."""
        return self._replaced(self.values(point))

    def values(self, point: np.ndarray) -> dict[str, float]:
        """The value of each key at a point."""
        values = np.clip(self._low + self.rounded(point) * (self._high - self._low), self._low, self._high).tolist()
        each = zip(self.ranges, values, self._is_whole, strict=True)
        return {key: round(value) if is_whole else value for key, value, is_whole in each}

    def in_words(self, point: np.ndarray) -> str:
        return _listed(self.values(point))

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """Move points onto the values of the keys that are whole numbers, each value with an equal share."""
        steps = self._high - self._low
        return np.where(self._is_whole, np.minimum(np.floor(points * (steps + 1)), steps) / steps, points)

    def point_of(self, scenario: Scenario) -> np.ndarray:
        """The point of a scenario. Its entries lie outside [0, 1] for a scenario outside the ranges."""
        values = [_value(scenario, self.corners[0], key) for key in self.ranges]
        return (np.array(values) - self._low) / (self._high - self._low)

    def values_of(self, scenario: Scenario) -> str:
        """The scenario's value of each key, in words."""
        return _listed({key: _value(scenario, self.corners[0], key) for key in self.ranges})

    def with_values_of(self, scenario: Scenario) -> Scenario:
        """The scenario that `vary` changes, with each key at its value in this other one."""
        return self._replaced({key: _value(scenario, self.corners[0], key) for key in self.ranges})

    def outside(self, scenario: Scenario) -> list[str]:
        """The keys whose ranges the scenario is not in."""
        return [key for key, at in zip(self.ranges, self.point_of(scenario), strict=True) if not -1e-9 < at < 1 + 1e-9]

    def warn_if_outside(self, scenario: Scenario) -> None:
        for key in self.outside(scenario):
            low, high = self.ranges[key]
            warnings.warn(
                f"{key} is {_value(scenario, self.corners[0], key):g}, outside the range {low:g} to {high:g} that the "
                "agent was trained on, so it has to extrapolate",
                stacklevel=3,
            )

    @cached_property
    def example(self) -> Scenario:
        """The scenario itself if it is in the ranges, and else their middle."""
        try:
            is_inside = not self.outside(self.scenario)
        except InputError:  # its sources differ in a key
            is_inside = False
        return self.scenario if is_inside else self.at(np.full(len(self.ranges), 0.5))

    def _check_key(self, key: str) -> bool:
        """Refuse a key that cannot vary, and return whether its values are whole numbers."""
        if key in _NO_EFFECT:
            raise InputError(f"vary: {key} has no effect on the env; leave it out")
        if key in _SHAPES or key.startswith("capacities"):
            raise _changes_shapes(key)
        ends = [self._replaced({key: end}, checks_shape=False) for end in self.ranges[key]]
        if _shapes(ends[0]) != _shapes(self.scenario) or _shapes(ends[1]) != _shapes(self.scenario):
            raise _changes_shapes(key)
        return isinstance(_value(ends[0], ends[0], key), int)

    def _replaced(self, values: Mapping[str, float], checks_shape: bool = True) -> Scenario:
        try:
            scenario = self.scenario.replace(**values)
        except InputError as error:
            raise type(error)(f"vary holds {_listed(values)}, which is invalid: {error}") from None
        if checks_shape and _shapes(scenario) != _shapes(self.scenario):
            raise _changes_shapes(" or ".join(values))
        return scenario


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{key} = {value:g}" for key, value in values.items())


def _read_range(key: str, ends: Any) -> tuple[float, float]:
    if not is_list(ends) or len(ends) != 2:
        raise InputError(f"vary: {key} is {ends!r}; give its lowest and its highest value, as in (0.2, 0.8)")
    low, high = (number(f"vary: {key}", end, -np.inf) for end in ends)
    if not low < high:
        raise InputError(f"vary: {key} goes from {low:g} to {high:g}; give a lower value and then a higher one")
    return int(low) if low.is_integer() else low, int(high) if high.is_integer() else high


def _shapes(scenario: Scenario) -> tuple:
    sizes = [
        [source.chain_size(law) for law in ("queries", "process", "link", "battery")] for source in scenario.sources
    ]
    loads = scenario.action_layout.loads.tolist() if scenario.capacities else None
    return sizes, scenario.cost_names, loads


def _changes_shapes(key: str) -> InputError:
    return InputError(
        f"vary: {key} changes the shapes of the states, the actions or the costs, which all copies share; give a key "
        "that the scenario has, and a link that is seen through acks its memory"
    )


def _value(scenario: Scenario, pattern: Scenario, key: str) -> float:
    """The value of `key` in the scenario. `pattern`, a scenario of the range, tells which sources the key is set on."""
    top, by_source = split_changes({key: None}, keys_of(Scenario))
    if key.startswith("resources."):
        found = {scenario.resource_budgets.get(key.partition(".")[2])}
    elif top:
        found = {getattr(scenario, key)}
    else:
        ((source_number, own_key),) = by_source
        name, _, inner = own_key.partition(".")
        laws = [
            getattr(scenario.sources[index], name)
            for index in sources_with_key(pattern.sources, source_number, own_key)
        ]
        found = {getattr(law, inner, None) if inner else law for law in laws}
    if len(found) > 1 or not isinstance(value := found.pop(), int | float):
        raise InputError(
            f"the agent is conditioned on one value of {key}, but this scenario has none or several; set {key}"
        )
    return value
