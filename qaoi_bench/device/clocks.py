"""A device's clock against its poller's: what a slip costs, and why a timer may not be timed at all."""

import numpy as np

from baselines.mdp.grid import CHAIN_LAWS, digit_sizes
from baselines.mdp.source_tables import as_rows, distinct_sources, source_rows
from baselines.policies.index import IndexPolicy
from baselines.policies.timer import TimerPolicy
from qaoi_gym import Scenario, Source
from qaoi_gym.model.laws import Events

_QUIET = 0.05  # a lower chance of a query just after one is a sign of polls


def slipped(policy: IndexPolicy | TimerPolicy, slots: int) -> IndexPolicy | TimerPolicy:
    """The policy on a device that takes its polls to come `slots` later than they do."""
    if isinstance(policy, TimerPolicy):
        return TimerPolicy(policy.scenario, np.roll(policy.cycles, slots, axis=1), policy.poll_slots)
    late = None if policy.late_savings is None else _rolled(policy.late_savings, policy.scenario, slots)
    return IndexPolicy(policy.scenario, _rolled(policy.savings, policy.scenario, slots), policy.price_draws, late)


def _rolled(table: np.ndarray, scenario: Scenario, slots: int) -> np.ndarray:
    parts = []
    for source, rows in zip(
        distinct_sources(scenario), np.split(as_rows(table), source_rows(scenario)[1:-1]), strict=True
    ):
        later_digits = digit_sizes(source, scenario.max_age)[CHAIN_LAWS.index("queries") :]
        by_query = rows.reshape(-1, *later_digits, table.shape[-1]) if source.period_of("queries") > 1 else None
        parts.append(rows if by_query is None else np.roll(by_query, slots, axis=1).reshape(rows.shape))
    return np.concatenate(parts).reshape(table.shape)


def keeps_time(policy: IndexPolicy | TimerPolicy) -> bool:
    if isinstance(policy, TimerPolicy):
        return bool(policy.periods)
    return any(source.period_of("queries") > 1 for source in policy.scenario.sources)


def why_untimed(timer: TimerPolicy) -> dict[str, list[int]]:
    """The sources, from 0, whose queries the timer cannot foresee, by the reason."""
    reasons: dict[str, list[int]] = {}
    for index, source in enumerate(timer.scenario.sources):
        if (
            index not in timer.periods
            and 0 < source.query_prob < 1
            and (source.weight or source.late_share is not None)
        ):
            reasons.setdefault(_reason(source), []).append(index)
    return reasons


def looks_polled(source: Source) -> bool:
    return isinstance(source.queries, Events) and source.queries.by_gap[0] < _QUIET * max(source.queries.by_gap)


def _reason(source: Source) -> str:
    if source.period_of("queries") > 1:
        return "a cycle that is also timed to these polls would be too long, or need too many forms; give them a phase"
    if looks_polled(source):
        return (
            "their law has chances and no period, so no clock foresees them; if they do come by the clock, give "
            "queries = { period = N }, or fit them with a longer --slot"
        )
    return "they come at random, with no period"
