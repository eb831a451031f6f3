"""The README's and the docs' examples. `python` and `sh` blocks are run; the long `console` ones are only parsed."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from qaoi_bench.cli import build_parser
from qaoi_bench.device import figures
from qaoi_gym import Scenario

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = ("agents", "tutorial-benchmark", "tutorial-device", "tutorial-inside")


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in LONG)) for page in PAGES]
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
            scenario = Scenario.from_dict(tomllib.loads(code))
            assert scenario == Scenario.load("default") or not scenario.is_letters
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
