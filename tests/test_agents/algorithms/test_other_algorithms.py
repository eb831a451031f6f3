"""CPO, FOCOPS, SAC-Lagrangian and the calibration: each update on a problem with a known answer, then whole agents."""

import io

import gymnasium as gym
import numpy as np
import pytest
import scipy.optimize
import torch
from cases import CHANNELS, MIXED, SMALL, Menu
from stable_baselines3.common.callbacks import CheckpointCallback

import qaoi_bench
from agents import CPO, FOCOPS, PPOLagrangian, SACLagrangian
from agents.algorithms.cpo import best_step, conjugate_gradients
from agents.algorithms.focops import projection_loss
from agents.algorithms.sac_lagrangian import actor_loss, lower_twin
from agents.learning.calibration import Calibration
from agents.learning.replay import Transitions
from agents.model_intake import frozen_policy
from agents.neural.channel_sampling import Picker
from agents.neural.networks import BLOCKED
from agents.training.catalogue import make_agent
from baselines.mdp.reduction import all_states
from qaoi_gym import InputError, Scenario, Source, simulate

pytestmark = pytest.mark.filterwarnings("ignore:training ended")
NEW = [CPO, FOCOPS, SACLagrangian]


def minimised(loss, size):
    logits = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([logits], max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (value := loss(logits)).backward()
        return value

    optimiser.step(closure)
    return logits.detach().softmax(0).numpy()


@pytest.mark.parametrize("seed", range(12))
def test_the_cpo_step_solves_its_quadratic_programme(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(9, 6))
    gradients = rng.normal(size=(4, 6))
    excess = 0.08 * rng.normal(size=3)
    fisher = root.T @ root
    natural = conjugate_gradients(lambda rows: rows @ torch.tensor(fisher), torch.tensor(gradients), 12).numpy()
    found = best_step(gradients @ natural.T, excess, 0.02)
    step = found.weights @ natural
    met = {"type": "ineq", "fun": lambda x: -excess - gradients[1:] @ x}
    options = {"method": "SLSQP", "tol": 1e-14}
    nearest = scipy.optimize.minimize(lambda x: x @ fisher @ x / 2, np.zeros(6), constraints=met, **options)
    assert (found.multipliers is None) == (nearest.fun > 0.02)
    if found.multipliers is None:
        assert step == pytest.approx(nearest.x * np.sqrt(0.02 / nearest.fun), abs=1e-5)
    else:
        trusted = {"type": "ineq", "fun": lambda x: 0.02 - x @ fisher @ x / 2}
        best = scipy.optimize.minimize(lambda x: -gradients[0] @ x, nearest.x, constraints=[met, trusted], **options)
        assert step == pytest.approx(best.x, abs=1e-4)


def test_the_focops_loss_is_least_at_the_last_policy_reweighted_by_its_advantages():
    last_logits = torch.tensor([2.0, 1, 1]).log().double()
    advantages = torch.tensor([0.1, -0.3, 0.2]).double()
    picker = Picker(1, np.arange(3))  # in the last policy's proportions
    actions = torch.tensor([[0], [0], [1], [2]])

    def loss(logits, max_kl=1.0):
        new, last = (picker.distribution(one.expand(4, 3), actions) for one in (logits, last_logits))
        return projection_loss(new, last, advantages[actions[:, 0]], 0.5, max_kl)

    assert minimised(loss, 3) == pytest.approx((last_logits + advantages / 0.5).softmax(0).numpy(), abs=1e-4)
    assert loss(torch.tensor([0.0, 3, 0]).double(), max_kl=0.02) == 0  # past the trust region, no state counts


def test_the_sac_actor_is_the_softmax_of_the_lower_twins_priced_values():
    twins = torch.tensor([[[[1.0, 0], [3, 1]]], [[[2.0, 0], [4, 2]]]]).double()  # (twin, batch, action, signal)
    prices = torch.tensor([1.0, -1.5]).double()
    priced = lower_twin(twins, prices) @ prices
    assert priced.tolist() == [[1, 1]]
    priced[0, 1] += 0.2
    found = minimised(lambda logits: actor_loss(logits.log_softmax(0)[None], priced, 0.1), 2)
    assert found == pytest.approx(np.exp([0, 2]) / np.exp([0, 2]).sum(), abs=1e-4)


def test_the_sac_replay_keeps_raw_costs_and_its_targets_follow_the_bellman_equation():
    model = SACLagrangian("MlpPolicy", Menu(), budgets=(0.3, 0.2, 0.1), seed=0, gamma=0.5, n_steps=64).learn(128)
    batch = model.replay.sample(50, np.random.default_rng(0))
    assert batch.signals[:, 1:].tolist() == np.eye(4)[batch.actions, :3].tolist()
    policy = model.policy
    model._temperature = 0.0
    for twin in policy.targets:
        twin.last.weight.zero_(), twin.last.bias.zero_()
    steps = Transitions(*(column[:2] for column in batch[:4]), torch.tensor([1.0, 0]))
    values = policy.centre / 0.5 + policy.scale * model._targets(steps, policy.scale)
    excess = steps.signals - torch.tensor([0, 0.3, 0.2, 0.1])
    assert torch.allclose(values, excess + torch.tensor([[0.5], [0]]) * policy.centre / 0.5, atol=1e-5)


def test_the_barrier_keeps_every_allowed_action_in_play():
    """At the optimum, a chance is nearly `weight / (allowed actions) / (best value + weight - its value)`."""
    picker = Picker(1, np.arange(4))
    values = torch.tensor([1.0, 0, -1, 5]).double()

    def turns(logits):
        return picker.distribution(
            (logits + torch.tensor([0, 0, 0, BLOCKED]))[None], torch.zeros((1, 1), dtype=torch.long)
        )

    def loss(logits):
        return -turns(logits).log_probs.exp().flatten() @ values - 0.03 * turns(logits).barrier().sum()

    chances = minimised(loss, 4)[:3]
    assert chances[1:] / chances.sum() == pytest.approx([0.01 / 1.01, 0.01 / 2.01], rel=0.01)
    saturated = torch.tensor([0.0, -50, -50, 0], requires_grad=True)
    turns(saturated).barrier().sum().backward()
    assert saturated.grad.tolist() == pytest.approx([-2 / 3, 1 / 3, 1 / 3, 0])


def test_the_bonuses_for_exploring_follow_their_schedules():
    settings = {"ent_coef": 0.09, "final_ent_coef": 0.01, "barrier_coef": 0.32, "ent_decay": 2}
    model = PPOLagrangian("MlpPolicy", Menu(), budgets=(0.3, 0.2, 0.1), **settings)
    weights = []
    for model._current_progress_remaining in (1, 0.5, 0):
        weights += [model._ent_coef(), model._barrier_coef()]
    assert weights == pytest.approx([0.09, 0.32, 0.03, 0.02, 0.01, 0])


@pytest.mark.parametrize("shares", [[0.4, 0.6], [0.27], [0.3, 0.7, 0.28]], ids=["near", "far", "three-far"])
def test_the_calibration_steers_costs_that_no_shift_of_the_logits_can(shares):
    """Every state takes action 1 half of the time, and has its own cost, which allows it a share of its slots."""
    count = len(shares)
    rng = np.random.default_rng(0)
    weights = np.zeros(count)
    calibration = Calibration(np.array(shares) / count)
    for progress in np.linspace(0, 1, 100):
        states = np.eye(count)[rng.integers(count, size=4000)]
        chances = 1 / (1 + np.exp(-states @ weights))
        actions = rng.random(4000) < chances
        if calibration.is_fitting(progress):
            calibration.fit(states * (actions - chances)[:, None], states * (actions - chances)[:, None])
        costs = (states * actions[:, None]).reshape(8, 500, count)
        weights += calibration.update(costs, np.full(count, -9.0), progress, 4e5)
    weights += calibration.settle()[0]
    assert 1 / (1 + np.exp(-weights)) == pytest.approx(shares, rel=0.015)


@pytest.mark.parametrize("algorithm", NEW)
@pytest.mark.slow
def test_each_agent_solves_another_env_with_three_budgets(algorithm):
    envs = gym.vector.SyncVectorEnv([Menu] * 32)
    budgets = (0.3, 0.2, 0.1)
    # This env is linear in the policy, so FOCOPS's plain dual ascent circles the optimum unless it is damped.
    settings = {"width": 16, "n_steps": 16, "batch_size": 256} | (
        {"proportional_gain": 0.25} if algorithm is FOCOPS else {}
    )
    model = algorithm("MlpPolicy", envs, budgets=budgets, seed=0, **settings).learn(90_000)
    shares = np.bincount(model.predict(np.zeros((40_000, 1), np.float32))[0], minlength=4) / 40_000
    assert shares[:3] == pytest.approx(budgets, abs=0.025)


@pytest.mark.parametrize("algorithm", NEW)
def test_each_agent_is_saved_loaded_and_learns_on(algorithm):
    def make():
        return gym.make("QAoI-v0", scenario=MIXED)

    model = algorithm("MlpPolicy", make(), seed=0, n_envs=64, network="shared", width=8).learn(4096)
    model.save(file := io.BytesIO())
    loaded = algorithm.load(file, make())
    assert loaded.settings == model.settings
    assert loaded.multipliers.tolist() == model.multipliers.tolist()
    assert (
        qaoi_bench.evaluate(loaded, MIXED)
        == qaoi_bench.evaluate(model, MIXED)
        != qaoi_bench.evaluate(loaded.learn(512), MIXED)
    )
    with pytest.raises(InputError, match="cannot play 2 channels"):
        algorithm("MlpPolicy", gym.make("QAoI-v0", scenario=CHANNELS))


@pytest.mark.parametrize("scenario", [MIXED, CHANNELS, MIXED.replace(channels=2)], ids=["laws", "channels", "both"])
@pytest.mark.slow
def test_the_network_its_picks_and_its_compiled_rule_are_one_policy(scenario):
    model = PPOLagrangian(
        "MlpPolicy", gym.make("QAoI-v0", scenario=scenario), seed=0, n_envs=4, network="shared", width=6
    )
    for parameter in model.policy.actor.parameters():
        torch.nn.init.normal_(parameter, std=0.4)
    policy = qaoi_bench.as_policy(model, scenario)
    layout = scenario.action_layout
    exact = qaoi_bench.evaluate(policy)
    compiled = simulate(policy, slots=1_000_000)
    assert policy.compiled_rule() is not None
    assert (compiled.qaoi, *compiled.usage) == pytest.approx((exact.qaoi, *exact.usage), rel=0.01, abs=0.002)
    states = np.repeat(all_states(scenario)[[-30]], 20_000, axis=0)
    chances = policy.probabilities(states[:1])[0]
    observations = scenario.state_layout.to_observations(states)
    for actions in (model.predict(observations)[0], policy.act(states, None, np.random.default_rng(0))):
        actions = layout.checked(actions, len(states))
        assert (layout.carried_out(states, actions) == actions).all()
        assert np.bincount(layout.joint_index(actions), minlength=len(chances)) / 20_000 == pytest.approx(
            chances, abs=0.012
        )
    orders = np.unique(actions, axis=0)
    turns = model.policy.picker.distribution(
        model.policy(torch.tensor(observations[: len(orders)])), torch.tensor(orders)
    )
    by_order = turns.log_prob().exp().detach().numpy()
    assert np.bincount(layout.joint_index(orders), by_order, len(chances)) == pytest.approx(chances, abs=1e-3)


THREE_WITH_LAWS = MIXED.replace(sources=[*MIXED.sources, Source("at_will")], max_age=3)


@pytest.mark.parametrize(
    ("agent", "scenario"),
    [("ppo", CHANNELS), ("ppo", THREE_WITH_LAWS), ("dqn", THREE_WITH_LAWS)],
    ids=["channels", "laws", "greedy"],
)
@pytest.mark.slow
def test_a_stock_network_and_its_compiled_rule_are_one_policy(agent, scenario):
    model = make_agent(agent, scenario, seed=0)
    for parameter in model.policy.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    policy = frozen_policy(model, scenario)
    exact = qaoi_bench.evaluate(policy)
    compiled = simulate(policy, slots=1_000_000)
    assert policy.compiled_rule() is not None
    assert (compiled.qaoi, *compiled.usage) == pytest.approx((exact.qaoi, *exact.usage), rel=0.01, abs=0.002)


@pytest.mark.parametrize(
    "scenario", [CHANNELS, Scenario.load("deadline").replace(max_age=8)], ids=["channels", "deadline"]
)
@pytest.mark.slow
def test_ppo_lagrangian_learns_channels_and_own_budgets(scenario):
    model = PPOLagrangian("MlpPolicy", gym.make("QAoI-v0", scenario=scenario), seed=0, width=32).learn(350_000)
    score = qaoi_bench.evaluate(model, scenario)
    assert score.gap < 0.03
    assert score.overshoot < 0.03


def test_a_stock_model_on_several_channels_is_scored_exactly(tmp_path):
    qaoi_bench.train(CHANNELS, tmp_path, agent="ppo", steps=1, curve=False)
    from stable_baselines3 import PPO

    model = PPO.load(tmp_path / "model.zip")
    exact = qaoi_bench.evaluate(model, CHANNELS)
    drawn = qaoi_bench.evaluate(lambda seen: model.predict(seen)[0], CHANNELS, takes="observations", slots=100_000)
    assert exact == qaoi_bench.evaluate(tmp_path, CHANNELS)
    assert drawn.method == "simulated"
    assert (drawn.qaoi, *drawn.usage) == pytest.approx((exact.qaoi, *exact.usage), rel=0.02)
    with pytest.raises(InputError, match="dqn cannot play 2 channels"):
        qaoi_bench.train(CHANNELS, tmp_path / "dqn", agent="dqn")
    assert not (tmp_path / "dqn").exists()


def test_settings_of_another_algorithm_are_refused():
    with pytest.raises(InputError, match="unknown setting"):
        CPO("MlpPolicy", gym.make("QAoI-v0", scenario=SMALL), clip_range=0.1)


def test_the_checkpoint_callback_saves_sacs_replay_and_it_loads_again(tmp_path):
    def new_model(scenario=SMALL, **settings):
        return SACLagrangian("MlpPolicy", gym.make("QAoI-v0", scenario=scenario), n_envs=8, n_steps=8, **settings)

    model = new_model(buffer_size=100, calibration_share=0, seed=0)
    model.learn(192, CheckpointCallback(24, tmp_path, save_replay_buffer=True))
    (path,) = tmp_path.glob("*replay*")
    shorter = new_model(buffer_size=30)
    shorter.load_replay_buffer(path)
    # The last rollout of 64 steps entered the replay after the callback.
    assert torch.equal(shorter.replay.in_order().features, model.replay.in_order().features[-94:-64])
    with pytest.raises(InputError, match="other observations or costs"):
        new_model(MIXED).load_replay_buffer(path)
