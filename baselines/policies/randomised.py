"""A state-blind randomised policy. `random_policy` finds the best."""

import numpy as np

from baselines.policies.compiled import CompiledPolicy
from qaoi_gym import InputError, Scenario, StationaryPolicy
from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.policies.rules import Picks, Rule, channels, policy_draw
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream


@helper
def _choose(
    tables: np.ndarray,
    basics: Basics,
    law_tables: LawTables | None,
    state: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> Stream:
    # Systematic sampling: the shares lie end to end, and the channels take points exactly 1 apart.
    draw, stream = policy_draw(stream)
    for channel in range(channels(law_tables, picks.actions)):
        passed = 0
        for end in tables:
            passed += draw + channel >= end
        picks.actions[channel] = select(passed < len(tables), passed + 1, 0)
    return stream


_KERNELS = rule_kernels(_choose)


class RandomPolicy(CompiledPolicy, StationaryPolicy):
    """Take each action with a fixed probability, whatever the state and the past. See `random_policy`.

    Args:
        scenario: A `Scenario`, a preset's name or the path of a TOML file.
        shares: The probability of each action but idling in a slot.

    Raises:
        InputError: If the shares sum to over 1 for a source, or to over `channels` in all.
    """

    act_kernel = _KERNELS.act

    def __init__(self, scenario: ScenarioLike, shares: np.ndarray) -> None:
        super().__init__(scenario)
        self.shares = np.array(shares, dtype=float)
        layout = self.scenario.action_layout
        if (
            self.shares.shape != (layout.count - 1,)
            or not (self.shares >= 0).all()
            or np.bincount(layout.served[1:], self.shares).max(initial=0) > 1 + 1e-9
            or self.shares.sum() > layout.channels + 1e-9
        ):
            raise InputError(
                "shares must give each action but idling a chance, at most 1 a source and `channels` in all"
            )

    @staticmethod
    def array_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
        return {"shares": (scenario.num_actions - 1,)}

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        layout = self.scenario.action_layout
        ends = self._tables
        cuts = np.unique([0.0, 1.0, *ends % 1])
        points = (cuts[:-1] + cuts[1:])[:, None] / 2 + np.arange(layout.channels)
        actions = (np.searchsorted(ends, points, side="right") + 1) % layout.count
        states = self.scenario.state_layout.checked(states)
        if not layout.capacities:
            return np.tile(np.bincount(layout.joint_index(actions), np.diff(cuts), len(layout.joint)), (len(states), 1))
        found = np.zeros((len(states), len(layout.joint)))
        for drawn, chance in zip(actions, np.diff(cuts), strict=True):
            found[np.arange(len(states)), layout.joint_index(np.tile(drawn, (len(states), 1)), states)] += chance
        return found

    def make_tables(self) -> np.ndarray:
        return self.shares.cumsum()

    def compiled_rule(self) -> Rule:
        return Rule(_KERNELS.play, self._tables)
