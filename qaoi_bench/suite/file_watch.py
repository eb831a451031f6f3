"""The files of a user's that a run imports or reads, so that a later edit is noticed.

Python's audit hooks tell of every file that Python code opens. One that only a compiled library opens goes unseen,
and so does a look that opens nothing, such as `Path.exists`.
"""

import contextlib
import hashlib
import importlib.util
import os
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from qaoi_gym.support.package_names import OUR_FOLDER, OUR_PACKAGES

Digests = dict[str, str | None]
"""By the file's name, with `None` for one that could not be opened."""
_FROM_WORKING_FOLDER = "{cwd}/"
_INSTALLED = ("site-packages", "dist-packages", "__pycache__", ".egg-info", ".dist-info")
_SYSTEM_FOLDERS = ("/proc", "/sys", "/dev", "/run", "/usr/share", "~/.cache")
_LARGEST_READ = 100_000_000  # bytes; a larger file goes by its size and time
_watches: list["_Watch"] = []


def is_users(path: Path) -> bool:
    """Whether a file is the user's own, and not part of Python or of an installed package."""
    is_installed = any(part.endswith(_INSTALLED) for part in path.parts) or path.suffix in (".nbi", ".nbc")
    return not is_installed and not any(path.is_relative_to(folder) for folder in _other_folders())


@cache
def _other_folders() -> list[Path]:
    python = [Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib")]
    return [folder.resolve() for folder in (*python, *(OUR_FOLDER / name for name in OUR_PACKAGES))]


def _is_systems(path: Path, home: Path) -> bool:
    """Whether a file lies among the system's and the caches, and is not in an entry's folder that lies there too."""
    folders = [Path(os.path.expanduser(name)).resolve() for name in _SYSTEM_FOLDERS]  # noqa: PTH111
    is_beside_entry = path.is_relative_to(home)
    return any(path.is_relative_to(one) and not (is_beside_entry and home.is_relative_to(one)) for one in folders)


def users_modules() -> dict[str, Path]:
    """The user's modules that are loaded, with their files."""
    files = {name: getattr(module, "__dict__", {}).get("__file__") for name, module in list(sys.modules.items())}
    own = {name: file for name, file in files.items() if isinstance(file, str) and _may_be_users(file)}
    paths = {name: Path(file).resolve() for name, file in own.items()}
    return {name: path for name, path in paths.items() if is_users(path) and name not in ("__main__", "__mp_main__")}


@cache
def _may_be_users(file: str) -> bool:
    """A quick, cached form of `is_users`, since thousands of modules are looked through several times a run."""
    return os.sep in file and (not Path(file).is_absolute() or is_users(Path(file).resolve()))


def digest_of(path: Path) -> str | None:
    try:
        status = path.stat()
        if status.st_size > _LARGEST_READ:
            return f"{status.st_size} {status.st_mtime_ns}"
        return digest_of_bytes(path.read_bytes()) if path.is_file() else None
    except OSError:
        return None


def digest_of_bytes(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def name_of(path: Path, home: Path) -> str:
    """A file's name in a record: relative to the entry's folder if possible, so that a project can be moved."""
    return Path(os.path.relpath(path, home)).as_posix() if path.parts[:2] == home.parts[:2] else str(path)


def path_of(name: str, home: Path, working_folder: Path) -> Path:
    if name.startswith(_FROM_WORKING_FOLDER):
        return working_folder / name.removeprefix(_FROM_WORKING_FOLDER)
    return home / name


def first_edited(digests: Mapping[str, str | None], home: Path, working_folder: Path) -> Path | None:
    paths = {path_of(name, home, working_folder): digest for name, digest in digests.items()}
    return next((path for path, digest in paths.items() if digest_of(path) != digest), None)


@contextlib.contextmanager
def watching_files(home: Path) -> Iterator[Digests]:
    """Note the user's files that are read in this block.

    On leaving, the yielded dict has the digest of each as it was first read. Files that the run wrote itself are left
    out.
    """
    _install_hook()
    digests: Digests = {}
    _watches.append(watch := _Watch(home))
    try:
        yield digests
    finally:
        _watches.remove(watch)
    digests |= {name: digest for name, (path, digest) in watch.read.items() if path not in watch.written}
    for path in users_modules().values():
        digests.setdefault(name_of(path, home), digest_of(path))


class _Watch:
    def __init__(self, home: Path) -> None:
        self._home = home
        self._working_folder = Path.cwd()
        self._start = time.time_ns()
        self.read: dict[str, tuple[Path, str | None]] = {}
        self.written: set[Path] = set()

    def note(self, given: str, writes: bool) -> None:
        if given.endswith(".pyc") and "__pycache__" in given and not writes:
            given = importlib.util.source_from_cache(given)
        path = Path(given).absolute()  # a link may come to point elsewhere, so it is kept
        if not is_users(path.resolve()) or _is_systems(path.resolve(), self._home.resolve()):
            return
        if writes:
            self.written.add(path)
            return
        follows_working_folder = not Path(given).is_absolute() and Path.cwd() == self._working_folder
        name = _FROM_WORKING_FOLDER + given if follows_working_folder else name_of(path, self._home)
        if name not in self.read and not path.is_dir():
            self.read[name] = path, digest_of(path)
            # What a compiled library writes, as `torch.save` does, shows only in the file's time.
            if path.suffix != ".py" and path.exists() and self._start < path.stat().st_mtime_ns <= time.time_ns():
                self.written.add(path)


@cache
def _install_hook() -> None:
    """Install one audit hook for all watches, since a hook cannot be removed."""
    inside = threading.local()

    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if not _watches or event not in ("open", "os.rename") or getattr(inside, "is_busy", False):
            return
        path = arguments[0 if event == "open" else 1]
        writes = event != "open" or bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
        inside.is_busy = True
        try:
            with contextlib.suppress(OSError, TypeError, ValueError):  # a descriptor or a bad name is not ours to judge
                for watch in _watches:
                    watch.note(os.fsdecode(path), writes)
        finally:
            inside.is_busy = False

    sys.addaudithook(hear)
