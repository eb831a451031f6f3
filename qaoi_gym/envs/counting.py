"""Count the steps of every `QAoI-v0` in this process, and keep their sums over time."""

from types import TracebackType
from typing import Self

import numpy as np

from qaoi_gym.envs.batch import Batch, Outcome
from qaoi_gym.envs.stepping import COSTS, QAOI
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.errors import InputError


class StepCounter:
    """While entered, it sees each step of any env, however that was made, wrapped or copied.

    `sums` has a row for each of `bins` equal stretches of the limit: the steps, their QAoI, and each cost. A step past
    `limit` raises, and so does leaving, in case that error was caught.
    """

    def __init__(self, scenario: Scenario, limit: int, bins: int) -> None:
        self.scenario, self.limit, self.steps = scenario, limit, 0
        self.sums = np.zeros((bins, 2 + len(scenario.budgets)))

    def __enter__(self) -> Self:
        Batch.watchers.append(self._count)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        Batch.watchers.remove(self._count)
        if error is None:
            self._check()

    def _count(self, batch: Batch, outcome: Outcome, played: int) -> None:
        row = self.sums[min(self.steps * len(self.sums) // self.limit, len(self.sums) - 1)]
        self.steps += played
        self._check()
        if batch.scenario is self.scenario or batch.scenario == self.scenario:
            row[:2] += played, outcome.scalars[QAOI].sum()
            row[2:] += outcome.vectors[COSTS].sum(axis=0)

    def _check(self) -> None:
        if self.steps > self.limit:
            raise InputError(f"the agent took {self.steps:,} steps, and the limit is {self.limit:,}; stop it in time")
