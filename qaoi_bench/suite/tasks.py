"""The tasks and the tracks. A published suite never changes, and nor do its presets: a change is a new suite."""

VERSION = 1
"""Of the rules by which a run is counted and scored."""
_CROWDS = ("crowd-10", "crowd-40", "crowd-mixed", "crowd-40x4")
SUITES = {
    "exact": ("default", "tight", "lossy", "polled", "fading", "harvest", "deadline"),
    "crowds": _CROWDS,
    "crowds-v2": (*_CROWDS, "crowd-polled"),
    "hard": ("hard-three", "hard-tracked", "hard-delays", "hard-poller", "hard-deadlines", "hard-batteries"),
    "hard-v2": ("hard-three", "hard-tracked", "hard-delays", "hard-dashboard", "hard-deadlines", "hard-batteries"),
    "arms": ("arms-relay", "arms-packets", "arms-power", "arms-conveyor", "arms-lock"),
}
SUITE_VERSIONS = {"exact": 1, "crowds": 1, "crowds-v2": 2, "hard": 1, "hard-v2": 2, "arms": 1}
TRACKS = {"100k": 100_000, "1M": 1_000_000, "10M": 10_000_000}
SEEDS = (31, 32, 33, 34, 35)
KNOWLEDGE = ("nothing", "structure", "model")
"""What an entry may know of its task, beside the steps that it takes."""
