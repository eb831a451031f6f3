"""The pull towards seldom seen states."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
import qaoi_bench
from agents.learning.novelty import Novelty
from agents.neural.features import SourceFeatures
from agents.training.catalogue import make_agent
from baselines.mdp.reduction import all_states
from qaoi_gym import InputError, Scenario, Source


def corridor(length=9, scale=1.0):
    """Only the right one of two turns leads on, and resting at the start earns a little."""
    moves = np.zeros((3, length, length))
    moves[:, :, 0] = 1
    for state in range(length - 1):
        moves[1 + state % 3 % 2, state] = np.eye(length)[state + 1]
    costs = np.zeros((3, length))
    costs[0, 0] = -0.1 * scale
    costs[:, -1] = -10 * scale
    return Scenario.custom([Source("custom", moves=moves, costs=costs)] * 2)


def trained(scenario, steps, agent=agents.PPOLagrangian, **settings):
    return agent("MlpPolicy", gym.make("QAoI-v0", scenario=scenario), seed=0, **settings).learn(steps)


def test_the_values_point_along_a_chain_that_one_sample_has_walked():
    scenario = corridor(4).replace(count=1)
    novelty = Novelty(scenario)
    walk = [(0, 1, 1), (1, 2, 2), (2, 1, 3)]
    steps = np.array(walk + [(0, 0, 0), (0, 2, 0), (0, 1, 1), (1, 1, 0), (1, 0, 0)] * 500)
    novelty.learn(*steps.T[:, :, None])
    assert novelty.gains(np.array([[0], [1]])).argmax(axis=1).tolist() == [1, 2]
    advantages = novelty.advantages(np.array([[1], [1]]), np.array([[2], [1]]))
    assert advantages == pytest.approx([1, -1])


def test_a_custom_sources_state_is_read_back_from_its_features_beside_other_laws():
    charged = Source("at_will", battery={"capacity": 2, "harvest_rate": 0.5}, queries={"period": 3})
    scenario = Scenario([charged, corridor(40).sources[0]], max_age=2)
    layout = scenario.state_layout
    states = all_states(scenario)
    extractor = SourceFeatures(scenario, "normalized")
    features = extractor(torch.as_tensor(layout.to_observations(states)))
    found = extractor.law_states(features, list(layout.chains).index("process"))
    assert np.array_equal(found[:, 1], states[:, 1, layout.column_of["process"]])


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_it_finds_a_far_off_reward_of_any_scale(scale):
    scenario = corridor(scale=scale)
    assert qaoi_bench.evaluate(trained(scenario, 500_000), scenario).gap < 0.05


@pytest.mark.slow
def test_without_it_the_agent_takes_the_lure():
    assert qaoi_bench.evaluate(trained(corridor(), 500_000, novelty=0), corridor()).gap > 0.5


@pytest.mark.parametrize("agent", [agents.PPOLagrangian, agents.CPO, agents.FOCOPS, agents.SACLagrangian])
@pytest.mark.filterwarnings("ignore::qaoi_gym.MultiplierWarning")
def test_every_agent_explores_only_early_and_saves_what_it_has_seen(agent, tmp_path):
    model = trained(corridor(), 8192, agent)
    counted = model.learner_state()["novelty"]["visits"].sum() / 2
    assert 0 < counted <= 0.3 * model.num_timesteps
    weights = [next(one.policy.actor.parameters()) for one in (model, trained(corridor(), 8192, agent, novelty=0))]
    assert not torch.equal(*weights)
    model.save(tmp_path / "model.zip")
    assert agent.load(tmp_path / "model.zip").learner_state()["novelty"]["visits"].sum() == 2 * counted


def test_sources_with_ages_have_none_and_refuse_the_setting():
    env = gym.make("QAoI-v0", scenario="small")
    assert "novelty" not in agents.PPOLagrangian("MlpPolicy", env).learner_state()
    with pytest.raises(InputError, match="leave novelty out"):
        agents.PPOLagrangian("MlpPolicy", env, novelty=1)


def test_sac_looks_further_ahead_on_custom_sources_unless_told_a_discount(tmp_path):
    def model(scenario, **settings):
        return agents.SACLagrangian("MlpPolicy", gym.make("QAoI-v0", scenario=scenario), **settings)

    assert model(Scenario.load("small").replace(discount=0.9999)).gamma == 0.99
    assert model(corridor()).gamma == 0.997
    assert model(corridor().replace(discount=0.9)).gamma == 0.9
    assert model(corridor(), gamma=0.99).gamma == 0.99
    assert model(corridor(), settings=agents.SACSettings()).gamma == 0.99
    assert make_agent("sac-lagrangian", corridor(), 0).gamma == 0.997
    model(corridor()).save(tmp_path / "model.zip")
    assert agents.SACLagrangian.load(tmp_path / "model.zip").settings.gamma == 0.997


@pytest.mark.parametrize(("novelty", "value"), [(None, 2), (0, 1)])
@pytest.mark.filterwarnings("ignore::qaoi_gym.MultiplierWarning")
def test_with_novelty_sac_is_no_pessimist(novelty, value):
    model = trained(corridor(), 1024, agents.SACLagrangian, novelty=novelty)
    twins = torch.tensor([1.0, 3.0]).reshape(2, 1, 1, 1)
    assert model._of_twins(twins, torch.ones(1)).item() == value


@pytest.mark.filterwarnings("ignore::qaoi_gym.MultiplierWarning")
def test_late_in_its_training_sac_raises_a_multiplier_slowly_but_lowers_it_at_the_usual_pace():
    def paces(agent):
        model = trained(corridor(), 1024, agent)
        model._current_progress_remaining = 0.1
        return model._multiplier_pace(np.add(model.budgets, [0.1, -0.1]))

    assert paces(agents.SACLagrangian) / paces(agents.PPOLagrangian) == pytest.approx([0.2, 1])
