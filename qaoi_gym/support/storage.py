"""Atomic writes, and the one pickle-free container for policies and checkpoints.

An archive is a NumPy `.npz` file. Its entry `header` is UTF-8 JSON with `format`, `format_version` and `content`. The
content is any JSON value in which `{"$array": name}` stands for another entry of the file.
"""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from qaoi_gym.support.errors import InputError

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1


@contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it has been written whole."""
    target = Path(path).resolve()
    check_writable(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Refuse an output file that cannot be written, so that callers can fail before a long computation."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device; give a file name")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder; choose another place")


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def check_version(what: object, version: object) -> None:
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(
            f"{what} has format_version {version!r}, and this release reads {FORMAT_VERSION}; upgrade qaoi-gym"
        )


def write_archive(path: PathLike, kind: str, content: Any) -> None:
    """Store nested dicts, lists, numbers, strings and arrays as an archive of the format `qaoi-<kind>`."""
    arrays: dict[str, Any] = {}

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot store a {type(value).__name__} in an archive")
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"$array": name}

    header = {"format": f"qaoi-{kind}", "format_version": FORMAT_VERSION, "content": content}
    arrays["header"] = np.frombuffer(json.dumps(header, default=set_aside).encode(), dtype=np.uint8)
    with atomic_file(path) as file:
        np.savez_compressed(file, **arrays)


@contextmanager
def open_archive(path: PathLike, kind: str) -> Iterator[Any]:
    """Yield an archive's content. A missing or ill-shaped part, met inside the block too, is reported as damage."""
    if not Path(path).is_file():
        raise InputError(f"there is no {kind} file at {path}; check the path")
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as entries:
            header = json.loads(
                entries["header"].tobytes(),
                object_hook=lambda item: entries[item["$array"]] if "$array" in item else item,
            )
        if header["format"] != f"qaoi-{kind}":
            raise InputError(f"{path} holds a {header['format']}, not a {kind}; check the path")
        check_version(path, header["format_version"])
        yield header["content"]
    except ModuleNotFoundError:
        raise
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except Exception as error:  # zip, zlib, NumPy, JSON and torch each fail on damage in several ways of their own
        raise InputError(f"{path} is damaged or is not a qaoi {kind} file; restore it or make it again") from error
