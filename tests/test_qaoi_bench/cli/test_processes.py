"""Commands beside each other, inside others' processes, killed, and on an awkward console."""

import csv
import errno
import io
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import redirect_stdout
from functools import partial

import psutil
import pytest
from cases import SHORT_SIGHTED

import qaoi_bench
from qaoi_bench.files.folders import held
from qaoi_bench.files.plain_text import for_markdown
from qaoi_gym import Chain, InputError

WAITER = """
import pathlib, subprocess, sys, time
from qaoi_bench.progress import report

def train(env, budgets, seed, steps):
    subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    report("waiting for ever")
    time.sleep(600)
"""


@pytest.mark.parametrize(
    "call",
    [
        partial(qaoi_bench.train, "small"),
        partial(qaoi_bench.sweep, ["small"]),
        partial(qaoi_bench.benchmark, "index"),
        qaoi_bench.reproduce,
    ],
    ids=["train", "sweep", "benchmark", "reproduce"],
)
def test_a_second_call_on_one_folder_is_refused(call, tmp_path):
    with held(tmp_path), pytest.raises(InputError, match="another command is working"):
        call(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_with_no_locks_a_folder_is_held_until_its_holder_is_killed(code, tmp_path, monkeypatch):
    def no_locks(*arguments):
        raise OSError(code, os.strerror(code))

    def hold():
        with held(tmp_path):
            is_holding.set()
            time.sleep(600)

    monkeypatch.setattr("fcntl.flock", no_locks)
    forking = multiprocessing.get_context("fork")
    is_holding = forking.Event()
    holder = forking.Process(target=hold, daemon=True)
    holder.start()
    assert is_holding.wait(60)
    for _ in range(2):  # a refusal must leave the holder's marker alone
        with pytest.raises(InputError, match="another command is working"), held(tmp_path):
            pass
    holder.kill()
    holder.join()
    with held(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_killed_command_leaves_no_process_and_no_lock(tmp_path):
    (tmp_path / "mine.py").write_text(WAITER)
    arguments = ["benchmark", "--agent", "mine.py:train", "--tasks", "tight", "--seeds", "1", "--out", "out"]
    with subprocess.Popen(
        [sys.executable, "-m", "qaoi_bench", *arguments], cwd=tmp_path, stderr=subprocess.PIPE
    ) as command:
        assert any(b"waiting for ever" in line for line in command.stderr)  # a worker's progress is shown
        children = psutil.Process(command.pid).children(recursive=True)
        with pytest.raises(InputError, match="another command"), held(tmp_path / "out"):
            pass
        command.kill()

    def is_alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while any(map(is_alive, children)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(children) >= 2
    assert not any(map(is_alive, children))
    with held(tmp_path / "out"):
        pass


@pytest.mark.usefixtures("no_pictures")
def test_in_a_pools_worker_a_sweep_runs_there_or_explains(tmp_path, monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with pytest.raises(InputError, match="pool's worker"):
        qaoi_bench.sweep({"s": SHORT_SIGHTED}, tmp_path, policies=["optimal"], workers=2)
    assert len(qaoi_bench.sweep({"s": SHORT_SIGHTED}, tmp_path, policies=["optimal"]).done) == 1


@pytest.mark.usefixtures("no_workers")
def test_a_sweep_takes_laws_as_values(qaoi, tmp_path):
    links = [{"delay": [0.5, 1]}, Chain([0.5, 0.9], on_idle=[1, 0])]
    scenario = SHORT_SIGHTED.replace(sources=SHORT_SIGHTED.sources[1:])
    rows = qaoi_bench.sweep({"s": scenario}, tmp_path, policies=["optimal"], parameters={"link": links}).done
    assert [row["qaoi"] for row in rows] == [
        qaoi_bench.evaluate("optimal", scenario.replace(link=link)).qaoi for link in links
    ]
    code, out, _ = qaoi(
        "sweep", "small", "--set", "penalty={power=1},{power=2}", "--policy", "optimal", "--out", tmp_path
    )
    assert code == 0
    assert [line.split()[1:4] for line in out.splitlines()[2:]] == [["{power", "=", f"{n}}}"] for n in (1, 2)]


@pytest.mark.usefixtures("no_workers", "no_pictures", "kept_optima")
def test_a_name_stays_text_in_every_line(qaoi, tmp_path):
    name = "=[a](b)|<i>\n# \x1b[2J"
    (tmp_path / "mine.py").write_text(
        "def train(env, budgets, seed, steps):\n    env.step(seed)\n    return lambda _: 0"
    )
    task = ["--suite", "hard", "--tasks", "hard-deadlines", "--track", "10M", "--seeds", 0, 99]
    _, out, err = qaoi(
        "benchmark", "--agent", f"{tmp_path / 'mine.py'}:train", "--name", name, *task, "--out", tmp_path
    )
    page = (tmp_path / "leaderboard.md").read_text()
    assert f"1 run(s) of {for_markdown(name)} failed" in page
    assert not any(sign in page for sign in ("<i>", "[a]", "\n#", "\x1b"))
    assert "\x1b" not in out + err
    assert "\n#" not in out + err
    with (tmp_path / "results.csv").open() as file:
        assert [row["policy"][:2] for row in csv.DictReader(file)] == ["'="] * 2


@pytest.mark.parametrize("arguments", [["--help"], ["sweep", "--help"], ["evaluate", "small", "--policy", "optimal"]])
def test_output_survives_a_console_that_lacks_a_sign(arguments, qaoi):
    with redirect_stdout(console := io.TextIOWrapper(io.BytesIO(), "ascii")):
        assert qaoi(*arguments)[0] == 0
    shown = console.buffer.getvalue()
    assert shown
    assert b"?" not in shown


STUCK_IN_A_LIBRARY = """
import hashlib, signal, sys
import baselines
from qaoi_bench.cli import main

def endless(*arguments, **options):
    print("stuck", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
baselines.solve_exact = endless
sys.exit(main())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_a_second_ctrl_c_ends_a_command_that_waits_for_a_library():
    arguments = [sys.executable, "-c", STUCK_IN_A_LIBRARY, "solve", "small"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as command:
        try:
            assert command.stdout.readline() == b"stuck\n"
            time.sleep(0.2)  # for it to enter the call
            command.send_signal(signal.SIGINT)
            with pytest.raises(subprocess.TimeoutExpired):
                command.wait(0.5)
            command.send_signal(signal.SIGINT)
            assert command.wait(60) == 130
        finally:
            command.kill()
