"""The relaxed solution of sources that never resend, from that of their stand-ins (see `Scenario.stand_ins`)."""

import numpy as np

from baselines.mdp.source_tables import distinct_sources, source_parts, source_table_shape
from qaoi_gym import Scenario


def with_stand_ins(scenario: Scenario) -> Scenario:
    return scenario.replace(sources=[scenario.stand_ins.get(source, source) for source in scenario.sources])


def with_resends(table: np.ndarray, scenario: Scenario) -> np.ndarray:
    """A per-source table of `with_stand_ins(scenario)` as one of `scenario`. A resend has 0."""
    solved = with_stand_ins(scenario)
    widened = np.zeros(source_table_shape(scenario))
    parts = dict(zip(distinct_sources(solved), source_parts(table, solved), strict=True))
    for source, own in zip(distinct_sources(scenario), source_parts(widened, scenario), strict=True):
        part = parts[scenario.stand_ins.get(source, source)]
        own[:, own.shape[1] - part.shape[1] :] = part
    return widened
