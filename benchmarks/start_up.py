"""What a first use costs: imports, and compiling into an empty cache."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Line

_FIRST_USES = {
    "the envs": "gym.make('QAoI-v0').unwrapped.reset(); e = gym.make_vec('QAoI-v0', 2); e.reset(); e.step([0, 1])",
    "both solvers": "baselines.solve_exact('small'); baselines.solve_relaxed('small')",
    "one policy's simulator": "qaoi_gym.simulate(baselines.GreedyPolicy('small'), slots=1)",
}
_IDLE = {"import qaoi_gym": "import qaoi_gym", "qaoi --help": "import qaoi_bench.cli as c; c.main(['--help'])"}
_REPORT = """
import contextlib, resource, sys, time
{setup}
start = time.perf_counter()
with contextlib.suppress(SystemExit):
    {work}
print(time.perf_counter() - start, resource.getrusage(0).ru_maxrss / 1e3, int("torch" in sys.modules))
"""


def _run(setup: str, work: str, cache: str) -> list[float]:
    command = [sys.executable, "-c", _REPORT.format(setup=setup, work=work)]
    env = os.environ | {"NUMBA_CACHE_DIR": cache}
    output = subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def lines() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as cache:
        peer = _run("", "import gymnasium, numba", cache)[0]
        for name, work in _IDLE.items():
            time, megabytes, torch = _run("", work, cache)
            if torch or any(Path(cache).rglob("*.nbi")):
                raise RuntimeError(f"{name} loaded torch or compiled a kernel")
            shown = f"{time:.2f} s", f"gymnasium and numba {peer:.2f} s", f"{time / peer:.1f}× the time"
            yield Line(name, *shown, megabytes)
        for name, work in _FIRST_USES.items():
            (cold, megabytes, _), (warm, _, _) = (
                _run("import gymnasium as gym, qaoi_gym, baselines", work, cache) for _ in "12"
            )
            yield Line(f"compiling {name}", f"{cold - warm:.1f} s, once", f"cached {warm:.1f} s", "", megabytes)
