"""The JSON records of runs and sweeps."""

import json
import platform
import subprocess
from collections.abc import Mapping, Sequence
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

from qaoi_gym import InputError
from qaoi_gym.support.package_names import OUR_FOLDER, OUR_PACKAGES
from qaoi_gym.support.storage import FORMAT_VERSION, check_version, write_text


def versions(with_agents: bool) -> dict[str, str]:
    """The versions of whatever a result depends on."""
    packages = ["qaoi-gym", "numpy", "numba", "gymnasium", *(["torch", "stable-baselines3"] if with_agents else [])]
    return {"python": platform.python_version()} | {package: metadata.version(package) for package in packages}


@cache
def commit() -> str | None:
    """The commit of this code, if it is a checkout or was installed from git. `+edits` marks uncommitted changes."""
    if not (OUR_FOLDER / ".git").exists():
        origin = json.loads(metadata.distribution("qaoi-gym").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id", "")[:7] or None
    git = partial(subprocess.check_output, cwd=OUR_FOLDER, text=True, stderr=subprocess.DEVNULL)
    try:
        head = git(["git", "rev-parse", "--short=7", "HEAD"]).strip()
        edits = git(["git", "--no-optional-locks", "status", "--porcelain", "--", *OUR_PACKAGES])
    except (OSError, subprocess.CalledProcessError):
        return None
    return f"{head}+edits" if edits else head


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, to_json(content) + "\n")


def read_json(path: Path, keys: Sequence[str], newest: int = FORMAT_VERSION) -> dict[str, Any] | None:
    """The file's content, or `None` if it is missing or damaged. A newer format is an error, and is left alone."""
    try:
        content = json.loads(path.read_bytes())
        check_version(path, content.pop("format_version"), newest)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    return content if all(key in content for key in keys) else None
