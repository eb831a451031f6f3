"""Ordinary use leaves nothing behind that breaks a forked process, or the exit of this one."""

import os
import signal
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, pickle, sys, warnings
import gymnasium as gym
import agents, baselines, qaoi_bench
from qaoi_gym import Scenario, Source, simulate

warnings.filterwarnings("ignore", "training ended")


def use_everything(scenario, chain_length):
    env = gym.make("QAoI-v0", scenario=scenario)
    env.reset(seed=0)
    env.step(0)
    results = [
        baselines.solve_exact(scenario),
        baselines.solve_relaxed(scenario),
        baselines.solve_plain_lp(scenario.replace(max_age=2)),
        baselines.solve_priced(scenario, [1] * len(scenario.budgets)),
    ]
    simulate(results[0].policy, slots=1000, horizon=100)
    tracked = Source("tracked", process={"new_version": 1})
    long_chain = Scenario.plain_age([tracked], max_age=chain_length, transmission_budget=0.005)
    results.append(baselines.whittle_indices(long_chain.replace(max_age=5)))
    truth = qaoi_bench.exact_values(baselines.solve_exact(long_chain).policy)
    truth.values(long_chain.state_layout.examples(1))
    pickle.dumps([*results, truth])
    model = agents.PPOLagrangian("MlpPolicy", env, seed=0).learn(4000)
    model.predict(scenario.state_layout.to_observations(scenario.state_layout.examples(5000)))
    print(qaoi_bench.evaluate(model, scenario).method, flush=True)
    return truth


kept_until_exit = use_everything(Scenario.load("default").replace(max_age=12), 400)
other = Scenario.load("fading").replace(max_age=5)
child = multiprocessing.get_context("fork").Process(target=use_everything, args=(other, 500))
child.start()
child.join()
sys.exit(child.exitcode)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_process_and_its_fork_use_everything_and_end_cleanly():
    on_all_cores = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], env=on_all_cores, start_new_session=True, **pipes) as process:
        try:
            output, errors = process.communicate(timeout=300)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert errors == ""
    assert output.split() == ["exact", "exact"]
    assert process.returncode == 0
