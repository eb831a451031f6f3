"""Play an agent in the user's own env, whose wrappers and whose agent may both have memory.

The system at the bottom of the env keeps the totals, so no wrapper can change what is counted.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from qaoi_gym.envs.batch import Batch
from qaoi_gym.envs.stepping import COSTS, QAOI
from qaoi_gym.intake import observation_batches
from qaoi_gym.intake.player import Player
from qaoi_gym.intake.scored_batch import ScoredBatch
from qaoi_gym.intake.scoring_env import ScoringEnv, Seen, borrowed, replica
from qaoi_gym.intake.views import View, copies_faithfully
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.policies.base import Policy
from qaoi_gym.simulation.reports import Tally, tally_copies
from qaoi_gym.simulation.runs import SLOTS_A_REPORT, Plan, Played, Progress, play_runs
from qaoi_gym.support.errors import InputError
from qaoi_gym.support.wrapper_stack import AnyEnv, layers

_MAX_REPLICAS = 64  # the most copies of a single env that are played side by side


class _Meter(ScoredBatch):
    """A batch that adds up each copy's weighted QAoI and costs over its run."""

    def begin_runs(self, head: np.ndarray, tails: np.ndarray, tally: Tally) -> "_Meter":
        self.head = head
        self.lengths = np.where(tails > 0, len(head) + tails, 0)
        self.tally = tally
        self.tail_weights = (1 - head.sum()) / np.maximum(tails, 1)
        self.played = 0
        self.totals = np.zeros((len(tails), 1 + len(self.scenario.budgets)))
        return self

    def step(self, actions: np.ndarray, slot_limit: float = np.inf, stop_prob: float = 0.0) -> Any:
        before = self.states.copy().T
        outcome = super().step(actions)
        weights = self.head[self.played] if self.played < len(self.head) else self.tail_weights
        weights = np.where(self.played < self.lengths, weights, 0.0)
        self.totals[:, 0] += weights * outcome.scalars[QAOI]
        self.totals[:, 1:] += weights[:, None] * outcome.vectors[COSTS]
        if len(self.tally.ages):
            done = self.scenario.action_layout.carried_out(before, actions)
            tally_copies(tuple(self.tally), self._fields[0], before, self.states.T, done, weights)
        self.played += 1
        return outcome


class _InLanes(Policy):
    """A recurrent player behind a view, as a policy.

    The player's state has a row for each run, so runs that have ended stay in the batch that it is given.
    """

    def __init__(self, player: Player, view: View, scenario: Scenario, deterministic: bool) -> None:
        super().__init__(scenario)
        self._player = player
        self._view = view
        self._deterministic = deterministic

    def initial_memory(self, batch: int) -> np.ndarray:
        self._player.start()
        self._states = np.zeros((batch, *self.scenario.state_layout.shape), dtype=np.int32)
        return super().initial_memory(batch)

    def act(self, states: np.ndarray, memory: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        self._states[: len(states)] = states
        answer = self._player.answer(self._view.show(self._states), self._deterministic)
        return answer.draw(self.scenario, None if self._deterministic else rng)[: len(states)]


@dataclass(frozen=True)
class InEnv:
    """A player together with the env that it acts in. With a `view` of that env, only the player has memory."""

    player: Player
    env: AnyEnv
    scenario: Scenario
    deterministic: bool = False
    view: View | None = None
    inputs = "env"

    @property
    def lanes(self) -> int | None:
        """How many runs it can play side by side, if there is a limit."""
        if self.view is not None:
            return None
        return 1 if self.player.alone else getattr(self.env, "num_envs", _MAX_REPLICAS)

    def python_steps(self, lengths: np.ndarray) -> int:
        """How many calls of Python code it takes to play runs of these lengths, given from the longest down."""
        if self.view is not None:
            return int(lengths[0])
        if not all(isinstance(layer, VectorEnv) for layer in layers(self.env)):  # each run steps a single env
            return int(lengths.sum())
        return int(lengths[:: self.lanes].sum())

    def play_runs(self, plan: Plan, rng: np.random.Generator, progress: Progress | None = None) -> Played:
        """Play the planned runs, as many at a time as there are lanes."""
        if self.view is not None:
            policy = _InLanes(self.player, self.view, self.scenario, self.deterministic)
            return play_runs(policy, self.scenario, plan, rng, progress=progress)
        head = plan.head
        tails = plan.tails
        totals = []
        tally = Tally.empty(self.scenario, len(tails), plan.by_source)
        whole = int(plan.lengths.sum())
        done = 0
        with self._scoring_env(len(tails)) as scoring_env:
            width = 1 if self.player.alone else scoring_env.lanes
            for first in range(0, len(tails), width):
                lengths = len(head) + tails[first : first + width]
                for slot in self._play(scoring_env, head, tails[first : first + width], tally, rng):
                    if progress is not None:
                        progress(done + int(np.minimum(lengths, slot).sum()), whole)
                meters = scoring_env.systems()
                totals.append(np.concatenate([meter.totals for meter in meters])[: len(lengths)])
                for meter in meters:
                    tally.add(meter.tally)
                done += int(lengths.sum())
        return Played(np.concatenate(totals), tally)

    @contextmanager
    def _scoring_env(self, runs: int) -> Iterator[ScoringEnv]:
        with_masks = self.player.wants_masks
        if isinstance(self.env, gym.Env) and copies_faithfully(self.env, self.scenario, with_masks):
            yield ScoringEnv([replica(self.env) for _ in range(min(runs, _MAX_REPLICAS))], with_masks)
        else:
            with borrowed(self.env) as env:
                yield ScoringEnv([env], with_masks)

    def _play(
        self, scoring_env: ScoringEnv, head: np.ndarray, tails: np.ndarray, tally: Tally, rng: np.random.Generator
    ) -> Iterator[int]:
        """Play one run in each lane, and yield the slot reached now and then."""
        waiting = iter(np.pad(tails, (0, scoring_env.lanes - len(tails))))

        def meter(system: Batch) -> Batch:
            own = np.array([next(waiting) for _ in range(system.copies)])
            return _Meter.like(system, self.scenario).begin_runs(head, own, tally.blank())

        scoring_env.install(meter)
        self.player.start()
        seen = scoring_env.reset(int(rng.integers(2**31))).rows(slice(len(tails)))
        slot = 0
        for end in np.unique(len(head) + tails):
            alive = int((len(head) + tails >= end).sum())
            while slot < end:
                # A recurrent model's state has a lane for each run, so its batch keeps the lanes that have ended.
                asked = seen if self.player.remembers else seen.rows(slice(alive))
                actions = self.player.answer(asked, self.deterministic).draw(
                    self.scenario, None if self.deterministic else rng
                )
                seen = _with_first_lanes(seen, scoring_env.step(actions[:alive]), alive)
                slot += 1
                if slot % SLOTS_A_REPORT == 0:
                    yield slot
        if any(meter.played < meter.lengths.max() for meter in scoring_env.systems()):
            raise InputError("a wrapper of env does not pass every step on; score without that wrapper")


def _with_first_lanes(older: Seen, newer: Seen, count: int) -> Seen:
    """The inputs `older`, with their first `count` lanes replaced by `newer`."""

    def joined(old: np.ndarray | None, new: np.ndarray) -> np.ndarray | None:
        return None if old is None else np.concatenate([new, old[count:]])

    return Seen(*observation_batches.each(joined, tuple(older), tuple(newer)))
