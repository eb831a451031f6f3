"""Atomic writes, and the one pickle-free container for policies and checkpoints.

An archive is a NumPy `.npz` file. Its entry `header` is UTF-8 JSON with `format`, `format_version` and `content`. The
content is any JSON value in which `{"$array": name}` stands for another entry of the file.
"""

import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from qaoi_gym.support.errors import InputError, TooLargeError
from qaoi_gym.support.machine import memory_limit

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1
_ARCHIVE_VERSIONS = {
    "policy": 2,  # from 2, tables have no rows for the flag of a process that is always queried
    "checkpoint": 2,  # from 2, settings may follow the length of the run
}
_MAX_HEADER_BYTES = 200_000_000
_ROOM_BESIDE_SCENARIO = 1_000_000  # bytes of a header, for the names and settings of what is stored with it


@contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it has been written whole.

    Raises:
        PermissionError: If `path` cannot be replaced, as on Windows while another program has it open. What was written
            is then kept beside it, under the name that the message gives.
    """
    target = Path(path).resolve()
    check_writable(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    token = secrets.token_hex(4)
    draft = target.with_name(f".{target.name}.{token}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            draft.replace(target)
        except PermissionError as error:
            kept = draft.rename(target.with_stem(f"{target.stem}-{token}"))
            raise PermissionError(
                f"cannot replace {path} ({error.strerror}); close the program that has it open, such as a spreadsheet "
                f"or a viewer, and try again. The new content is kept in {kept}"
            ) from None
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


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths name one file, through links or a file system that ignores case."""
    return Path(first).exists() and Path(second).exists() and Path(first).samefile(second)


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def check_version(what: object, version: object, newest: int = FORMAT_VERSION) -> None:
    if version not in range(1, newest + 1) or isinstance(version, bool):
        raise InputError(f"{what} has format_version {version!r}, and this release reads {newest}; upgrade qaoi-gym")


def check_storable(scenario: dict[str, Any]) -> None:
    """Refuse the content of a scenario file if it would not fit in an archive, before any long work on it."""
    size = len(json.dumps(scenario))
    if size + _ROOM_BESIDE_SCENARIO > _MAX_HEADER_BYTES:
        raise TooLargeError(
            f"the scenario takes {size:,} bytes as JSON, and a policy file has room for "
            f"{_MAX_HEADER_BYTES - _ROOM_BESIDE_SCENARIO:,}; give its sources fewer states or moves"
        )


def write_archive(path: PathLike, kind: str, content: object) -> None:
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

    header = {
        "format": f"qaoi-{kind}",
        "format_version": _ARCHIVE_VERSIONS.get(kind, FORMAT_VERSION),
        "content": content,
    }
    arrays["header"] = np.frombuffer(json.dumps(header, default=set_aside).encode(), dtype=np.uint8)
    if arrays["header"].nbytes > _MAX_HEADER_BYTES:
        raise TooLargeError(
            f"{path} would need a header of {arrays['header'].nbytes:,} bytes, and the limit is {_MAX_HEADER_BYTES:,}; "
            "give the scenario's laws fewer states"
        )
    with atomic_file(path) as file:
        np.savez_compressed(file, **arrays)


@dataclass(frozen=True)
class StoredArray:
    """An array in an open archive. Only its declared shape has been read, so that a reader can check that first."""

    archive: zipfile.ZipFile
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def declared(cls, archive: zipfile.ZipFile, name: str) -> "StoredArray":
        with archive.open(f"{name}.npy") as entry:
            version = np.lib.format.read_magic(entry)
            if version != (1, 0):  # later versions differ only in allowing a header of any size
                raise ValueError(f"array format {version}")
            shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
        if dtype.kind not in "biuf":
            raise ValueError(f"an array of {dtype}")
        return cls(archive, name, shape, dtype)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self, field: str = "an array", shape: tuple[int, ...] | None = None) -> np.ndarray:
        if shape is not None and self.shape != tuple(shape):
            raise InputError(f"{field} has shape {self.shape}, and must have shape {tuple(shape)}; make the file again")
        with self.archive.open(f"{self.name}.npy") as entry:
            return np.lib.format.read_array(entry, allow_pickle=False)


def read_all(content: object) -> Any:
    """`content` with every `StoredArray` in it read."""
    if isinstance(content, dict):
        return {key: read_all(value) for key, value in content.items()}
    if isinstance(content, list):
        return [read_all(value) for value in content]
    return content.read() if isinstance(content, StoredArray) else content


@contextmanager
def open_archive(path: PathLike, kind: str) -> Iterator[Any]:
    """Yield an archive's content, with `StoredArray`s. A missing or ill-shaped part counts as damage."""
    if not Path(path).is_file():
        raise InputError(f"there is no {kind} file at {path}; check the path")
    try:
        with zipfile.ZipFile(path) as archive:
            header = _read_header(archive)
            if header["format"] != f"qaoi-{kind}":
                raise InputError(f"it holds a {header['format']}, not a {kind}; check the path")
            check_version("it", header["format_version"], _ARCHIVE_VERSIONS.get(kind, FORMAT_VERSION))
            yield header["content"]
    except ModuleNotFoundError:
        raise
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:  # zip, zlib, NumPy, JSON and torch each fail on damage in several ways of their own
        raise InputError(f"{path} is damaged or is not a qaoi {kind} file; restore it or make it again") from error


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    arrays = []

    def declare(item: dict[str, Any]) -> Any:
        if "$array" not in item:
            return item
        arrays.append(StoredArray.declared(archive, item["$array"]))
        return arrays[-1]

    text = StoredArray.declared(archive, "header")
    if text.nbytes > _MAX_HEADER_BYTES:
        raise TooLargeError(
            f"its header has {text.nbytes:,} bytes, and the limit is {_MAX_HEADER_BYTES:,}; make it again"
        )
    header = json.loads(text.read().tobytes(), object_hook=declare)
    if (total := sum(array.nbytes for array in arrays)) > memory_limit() / 2:
        raise TooLargeError(f"its arrays take {total / 1e9:.1f} GB, over half of the memory; use a larger machine")
    return header
