"""What an entry gives to be scored."""

from collections.abc import Callable
from typing import Any, NamedTuple

from qaoi_gym import Policy

HandIn = Callable[[Any, dict[str, Any]], None]
"""Takes an agent in mid-training, with its keywords of `evaluate`, for the exact curve. It tells nothing back."""


class Snapshot(NamedTuple):
    steps: int
    policy: Policy


class Trained(NamedTuple):
    """The result of an entry's training. `how` has the keywords of `evaluate` that go with `agent`."""

    agent: Any
    how: dict[str, Any]
    before_calibration: Snapshot | None = None
