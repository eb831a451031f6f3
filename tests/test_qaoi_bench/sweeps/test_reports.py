import csv
import json
import os

import pytest
from cases import SHORT_SIGHTED

from qaoi_bench import plot_policies, sweep
from qaoi_bench.plots import style
from qaoi_bench.plots.style import series

SCENARIO = SHORT_SIGHTED.replace(max_age=2)


def test_users_names_stay_text(tmp_path):
    names = ["=1+1", "@a|b\nc", "cost_$5_to_$9", "<b>[x](y)"]
    sweep(dict.fromkeys(names, SCENARIO), tmp_path, policies=["optimal"], workers=1)
    with (tmp_path / "results.csv").open(newline="") as file:
        assert [row["scenario"] for row in csv.DictReader(file)] == ["'=1+1", "'@a|b\nc", *names[2:]]
    cells = [line.split(" | ")[0][2:] for line in (tmp_path / "leaderboard.md").read_text().splitlines()[2:]]
    assert cells == ["=1+1", r"@a\|b c", r"cost\_\$5_to\_\$9", r"\<b\>\[x\](y)"]
    plot_policies({names[2]: "optimal"}, SCENARIO, tmp_path / "maps.svg")
    assert names[2] in (tmp_path / "maps.svg").read_text()


def test_a_name_with_no_style_gets_one_of_its_own():
    assert series("mine") == series("mine") != series("yours")


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.slow
@pytest.mark.usefixtures("no_workers")
def test_a_rerun_tells_of_stale_cells_and_can_redo_them(tmp_path):
    def run(**options):
        return sweep({"s": SCENARIO}, tmp_path, policies=["optimal", "greedy", "dqn"], steps=1, workers=1, **options)

    rows = run().rows
    assert run().stale == ()
    for row in rows[1:]:
        record = json.loads((path := tmp_path / "cells" / f"{row['cell']}.json").read_text())
        if row["policy"] == "dqn":
            record["settings"]["gamma"] = 0.5
        else:
            record["figures"]["qaoi_gym_version"] = "0.0.1"
        path.write_text(json.dumps(record))
    with pytest.warns(UserWarning, match="--redo-stale"):
        kept = run()
    assert kept.computed == 0
    assert "qaoi_gym 0.0.1" in kept.stale[0]
    assert "other settings of dqn" in kept.stale[1]
    redone = run(redo_stale=True)
    assert redone.computed == 2
    assert redone.stale == ()


def test_an_input_is_not_overwritten_through_a_hard_link(qaoi, tmp_path):
    SCENARIO.save(tmp_path / "s.toml")
    (tmp_path / "log.csv").write_text("success\n1\n0\n")
    for command, name in ((["solve"], "s.toml"), (["fit", "--deliveries"], "log.csv")):
        os.link(tmp_path / name, tmp_path / f"{name}.link")
        code, _, error = qaoi(*command, tmp_path / name, "--out", tmp_path / f"{name}.link")
        assert code == 1
        assert "another file" in error


def test_a_legend_of_long_names_fits_its_figure():
    figure, axes = style.panels(1, 1, size=(6.0, 3.2))
    for number in range(7):
        axes[0, 0].plot([0, 1], label=f"an agent with a long name {number}")
    style.legend_on_top(figure)
    [legend] = figure.legends
    assert figure.bbox.width / 2 < legend.get_window_extent().width <= figure.bbox.width
