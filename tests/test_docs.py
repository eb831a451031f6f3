"""The README's and the docs' examples. `python` and `sh` blocks are run; the long `console` ones are only parsed."""

import contextlib
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
from folders import ROOT

from qaoi_bench.cli import build_parser
from qaoi_bench.device import figures
from qaoi_gym import InputError, Scenario

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = ("agents", "tutorial-benchmark", "tutorial-device", "tutorial-inside")


def keys_that_change_nothing(table):
    """The keys of a scenario file without which it would be the same scenario. The default's file may show them all."""
    scenario = Scenario.from_dict(table)
    if scenario == Scenario.load("default"):
        return []
    idle = []
    for part in (table, *table["sources"]):
        for key in list(part):
            value = part.pop(key)
            with contextlib.suppress(InputError):
                if Scenario.from_dict(table) == scenario:
                    idle.append(key)
            part[key] = value
    return idle


def test_a_key_that_changes_nothing_is_found():
    assert keys_that_change_nothing({"max_age": 3, "sources": [{"kind": "at_will", "weight": 1}]}) == ["weight"]


def test_the_manuals_file_of_the_default_scenario_is_that_preset():
    first = re.search(r"```toml\n(.*?)```", (ROOT / "docs" / "model.md").read_text("utf-8"), re.DOTALL)[1]
    assert Scenario.from_dict(tomllib.loads(first)) == Scenario.load("default")


def test_the_table_of_where_to_read_names_what_is_there():
    rows = re.findall(r"\| `(\S+\.py)` \| `(\w+)` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    assert len(rows) > 10
    for file, name in rows:
        assert re.search(rf"(def|class) {name}\b", (ROOT / file).read_text("utf-8")), name


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=pytest.mark.slow if page.stem in LONG else ()) for page in PAGES]
)
@pytest.mark.usefixtures("rough_searches")
def test_examples_work_and_links_lead_somewhere(page, qaoi, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "_SOURCE_SLOTS", 1_000_000)  # nor need the cost of rounding be sharp here
    text = page.read_text("utf-8")
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            table = tomllib.loads(code)
            assert keys_that_change_nothing(table) == [], code
        elif language == "c" and shutil.which("cc"):
            (tmp_path / "use.c").write_text(code)
            subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-c", "use.c", "schedule.c"], check=True)
        elif language in ("sh", "console"):
            for line in code.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if language == "sh":
                    assert program == "qaoi", line
                    assert qaoi(*arguments)[0] == 0, line
                elif program == "qaoi" and arguments != ["--help"]:
                    build_parser().parse_args(arguments)
                elif program == "make":
                    assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.usefixtures("no_workers")
def test_the_scripts(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "scripts" / name), run_name="__main__")
        return capsys.readouterr().out

    trained = run("train_ppo_lagrangian.py", "small", "--steps", 1, "--out", tmp_path)
    assert re.search(r"QAoI \d\.\d+", trained)[0] in run("evaluate.py", "small", "--policy", tmp_path)
    assert "72 of 72" in run("reproduce_letter.py", "--out", tmp_path, "--figure", "reliability", "--max-age", 1)
