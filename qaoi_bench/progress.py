"""How long computations tell whoever started them what they are doing. Nothing here prints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Report(NamedTuple):
    """What is being done, the share of it that is done if that is known, and a detail that changes as it goes on."""

    activity: str
    share: float | None = None
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.activity}: {self.detail}" if self.detail else self.activity


Listener = Callable[[Report], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def listen(listener: Listener) -> None:
    """Send this thread's reports to `listener` from now on."""
    _listener.set(listener)


def report(activity: str, share: float | None = None, detail: str = "") -> None:
    if (listener := _listener.get()) is not None:
        listener(Report(activity, share, detail))


def report_slots(played: int, total: int) -> None:
    report("simulating", played / total)
