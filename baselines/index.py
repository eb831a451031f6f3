"""The index policy: serve the source that gains most from the slot."""

from typing import Any

import numpy as np

from baselines.grid import source_row
from baselines.roster import Roster, checked_source_table, source_table_shape
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.model.spaces import checked_states
from qaoi_gym.policies.base import Rule
from qaoi_gym.simulation.runs import forget, play
from qaoi_gym.support.compiling import helper, kernel, select
from qaoi_gym.support.streams import Stream, uniform


class IndexPolicy(StationaryPolicy):
    """Take the action whose saving most exceeds its price, or idle if none does. Build it with `index_policy`.

    `savings` comes from a relaxed solution. With fixed prices, usage would move in steps and miss the budgets. So each
    slot draws each price from two close values: a row of `price_draws` (2, 3) is (low, high, the chance of high).
    """

    def __init__(self, scenario: ScenarioLike, savings: np.ndarray, price_draws: np.ndarray) -> None:
        super().__init__(scenario)
        self.savings = checked_source_table("savings", savings, self.scenario)
        self.price_draws = draws = np.array(price_draws, dtype=float)
        if draws.shape != (2, 3) or not (draws >= 0).all() or draws[:, 2].max() > 1:
            raise InputError("price_draws must hold (low, high, chance of high) for each of the two prices")
        self._tables = (Roster.of(self.scenario), self.savings.reshape(-1, 2), draws)

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        return {"savings": source_table_shape(scenario), "price_draws": (2, 3)}

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        states = checked_states(states, self.scenario)
        probabilities = np.zeros((len(states), self.scenario.num_actions))
        _fill_probabilities(self._tables, states, probabilities)
        return probabilities

    def compiled_rule(self) -> Rule:
        return Rule(_play, self._tables)


@helper
def _best_action(tables: Any, state: np.ndarray, send_high: int, sample_high: int) -> int:
    roster, savings, draws = tables
    sample_price, action, highest = draws.flat[3 + sample_high], 0, draws.flat[send_high]
    for source in range(len(state)):
        row = roster.offsets.flat[source] + source_row(state, source, roster.max_age)
        send, sample = savings.flat[2 * row], savings.flat[2 * row + 1] - sample_price
        best = select(sample > send, sample, send)
        samples = select(sample > send, roster.at_will.flat[source], 0)
        action = select(best > highest, roster.first_actions.flat[source] + samples, action)
        highest = select(best > highest, best, highest)
    return action


@kernel
def _fill_probabilities(tables: Any, states: np.ndarray, probabilities: np.ndarray) -> None:
    send_chance, sample_chance = tables[2][0, 2], tables[2][1, 2]
    for place in range(len(states)):
        for send_high in range(2):
            for sample_high in range(2):
                chance = send_chance if send_high else 1 - send_chance
                chance *= sample_chance if sample_high else 1 - sample_chance
                probabilities[place, _best_action(tables, states[place], send_high, sample_high)] += chance


@helper
def _choose(tables: Any, state: np.ndarray, memory: np.ndarray, stream: Stream) -> tuple[int, Stream]:
    send_draw, stream = uniform(stream)
    sample_draw, stream = uniform(stream)
    return _best_action(tables, state, int(send_draw < tables[2][0, 2]), int(sample_draw < tables[2][1, 2])), stream


@kernel
def _play(tables: Any, job: Any, tape: Any) -> None:
    play(_choose, forget, tables, job, tape)
