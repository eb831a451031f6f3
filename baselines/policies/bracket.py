"""The policy of a bracket: a table over the states that a reduction keeps, which plays in all true states."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baselines.mdp.age_pairs import pair_number, why_ages_are_needed
from baselines.mdp.grid import phase_of
from baselines.mdp.limits import check_reduced
from baselines.mdp.reduction import Reduction
from baselines.policies.compiled import CompiledPolicy
from baselines.policies.table import Thresholds, draw_from_row
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.compiled.records import record
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE
from qaoi_gym.policies.base import checked_probabilities
from qaoi_gym.policies.rules import Picks, Rule
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, kernel
from qaoi_gym.support.streams import Stream

_SOURCE_MAP = record(
    max_age=np.int64,  # this and the next are as in `AgePairs`
    kept=np.int64,
    pair_rows=np.int64,  # the rows between one of its pairs and the next
    first_offset=np.int64,  # where its phases start in `phase_offsets`
)


class _RowMap(NamedTuple):
    """The map from a true state to the row that stands for it. Each source adds a part."""

    sources: np.ndarray
    phase_offsets: np.ndarray


class _Tables(NamedTuple):
    row_map: _RowMap
    thresholds: Thresholds


@helper
def _row(row_map: _RowMap, law_tables: LawTables | None, state: np.ndarray) -> int:
    row = 0
    for source in range(len(state)):
        own = row_map.sources[source]
        monitor_age = min(state[source, MONITOR_AGE], own.max_age)
        row += own.pair_rows * pair_number(state[source, BUFFER_AGE], monitor_age, own.max_age, own.kept)
        row += row_map.phase_offsets[own.first_offset + phase_of(law_tables, state, source)[0]]
    return row


@kernel
def _find_rows(row_map: _RowMap, law_tables: LawTables | None, states: np.ndarray, rows: np.ndarray) -> None:
    for index in range(len(states)):
        rows[index] = _row(row_map, law_tables, states[index])


@helper
def _choose(
    tables: _Tables,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    return draw_from_row(tables.thresholds, _row(tables.row_map, law_tables, state), law_tables, picks, stream)


_KERNELS = rule_kernels(_choose)


class BracketPolicy(CompiledPolicy, StationaryPolicy):
    """A stationary policy that tells only young packets apart, and never sends an older one.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        buffer_ages: For each source, the age from which a packet is too old. Above `max_age`, none is.
        table: Probabilities (joint ages, phases, joint actions) over the states that are left.

    Raises:
        InputError: If the table has the wrong shape, a row does not sum to 1, or it sends a packet that is too old.
        TooLargeError: If the states that are left pass the exact solver's limit.
    """

    act_kernel = _KERNELS.act

    def __init__(self, scenario: ScenarioLike, buffer_ages: ArrayLike, table: np.ndarray) -> None:
        super().__init__(scenario)
        self.buffer_ages = np.array(buffer_ages)
        reduction = checked_reduction(self.scenario, self.buffer_ages)
        self.table = checked_probabilities(table, (*reduction.shape, self.scenario.action_layout.joint_count))
        if (self.table.any(axis=1) & ~reduction.usable_actions()).any():
            raise InputError("table sends a packet that is too old for buffer_ages; give those actions probability 0")

    def reduction_in(self, scenario: Scenario) -> Reduction:
        """Find the fewest states on which this policy has its true averages.

        Args:
            scenario: The scenario to play in, whose probabilities may differ from the policy's own.

        Returns:
            The states of the table, but with all buffer ages of a source whose laws there need them.
        """
        each = zip(scenario.sources, self.buffer_ages.tolist(), strict=True)
        return Reduction(scenario, [None if why_ages_are_needed(source, scenario) else kept for source, kept in each])

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        states = self.scenario.state_layout.checked(states)
        rows = np.empty(len(states), dtype=np.int64)
        _find_rows(self._row_map(), self._system[1], states, rows)
        return self.table[np.divmod(rows, self.table.shape[1])]

    def make_tables(self) -> _Tables:
        return _Tables(self._row_map(), Thresholds.of(self.table, self.scenario))

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)

    def _row_map(self) -> _RowMap:
        reduction = Reduction(self.scenario, self.buffer_ages.tolist())
        offsets = reduction.phase_offsets()
        sources = np.zeros(self.scenario.num_sources, _SOURCE_MAP)
        sources["max_age"] = [pairs.max_age for pairs in reduction.pairs]
        sources["kept"] = reduction.kept
        sources["pair_rows"] = reduction.pair_strides * reduction.shape[1]
        sources["first_offset"] = np.cumsum([0, *map(len, offsets[:-1])])
        return _RowMap(sources, np.concatenate(offsets))


def checked_reduction(scenario: Scenario, buffer_ages: np.ndarray) -> Reduction:
    """The states of a `BracketPolicy` with these arguments, once they are known to be sound and not too many."""
    if buffer_ages.shape != (scenario.num_sources,) or buffer_ages.dtype.kind not in "iu" or buffer_ages.min() < 0:
        raise InputError(
            f"buffer_ages must hold {scenario.num_sources} whole numbers of at least 0, one for each source"
        )
    reduction = Reduction(scenario, buffer_ages.tolist())
    check_reduced(reduction)
    return reduction
