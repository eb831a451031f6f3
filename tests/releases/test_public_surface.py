"""Every name, argument and flag of every release still works."""

import pytest
import released

from qaoi_bench.cli import build_parser

NAMES = ("v1", "0.2", "0.3", "0.4")
each_release = pytest.mark.parametrize("release", [released.Release(name) for name in NAMES], ids=NAMES)


@each_release
def test_every_call_that_worked_still_binds(release):
    today = released.signatures()
    for name, then in release.json("signatures").items():
        now = {parameter: (kind, default) for parameter, kind, default in today[name]}
        for parameter, kind, default in then:
            assert now[parameter][0] in (kind, "POSITIONAL_OR_KEYWORD" if kind == "KEYWORD_ONLY" else kind), name
            is_retuned = name.endswith("Settings") and parameter in released.TUNED_THEN | {"max_kl": 0}
            assert is_retuned or default in (None, now[parameter][1]), (name, parameter)
        positional = [parameter for parameter, kind, _ in then if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(now)[: len(positional)] == positional, name
        for added in now.keys() - {parameter for parameter, _, _ in then}:
            assert now[added][1] is not None or now[added][0].startswith("VAR_"), (name, added)


@each_release
def test_every_flag_and_choice_is_still_taken(release):
    today = released.flags(build_parser())
    for flag, choices in release.json("flags").items():
        assert set(choices) <= set(today[flag]), flag
