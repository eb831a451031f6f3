"""Directed exploration: a novelty signal with a critic of its own, for each custom source.

A source that arrives in a state which it has visited n times earns the novelty 1 / sqrt(n). A table holds the value of
each of its actions under that signal, and learns from each rollout by Q-learning. So it points along a long chain of
right actions to the states that are seldom seen, however unlikely the present policy is to take them.

The signal never enters the reward, so the agent's own critics learn the true values all along. Its advantages are
standardised, and the agent adds them to its own in a ratio that fades. That needs no scale of the reward.
"""

import numpy as np

from qaoi_gym import Scenario

_DISCOUNT = 0.98
_PASSES = 20  # of Q-learning over a rollout, so a discovery is known so many steps before it
_HALF_TRUSTED = 4  # the tries in a rollout at which a pair's old value and the new estimate count alike


class Novelty:
    """The visits and the novelty values of a scenario's custom sources.

    The tables have a row for each such source and each of its states. In all methods `states` is (samples, sources),
    and `actions` is (samples, channels).
    """

    def __init__(self, scenario: Scenario) -> None:
        layout = scenario.action_layout
        self._sources = np.flatnonzero([source.moves is not None for source in scenario.sources])
        sizes = [scenario.sources[index].chain_size("process") for index in self._sources.tolist()]
        self._first_rows = np.cumsum([0, *sizes[:-1]])
        self._served = layout.served
        self._own_action = np.array([action.row for action in layout.actions])
        self.visits = np.zeros(sum(sizes))
        self.values = np.zeros((sum(sizes), 1 + layout.sizes[self._sources].max()))
        self.is_tried = np.zeros(self.values.shape, dtype=bool)

    def learn(self, states: np.ndarray, actions: np.ndarray, following: np.ndarray) -> None:
        """Count these steps, and move the values towards them."""
        rows = len(self.visits)
        arrivals = self._rows(following).ravel()
        self.visits += np.bincount(arrivals, minlength=rows)
        moves, counts = np.unique(self._pairs(states, actions).ravel() * rows + arrivals, return_counts=True)
        pairs, pair_of_move = np.unique(moves // rows, return_inverse=True)
        reached, reached_by_move = np.unique(moves % rows, return_inverse=True)
        tries = np.bincount(pair_of_move, counts)
        trust = np.where(self.is_tried.flat[pairs], tries / (tries + _HALF_TRUSTED), 1.0)
        before = self.values.flat[pairs]
        self.is_tried.flat[pairs] = True
        for _ in range(_PASSES):
            returns = self.visits[reached] ** -0.5 + _DISCOUNT * self.values[reached].max(axis=1)
            estimates = np.bincount(pair_of_move, counts * returns[reached_by_move]) / tries
            self.values.flat[pairs] = before + trust * (estimates - before)

    def advantages(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """How much more novelty each sample's actions lead to than the others' in the same states, standardised."""
        rows = self._rows(states)
        values = self.values.flat[self._pairs(states, actions)]
        _, groups = np.unique(rows.ravel(), return_inverse=True)
        usual = np.bincount(groups, values.ravel()) / np.bincount(groups)
        return _standardised((values - usual[groups].reshape(rows.shape)).sum(axis=1))

    def gains(self, states: np.ndarray) -> np.ndarray:
        """The same for every action of one channel, against idling: (samples, actions). An untried one is the best."""
        rows = self._rows(states)
        values = np.where(self.is_tried[rows], self.values[rows], self.values[rows].max(axis=2, keepdims=True))
        gains = np.zeros((len(states), len(self._served)))
        for place, source in enumerate(self._sources):
            own = np.flatnonzero(self._served == source)
            gains[:, own] = values[:, place, self._own_action[own]] - values[:, place, :1]
        return _standardised(gains - gains.mean(axis=1, keepdims=True))

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"visits": self.visits, "values": self.values, "is_tried": self.is_tried}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        vars(self).update({name: np.array(state[name]) for name in self.state_dict()})

    def _rows(self, states: np.ndarray) -> np.ndarray:
        return self._first_rows + states[:, self._sources]

    def _pairs(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The place in the flattened table of each custom source's state and own action."""
        own = np.zeros(states.shape, dtype=np.int64)
        samples, channels = np.nonzero(actions)
        taken = actions[samples, channels]
        own[samples, self._served[taken]] = self._own_action[taken]
        return self._rows(states) * self.values.shape[1] + own[:, self._sources]


def _standardised(values: np.ndarray) -> np.ndarray:
    return values / (values.std() or 1.0)
