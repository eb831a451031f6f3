"""One command at a time in an output folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qaoi_gym import InputError
from qaoi_gym.internal import check_writable

_LOCK_FILE = ".qaoi.lock"


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Refuse a folder that another call is working in.

    The lock is the operating system's, and ends with its process. The file that a kill leaves holds nothing.
    """
    from filelock import FileLock, Timeout

    check_writable(folder / _LOCK_FILE)
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK_FILE)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another command is working in {folder}; wait for it to end, or use another --out") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps a file that is open
            (folder / _LOCK_FILE).unlink()  # filelock does not take a lock on a file that has been removed
        lock.release()
        with suppress(OSError):  # it holds results
            for path in made:
                path.rmdir()
