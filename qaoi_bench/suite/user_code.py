"""A user's training code: loading a file as Python would, and keeping its modules apart from ours."""

import ast
import contextlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

from qaoi_bench.suite.file_watch import is_users, users_modules
from qaoi_gym.support.package_names import check_not_hidden, name_clash

_NEED_OUR_AGENTS = {"stable_baselines3", "sb3_contrib"}  # their models are scored through the package `agents`


@dataclass(frozen=True)
class Script(importlib.abc.SourceLoader):
    """A user's file, which Python can load on a worker that does not share the disk. What it imports must be there."""

    path: str
    source: bytes

    def get_filename(self, fullname: str) -> str:
        return self.path

    def get_data(self, path: str) -> bytes:
        return self.source

    def load(self) -> ModuleType:
        """Run the file as a module, with its folder first on the path."""
        folder = str(Path(self.path).parent)
        name = f"entry_{Path(self.path).stem}"
        sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]
        importlib.invalidate_caches()
        spec = importlib.util.spec_from_file_location(name, self.path, loader=self)
        assert spec is not None
        module = importlib.util.module_from_spec(spec)
        sys.modules[name] = module
        self.exec_module(module)
        return module


@contextlib.contextmanager
def modules_apart(script: Script | None) -> Iterator[None]:
    """Forget the user's modules that are imported meanwhile, since they may be edited before the next run.

    Loaded modules with the names of those beside the script stand aside. A package with a compiled part cannot be
    imported twice, and stays.
    """
    path = list(sys.path)
    aside = {}
    if script is not None:
        folder = Path(script.path).parent
        beside = {name for name in imports_of(script.source, folder) if _users_spec(name, [str(folder)])}
        aside = {name: sys.modules.pop(name) for name in list(sys.modules) if _top(name) in beside}
    earlier = set(sys.modules)
    try:
        yield
    finally:
        new = {name: file for name, file in users_modules().items() if name not in earlier}
        compiled = {_top(name) for name, file in new.items() if file.name.endswith(tuple(EXTENSION_SUFFIXES))}
        forgotten = {_top(name) for name in new} - compiled
        for name in [name for name in sys.modules if name not in earlier and _top(name) in forgotten]:
            del sys.modules[name]
        sys.modules.update(aside)
        sys.path[:] = path


def check_names(source: bytes, folder: Path) -> None:
    """Refuse a module beside the source if it and our package of the same name would both be needed."""
    imported = imports_of(source, folder).keys()
    if "baselines" in imported and (theirs := _users_spec("baselines", [str(folder)])):
        raise name_clash(theirs)
    if theirs := _users_spec("agents", [str(folder)]):
        # A folder with no __init__.py gives way to an installed package.
        gives_way = "agents" in imported and not _users_spec("agents", [str(folder), *sys.path])
        if gives_way or (imported & _NEED_OUR_AGENTS and (theirs.origin or "agents" in imported)):
            raise name_clash(theirs)
    if imported & _NEED_OUR_AGENTS:
        check_not_hidden("agents")


def imports_of(source: bytes, folder: Path) -> dict[str, list[Path]]:
    """Each module or package that the source's import statements lead to, with its files if they are the user's."""
    found: dict[str, list[Path]] = {}
    waiting = [source]
    while waiting:
        for name in sorted(set(_imported_names(waiting.pop())) - found.keys()):
            spec = _users_spec(name, [str(folder), *sys.path])
            found[name] = [] if spec is None else _files_of(spec)
            waiting += [file.read_bytes() for file in found[name]]
    return found


def _imported_names(source: bytes) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ValueError):  # Python reports that itself, if the file is ever imported
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (_top(alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield _top(node.module)


def _top(module: str) -> str:
    return module.partition(".")[0]


def _users_spec(name: str, folders: list[str]) -> ModuleSpec | None:
    spec = PathFinder.find_spec(name, folders)
    return None if spec is None or not _files_of(spec) else spec


def _files_of(spec: ModuleSpec) -> list[Path]:
    places = [Path(place).resolve() for place in spec.submodule_search_locations or [str(spec.origin)]]
    own = [place for place in places if is_users(place)]
    files = [file for place in own for file in (sorted(place.rglob("*.py")) if place.is_dir() else [place])]
    return [file for file in files if file.suffix == ".py" and file.is_file()]
