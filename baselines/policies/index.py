"""The index policy: serve the sources that gain most from the slot."""

import copy
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from baselines.mdp.grid import source_row
from baselines.mdp.source_tables import as_rows, checked_source_table, first_rows, source_table_shape
from baselines.policies.compiled import CompiledPolicy
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.compiled.lookups import count_actions, extra_use, is_allowed, needs_no_laws, nth_action, takes_sample
from qaoi_gym.compiled.records import NONE
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.rules import (
    NO_DRAWS,
    Picks,
    Rule,
    Weakest,
    close_picks,
    offer,
    open_picks,
    policy_draw,
    stronger,
)
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream

# The columns of `price_draws`.
LOW = 0
HIGH = 1
HIGH_CHANCE = 2


class IndexTables(NamedTuple):
    first_rows: np.ndarray
    savings: np.ndarray
    late_savings: np.ndarray
    price_draws: np.ndarray


@helper
def _price(tables: IndexTables, budget: int, draw: float) -> float:
    row = tables.price_draws[budget]
    return select(draw < row[HIGH_CHANCE], row[HIGH], row[LOW])


@helper
def _own_draw(law_tables: LawTables | None, stream: Stream) -> tuple[float, Stream]:
    """The uniform draw that the prices past the first two share, and the stream."""
    if law_tables is None:
        return 0.0, stream
    return policy_draw(stream)


@helper
def _claim(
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
            saving += _price(tables, late, own_draw) * tables.late_savings[entry]
        for place in range(action.first_use, action.end_use):
            use = law_tables.uses[np.uint64(place)]
            price = _price(tables, use.budget, select(use.budget == SAMPLES, sample_draw, own_draw))
            saving -= price * extra_use(law_tables, use, state, action)
        saving = select(is_allowed(law_tables, state, action), saving, -np.inf)
    return select(takes_sample(law_tables, action, entry[1]), saving - _price(tables, SAMPLES, sample_draw), saving)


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
    row = np.uint64(tables.first_rows[source] + source_row(law_tables, state, source, basics.max_age))
    for place in range(count_actions(law_tables, own)):
        number = nth_action(law_tables, own, place)
        claim = _claim(tables, law_tables, state, source, basics.actions[np.uint64(number)], (row, place), draws)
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
    weakest = open_picks(law_tables, picks, _price(tables, TRANSMISSIONS, send_draw))
    for source in range(len(state)):
        if needs_no_laws(law_tables, source):
            best = _best_action(tables, basics, None, state, source, (sample_draw, own_draw))
        else:
            best = _best_action(tables, basics, law_tables, state, source, (sample_draw, own_draw))
        weakest = offer(law_tables, picks, weakest, best.action, best.claim)
    close_picks(law_tables, picks, weakest)
    return stream


_KERNELS = rule_kernels(choose_by_index)


class IndexPolicy(CompiledPolicy, StationaryPolicy):
    """Take the actions whose savings most exceed their prices, and idle where none does.

    Build it with `index_policy`. With fixed prices, usage would move in steps and miss the budgets, so each slot draws
    each price from two close values. The budgets past the first two share one uniform draw.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        savings: What each action saves against idling, as in a `RelaxedSolution`.
        price_draws: For each budget, its low price, its high price and the chance of the high one.
        late_savings: What is added to the savings for each unit of a late share's price, if a source has one.

    Raises:
        InputError: If an array has the wrong shape or values.
    """

    act_kernel = _KERNELS.act
    late_savings: np.ndarray | None = None

    def __init__(
        self,
        scenario: ScenarioLike,
        savings: np.ndarray,
        price_draws: np.ndarray,
        late_savings: np.ndarray | None = None,
    ) -> None:
        super().__init__(scenario)
        self.savings = checked_source_table("savings", savings, self.scenario)
        self.price_draws = self._checked_draws(price_draws)
        if _has_late_share(self.scenario):
            self.late_savings = checked_source_table("late_savings", late_savings, self.scenario)  # type: ignore[arg-type]

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        shapes = {"savings": source_table_shape(scenario), "price_draws": (len(scenario.budgets), 3)}
        return shapes | ({"late_savings": shapes["savings"]} if _has_late_share(scenario) else {})

    def at_prices(self, price_draws: np.ndarray) -> "IndexPolicy":
        """Make a copy with other prices.

        Args:
            price_draws: As for the constructor.

        Returns:
            A policy that shares this one's savings.
        """
        other = copy.copy(self)
        other.price_draws = self._checked_draws(price_draws)
        other._tables = self._tables._replace(price_draws=other.price_draws)
        other._system = self._system
        return other

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        layout = self.scenario.action_layout
        chances = self.price_draws[:, HIGH_CHANCE]
        states = self.scenario.state_layout.checked(states)
        found = np.zeros((len(states), len(layout.joint)))
        row_starts = np.arange(0, found.size, len(layout.joint))
        groups = [_stretches(part) for part in (chances[:1], chances[1:2], chances[2:])]
        for stretches in itertools.product(*groups):
            fixed = self.price_draws.copy()
            fixed[:, HIGH_CHANCE] = np.concatenate([is_high for _, is_high in stretches])
            actions = self._apply_rule(self._tables._replace(price_draws=fixed), states, None, NO_DRAWS)
            found.ravel()[row_starts + layout.joint_index(actions)] += math.prod(length for length, _ in stretches)
        return found

    def make_tables(self) -> IndexTables:
        late = np.zeros((0, 2)) if self.late_savings is None else as_rows(self.late_savings)
        return IndexTables(first_rows(self.scenario), as_rows(self.savings), late, self.price_draws)

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)

    def _checked_draws(self, price_draws: np.ndarray) -> np.ndarray:
        draws = np.array(price_draws, dtype=float)
        if draws.shape != (len(self.scenario.budgets), 3) or not (draws >= 0).all() or draws[:, HIGH_CHANCE].max() > 1:
            raise InputError("price_draws must hold (low, high, chance of high) for each budget's price")
        return draws


def _has_late_share(scenario: Scenario) -> bool:
    return any(budget.is_lateness for budget in scenario.budget_list)


def _stretches(chances: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Cut the range of one uniform draw where any price changes. Return each length, and the prices high there."""
    return [(high - low, low < chances) for low, high in itertools.pairwise(np.unique([0.0, 1.0, *chances]))]
