import pytest
from cases import DEFAULT, awkward_scenario

from qaoi_gym import PRESETS, InputError, Scenario, Source, TooLargeError

TEXT = (
    'max_age = 7\n# Café\n[[sources]]\nkind = "at_will"\nweight = 2\ncount = 2\n[[sources]]\nkind = "random_arrival"\n'
)
EXPECTED = Scenario([Source("at_will", weight=2)] * 2 + [Source("random_arrival")], max_age=7)


def test_the_default_preset_is_the_defaults():
    assert Scenario() == DEFAULT
    assert DEFAULT.action_names == ("idle", "send 1", "resend 2", "sample 2")
    assert [Scenario.load(name).num_sources for name in PRESETS] == [
        2,
        2,
        2,
        2,
        10,
        40,
        2,
        2,
        2,
        2,
        20,
        40,
        2,
        2,
        2,
        12,
        *(3, 3, 2, 3, 2, 2, 3),
        *(2, 2, 2, 2, 3, 2),
    ]


@pytest.mark.parametrize("seed", range(20))
def test_a_saved_scenario_loads_equal(seed, tmp_path):
    scenario = awkward_scenario(seed)
    scenario.save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == Scenario.from_dict(scenario.to_dict()) == scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text", [TEXT, TEXT.replace("\n", "\r\n"), TEXT.upper(), TEXT.replace("sources", "Sources", 1)]
)
def test_files_as_people_save_them(encoding, text, tmp_path):
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert Scenario.load(tmp_path / "s.toml") == EXPECTED


@pytest.mark.parametrize(
    ("top", "source", "message"),
    [
        ({"maxage": 3}, {}, "maxage.*did you mean 'max_age'"),
        ({}, {"sucess_prob": 1}, r"sources\[0\].*did you mean 'success_prob'"),
        ({}, {"success_prob": float("nan")}, "success_prob is nan"),
        ({}, {"success_prob": 1.1}, "success_prob.*from 0 to 1"),
        ({}, {"success_prob": "0.5"}, "success_prob"),
        ({}, {"success_prob": True}, "success_prob"),
        ({}, {"weight": float("inf")}, "weight"),
        ({}, {"kind": "atwill"}, "did you mean 'at_will'"),
        ({}, {"arrival_rate": 0.5}, "arrival_rate has no effect"),
        ({}, {"count": 0}, "count"),
        ({}, {"max_age": 3}, "max_age is in the wrong place"),
        ({"weight": 1}, {}, "weight is in the wrong place"),
        ({}, {"query_stay_on": 1, "query_stay_off": 1}, "write query_stay_off = 0"),
        ({"sources": []}, {}, "at least one source"),
        ({"max_age": 2.5}, {}, "max_age"),
        ({"discount": 1}, {}, "recurrent classes.*0.99999"),
        ({"discount": 0}, {}, "discount"),
        ({"sampling_budget": -0.1}, {}, "sampling_budget"),
        ({"format_version": 2}, {}, "upgrade"),
    ],
)
def test_a_bad_value_is_named(top, source, message):
    with pytest.raises(InputError, match=message):
        Scenario.from_dict({"sources": [{"kind": "at_will"} | source]} | top)


def test_a_huge_count_is_refused_before_it_is_expanded():
    with pytest.raises(TooLargeError, match="count"):
        Scenario([{"kind": "at_will", "count": 10**12}])


def test_a_missing_or_broken_file_is_explained(tmp_path):
    (tmp_path / "comma.toml").write_text("discount = 0,9\n")
    for name, message in [
        ("tigth", "'tight'"),
        (tmp_path / "no.toml", "cannot read"),
        (tmp_path / "comma.toml", "0,9"),
    ]:
        with pytest.raises(InputError, match=message):
            Scenario.load(name)


def test_replace_sets_the_count_of_each_run():
    assert Scenario.load("crowd-10").replace(count=20) == Scenario.load("crowd-40")


def test_replace_sets_a_source_key_where_it_applies():
    changed = DEFAULT.replace(arrival_rate=0.1, success_prob=0.2, max_age=3)
    assert changed == Scenario([Source("random_arrival", 0.1, 0.2), Source("at_will", success_prob=0.2)], max_age=3)
