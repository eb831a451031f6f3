"""The tasks and the tracks. A change to any of them, or to a task's preset, needs a new `VERSION`."""

VERSION = 1
SUITES = {
    "exact": ("default", "tight", "lossy", "polled", "fading", "harvest", "deadline"),
    "crowds": ("crowd-10", "crowd-40", "crowd-mixed", "crowd-40x4"),
}
TRACKS = {"1M": 1_000_000, "10M": 10_000_000}
SEEDS = (31, 32, 33, 34, 35)
