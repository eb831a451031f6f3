"""Count the steps of every `QAoI-v0` in this process, and keep their sums over time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Self

import numpy as np

from qaoi_gym.envs.batch import Batch, Outcome
from qaoi_gym.envs.stepping import COSTS, QAOI
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.errors import InputError

_COUNTING_PROCESS = "QAOI_COUNTING_PROCESS"  # an environment variable


class StepCounter:
    """While entered, it sees each step of any env, however that was made, wrapped or copied.

    `sums` has a row for each of `bins` equal stretches of the limit: the steps, their QAoI, and each cost. A step more
    than `allowance` past `limit` raises, and so does leaving, in case that error was caught. Leaving also raises after
    steps on another scenario, whose costs cannot be counted. A step in a child process raises there.
    """

    def __init__(self, scenario: Scenario, limit: int, bins: int, allowance: int = 0) -> None:
        self.allowance, self._other_steps = allowance, 0
        self.scenario, self.limit, self.steps = scenario, limit, 0
        self.sums = np.zeros((bins, 2 + len(scenario.budgets)))

    def __enter__(self) -> Self:
        self._process = os.getpid()
        os.environ[_COUNTING_PROCESS] = str(self._process)
        Batch.watchers.append(self._count)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        Batch.watchers.remove(self._count)
        os.environ.pop(_COUNTING_PROCESS, None)
        if error is None:
            self._check()
        if error is None and self._other_steps:
            raise InputError(
                f"the agent took {self._other_steps:,} steps on another scenario than the task's; "
                "step the env that was handed over, or one made from its spec"
            )

    def _count(self, batch: Batch, outcome: Outcome, played: int) -> None:
        if os.getpid() != self._process:
            _refuse_in_child(batch, outcome, played)
        row = self.sums[min(self.steps * len(self.sums) // self.limit, len(self.sums) - 1)]
        self.steps += played
        self._check()
        if batch.variation is None and (batch.scenario is self.scenario or batch.scenario == self.scenario):
            row[:2] += played, outcome.scalars[QAOI].sum()
            row[2:] += outcome.vectors[COSTS].sum(axis=0)
        else:
            self._other_steps += played

    def _check(self) -> None:
        if self.steps > self.limit + self.allowance:
            raise InputError(
                f"the agent took {self.steps:,} steps, and the limit is {self.limit:,}, with {self.allowance:,} more "
                "to finish a rollout; stop it in time, or shorten its rollouts"
            )


@contextmanager
def steps_unwatched() -> Iterator[None]:
    """For the steps by which a score tries an env's wrappers, which are not the agent's."""
    watchers, Batch.watchers[:] = Batch.watchers[:], []
    try:
        yield
    finally:
        Batch.watchers[:] = watchers


def _refuse_in_child(batch: Batch, outcome: Outcome, played: int) -> None:
    raise InputError("steps in a subprocess cannot be counted; use num_envs (--num-envs) or a SyncVectorEnv")


def watch_if_spawned() -> None:
    """A forked child inherits its parent's counter. One that starts afresh learns of it from its environment."""
    if _COUNTING_PROCESS in os.environ:
        Batch.watchers.append(_refuse_in_child)
