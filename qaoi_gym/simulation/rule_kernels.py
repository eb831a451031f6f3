"""The three kernels of a compiled policy, made from its rule's helpers (see `policies.rules`)."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.policies.rules import Picks, forget
from qaoi_gym.simulation.loop import Job, play
from qaoi_gym.support.compiling import kernel
from qaoi_gym.support.streams import Stream

Kernel = Callable[..., None]
_choose: Any = None  # in each copy of the functions below, these two are its rule's helpers
_remember: Any = None


class RuleKernels(NamedTuple):
    """`play` is for the simulator, and the others for a batch. A rule with no memory has no `remember`."""

    play: Kernel
    act: Kernel
    remember: Kernel | None


def rule_kernels(
    choose: Callable[..., Stream], remember: Callable[..., None] | None = None, short_loops: bool = True
) -> RuleKernels:
    """Build the kernels of a rule.

    numba does not cache a kernel that takes a helper as an argument, so each rule gets its own copies of the kernels. A
    rule with long loops, such as a network's, must turn `short_loops` off, or they are not vectorised.
    """
    names = globals() | {"_choose": choose, "_remember": remember or forget}
    rule = choose.__module__.rpartition(".")[2]

    def copied(function: Any) -> Kernel:
        copy = FunctionType(function.__code__, names, f"{rule}{function.__name__}")
        copy.__qualname__ = copy.__name__
        copy.__annotations__ = function.__annotations__
        return kernel(copy, short_loops=short_loops)

    return RuleKernels(copied(_play), copied(_act_in_each), None if remember is None else copied(_remember_in_each))


def _play(tables: Any, job: Job, policy_law_tables: LawTables | None, law_tables: LawTables | None) -> None:
    play(_choose, _remember, tables, job, policy_law_tables, law_tables)


# `wide` is the law tables. These two are attributes of public classes, so their keywords stay as released.
def _act_in_each(
    tables: Any,
    basics: Basics,
    wide: LawTables | None,
    states: np.ndarray,
    memory: np.ndarray,
    picks: Picks,
    stream: Stream,
) -> None:
    for row in range(len(states)):
        stream = _choose(
            tables, basics, wide, states[row], memory[row], Picks(picks.actions[row], picks.claims), stream
        )


def _remember_in_each(
    tables: Any, basics: Basics, wide: LawTables | None, memory: np.ndarray, actions: np.ndarray
) -> None:
    for row in range(len(actions)):
        _remember(tables, basics, wide, memory[row], actions[row])
