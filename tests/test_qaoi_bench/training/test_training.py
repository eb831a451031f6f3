import errno
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from cases import SMALL

from qaoi_bench import evaluate, load_policy, train
from qaoi_bench.progress import listening
from qaoi_bench.training import runs as training
from qaoi_gym import InputError, Scenario, Source, TooLargeError

pytestmark = pytest.mark.filterwarnings("ignore:training ended")


def assert_same_policy(first, second):
    np.testing.assert_equal(load_policy(first).weights, load_policy(second).weights)


def stop_at(share):
    def listener(report):
        if report.activity.startswith("training") and report.share >= share:
            raise KeyboardInterrupt

    return listening(listener)


@pytest.mark.parametrize(
    ("agent", "steps"),
    [
        ("ppo-lagrangian", 100_000),
        ("ppo", 20_000),
        ("dqn", 16_000),
        *((name, 20_000) for name in ("cpo", "focops", "sac-lagrangian")),
    ],
)
@pytest.mark.slow
def test_a_resumed_run_ends_with_the_same_policy(agent, steps, tmp_path, monkeypatch):
    scenario = SMALL.replace(discount=0.99)
    options = {"agent": agent, "steps": steps, "seed": 3, "curve": False}
    whole = train(scenario, tmp_path / "whole", **options)

    def stop_soon_after_a_checkpoint(share):
        lead = 0.2  # more than a rollout

        def listener(report):
            if report.activity.startswith("training"):
                if report.share >= share and training._CHECKPOINT_SECONDS == 0:
                    raise KeyboardInterrupt
                monkeypatch.setattr(training, "_CHECKPOINT_SECONDS", 0 if report.share >= share - lead else 1000)

        monkeypatch.setattr(training, "_CHECKPOINT_SECONDS", 1000)
        return listening(listener)

    for share in (0.1, 0.7, 0.9):  # the last is inside the calibration
        with stop_soon_after_a_checkpoint(share), pytest.raises(KeyboardInterrupt):
            train(scenario, tmp_path / "broken", resume=True, **options)
        assert (tmp_path / "broken" / "checkpoint.npz").exists()
    resumed = train(scenario, tmp_path / "broken", resume=True, curve=False)
    assert resumed.multipliers == whole.multipliers
    assert resumed.steps_taken == whole.steps_taken
    assert_same_policy(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.slow
def test_the_command_survives_ctrl_c_and_a_kill(tmp_path):
    folder = tmp_path / "run"
    checkpoint = tmp_path / "run" / "checkpoint.npz"
    seen = None
    code = (
        "import sys, qaoi_bench.cli as c, qaoi_bench.training.runs as t; t._CHECKPOINT_SECONDS = 0; sys.exit(c.main())"
    )
    command = [sys.executable, "-c", code, "train", "small", "--out", str(folder), "--steps", "2e5", "--resume"]
    for stop, expected in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        with subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL)
        ) as process:
            for _ in range(3):
                while process.poll() is None and (not checkpoint.exists() or checkpoint.stat().st_mtime_ns == seen):
                    time.sleep(0.01)
                seen = checkpoint.stat().st_mtime_ns
            process.send_signal(stop)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode == expected
    train("small", folder, resume=True)
    train("small", tmp_path / "whole", steps=200_000, curve=False)
    assert_same_policy(folder, tmp_path / "whole")
    assert (folder / "learning_curve.png").exists()
    assert not list(folder.glob("*checkpoint*"))


def test_the_learning_curve_ends_at_the_policys_score_beside_the_optimum_and_the_budgets(tmp_path, figures):
    train(SMALL, tmp_path, steps=1)
    score = evaluate(tmp_path, SMALL)
    (figure,) = figures
    drawn = [line.get_ydata()[-1] for panel in figure.axes for line in panel.lines]
    assert drawn == pytest.approx([score.qaoi, score.reference, score.transmissions, 0.5, score.samples, 0.3])
    assert (tmp_path / "learning_curve.png").read_bytes().startswith(b"\x89PNG")
    train(SMALL, tmp_path, resume=True, plot_format="pdf")
    assert (tmp_path / "learning_curve.pdf").read_bytes().startswith(b"%PDF")


def test_a_run_is_never_replaced_unasked(tmp_path):
    first = train(SMALL, tmp_path, steps=1, curve=False)
    stored = (tmp_path / "policy.npz").read_bytes()
    for scenario, options, message in [
        (SMALL, {}, "finished run.*--overwrite"),
        (SMALL, {"resume": True, "seed": 5}, "seed 0"),
        ("tight", {"resume": True}, "another scenario"),
        (SMALL, {"overwrite": True, "agent": "sac"}, "unknown agent"),
    ]:
        with pytest.raises(InputError, match=message):
            train(scenario, tmp_path, **options)
    assert train(SMALL, tmp_path, resume=True) == first
    assert (tmp_path / "policy.npz").read_bytes() == stored
    train(SMALL, tmp_path, steps=1, seed=1, overwrite=True, curve=False)
    assert (tmp_path / "policy.npz").read_bytes() != stored


def test_a_damaged_checkpoint_is_reported_and_left_in_place(tmp_path):
    with stop_at(0), pytest.raises(KeyboardInterrupt):
        train(SMALL, tmp_path, curve=False)
    (tmp_path / "checkpoint.npz").write_bytes(b"PK half")
    with pytest.raises(InputError, match=r"checkpoint\.npz is damaged"):
        train(SMALL, tmp_path, resume=True, curve=False)
    with pytest.raises(InputError, match="--resume"):
        load_policy(tmp_path)
    assert (tmp_path / "checkpoint.npz").read_bytes() == b"PK half"


def with_long_names(length):
    moves = [[[0.9, 0.1], [0, 1]], [[1, 0], [0.8, 0.2]]]
    return Scenario([Source("custom", moves=moves, costs=[0, 1], state_names=["a" * length, "b"])], discount=0.99)


@pytest.mark.filterwarnings("ignore:training ended")
def test_the_policy_of_a_scenario_of_over_20_megabytes_is_stored(tmp_path):
    scenario = with_long_names(21_000_000)
    train(scenario, tmp_path, steps=1, curve=False)
    assert load_policy(tmp_path).scenario == scenario


def test_what_could_not_be_stored_is_refused_before_training(tmp_path, monkeypatch):
    monkeypatch.setattr("agents.PPOLagrangian.learn", lambda *_, **__: pytest.fail("it trained"))
    monkeypatch.setattr("qaoi_gym.support.storage._MAX_HEADER_BYTES", 2_000_000)
    with pytest.raises(TooLargeError, match="a policy file has room for 1,000,000"):
        train(with_long_names(1_000_000), tmp_path, curve=False)
    (tmp_path / "learning_curve.csv").mkdir()
    with pytest.raises(InputError, match=r"cannot write .*learning_curve\.csv"):
        train("small", tmp_path)


def test_a_file_that_another_program_holds_open_loses_nothing(qaoi, tmp_path, monkeypatch):
    def held_open(draft, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    (tmp_path / "policy.csv").write_text("earlier")
    monkeypatch.setattr(Path, "replace", held_open)
    code, _, error = qaoi("solve", "small", "--out", tmp_path / "policy.csv")
    (kept,) = set(tmp_path.iterdir()) - {tmp_path / "policy.csv"}
    assert code == 1
    assert "policy.csv (Access is denied); close the program that has it open" in error
    assert str(kept) in error
    assert kept.read_text().startswith("query_1,")
    assert (tmp_path / "policy.csv").read_text() == "earlier"
