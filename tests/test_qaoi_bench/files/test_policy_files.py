import csv
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from cases import SHORT_SIGHTED, SMALL
from folders import FORMATS

from qaoi_bench import as_policy, evaluate, load_policy, save_policy, write_policy_csv
from qaoi_gym import Guard, InputError
from qaoi_gym.support import storage
from qaoi_gym.support.storage import atomic_file, write_archive


@pytest.mark.parametrize("name", ["optimal", "truncated", "index", "greedy", "guard", "function"])
def test_a_stored_policy_plays_as_before(name, tmp_path):
    made = {"guard": Guard(as_policy("greedy", SHORT_SIGHTED), (1, 2)), "function": lambda states: states[:, 0, 0]}
    policy = as_policy(made.get(name, name), SHORT_SIGHTED)
    save_policy(policy, tmp_path / "p")
    assert evaluate(load_policy(tmp_path / "p"), slots=1000).qaoi == pytest.approx(
        evaluate(policy, slots=1000).qaoi, rel=1e-9
    )


def test_damage_anywhere_gives_a_clear_error_or_the_same_policy(tmp_path):
    policy = as_policy("optimal", SMALL)
    path = tmp_path / "p.npz"
    save_policy(policy, path)
    whole = path.read_bytes()
    refused = 0
    for place in range(0, len(whole), 7):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert np.allclose(load_policy(path).table, policy.table)
            except InputError as error:
                refused += "p.npz" in str(error)
    assert refused > len(whole) / 7 * 1.5


def test_wrong_shapes_and_versions_are_explained(tmp_path):
    save_policy(as_policy("optimal", SMALL), tmp_path / "p")
    with pytest.raises(InputError, match=r"max_age 5.*max_age 20"):
        load_policy(tmp_path / "p", "default")
    write_archive(tmp_path / "p", "policy", {"kind": "table", "scenario": SMALL.to_dict(), "table": np.ones((2, 2, 1))})
    with pytest.raises(InputError, match="shape"):
        load_policy(tmp_path / "p")
    header = json.dumps({"format": "qaoi-policy", "format_version": 3}).encode()
    np.savez(tmp_path / "new.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(InputError, match="upgrade"):
        load_policy(tmp_path / "new.npz")


def test_a_pickle_in_the_file_is_not_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.savez(tmp_path / "p.npz", header=np.array([Marker()], dtype=object))
    with pytest.raises(InputError, match="damaged"):
        load_policy(tmp_path / "p.npz")
    assert not (tmp_path / "ran").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "p").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "p") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"p": "old"}


def read_numbers(path):
    with path.open() as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, dtype=float)


def test_the_joint_csv_holds_the_policy(tmp_path):
    policy = as_policy("optimal", SMALL)
    write_policy_csv(policy, tmp_path / "p.csv")
    header, rows = read_numbers(tmp_path / "p.csv")
    assert header[5:] == ["monitor_age_2", "idle", "send_1", "resend_2", "sample_2", "format_version"]
    assert len(rows) == 1764
    assert policy.probabilities(rows[:, :6].astype(int).reshape(-1, 2, 3)) == pytest.approx(rows[:, 6:10])


def test_the_index_csv_is_enough_to_play_the_policy(tmp_path):
    policy = as_policy("index", SMALL)
    write_policy_csv(policy, tmp_path / "p.csv")
    rows = read_numbers(tmp_path / "p.csv")[1]
    for first, second in zip(rows[:42], rows[42:][::-1], strict=True):
        gains = [0, first[4] - first[6], second[4] - first[6], second[5] - first[6] - first[9]]
        assert policy.probabilities(np.array([[first[1:4], second[1:4]]], dtype=int))[0, np.argmax(gains)] > 0


@pytest.mark.parametrize("sample", ["optimal", "index", "guard", "mlp", "header", "layout"])
def test_declared_sizes_are_checked_before_anything_is_allocated(sample, tmp_path):
    stored = FORMATS / "v1" / ("mlp.npz" if sample in ("header", "layout") else f"{sample}.npz")
    entries = dict(np.load(stored))
    if sample == "layout":
        header = json.loads(entries["header"].tobytes())
        header["content"]["layout"]["width"] = 4096
        header["content"]["scenario"]["sources"][0]["count"] = 9000
        entries["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    elif sample == "header":
        entries["header"] = np.zeros(storage._MAX_HEADER_BYTES + 1, np.uint8)
    else:
        entries["array_0"] = np.zeros(30_000_000, np.uint8)
    np.savez_compressed(tmp_path / "p.npz", **entries)
    load_policy(FORMATS / "v1" / "mlp.npz")  # so that importing torch is not counted
    tracemalloc.start()
    with pytest.raises(InputError, match=r"must have shape|header has"):
        load_policy(tmp_path / "p.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000_000
