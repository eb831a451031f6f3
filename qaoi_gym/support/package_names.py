"""`agents` and `baselines` are common names, so a user's own module may stand in the place of ours."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path

from qaoi_gym.support.errors import InputError

OUR_PACKAGES = ("qaoi_gym", "baselines", "agents", "qaoi_bench")
OUR_FOLDER = Path(__file__).resolve().parents[2]


class NameClashError(InputError, ImportError):
    """A user's module has the name of one of our packages."""


def _is_ours(spec: ModuleSpec) -> bool:
    return spec.origin is not None and Path(spec.origin).resolve().parent == OUR_FOLDER / spec.name


def name_clash(spec: ModuleSpec) -> NameClashError:
    place = next(iter(spec.submodule_search_locations or ()), spec.origin)
    return NameClashError(
        f"{place} has the name of qaoi-gym's package {spec.name}, and only one of the two can be imported; "
        f"rename it, say to my_{spec.name}"
    )


def check_not_hidden(package: str) -> None:
    """Refuse to go on if importing one of our packages would give a module of the user's."""
    loaded = sys.modules.get(package)
    spec = importlib.util.find_spec(package) if loaded is None else loaded.__spec__
    if spec is not None and not _is_ours(spec):
        raise name_clash(spec)
