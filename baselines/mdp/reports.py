"""Each source's report, from a policy's exact occupancy."""

import numpy as np

from baselines.mdp.mass_passes import visit_sums
from baselines.mdp.model import Model
from qaoi_gym import Chain, SourceReport
from qaoi_gym.model.chain import DELIVERED, IDLE, LOST

_UNRESOLVED = 1e-15  # a share this far below the least average is rounding error


def source_reports(model: Model, visits: np.ndarray, table: np.ndarray, least_share: float) -> tuple[SourceReport, ...]:
    """Each source's report, from a policy's table, its `Occupancy.visits` and its `Occupancy.least_share`."""
    layout = model.scenario.action_layout
    unresolved = _UNRESOLVED * least_share
    reports = []
    ages, taken = visit_sums(model, visits, table)
    ages[ages < unresolved] = 0
    for index, source in enumerate(model.scenario.sources):
        holders = {action: (layout.joint == action).any(axis=1) for action in layout.of_source(index)}
        if source.arm.tables is not None:
            resting = (layout.served[layout.joint] != index).all(axis=1)
            states = model.phases.process_values(index)
            by_phase = np.einsum("cp,cpa->pa", visits, table)
            shares = [np.bincount(states, by_phase[:, held].sum(axis=1)) for held in (resting, *holders.values())]
            reports.append(SourceReport.of_custom(source, np.array(shares)))
            continue
        peaks = _peaks(model, visits, table, index, holders)
        peaks[peaks < unresolved] = 0
        usage = [taken[:, held].sum() * np.array([1, layout.samples[action]]) for action, held in holders.items()]
        reports.append(SourceReport.of(source, ages[index], peaks, np.sum(usage, axis=0)))
    return tuple(reports)


def _peaks(
    model: Model, visits: np.ndarray, table: np.ndarray, source: int, holders: dict[int, np.ndarray]
) -> np.ndarray:
    """The share of slots that are peaks, by monitor age. `holders` are the joint actions with each of its actions."""
    layout = model.scenario.action_layout
    phases = model.phases
    pairs = model.ages.pairs[source]
    cap = model.scenario.max_age
    # The share of slots in which a packet is under way: an earlier slot's, and then each action's.
    sending = {}
    if model.scenario.sources[source].has_delay:
        sending[0] = np.where(phases.in_flight[:, source], visits, 0.0)
    sending |= {action: visits * table[..., held].sum(axis=-1) for action, held in holders.items()}
    if (process := model.scenario.sources[source].process_chain(cap)) is not None:
        sent = sum(shares.sum(axis=0) for shares in sending.values())
        delivered = sum(shares.sum(axis=0) * phases.success(source, action) for action, shares in sending.items())
        by_event = {IDLE: visits.sum(axis=0) - sent, LOST: sent - delivered, DELIVERED: delivered}
        states = phases.process_values(source)
        falling = sum(share * _fall_chances(process, event)[states] for event, share in by_event.items())
        return np.bincount(phases.ages[:, source], falling, cap + 1)
    peaks = np.zeros(cap + 1)
    for action, shares in sending.items():
        sent_age = 0 if layout.samples[action] else pairs.buffer_age
        lowers = sent_age < np.minimum(pairs.monitor_age, cap - 1)
        delivered = np.einsum("cp,p->c", shares, phases.success(source, action))
        delivered = np.where(lowers[model.ages.pair_of[:, source]], delivered, 0.0)
        peaks += np.bincount(model.ages.monitors[:, source], delivered, cap + 1)
    return peaks


def _fall_chances(process: Chain, event: int) -> np.ndarray:
    """The chance in each of its states that its age falls after the event."""
    ages = process.ages or ()
    rows = zip(ages, process.moves[event], strict=True)
    return np.array([sum(chance for target, chance in row if ages[target] < age) for age, row in rows])
