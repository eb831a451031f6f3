"""A learner that knows nothing: it counts what followed each action in each observation, and plans on the counts.

It plays in rounds. After each, soft value iteration runs on the counted model, while multipliers move until that
model's usage meets the budgets. In a share of the steps it takes the action that it has tried least. It cannot tell
that two observations are alike, so in one that it has never met it acts as it does on average.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
from gymnasium.vector import VectorEnv

from qaoi_gym.envs.multipliers import MultiplierController

_ROUNDS = 20
_GAMMA = 0.95
_INTEGRAL_GAIN = 0.03
_PROPORTIONAL_GAIN = 0.015  # with more, a small budget's price flips at every move
_EXPLORED_SHARE = 0.3
_UNSEEN = 1e-12  # the weight of a state that the planned policy never reaches
_CAUTION = 0.7  # mean rewards that an action tried once is marked down by, since the luckiest would otherwise win
_PRICE_MOVES = 20
_LAST_PRICE_MOVES = 300
_PASSES_A_MOVE = 2  # of value iteration, between two moves of the multipliers
_FIRST_TEMPERATURE = 0.1  # in mean rewards
_LAST_TEMPERATURE = 0.03


class _Counts:
    """Row `state * actions + action` holds what followed that action in that state. States are numbered as met."""

    def __init__(self, actions: int, signals: int) -> None:
        self.actions = actions
        self.numbers: dict[bytes, int] = {}
        self.followers = scipy.sparse.csr_array((0, 0))
        self.signal_sums = np.zeros((0, signals))

    def number(self, observations: np.ndarray) -> np.ndarray:
        return np.array([self.numbers.setdefault(key, len(self.numbers)) for key in _keys(observations)])

    def add(self, states: np.ndarray, actions: np.ndarray, signals: np.ndarray, following: np.ndarray) -> None:
        rows = states * self.actions + actions
        shape = (len(self.numbers) * self.actions, len(self.numbers))
        self.followers.resize(shape)
        self.followers = self.followers + scipy.sparse.csr_array((np.ones(len(rows)), (rows, following)), shape)
        self.signal_sums = _padded(self.signal_sums, shape[0])
        np.add.at(self.signal_sums, rows, signals)

    @property
    def tries(self) -> np.ndarray:
        """How often each action was taken in each state, as (states, actions)."""
        return self.followers.sum(axis=1).reshape(-1, self.actions)


class _Planner:
    """Soft value iteration on the counted model. It keeps its values and multipliers from round to round."""

    def __init__(self, budgets: Sequence[float]) -> None:
        self.controller = MultiplierController(budgets, _INTEGRAL_GAIN, _PROPORTIONAL_GAIN)
        self.values = np.zeros(0)

    def plan(self, counts: _Counts, temperature: float, price_moves: int) -> np.ndarray:
        """Each state's action probabilities."""
        tries = counts.tries.T.copy()  # actions come first, so that sums over them are quick
        by_action = np.arange(tries.size).reshape(-1, counts.actions).T.ravel()
        divisors = np.maximum(tries, 1).reshape(-1, 1)
        moves = counts.followers[by_action].multiply(1 / divisors).tocsr()
        signals = counts.signal_sums[by_action] / divisors
        has_acted = tries.any(axis=0)
        reward_size = abs(counts.signal_sums[:, 0].sum()) / tries.sum() or 1.0
        doubts = np.where((tries == 0) & has_acted, np.inf, _CAUTION * reward_size / np.sqrt(np.maximum(tries, 1)))
        shares = tries.sum(axis=0) / tries.sum()
        softness = temperature * reward_size
        self.values = _padded(self.values, len(shares))
        taken = np.zeros(tries.shape)
        for move in range(price_moves):
            rewards = signals[:, 0] - signals[:, 1:] @ self.controller.multipliers
            for _ in range(_PASSES_A_MOVE):
                action_values = (rewards + _GAMMA * (moves @ self.values)).reshape(tries.shape) - doubts
                best = action_values.max(axis=0)
                self.values = np.where(has_acted, best - shares @ best, 0.0)
            policy = scipy.special.softmax(action_values / softness, axis=0)
            flows = np.zeros(tries.shape)
            for _ in range(_PASSES_A_MOVE):
                flow = policy * shares
                flows += flow / _PASSES_A_MOVE
                # Half of the mass stays, so that a periodic chain settles too.
                shares = shares + moves.T @ flow.ravel()
                shares /= shares.sum()
            self.controller.update(flows.ravel() @ signals[:, 1:], reward_size, pace=1 - move / price_moves / 2)
            # The multipliers circle round the prices. The mean of the very flows that moved the mass keeps the budgets.
            if move >= price_moves // 3:
                taken += flows + policy * _UNSEEN
        usual = taken.sum(axis=1) / taken.sum()
        return np.vstack([np.where(has_acted, taken / taken.sum(axis=0), usual[:, None]).T, usual])


def train(
    envs: VectorEnv, budgets: Sequence[float], seed: int, steps: int
) -> tuple[Callable[[np.ndarray], np.ndarray], dict[str, Any]]:
    """Learn by counting. `envs` must reset an ended copy in the same step, and have one channel."""
    rng = np.random.default_rng([seed, 1])
    actions = int(envs.single_action_space.n)  # type: ignore[attr-defined]
    counts = _Counts(actions, 1 + len(budgets))
    planner = _Planner(budgets)
    # The last row of a policy is for the states that it does not know.
    policy = np.full((1, actions), 1 / actions)
    least_tried = policy
    states = counts.number(envs.reset(seed=seed)[0])
    lengths = [len(part) for part in np.array_split(range(steps // envs.num_envs), _ROUNDS) if len(part)]
    for done, length in enumerate(lengths, 1):
        cumulative = ((1 - _EXPLORED_SHARE) * policy + _EXPLORED_SHARE * least_tried).cumsum(axis=1)
        played = []
        for _ in range(length):
            thresholds = cumulative[np.minimum(states, len(cumulative) - 1), :-1]
            chosen = (rng.random((len(states), 1)) >= thresholds).sum(axis=1)
            observations, rewards, _, truncated, info = envs.step(chosen)
            following = counts.number(observations)
            signals = np.column_stack([rewards, info["costs"]])
            played.append([column[~truncated] for column in (states, chosen, signals, following)])
            states = following
        counts.add(*map(np.concatenate, zip(*played, strict=True)))
        temperature = _FIRST_TEMPERATURE * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** (done / len(lengths))
        policy = planner.plan(counts, temperature, _PRICE_MOVES if done < len(lengths) else _LAST_PRICE_MOVES)
        tries = _padded(counts.tries, len(policy))
        is_least = tries == tries.min(axis=1, keepdims=True)
        least_tried = is_least / is_least.sum(axis=1, keepdims=True)

    def probabilities(observations: np.ndarray) -> np.ndarray:
        return policy[[counts.numbers.get(key, -1) for key in _keys(observations)]]

    return probabilities, {"takes": "observations", "gives": "probabilities"}


def _keys(observations: np.ndarray) -> list[bytes]:
    rows = np.ascontiguousarray(observations, dtype=np.float32)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([values, np.zeros((length - len(values), *values.shape[1:]))])
