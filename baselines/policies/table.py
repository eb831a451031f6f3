"""A stationary policy given as a table over joint states."""

from typing import NamedTuple

import numpy as np

from baselines.mdp.grid import find_rows, joint_row, table_shape
from baselines.mdp.limits import check_exact
from baselines.mdp.reduction import Reduction
from baselines.policies.compiled import CompiledPolicy
from qaoi_gym import Scenario, StationaryPolicy
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.base import checked_probabilities
from qaoi_gym.policies.rules import Picks, Rule, channels, policy_draw
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper
from qaoi_gym.support.streams import Stream


class Thresholds(NamedTuple):
    """A table of probabilities, as a kernel draws from it."""

    cumulative: np.ndarray  # (states, joint actions - 1)
    joint_actions: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, scenario: Scenario) -> "Thresholds":
        cumulative = table.reshape(-1, table.shape[2]).cumsum(axis=1)
        return cls(np.ascontiguousarray(cumulative[:, :-1] / cumulative[:, -1:]), scenario.action_layout.joint)


@helper
def draw_from_row(tables: Thresholds, row: int, law_tables: LawTables | None, picks: Picks, stream: Stream) -> Stream:
    """Draw a joint action by the row's probabilities, into `picks`."""
    draw, stream = policy_draw(stream)
    drawn = 0
    for threshold in tables.cumulative[np.uint64(row)]:
        drawn += draw >= threshold
    if channels(law_tables, picks.actions) == 1:
        picks.actions[0] = drawn
    else:
        for channel in range(len(picks.actions)):
            picks.actions[channel] = tables.joint_actions[drawn, channel]
    return stream


@helper
def _choose(
    tables: Thresholds,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    return draw_from_row(tables, joint_row(law_tables, state, basics.max_age), law_tables, picks, stream)


_KERNELS = rule_kernels(_choose)


class TablePolicy(CompiledPolicy, StationaryPolicy):
    """A stationary policy given as a table over joint states, such as the exact LP's.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        table: Probabilities (joint ages, phases, joint actions). Flattened, its rows are those of `matrices`.

    Raises:
        InputError: If the table has the wrong shape, or a row does not sum to 1.
    """

    act_kernel = _KERNELS.act

    def __init__(self, scenario: ScenarioLike, table: np.ndarray) -> None:
        super().__init__(scenario)
        self.table = checked_probabilities(
            table, (*table_shape(self.scenario), self.scenario.action_layout.joint_count)
        )

    @classmethod
    def spread_from(cls, reduction: Reduction, table: np.ndarray) -> "TablePolicy":
        """Make the policy in which each true state acts as the kept state that stands for it.

        Args:
            reduction: The kept states.
            table: Their probabilities, as (joint ages, phases, joint actions).

        Returns:
            The policy. Only the short table is checked, so that the long one is never copied.
        """
        policy = cls.__new__(cls)
        CompiledPolicy.__init__(policy, reduction.scenario)
        checked = checked_probabilities(table, (*reduction.shape, reduction.scenario.action_layout.joint_count))
        policy.table = reduction.spread(checked, Reduction.whole(reduction.scenario))
        return policy

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        check_exact(scenario)
        return {"table": (*table_shape(scenario), scenario.action_layout.joint_count)}

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        states = self.scenario.state_layout.checked(states)
        rows = np.empty(len(states), dtype=np.int64)
        find_rows(self._system[1], states, self.scenario.max_age, rows)
        return self.table[np.divmod(rows, self.table.shape[1])]

    def make_tables(self) -> Thresholds:
        return Thresholds.of(self.table, self.scenario)

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
