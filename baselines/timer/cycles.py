"""What a cycle of a given length costs, and whether it keeps the budgets."""

import numpy as np

from baselines.timer.open_loop import WAIT, OpenLoop
from qaoi_gym import Scenario, Source
from qaoi_gym.compiled.records import NONE

# Of a budget: under a discount, a cycle's early sends weigh a little more than its late ones.
_DISCOUNT_TOLERANCE = 1e-3
_LATE_TOLERANCE = 1e-6  # a smaller relative excess of a late share is rounding error


class Cycles:
    """Costs the cycles of one length. A cycle is actions (slots, channels).

    A late share above its budget costs `late_fine` for each time its own size. Sources with the same entry of `kinds`
    have the same cost for the same part. That cost is the mean over polls that come up to `slip` slots early or late.
    """

    def __init__(
        self,
        scenario: Scenario,
        models: dict[Source, OpenLoop],
        length: int,
        poll_slots: np.ndarray,
        starts: int,
        late_fine: float,
        slip: int = 0,
    ) -> None:
        self.scenario = scenario
        self.models = models
        self.length = length
        self.late_fine = late_fine
        self.poll_slots = poll_slots.tolist()
        self.starts = starts
        self.slip = slip
        layout = scenario.action_layout
        slots = np.arange(length)
        self.code_of = np.array(
            [WAIT, *(arm.action_code(one) for arm in layout.arms for one in arm.actions)], dtype=np.uint8
        )
        self._actions = {key: action for action, key in enumerate(zip(layout.served, self.code_of, strict=True))}
        self.is_resource = np.array([budget.resource in (scenario.resources or ()) for budget in scenario.budget_list])
        allowed = np.array(scenario.budgets) * length + 1e-9 * layout.units
        self.allowed = np.where(self.is_resource, allowed, np.floor(allowed))
        """What a cycle may spend of each budget."""
        self._limits = np.array(scenario.budgets) * (1 + _DISCOUNT_TOLERANCE)
        numbers: dict[tuple[Source, int], int] = {}
        self.kinds = [
            numbers.setdefault(key, len(numbers)) for key in zip(scenario.sources, self.poll_slots, strict=True)
        ]
        self._asked = [_asked(source, slot, length, slip) for source, slot in numbers]
        self._known: dict[tuple[int, bytes], tuple[float, float]] = {}
        first_weights = scenario.discount**slots / (scenario.discount**slots).sum()
        sums = np.cumsum([0, *first_weights, *first_weights])
        self._weights = (sums[length + slots + 1] - sums[length + slots + 1 - starts]) / starts

    def part_of(self, cycle: np.ndarray, source: int) -> np.ndarray:
        """The source's action code in each slot of the cycle."""
        return np.where(self.scenario.action_layout.served[cycle] == source, self.code_of[cycle], WAIT).max(axis=1)

    def action_for(self, source: int, code: int) -> int:
        """The source's action with this code, or idling if it has none."""
        return self._actions.get((source, code), 0)

    def figures(self, source: int, part: np.ndarray) -> tuple[float, float]:
        """The source's QAoI, and the relative excess of its late share."""
        key = self.kinds[source], part.tobytes()
        if key not in self._known:
            own = self.scenario.sources[source]
            starts_fresh = self.starts == 1 and self.length % own.period_of("arrivals") == 0
            qaoi, late = self.models[own].averages(part, self._asked[self.kinds[source]], starts_fresh).tolist()
            excess = 0.0 if own.late_share is None else (late - own.late_share) / (own.late_share or 1e-3)
            self._known[key] = qaoi, excess if excess > _LATE_TOLERANCE else 0.0
        return self._known[key]

    def part_cost(self, source: int, part: np.ndarray) -> float:
        qaoi, late_excess = self.figures(source, part)
        return qaoi + self.late_fine * late_excess

    def costs(self, cycle: np.ndarray) -> np.ndarray:
        """Each source's cost under the cycle."""
        return np.array([self.part_cost(source, self.part_of(cycle, source)) for source in range(len(self.kinds))])

    def is_late(self, cycle: np.ndarray) -> bool:
        return any(self.figures(source, self.part_of(cycle, source))[1] for source in range(len(self.kinds)))

    def overspent(self, cycle: np.ndarray) -> np.ndarray:
        """Whether each budget is broken, in the long run or under the discount."""
        spent = self.scenario.action_layout.fixed_uses[cycle].sum(axis=1)
        return (spent.sum(axis=0) > self.allowed) | (self._weights @ spent > self._limits)


def _asked(source: Source, poll_slot: int, length: int, slip: int) -> np.ndarray:
    """The chance of a query in each slot of a cycle."""
    if poll_slot == NONE:
        return np.full(length, source.query_prob)
    period = source.period_of("queries")
    places = np.bincount((poll_slot + np.arange(-slip, slip + 1)) % period, minlength=period)
    return np.resize(places / (2 * slip + 1), length)
