"""Pickles and env specs name the module of each class, so the paths of released modules still answer."""

import importlib

import pytest


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("qaoi_gym.model.dynamics", "qaoi_gym.compiled.dynamics", "System"),
        ("qaoi_gym.fitting.fit", "qaoi_gym.logs.fitting.fit", "Fit"),
        ("qaoi_gym.traces.options", "qaoi_gym.logs.traces.options", "ReadOptions"),
        ("baselines.lp.whittle", "baselines.whittle.indices", "WhittleIndices"),
        ("qaoi_bench.scoring", "qaoi_bench.scoring.scores", "Score"),
        ("qaoi_bench.training", "qaoi_bench.training.runs", "Run"),
        ("qaoi_bench.curves", "qaoi_bench.training.curves", "CurvePoint"),
    ],
)
def test_a_moved_class_is_at_its_old_path(old, new, name):
    assert getattr(importlib.import_module(old), name) is getattr(importlib.import_module(new), name)
