"""What a policy does for each source: its ages at queries, its peaks and its usage."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.compiled.dynamics import OUTCOME_MASK, SAMPLED_BIT
from qaoi_gym.compiled.records import record
from qaoi_gym.compiled.tables import Basics
from qaoi_gym.model.chain import DELIVERED
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.source import Source
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.support.compiling import helper, kernel
from qaoi_gym.support.errors import number

MAX_TALLY_AGES = 20_000_000  # sources × (max_age + 1)
_COUNTS = ("ages", "peaks", "sends", "rows")  # of a tally
CAP_MATTERS = 0.01
"""The share of the QAoI that `max_age` may hide without a warning."""
_PAST_CAP = np.unique(np.append(np.arange(256), 256 * 1.03 ** np.arange(520)).astype(np.int64))  # slots, up to 1e9
UNCAPPED = record(buffer_age=float, monitor_age=float, queries=float, age_at_queries=float, oldest=float)
"""One source's ages with no cap, its queries so far, the sum of the ages that they met, and the highest of those."""


@dataclass(frozen=True)
class SourceReport:
    """One source's discounted averages, with ages in slots. A figure that has no cases is `None`.

    Attributes:
        qaoi: The source's part of the QAoI, with its weight and penalty.
        mean_age: The mean monitor age over all slots.
        peak_age: The mean monitor age in the slots whose delivery lowers the next age. For a tracked source, in the
            slots after which the age falls.
        transmissions: The mean number of its transmissions in a slot.
        samples: The mean number of its samples in a slot.
        late_share: The share of its queries at an age above its `deadline`.
        capped_share: The share of its queries at `max_age`, if a higher age would have had another cost.
        query_ages: The share of its queries at each monitor age, from 0 up to the oldest that has any.
        uncapped_query_age: In a replay, the mean age at its queries, counted on past `max_age`.
        oldest_query_age: In a replay, the highest such age.
        hidden_qaoi: An estimate of what `qaoi` would gain if the ages went on past `max_age`, under the same actions.
        absolute_cost: For a custom source, the mean of its cost's absolute value.
    """

    qaoi: float
    mean_age: float
    peak_age: float | None
    transmissions: float
    samples: float
    late_share: float | None
    capped_share: float
    query_ages: tuple[float, ...] = field(repr=False)
    uncapped_query_age: float | None = None
    oldest_query_age: int | None = None
    hidden_qaoi: float = 0.0
    absolute_cost: float | None = None

    @classmethod
    def of(
        cls, source: Source, ages: np.ndarray, peaks: np.ndarray, usage: np.ndarray, resolution: float = 0.0
    ) -> "SourceReport":
        """Build the report of a source with ages.

        Args:
            source: The source.
            ages: The share of slots at each (query flag, monitor age).
            peaks: The share of slots that are peaks, at each monitor age.
            usage: The source's mean transmissions and samples.
            resolution: A share below this may have gone unseen, as in a simulation.

        Returns:
            The report.
        """
        slots = np.arange(ages.shape[1])
        asked = ages[1].sum()
        shares = ages[1] / (asked or 1.0)
        flat_at_cap = source.weight == 0 or (source.penalty is not None and source.penalty.flat_from <= slots[-1])
        return cls(
            qaoi=float(source.weight * (ages[1] * source.penalty_at(slots)).sum()),
            mean_age=float((ages * slots).sum()),
            peak_age=float((peaks * slots).sum() / peaks.sum()) if peaks.any() else None,
            transmissions=float(usage[0]),
            samples=float(usage[1]),
            late_share=float(shares[source.deadline + 1 :].sum()) if source.deadline is not None and asked else None,
            capped_share=0.0 if flat_at_cap else float(shares[-1]),
            query_ages=tuple(np.trim_zeros(shares, "b").tolist()),
            hidden_qaoi=0.0 if flat_at_cap else _hidden_qaoi(source, ages, peaks, resolution),
        )

    @classmethod
    def of_custom(cls, source: Source, shares: np.ndarray) -> "SourceReport":
        """Build the report of a custom source.

        Args:
            source: The source.
            shares: The share of slots in which it takes each action in each state.

        Returns:
            The report, whose `qaoi` is the source's cost.
        """
        tables = source.arm.tables
        assert tables is not None
        cost, samples = (float((shares * table).sum()) for table in (tables.costs, tables.uses.get("samples", 0)))
        absolute = float((shares * np.abs(tables.costs)).sum())
        return cls(cost, 0.0, None, float(shares[1:].sum()), samples, None, 0.0, (), absolute_cost=absolute)

    def quantile(self, share: float) -> int | None:
        """A quantile of the age at queries.

        Args:
            share: A number from 0 to 1.

        Returns:
            The least age that at least this share of the queries do not exceed, or `None` if there are no queries.
        """
        reached = np.cumsum(self.query_ages) >= number("share", share, high=1) - 1e-9
        return int(reached.argmax()) if reached.any() else None


def _hidden_qaoi(source: Source, ages: np.ndarray, peaks: np.ndarray, resolution: float) -> float:
    """Estimate the QAoI that the cap on ages hides.

    A stay at the cap is taken to end with the same chance in each slot, as it does for one source with no laws.
    """
    below, capped = ages[:, -2:].sum(axis=0)
    if not ages[1, -1]:
        return 0.0
    # What enters the cap also leaves it: by a delivery, or with the discount.
    flow = max(below - peaks[-2], peaks[-1], min(resolution, capped / 2))
    if not source.arm.has_buffer:  # its age can rest, so its ages' shares tell how they fall off, and not the slots
        flow = max(below * capped / (below + capped), min(resolution, capped / 2))
    stay = float(np.clip(1 - flow / capped, 0, 1 - 1e-8))
    rises = np.diff(source.penalty_at(ages.shape[1] - 1 + _PAST_CAP))
    return float(source.weight * ages[1, -1] * rises @ stay ** ((_PAST_CAP[:-1] + 1 + _PAST_CAP[1:]) / 2))


def mean_absolute_cost(reports: Sequence[SourceReport]) -> float:
    """The sum over the sources of the mean absolute value of their costs. With no negative cost it is the QAoI."""
    return sum(report.absolute_cost or abs(report.qaoi) for report in reports)


def hidden_share(reports: Sequence[SourceReport]) -> float:
    """The share of the true QAoI that `max_age` hides, by the reports' estimates."""
    hidden = sum(abs(report.hidden_qaoi) for report in reports)
    if not hidden:
        return 0.0
    return hidden / (hidden + sum(abs(report.qaoi) for report in reports))


class Tally(NamedTuple):
    """Weighted counts of slots, from which the reports are made.

    The counts are whole numbers, which add up to the same in any order, so the number of threads changes nothing.
    """

    ages: np.ndarray  # (sources, query, monitor age)
    peaks: np.ndarray  # (sources, monitor age)
    sends: np.ndarray  # (sources, whether sampled)
    rows: np.ndarray  # (sources, the most rows of a custom source's tables)
    column: int  # of a custom source's state
    unit: float  # the count that a weight of 1 adds

    @classmethod
    def empty(cls, scenario: Scenario, runs: int, wanted: bool = True) -> "Tally":
        """A tally of zeros. It covers no source if it is not `wanted`, or would be too large."""
        ages = scenario.max_age + 1
        sources = scenario.num_sources if wanted and scenario.num_sources * ages <= MAX_TALLY_AGES else 0
        rows = max((arm.tables.costs.size for arm in scenario.action_layout.arms if arm.tables), default=0)
        if scenario.num_sources * rows > MAX_TALLY_AGES:
            sources = 0
        shapes = (sources, 2, ages), (sources, ages), (sources, 2), (sources, rows)
        by_age, peaks, sends, by_row = (np.zeros(shape, dtype=np.int64) for shape in shapes)
        return cls(by_age, peaks, sends, by_row, scenario.state_layout.column_of.get("process", 0), 2.0**58 / runs)

    def blank(self) -> "Tally":
        counts: dict[str, Any] = {name: np.zeros_like(getattr(self, name)) for name in _COUNTS}
        return self._replace(**counts)

    def add(self, other: "Tally") -> None:
        for name in _COUNTS:
            getattr(self, name)[...] += getattr(other, name)

    def reports(self, scenario: Scenario, resolution: float) -> tuple[SourceReport, ...]:
        total = float(self.ages[:1].sum())
        reports = []
        for source, *counts in zip(scenario.sources, self.ages, self.peaks, self.sends, self.rows, strict=False):
            ages, peaks, sends, rows = (count / total for count in counts)
            if (tables := source.arm.tables) is not None:
                reports.append(SourceReport.of_custom(source, rows[: tables.costs.size].reshape(tables.costs.shape)))
            else:
                reports.append(SourceReport.of(source, ages, peaks, np.array([sends.sum(), sends[1]]), resolution))
        return tuple(reports)


@helper
def tally_copy(
    tally: Tally, basics: Basics, before: np.ndarray, after: np.ndarray, actions: np.ndarray, weight: float
) -> None:
    """Count one slot of one copy, from its states before and after and the actions that were carried out."""
    count = int(weight * tally.unit)
    for source in range(len(tally.ages)):
        age = before[source, MONITOR_AGE]
        tally.ages[source, before[source, QUERY], age] += count
        unchanged = min(age + basics.sources[source].has_buffer, basics.max_age)
        tally.peaks[source, age] += count * (after[source, MONITOR_AGE] < unchanged)
        if before[source, tally.column] < tally.rows.shape[1]:
            tally.rows[source, before[source, tally.column]] += count
    for action in actions:
        own = basics.actions[action]
        if action > 0:
            tally.sends[own.source, own.samples] += count
        if own.shift:  # it was counted as resting
            tally.rows[own.source, before[own.source, tally.column]] -= count
            tally.rows[own.source, before[own.source, tally.column] + own.shift] += count


@helper
def count_uncapped(uncapped: np.ndarray, before: np.ndarray, after: np.ndarray, events: np.ndarray) -> None:
    """Move one copy's uncapped ages on by a slot, and count those that queries meet."""
    for source in range(len(uncapped)):
        own = uncapped[source]
        query = before[source, QUERY]
        event = events[source]
        own.queries += query
        own.age_at_queries += query * own.monitor_age
        own.oldest = max(own.oldest, query * own.monitor_age)
        sent_age = 0.0 if event >= SAMPLED_BIT else own.buffer_age
        own.monitor_age = 1 + (sent_age if event & OUTCOME_MASK == DELIVERED else own.monitor_age)
        own.buffer_age = 0.0 if after[source, BUFFER_AGE] == 0 else sent_age + 1


def with_uncapped(
    reports: tuple[SourceReport, ...], uncapped: np.ndarray, scenario: Scenario
) -> tuple[SourceReport, ...]:
    """Add the uncapped ages of all runs to the reports of the sources that have a buffer."""
    extended = []
    for report, own, source in zip(reports, uncapped.T, scenario.sources, strict=False):
        if own["queries"].any() and source.arm.has_buffer:
            mean_age = float(own["age_at_queries"].sum() / own["queries"].sum())
            report = replace(report, uncapped_query_age=mean_age, oldest_query_age=int(own["oldest"].max()))
        extended.append(report)
    return tuple(extended)


@kernel
def tally_copies(
    tally_fields: tuple,
    basic_fields: tuple,
    before: np.ndarray,
    after: np.ndarray,
    actions: np.ndarray,
    weights: np.ndarray,
) -> None:
    for copy in range(len(weights)):
        tally_copy(Tally(*tally_fields), Basics(*basic_fields), before[copy], after[copy], actions[copy], weights[copy])
