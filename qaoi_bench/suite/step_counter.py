"""Count the steps of every `QAoI-v0` in this process, and keep their sums over time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from qaoi_bench.suite.watching import watching_steps
from qaoi_gym.envs.batch import Batch, Outcome
from qaoi_gym.envs.step_hook import REFUSAL_VARIABLE
from qaoi_gym.envs.stepping import COSTS, QAOI
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.support.errors import InputError

_IN_SUBPROCESS = "steps in a subprocess cannot be counted; use num_envs (--num-envs) or a SyncVectorEnv"


class StepCounter:
    """Counts the steps of any env, however that was made, wrapped or copied.

    Attributes:
        steps: The steps so far.
        sums: A row for each of `bins` equal stretches of the limit: the steps, their QAoI, and each cost.
    """

    def __init__(self, scenario: Scenario, limit: int, bins: int, allowance: int = 0) -> None:
        self.scenario = scenario
        self.limit = limit
        self.allowance = allowance
        self.steps = 0
        self.sums = np.zeros((bins, 2 + len(scenario.budgets)))
        self._other_steps = 0
        self._process = os.getpid()

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count the steps that are taken inside this block.

        Raises:
            InputError: At a step more than `allowance` past `limit`, and again on leaving, in case the agent caught
                that. On leaving after steps on another scenario. In a child process, at its first step.
        """
        os.environ[REFUSAL_VARIABLE] = _IN_SUBPROCESS  # for a spawned child; a forked one inherits `_count`
        try:
            with watching_steps(self._count):
                yield
        finally:
            os.environ.pop(REFUSAL_VARIABLE, None)
        self._check()
        if self._other_steps:
            raise InputError(
                f"the agent took {self._other_steps:,} steps on another scenario than the task's; "
                "step the env that was handed over, or one made from its spec"
            )

    def _count(self, batch: Batch, outcome: Outcome, played: int) -> None:
        if os.getpid() != self._process:
            raise InputError(_IN_SUBPROCESS)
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
