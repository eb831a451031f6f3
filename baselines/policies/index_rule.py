"""The index policy's compiled rule: the actions whose savings most exceed their prices get the channels."""

from typing import Any, NamedTuple

import numpy as np

from baselines.mdp.grid import source_row
from qaoi_gym.compiled.lookups import (
    count_actions,
    extra_use,
    is_allowed,
    must_act,
    needs_no_laws,
    nth_action,
    takes_sample,
)
from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.policies.rules import (
    Picks,
    Weakest,
    close_picks,
    offer,
    open_picks,
    policy_draw,
    stronger,
)
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream

# The columns of `price_draws`.
LOW = 0
HIGH = 1
HIGH_CHANCE = 2


class IndexTables(NamedTuple):
    row_places: np.ndarray
    savings: np.ndarray
    late_savings: np.ndarray
    price_draws: np.ndarray


@helper
def drawn_price(tables: IndexTables, budget: int, draw: float) -> float:
    row = tables.price_draws[budget]
    return select(draw < row[HIGH_CHANCE], row[HIGH], row[LOW])


@helper
def _own_draw(law_tables: LawTables | None, stream: Stream) -> tuple[float, Stream]:
    """The uniform draw that the prices past the first two share, and the stream."""
    if law_tables is None:
        return 0.0, stream
    return policy_draw(stream)


@helper
def claim_of(
    tables: IndexTables,
    law_tables: LawTables | None,
    state: np.ndarray,
    source: int,
    action: np.record,
    entry: tuple[Any, int],
    draws: tuple[float, float],
) -> float:
    """What the action saves, less the price of all but its transmission. `entry` is its place in the tables."""
    saving = tables.savings[entry]
    sample_draw, own_draw = draws
    if law_tables is not None:
        late = law_tables.laws[source].late_index
        if late != NONE:
            saving += drawn_price(tables, late, own_draw) * tables.late_savings[entry]
        for place in range(action.first_use, action.end_use):
            use = law_tables.uses[np.uint64(place)]
            price = drawn_price(tables, use.budget, select(use.budget == SAMPLES, sample_draw, own_draw))
            saving -= price * extra_use(law_tables, use, state, action)
        saving = select(is_allowed(law_tables, state, action), saving, -np.inf)
    return select(
        takes_sample(law_tables, action, entry[1]), saving - drawn_price(tables, SAMPLES, sample_draw), saving
    )


@helper
def _best_action(
    tables: IndexTables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    source: int,
    draws: tuple[float, float],
) -> Weakest:
    """The source's action with the highest claim."""
    own = basics.sources[source]
    best = Weakest(0, -np.inf)
    row = source_row(tables.row_places, law_tables, state, source, basics.max_age)
    for place in range(count_actions(law_tables, own)):
        number = nth_action(law_tables, own, place)
        claim = claim_of(tables, law_tables, state, source, basics.actions[np.uint64(number)], (row, place), draws)
        best = stronger(best, number, claim) if place else Weakest(number, claim)
    return best


@helper
def choose_by_index(
    tables: IndexTables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    send_draw, stream = policy_draw(stream)
    sample_draw, stream = policy_draw(stream)
    own_draw, stream = _own_draw(law_tables, stream)
    floor = -np.inf if must_act(law_tables, state) else drawn_price(tables, TRANSMISSIONS, send_draw)
    weakest = open_picks(law_tables, picks, floor)
    for source in range(len(state)):
        if needs_no_laws(law_tables, source):
            best = _best_action(tables, basics, None, state, source, (sample_draw, own_draw))
        else:
            best = _best_action(tables, basics, law_tables, state, source, (sample_draw, own_draw))
        weakest = offer(law_tables, picks, weakest, best.action, best.claim)
    close_picks(law_tables, picks, weakest)
    return stream
