"""The letter's urgency `h`, by which its two policies rank the sources."""

import numpy as np

from qaoi_gym.compiled.lookups import penalty
from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.support.compiling import helper


@helper
def urgency(basics: Basics, law_tables: LawTables | None, state: np.ndarray, source: int) -> float:
    """The weighted QAoI that a fresh delivery would remove. For a custom source it is the cost of resting."""
    own = basics.sources[source]
    if law_tables is not None:
        laws = law_tables.laws[source]
        if laws.costs != NONE:
            return law_tables.curves[laws.costs + state[source, laws.process.column]]
    freshest = state[source, BUFFER_AGE] * (1 - own.can_sample)
    drop = penalty(law_tables, source, state[source, MONITOR_AGE]) - penalty(law_tables, source, freshest)
    return own.weight * (state[source, QUERY] * drop)
