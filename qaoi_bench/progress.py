"""How long computations tell whoever started them what they are doing. Nothing here prints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float | None], None]  # what is being done, and the share that is done if it is known
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def listen(listener: Listener) -> None:
    """From now on, in this thread."""
    _listener.set(listener)


def report(activity: str, share: float | None = None) -> None:
    if (listener := _listener.get()) is not None:
        listener(activity, share)


def report_slots(played: int, total: int) -> None:
    report("simulating", played / total)
