import json

import numpy as np
import pytest
from cases import CHANNELS, MIXED, SHORT_SIGHTED

import baselines
from qaoi_bench import as_policy, collect, evaluate
from qaoi_gym import Guard, InputError, Scenario

KEYS = {"observations", "next_observations", "actions", "rewards", "costs", "terminals", "timeouts", "action_probs"}


def test_episodes_lie_end_to_end_and_a_seed_repeats_them():
    data, again, other = (collect("optimal", MIXED, steps=250, episode_steps=100, seed=seed) for seed in (1, 1, 2))
    assert set(data) == KEYS
    assert {len(values) for values in data.values()} == {250}
    assert np.flatnonzero(data["timeouts"]).tolist() == [99, 199, 249]
    assert not data["terminals"].any()
    goes_on = ~data["timeouts"][:-1]
    assert np.array_equal(data["next_observations"][:-1][goes_on], data["observations"][1:][goes_on])
    np.testing.assert_equal(data, again)
    assert not np.array_equal(data["observations"], other["observations"])


@pytest.mark.parametrize("scenario", [MIXED, CHANNELS.replace(max_age=2)])
def test_the_file_has_the_exact_score_of_what_was_played(scenario, tmp_path):
    scenario = scenario.replace(discount=0.8, late_share=None)
    options = {"steps": 200_000, "episode_steps": 50, "noise": 0.3, "shares": [3, 1], "out": tmp_path / "data.npz"}
    data = collect(["optimal", "truncated"], scenario, **options)
    with np.load(tmp_path / "data.npz") as file:
        stored = dict(file)
    assert stored["format_version"] == 1
    assert stored["behaviour_method"] == "exact"
    assert data["policies"].mean() == 0.25
    assert Scenario.from_dict(json.loads(str(stored["scenario"]))) == scenario
    np.testing.assert_equal({key: stored[key] for key in data}, data)
    signals = np.column_stack([-data["rewards"], data["costs"]]).reshape(4000, 50, -1)
    totals = np.einsum("t,etk->ek", 0.2 * 0.8 ** np.arange(50), signals)
    assert (np.abs(totals.mean(axis=0) - stored["behaviour_score"]) < 4 * totals.std(axis=0) / 4000**0.5).all()


@pytest.mark.parametrize("behaviour", ["truncated", "greedy"])
def test_importance_sampling_with_the_action_probs_finds_another_policys_score(behaviour):
    scenario = SHORT_SIGHTED.replace(discount=0.5)
    data = collect(behaviour, scenario, steps=400_000, episode_steps=10, noise=0.6)
    target = as_policy("random", scenario)
    chances = target.probabilities(scenario.state_layout.to_states(data["observations"]))
    ratios = (chances[np.arange(len(chances)), data["actions"]] / data["action_probs"]).reshape(-1, 10)
    totals = (ratios.cumprod(axis=1) * -data["rewards"].reshape(-1, 10)) @ 0.5 ** np.arange(1, 11)
    assert totals.mean() == pytest.approx(evaluate(target).qaoi, abs=4 * totals.std() / 200 + 0.005)


def test_chances_that_are_not_known_are_not_guessed():
    with pytest.warns(UserWarning, match="action_probs is NaN"):
        data = collect(Guard(baselines.solve_exact(SHORT_SIGHTED).policy, 2), steps=10)
    assert np.isnan(data["action_probs"]).all()


@pytest.mark.parametrize(
    "options", [{"noise": 2}, {"steps": 0}, {"steps": 10**12}, {"shares": [1, 1]}, {"out": "data.csv"}, {"minari": "?"}]
)
def test_a_bad_request_names_its_field(options):
    with pytest.raises(InputError, match=next(iter(options))):
        collect("greedy", SHORT_SIGHTED, **options)


def test_minari_without_h5py_is_refused_before_any_step(monkeypatch):
    monkeypatch.setattr("qaoi_bench.datasets.files.find_spec", lambda package: package != "h5py" or None)
    with pytest.raises(InputError, match="h5py is not installed"):
        collect("greedy", SHORT_SIGHTED, minari="qaoi/a-v0")
