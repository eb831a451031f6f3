"""The cores and the memory that this process may use, a container's limits included."""

import os
from functools import cache
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def threads() -> int:
    """How many threads compiled work may use: every core that this process has, or `OMP_NUM_THREADS`."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(_cores(), int(wanted)) if wanted.isdigit() and int(wanted) else _cores()


@cache
def _cores() -> int:
    import loky

    return int(loky.cpu_count())  # it reads the affinity mask and the control group's quota


def memory_limit() -> int:
    """In bytes: the least of the machine's memory and the limits of this process's control groups."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _limit_files():
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no such group, or "max"
            continue
    return int(min(limits))


def _limit_files() -> list[Path]:
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    files = []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        group = Path(name.lstrip("/"))
        # A parent's limit holds too, and a container sees its own group as the root.
        for folder in (group, *group.parents):
            if not controllers:
                files.append(_GROUPS / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_GROUPS / "memory" / folder / "memory.limit_in_bytes")
    return files
