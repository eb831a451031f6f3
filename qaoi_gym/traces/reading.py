"""Read log files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qaoi_gym.model.logs import Logs, by_source
from qaoi_gym.support.errors import unknown
from qaoi_gym.support.storage import PathLike
from qaoi_gym.traces.options import ReadOptions

LogFiles = PathLike | Mapping[Any, PathLike] | None


def read_logs(
    *, deliveries: LogFiles = None, arrivals: LogFiles = None, queries: LogFiles = None, **options: Any
) -> Logs:
    """Read delivery, arrival and query logs. Each is one file for all sources, or a mapping from source number to file.

    `options` are the fields of `ReadOptions`, such as `slot` (in seconds) and `success_column`.
    """
    # These load Arrow, which `import qaoi_gym` should not wait for.
    from qaoi_gym.traces.deliveries import read_deliveries
    from qaoi_gym.traces.table import Table
    from qaoi_gym.traces.times import read_events

    for name in options.keys() - vars(ReadOptions()).keys():
        raise unknown("option", name, vars(ReadOptions()))
    how = ReadOptions(**options)

    def read(role: str, files: LogFiles) -> dict[int | None, Any]:
        logs = {}
        for source, path in by_source(role, files).items():
            table = Table(Path(path))
            if role == "deliveries":
                logs[source] = read_deliveries(table, how)
            else:
                logs[source] = read_events(table, getattr(how, f"{role}_column"), f"--{role}-column", how)
        return logs

    return Logs(read("deliveries", deliveries), read("arrivals", arrivals), read("queries", queries))
