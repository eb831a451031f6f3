"""What solving on fewer states gains: the exact solver against release 0.4, which solved on all, and the bracket."""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import baselines
from benchmarks.harness import Line, isolated, seconds
from qaoi_gym import PRESETS, Scenario

_RELEASE = "2a90268"
_REPOSITORY = Path(__file__).parent.parent
_SHOWN = ("harvest", "hard-dashboard")  # each has a row; of the other presets, only the slowest against the release
_JUST_BINDING = 0.25  # a sampling budget just below what the optimum of `default` would use
_TURNS = 9
_TIMED_SOLVES = """
import json, resource, statistics, sys, time
import baselines, qaoi_gym
scenario = qaoi_gym.Scenario.load(sys.argv[1]).replace(**json.loads(sys.argv[2]))
for name in ("default", "harvest"):
    baselines.solve_exact(qaoi_gym.Scenario.load(name).replace(max_age=11 if name == "default" else 6))
times = []
while sum(times) < 1:
    start = time.perf_counter()
    qaoi = baselines.solve_exact(scenario).qaoi
    times.append(time.perf_counter() - start)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(json.dumps([statistics.median(times), qaoi, peak]))
"""


def _solved_in(folder: Path, preset: str, **changes: float) -> tuple[float, float, float]:
    """The time, the optimum and the peak MB of a solve by the code in this folder, with its kernels loaded."""
    command = [sys.executable, "-c", _TIMED_SOLVES, preset, json.dumps(changes)]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
    time, qaoi, megabytes = json.loads(done.stdout)
    return time, qaoi, megabytes


def _against_release(release: Path, preset: str) -> tuple[float, Line]:
    time, qaoi, megabytes = _solved_in(_REPOSITORY, preset)
    old_time, old_qaoi, old_megabytes = _solved_in(release, preset)
    ours = f"{time:.3g} s (QAoI {qaoi:.4f})"
    peer = f"release 0.4 {old_time:.3g} s, {old_megabytes:.0f} MB (QAoI {old_qaoi:.4f})"
    return old_time / time, Line(f"exact, {preset}", ours, peer, f"{old_time / time:.2f}×", megabytes)


def _tried_in_vain(release: Path) -> Line:
    """What it costs to try fewer states where the sampling budget turns out to bind."""
    turns = [
        [_solved_in(code, "default", sampling_budget=_JUST_BINDING) for code in (_REPOSITORY, release)]
        for _ in range(_TURNS)
    ]
    (time, _, megabytes), (old_time, _, _) = np.median(turns, axis=0)
    work = f"exact, default with a sampling budget of {_JUST_BINDING}, which just binds"
    return Line(work, f"{time:.3g} s", f"release 0.4 {old_time:.3g} s", f"{old_time / time:.2f}×", megabytes)


def release_lines() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder)
        subprocess.run(["git", "clone", "--quiet", _REPOSITORY, release], check=True)
        subprocess.run(["git", "checkout", "--quiet", _RELEASE], cwd=release, check=True)
        for code in (_REPOSITORY, release):
            _solved_in(code, "small")  # compiles, which must count in no peak of memory
        found = {
            name: _against_release(release, name) for name in PRESETS if baselines.fits_exactly(Scenario.load(name))
        }
        in_vain = _tried_in_vain(release)
    for name in _SHOWN:
        yield found.pop(name)[1]
    yield in_vain
    ratios = [ratio for ratio, _ in found.values()]
    slowest = min(found, key=lambda name: found[name][0])
    yield found[slowest][1]
    spread = f"{min(ratios):.2f}× to {max(ratios):.1f}×, median {statistics.median(ratios):.2f}×"
    yield Line(
        f"exact, {len(found)} other presets", "", "release 0.4", spread, max(one.megabytes for _, one in found.values())
    )


def _bracketed(scenario: Scenario) -> str:
    baselines.solve_bracketed(scenario.replace(max_age=4))
    found: list[baselines.BracketedSolution] = []
    time = seconds(lambda: found.append(baselines.solve_bracketed(scenario)))
    return f"{time:.3g} s (QAoI {found[0].lower_bound:.5f} to {found[0].qaoi:.5f})"


def bracket_lines() -> Iterator[Line]:
    default = Scenario.load("default")
    arriving, at_will = default.sources
    for count in range(4):
        scenario = default.replace(sources=[arriving] * (3 - count) + [at_will] * count)
        shown, megabytes = isolated(_bracketed, scenario)
        yield Line(f"bracket, three sources at max_age 20, {count} at will", shown, "", "", megabytes)
    shown, megabytes = isolated(_bracketed, Scenario.load("crowd-10").replace(count=1))
    yield Line("bracket, two sources at max_age 150", shown, "", "", megabytes)


def lines() -> Iterator[Line]:
    yield from release_lines()
    yield from bracket_lines()
