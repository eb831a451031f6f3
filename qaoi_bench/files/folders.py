"""One command at a time in an output folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from qaoi_gym import InputError
from qaoi_gym.support.storage import check_writable

if TYPE_CHECKING:
    from filelock import BaseFileLock

_LOCK_FILE = ".qaoi.lock"
_MARKER_FILE = ".qaoi.busy"


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Hold an output folder for the length of the block. If the folder is new and stays empty, it is removed again.

    Raises:
        InputError: If another command holds the folder.
    """
    check_writable(folder / _LOCK_FILE)
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = _acquire(folder)
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps a file that is open
            (folder / _LOCK_FILE).unlink()  # filelock does not take a lock on a file that has been removed
        lock.release()
        with suppress(OSError):  # it holds results
            for path in new_folders:
                path.rmdir()


def _acquire(folder: Path) -> "BaseFileLock":
    """Take the operating system's lock, which ends with its process.

    Where the file system has none, create a marker file with this process's number and host. A marker that a killed
    command left is taken over on the same host. From another host, nobody can tell whether that command still runs.
    """
    from filelock import FileLock, SoftFileLock, Timeout

    refusal = f"another command is working in {folder}; wait for it to end, or use another --out"
    lock: BaseFileLock = FileLock(folder / _LOCK_FILE, fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(refusal) from None
    except OSError:
        lock = SoftFileLock(folder / _MARKER_FILE)
        try:
            # One attempt removes a dead process's marker, and the next one takes its place.
            lock.acquire(timeout=0.1, poll_interval=0.01)
        except Timeout:
            raise InputError(f"{refusal}. If it was killed on another machine, delete {lock.lock_file}") from None
    return lock
