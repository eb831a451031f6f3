import os
import subprocess
import sys

import pytest

from qaoi_gym.support import machine


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/pod/box", {"pod/box/memory.max": "max", "pod/memory.max": "5000\n"}),
        ("0::/", {"memory.max": "5000\n"}),
        ("4:memory:/host/path\n1:cpu:/", {"memory/memory.limit_in_bytes": "5000\n"}),
    ],
)
def test_a_containers_memory_limit_is_read(own, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    assert machine.memory_limit() == 5000


def test_the_kernels_give_the_same_results_as_plain_python():
    code = """
import gymnasium as gym, qaoi_bench, qaoi_gym
scenario = qaoi_gym.Scenario.load("small").replace(max_age=1, discount=0.9)
envs = gym.make_vec("QAoI-v0", 2, scenario=scenario)
envs.reset(seed=0)
print(sum(envs.step([1, 3])[1].sum() for _ in range(9)))
for name in ("optimal", "index", "truncated", "greedy"):
    print(qaoi_bench.evaluate(name, scenario, burst=2, slots=1).qaoi)
"""

    def results(disabled):
        env = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        output = subprocess.check_output([sys.executable, "-W", "error::RuntimeWarning", "-c", code], env=env)
        return [float(line) for line in output.split()]

    assert results("1") == pytest.approx(results("0"), rel=1e-6)
