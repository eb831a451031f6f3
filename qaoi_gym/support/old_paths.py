"""Pickles and env specs name the module of each class, so a module that has moved must answer at its old path."""

import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType


def keep_paths(package: str, moved: Mapping[str, str], gone: Mapping[str, Mapping[str, object]]) -> None:
    """Make the old modules of a package importable again. Paths are relative to the package.

    Args:
        package: The package's name.
        moved: The new path of each old module. A package must come before its modules.
        gone: The names that an old module must hold beside those of the module that it became.
    """
    for old in {**moved, **gone}:
        path = f"{package}.{old}"
        new = import_module(f"{package}.{moved[old]}") if old in moved else None
        if new is not None and old not in gone and path not in sys.modules:
            _register(path, new)
            continue
        if path not in sys.modules:  # otherwise the old module's path is now a package's
            _register(path, ModuleType(path))
        names = vars(sys.modules[path])
        for name, value in vars(new).items() if new else ():
            if not name.startswith("__"):
                names.setdefault(name, value)
        names.update(gone.get(old, {}))


def moved_together(old: str, new: str, modules: str) -> dict[str, str]:
    """Entries of `moved` for the modules, separated by spaces, that went from the folder `old` to `new`."""
    return {f"{old}.{name}".lstrip("."): f"{new}.{name}".lstrip(".") for name in modules.split()}


def _register(path: str, module: ModuleType) -> None:
    sys.modules[path] = module
    parent, _, name = path.rpartition(".")
    setattr(import_module(parent), name, module)
