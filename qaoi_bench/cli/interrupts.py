"""A second Ctrl-C ends the command at once.

Python raises `KeyboardInterrupt` only between its own instructions, so the first Ctrl-C waits for any library call that
is running. Python does write each signal's number to a socket straight away, and a thread counts them there.
"""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130  # the exit code that shells give to Ctrl-C


@contextmanager
def second_interrupt_exits() -> Iterator[None]:
    """For the main thread of the command's own process. Files are written atomically, so such an exit damages none."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    earlier_descriptor = signal.set_wakeup_fd(writer.fileno())
    counter = threading.Thread(target=_exit_on_second_interrupt, args=(reader,), daemon=True)
    counter.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier_descriptor)
        writer.shutdown(socket.SHUT_WR)
        counter.join()
        writer.close()
        reader.close()


def _exit_on_second_interrupt(reader: socket.socket) -> None:
    interrupts = 0
    while signal_number := reader.recv(1):
        if signal_number[0] == signal.SIGINT:
            interrupts += 1
        if interrupts == 2:
            os._exit(INTERRUPTED)
