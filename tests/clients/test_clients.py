"""The docs' examples for other RL libraries, each score held against that library's own way of acting."""

import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from folders import ROOT

import qaoi_bench
import qaoi_gym

PAGE = (ROOT / "docs" / "your-agent.md").read_text("utf-8")
SCENARIO = qaoi_gym.Scenario.load("small").replace(discount=0.99)


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def run(title):
        names = {"gym": gym, "np": np, "torch": torch, "qaoi_bench": qaoi_bench, "qaoi_gym": qaoi_gym}
        names["scenario"] = SCENARIO
        exec(re.search(f'```python title="{title}"\n(.*?)```', PAGE, re.DOTALL)[1], names)
        return names

    return run


def assert_plays_so(score, act):
    """`act(observations, first slot)` is played in 500 copies, for long enough that the rest weighs under 0.1%."""
    envs = gym.make_vec("QAoI-v0", 500, scenario=SCENARIO)
    observations, _ = envs.reset(seed=0)
    totals = np.zeros((500, 3))
    for slot in range(700):
        observations, _, _, _, info = envs.step(np.asarray(act(observations, slot == 0)))
        totals += 0.01 * 0.99**slot * np.column_stack([info["qaoi"], info["costs"]])
    intervals = np.array([score.qaoi_ci, score.transmissions_ci, score.samples_ci], dtype=float)
    allowed = 4 * totals.std(axis=0) / 500**0.5 + 2 * np.nan_to_num(intervals) + 0.002 * totals.mean(axis=0) + 1e-9
    assert (np.abs(totals.mean(axis=0) - (score.qaoi, *score.usage)) <= allowed).all()


def test_sb3_contrib(example, tmp_path):
    names = example("sb3-contrib")
    state = None
    masked, recurrent = names["scores"]
    assert masked.method == "exact"
    assert masked.inputs == "env"
    assert recurrent.method == "simulated"
    masks = np.tile([True, True, False, True], (500, 1))
    assert_plays_so(masked, lambda seen, _: names["masked"].predict(seen, action_masks=masks)[0])

    def remembering(seen, first):
        nonlocal state
        actions, state = names["recurrent"].predict(seen, state, np.full(500, first))
        return actions

    assert_plays_so(recurrent, remembering)
    assert qaoi_bench.evaluate(names["masked"], SCENARIO) == masked
    names["masked"].save(tmp_path / "masked.zip")
    with pytest.raises(qaoi_gym.InputError, match=r"masks.*env="):
        qaoi_bench.evaluate(names["MaskablePPO"].load(tmp_path / "masked.zip"), SCENARIO)


def test_tianshou(example):
    from tianshou.data import Batch

    names = example("Tianshou")
    assert names["scores"][0].method == "exact"
    assert_plays_so(names["scores"][0], lambda seen, _: names["policy"](Batch(obs=seen, info={})).act)


def test_torchrl(example):
    from tensordict import TensorDict
    from torchrl.envs import ExplorationType, set_exploration_type

    names = example("TorchRL")
    assert (names["steps"]["next", "costs"][:, 0] == (names["steps"]["action"] > 0)).all()
    with set_exploration_type(ExplorationType.RANDOM):
        assert_plays_so(
            names["scores"][0], lambda seen, _: names["actor"](TensorDict({"observation": seen}, [500]))["action"]
        )


def test_minari(example):
    names = example("Minari")
    assert (names["episode"].infos["costs"][1:, 0] == (names["episode"].actions > 0)).all()
    observation = names["episode"].observations[:-1]
    assert names["episode"].rewards == pytest.approx(-5 * (observation[:, 0::3] * observation[:, 2::3]).sum(axis=1))
    assert (names["env"].unwrapped.scenario, *names["env"].unwrapped.multipliers) == (
        qaoi_gym.Scenario.load("small"),
        0,
        0,
    )
    assert names["scores"][0].regret < 0.2  # acting at random has 0.35


def test_a_minari_mix_names_each_episodes_policy_and_has_reference_scores(example):
    import minari

    data = qaoi_bench.collect(["optimal", "random"], "small", steps=40_000, minari="qaoi/mix-v0")
    dataset = minari.load_dataset("qaoi/mix-v0")
    policies = np.array([episode.infos["policies"][0] for episode in dataset])
    assert np.array_equal(policies, data["policies"][::1000])
    scores = minari.get_normalized_score(dataset, np.array([episode.rewards.sum() for episode in dataset]))
    assert scores[policies == 0].mean() == pytest.approx(1, abs=0.05)
    assert scores[policies == 1].mean() == pytest.approx(0, abs=0.1)


def test_one_cost_for_dsrl(example):
    import h5py

    page = ROOT / "docs" / "ground-truth.md"
    exec(re.search('```python title="DSRL"\n(.*?)```', page.read_text(), re.DOTALL)[1], {"qaoi_bench": qaoi_bench})
    with h5py.File("one_cost.hdf5") as file:
        assert file["costs"].shape == file["rewards"].shape == (2000,)
        assert np.array_equal(file["costs"], file["actions"][:] > 0)
