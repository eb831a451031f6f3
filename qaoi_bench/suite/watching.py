"""Watch the steps of every `QAoI-v0` in this process, for as long as a `with` block lasts."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from qaoi_gym.envs import step_hook
from qaoi_gym.envs.batch import Batch, Outcome

Watcher = Callable[[Batch, Outcome, int], None]
"""Takes the copies that were stepped, the outcome, and the number of copies that played the slot."""


def watching_steps(watcher: Watcher) -> AbstractContextManager[None]:
    """Call `watcher` after each step, and after the watcher of any enclosing block."""
    outer = step_hook.after_step

    def both(batch: Batch, outcome: Outcome, played: int) -> None:
        if outer is not None:
            outer(batch, outcome, played)
        watcher(batch, outcome, played)

    return _hooked(both)


def steps_unwatched() -> AbstractContextManager[None]:
    """Hide steps from all watchers. Scoring steps an env to try its wrappers, and those steps are not the agent's."""
    return _hooked(None)


@contextmanager
def _hooked(watcher: Watcher | None) -> Iterator[None]:
    before = step_hook.after_step
    step_hook.after_step = watcher
    try:
        yield
    finally:
        step_hook.after_step = before
