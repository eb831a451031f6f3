"""What a cycle of a given length costs, and whether it keeps the budgets."""

import math

import numpy as np

from baselines.mdp.open_loop import SAMPLE, SEND, WAIT, OpenLoop
from baselines.tuning.timer.polls import period_of
from qaoi_gym import Scenario, Source
from qaoi_gym.kernels import NONE

# Of a budget: under a discount, a cycle's early sends weigh a little more than its late ones.
_DISCOUNT_TOLERANCE = 1e-3
_LATE_TOLERANCE = 1e-6


class Cycles:
    """Cycles of `length` slots. A cycle is actions (slots, channels), and a part is a source's deed in each slot.

    A late share above its budget costs `late_fine` for each time its own size. Sources with the same `kind` have the
    same cost for the same part.
    """

    def __init__(
        self,
        scenario: Scenario,
        models: dict[Source, OpenLoop],
        length: int,
        poll_slots: np.ndarray,
        starts: int,
        late_fine: float,
    ) -> None:
        self.scenario, self.models, self.length, self.late_fine = scenario, models, length, late_fine
        self.poll_slots, self.starts = poll_slots.tolist(), starts
        layout, slots = scenario.action_layout, np.arange(length)
        self.deed_of = np.where(layout.served < 0, WAIT, np.where(layout.samples, SAMPLE, SEND)).astype(np.int8)
        numbers: dict[tuple[Source, int], int] = {}
        self.kinds = [
            numbers.setdefault(key, len(numbers)) for key in zip(scenario.sources, self.poll_slots, strict=True)
        ]
        self._asked = [
            np.full(length, source.query_prob) if slot == NONE else (slots % period_of(source.queries) == slot) * 1.0
            for source, slot in numbers
        ]
        self._known: dict[tuple[int, bytes], tuple[float, float]] = {}
        first_weights = scenario.discount**slots / (scenario.discount**slots).sum()
        sums = np.cumsum([0, *first_weights, *first_weights])
        self._weights = (sums[length + slots + 1] - sums[length + slots + 1 - starts]) / starts

    def most(self, budget: float | None) -> int:
        """The actions in a cycle that a budget allows."""
        return self.length * self.scenario.channels if budget is None else math.floor(budget * self.length + 1e-9)

    def part_of(self, cycle: np.ndarray, source: int) -> np.ndarray:
        return (self.deed_of[cycle] * (self.scenario.action_layout.served[cycle] == source)).max(axis=1)

    def action_for(self, source: int, deed: int) -> int:
        return int(
            self.scenario.action_layout.first[source] + (deed == SAMPLE and self.scenario.sources[source].at_will)
        )

    def figures(self, source: int, part: np.ndarray) -> tuple[float, float]:
        """The source's QAoI, and the relative excess of its late share."""
        key = self.kinds[source], part.tobytes()
        if key not in self._known:
            own = self.scenario.sources[source]
            starts_fresh = self.starts == 1 and self.length % period_of(own.arrivals) == 0
            qaoi, late = self.models[own].averages(part, self._asked[self.kinds[source]], starts_fresh).tolist()
            excess = 0.0 if own.late_share is None else (late - own.late_share) / (own.late_share or 1e-3)
            self._known[key] = qaoi, excess if excess > _LATE_TOLERANCE else 0.0
        return self._known[key]

    def part_cost(self, source: int, part: np.ndarray) -> float:
        qaoi, late_excess = self.figures(source, part)
        return qaoi + self.late_fine * late_excess

    def costs(self, cycle: np.ndarray) -> np.ndarray:
        """Each source's."""
        return np.array([self.part_cost(source, self.part_of(cycle, source)) for source in range(len(self.kinds))])

    def is_late(self, cycle: np.ndarray) -> bool:
        return any(self.figures(source, self.part_of(cycle, source))[1] for source in range(len(self.kinds)))

    def is_within(self, spent: np.ndarray, budget: float | None) -> bool:
        """Whether so many actions in each slot keep a budget, both in the long run and under the discount."""
        if budget is None:
            return True
        return spent.sum() <= self.most(budget) and spent @ self._weights <= budget * (1 + _DISCOUNT_TOLERANCE)

    def keeps_shared_budgets(self, cycle: np.ndarray) -> tuple[bool, bool]:
        return (
            self.is_within((cycle > 0).sum(axis=1), self.scenario.transmission_budget),
            self.is_within(self.scenario.action_layout.samples[cycle].sum(axis=1), self.scenario.sampling_budget),
        )

    def keeps_duty_cycle(self, source: int, part: np.ndarray) -> bool:
        return self.is_within(part != WAIT, self.scenario.sources[source].duty_cycle)
