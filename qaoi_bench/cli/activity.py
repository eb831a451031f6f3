"""Show on standard error what a command is doing, whenever that takes a while."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from qaoi_bench.files.plain_text import without_controls
from qaoi_bench.progress import Report, listening
from qaoi_gym.support.compiling import watching_compiler

_FIRST_SECONDS = 1.5  # before the first line about an activity, where there is no terminal
_SECONDS_A_LINE = 5.0  # between further lines about it
_SECONDS_A_LOOK = 0.25  # between two updates of the bar
_COMPILING = Report("compiling, which is needed only once")
_displays: list["_Display"] = []


class _Display:
    """A bar on a terminal, and otherwise a plain line now and then. A thread of its own keeps it up to date."""

    def __init__(self) -> None:
        self.console = Console(stderr=True)
        self.lock = threading.Lock()
        self.stopped = threading.Event()
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        self.bar = Progress(*columns, console=self.console, transient=True, redirect_stdout=False, auto_refresh=False)
        self.tasks = {known: self.bar.add_task("", total=1 if known else None) for known in (True, False)}
        self.doing = Report("working")
        self.compilations = 0
        self.said = ""
        self.said_at = time.monotonic()

    def hear(self, report: Report) -> None:
        self.doing = report

    def compilation_starts(self) -> None:
        self.compilations += 1

    def compilation_ends(self) -> None:
        self.compilations -= 1

    def run(self) -> None:
        while not self.stopped.wait(_SECONDS_A_LOOK):
            with self.lock:
                self._show(_COMPILING if self.compilations else self.doing)

    def clear(self) -> None:
        self.said_at = time.monotonic()
        if self.bar.live.is_started:
            self.bar.stop()

    def _show(self, report: Report) -> None:
        text = without_controls(str(report))
        share = report.share
        pause = _SECONDS_A_LINE if report.activity == self.said else _FIRST_SECONDS
        waited = time.monotonic() - self.said_at
        if self.console.is_terminal and waited >= _SECONDS_A_LOOK:
            for known, task in self.tasks.items():
                self.bar.update(task, description=text, completed=share or 0, visible=known == (share is not None))
            self.bar.start()
            self.bar.refresh()
        elif not self.console.is_terminal and waited >= pause:
            line = text if share is None else f"{text} [{'#' * round(20 * share):.<20}] {share:.0%}"
            print(line, file=sys.stderr, flush=True)
            self.said = report.activity
            self.said_at = time.monotonic()


@contextmanager
def showing_progress() -> Iterator[None]:
    display = _Display()
    thread = threading.Thread(target=display.run, daemon=True)
    _displays.append(display)
    thread.start()
    try:
        with listening(display.hear), watching_compiler(display.compilation_starts, display.compilation_ends):
            yield
    finally:
        display.stopped.set()
        thread.join()
        _displays.pop().clear()


@contextmanager
def progress_aside() -> Iterator[None]:
    """Take the progress bar away while something else is printed."""
    if not _displays:
        yield
        return
    with _displays[-1].lock:
        _displays[-1].clear()
        yield
