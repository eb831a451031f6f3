import csv
import subprocess
import sys
import threading
import time

import psutil
import pytest
from cases import SHORT_SIGHTED, SMALL

from qaoi_bench import evaluate, load_policy, reproduce, sweep
from qaoi_bench.progress import listening
from qaoi_gym import InputError

GRID = {
    "policies": ["optimal", "greedy", "dqn"],
    "parameters": {"success_prob": [0.5, 0.9]},
    "seeds": [0, 1],
    "steps": 3000,
}
SCENARIOS = {"near": SHORT_SIGHTED}


def comparable(results):
    return [{name: value for name, value in row.items() if name != "train_seconds"} for row in results.rows]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    return folder, sweep(SCENARIOS, folder, workers=2, **GRID)


@pytest.mark.xdist_group("sweep")
@pytest.mark.slow
def test_a_sweep_writes_tidy_rows_and_a_rerun_does_only_what_is_missing(local):
    folder, results = local
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == results.computed == len(results.done) == 12
    assert {"scenario", "success_prob", "seed", "gap", "regret", "qaoi_gym_version", "torch_version"} <= set(rows[0])
    scenario = SHORT_SIGHTED.replace(success_prob=0.9)
    assert float(rows[9]["qaoi"]) == evaluate("greedy", scenario, seed=1).qaoi
    assert float(rows[11]["qaoi"]) == pytest.approx(
        evaluate(load_policy(folder / "cells" / f"{rows[11]['cell']}.npz")).qaoi
    )
    assert (folder / "qaoi_by_success_prob.png").exists()
    (folder / "cells" / f"{rows[0]['cell']}.json").unlink()
    (folder / "cells" / f"{rows[2]['cell']}.json").write_text('{"cut')
    again = sweep(SCENARIOS, folder, **GRID)
    assert again.computed == 2
    assert again.rows == results.rows


@pytest.mark.xdist_group("sweep")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_when_a_worker_is_killed(local, tmp_path):
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, protocol="tcp") as cluster:
        address = cluster.scheduler_address
        killed = []
        worker = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "2",
        ]
        workers = {}
        for name in ("a", "b"):
            (tmp_path / name).mkdir()
            options = ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--name", name]
            workers[name] = subprocess.Popen([*worker, *options], cwd=tmp_path / name, stderr=subprocess.DEVNULL)
        try:
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)

                def kill_a_busy_worker(report):
                    busy = [at for at, tasks in client.processing().items() if tasks]
                    if report.share and busy and not killed:
                        killed.append(client.scheduler_info()["workers"][busy[0]]["name"])
                        workers[killed[0]].kill()

                with listening(kill_a_busy_worker):
                    results = sweep(SCENARIOS, tmp_path / "out", scheduler=address, **GRID)
        finally:
            for process in workers.values():
                process.kill()
                process.wait()
    assert killed
    assert comparable(results) == comparable(local[1])


def test_a_failed_cell_is_reported_and_costs_no_other(qaoi, tmp_path):
    code, out, err = qaoi(
        "sweep", "small", "--set", "max_age=3,100000", "--policy", "optimal", "truncated", "--out", tmp_path
    )
    assert code == 1
    assert "failed: scenario small, max_age 100000, policy truncated, seed 0: TooLargeError" in err
    assert "skipped: scenario small, max_age 100000, policy optimal" in err
    assert out.count("exact") == len(list((tmp_path / "cells").iterdir())) == 2


def test_a_dead_local_worker_costs_only_its_own_cell(tmp_path):
    earlier = set(psutil.Process().children())

    def kill_the_first_worker():
        for _ in range(2000):
            time.sleep(0.01)
            for child in set(psutil.Process().children()) - earlier:
                if "popen_loky" in " ".join(child.cmdline()):
                    return child.kill()

    threading.Thread(target=kill_the_first_worker).start()
    options = {"policies": ["optimal"], "parameters": {"max_age": [2, 3]}, "workers": 1}
    assert [row["status"] for row in sweep({"s": SMALL}, tmp_path, **options).rows] == ["failed", "done"]
    again = sweep({"s": SMALL}, tmp_path, **options)
    assert again.computed == 1
    assert len(again.done) == 2


@pytest.mark.parametrize(
    "options", [{"policies": ["best"]}, {"parameters": {"sucess": [1]}}, {"seeds": []}, {"workers": 0}]
)
def test_a_bad_grid_is_refused_before_anything_runs(options, tmp_path):
    with pytest.raises(InputError):
        sweep(["small"], tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("no_workers")
def test_reproduce_writes_a_figure_and_its_claims(tmp_path, figures):
    results = reproduce(tmp_path, figures=["reliability"], max_age=3)
    assert len(results.done) == 3 * 6 * 4
    assert all(row["regret"] > -1e-7 for row in results.done if row["method"] == "exact")
    assert all(row["qaoi_ci"] > 0 for row in results.done if row["policy"] == "greedy")
    drawn = {bars.get_label(): bars.lines[0].get_ydata().tolist() for bars in figures[0].axes[1].containers}
    middle = [row for row in results.done if row["arrival_rate"] == 0.6]
    assert drawn == {row["policy"]: [one["qaoi"] for one in middle if one["policy"] == row["policy"]] for row in middle}
    assert (tmp_path / "reliability.pdf").read_bytes().startswith(b"%PDF")
    with (tmp_path / "claims.csv").open() as file:
        claims = {row["quantity"]: row for row in csv.DictReader(file)}
    gaps = [row["gap"] for row in results.done if row["policy"] == "truncated"]
    assert float(claims["truncated above the optimum"]["greatest"]) == pytest.approx(max(gaps))
