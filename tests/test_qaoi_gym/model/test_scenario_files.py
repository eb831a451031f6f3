"""Whatever `save` writes, `load` opens; and no file gives anything but an `InputError`."""

import copy
import datetime

import numpy as np
import pytest
import tomli_w
from cases import MIXED, extreme_scenario, laws_scenario, processes_scenario

from baselines import GreedyPolicy, solve_exact, solve_relaxed
from qaoi_bench import evaluate
from qaoi_gym import Chain, InputError, Scenario, Source, TooLargeError
from qaoi_gym.model import toml_files

SOURCE = '[[sources]]\nkind = "at_will"\n'


@pytest.mark.parametrize(
    "scenario", [*map(laws_scenario, range(20)), *map(extreme_scenario, range(20)), *map(processes_scenario, range(20))]
)
def test_a_saved_scenario_comes_back_the_same(scenario, tmp_path):
    scenario.save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == scenario


def test_what_could_not_be_loaded_is_not_saved(tmp_path, monkeypatch):
    MIXED.save(path := tmp_path / "s.toml")
    monkeypatch.setattr(toml_files, "MAX_FILE_BYTES", path.stat().st_size)
    assert Scenario.load(path) == MIXED
    with pytest.raises(TooLargeError, match="would have"):
        MIXED.replace(discount=0.991).save(path)
    assert Scenario.load(path) == MIXED


@pytest.mark.parametrize(
    "text",
    [
        "max_age = " + "[" * 5000 + "]" * 5000,
        "max_age = " + "{a = " * 5000 + "1" + "}" * 5000,
        SOURCE + "weight = " + "[" * 200 + "]" * 200,
        SOURCE + "weight" + ".a" * 200_000 + " = 1",
        "[" + "a." * 200_000 + "a]",
        "max_age = " + "9" * 5000,
        SOURCE + "count = 0x" + "f" * 5000,
        '"line 999" = 1\n"line 999" = 2',
    ],
    ids=lambda text: text[:20],
)
def test_a_monstrous_file_gets_a_short_error(text, tmp_path):
    (path := tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=r"s\.toml") as found:
        Scenario.load(path)
    assert len(str(found.value)) < 400


def test_no_value_in_any_place_gives_a_traceback(tmp_path):
    strange = [[], {}, [[]], [{}], {"a": 1}, [[1, [2]]], "", "x", True, -1, 0, 0.5, 10**30, np.inf, np.nan]
    fading = {"stay_good": 0.9, "stay_bad": 0.8, "seen": "acks", "memory": 2}
    content = MIXED.replace(**{"sources.2.link": fading, "sources.2.arrivals": {"chances": [0.5]}}).to_dict()

    def places(value, path=()):
        yield path
        inner = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        for key, part in inner:
            yield from places(part, (*path, key))

    refused = 0
    for *parents, last in list(places(content))[1:]:
        for value in [*strange, datetime.date(2020, 1, 1)]:
            holder = copy.deepcopy(content)
            changed = holder
            for key in parents:
                holder = holder[key]
            holder[last] = value
            try:
                assert Scenario.from_dict(toml_files.parse(tomli_w.dumps(changed), "s.toml")).num_actions
            except InputError:
                refused += 1
    assert refused > 1000


@pytest.mark.parametrize("periods", [[100_000] * 10_000, range(99_700, 100_000), range(99_950, 100_000)], ids=len)
def test_sizes_are_checked_before_any_chain_is_built(periods, monkeypatch):
    monkeypatch.setattr(Chain, "__post_init__", lambda self: pytest.fail("a chain was built"))
    sources = {period: Source("at_will", queries={"period": period}, deadline=3, late_share=0.5) for period in periods}
    scenario = Scenario([sources[period] for period in periods])
    for work in (solve_exact, solve_relaxed, lambda scenario: evaluate(GreedyPolicy(scenario))):
        with pytest.raises(TooLargeError):
            work(scenario)
    if len(sources) > 100:
        with pytest.raises(TooLargeError, match="together"):
            scenario.state_layout.space()
