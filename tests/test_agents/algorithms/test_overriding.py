"""What a researcher changes takes effect: a loss, a gradient hook, the optimiser."""

import io
from functools import partial

import gymnasium as gym
import pytest
import torch
from cases import SMALL
from torch.nn.utils import parameters_to_vector

from agents import CPO, FOCOPS, PPOLagrangian, SACLagrangian
from agents.learning.experience import descend

pytestmark = pytest.mark.filterwarnings("ignore:training ended")
each_agent = pytest.mark.parametrize("agent", [PPOLagrangian, CPO, FOCOPS, SACLagrangian])
QUICK = {"n_envs": 8, "n_steps": 8, "n_epochs": 2, "width": 8, "calibration_share": 0, "seed": 0}


def new_model(agent, **settings):
    return agent("MlpPolicy", gym.make("QAoI-v0", scenario=SMALL), **QUICK | settings)


def weights(network):
    return parameters_to_vector(network.parameters()).detach().clone()


def trained_with(agent, optimizer):
    model = new_model(agent)
    model.policy.optimizer = optimizer(model.policy.parameters())
    return model.learn(192)


@each_agent
def test_a_subclass_decides_the_loss(agent):
    class OnlyDecay(agent):
        def loss(self, *batch):
            return sum(parameter.square().sum() for parameter in self.policy.critics.parameters()) / 2

    model = new_model(OnlyDecay, learning_rate=lambda _: 0.1, max_grad_norm=1e9, batch_size=64)
    model.policy.optimizer = torch.optim.SGD(model.policy.parameters())
    before = weights(model.policy.critics)
    model.learn(64)  # one rollout, and two epochs of one batch
    assert torch.allclose(weights(model.policy.critics), 0.9**2 * before)


def test_a_subclass_decides_ppos_surrogate():
    class NoSurrogate(PPOLagrangian):
        def policy_loss(self, ratio, advantages):
            return 0 * ratio.sum()

    no_bonus = {"ent_coef": 0, "final_ent_coef": 0, "barrier_coef": 0}
    untrained = weights(new_model(PPOLagrangian).policy.actor)
    assert torch.equal(weights(new_model(NoSurrogate, **no_bonus).learn(192).policy.actor), untrained)
    assert not torch.equal(weights(new_model(PPOLagrangian, **no_bonus).learn(192).policy.actor), untrained)


def test_a_subclass_decides_cpos_surrogates():
    class NeverIdle(CPO):
        def surrogates(self, samples, deviation):
            idling = self.policy.actor(samples.features).softmax(1)[:, 0].mean()
            return torch.cat([-idling[None], super().surrogates(samples, deviation)[1:]])

    model = new_model(NeverIdle, budgets=(9, 9), max_kl=0.1).learn(640)
    observations = torch.as_tensor(SMALL.state_layout.to_observations(SMALL.state_layout.examples(50)))
    assert model.policy(observations).softmax(1)[:, 0].mean() < 0.05


def test_the_surrogate_is_clipped_on_the_side_that_would_gain():
    ratio = torch.tensor([0.5, 1.0, 1.5, 0.5, 1.0, 1.5], requires_grad=True)
    loss = new_model(PPOLagrangian).policy_loss(ratio, torch.tensor([1.0, 1, 1, -1, -1, -1]))
    loss.backward()
    assert loss.item() == pytest.approx(-(0.5 + 1 + 1.2 - 0.8 - 1 - 1.5) / 6)
    assert (6 * ratio.grad).tolist() == pytest.approx([-1, -1, 0, 0, 1, 1])


@each_agent
def test_a_gradient_hook_can_freeze_a_parameter(agent):
    model = new_model(agent)
    frozen, *_, free = model.policy.critics.parameters()
    frozen_before = frozen.detach().clone()
    free_before = free.detach().clone()
    frozen.register_hook(torch.zeros_like)
    model.learn(192)
    assert torch.equal(frozen, frozen_before)
    assert not torch.equal(free, free_before)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="Adam has no decoupled_weight_decay yet")
def test_adams_options_are_honoured():
    decoupled = trained_with(PPOLagrangian, partial(torch.optim.Adam, weight_decay=0.1, decoupled_weight_decay=True))
    coupled = trained_with(PPOLagrangian, partial(torch.optim.Adam, weight_decay=0.1))
    adamw = trained_with(PPOLagrangian, partial(torch.optim.AdamW, weight_decay=0.1))
    assert torch.allclose(weights(decoupled.policy), weights(adamw.policy))
    assert not torch.allclose(weights(coupled.policy), weights(adamw.policy))


@each_agent
@pytest.mark.parametrize(
    "optimizer",
    [
        partial(torch.optim.Adam, amsgrad=True),
        partial(torch.optim.SGD, momentum=0.9),
        partial(torch.optim.LBFGS, max_iter=2),
        lambda parameters: torch.optim.AdamW([{"params": [one]} for one in parameters]),
    ],
    ids=["amsgrad", "momentum", "closure", "groups"],
)
def test_any_optimiser_trains_and_is_saved_with_the_model(agent, optimizer):
    model = trained_with(agent, optimizer)
    assert not torch.equal(weights(model.policy.critics), weights(new_model(agent).policy.critics))
    model.save(file := io.BytesIO())
    loaded = agent.load(file, gym.make("QAoI-v0", scenario=SMALL))
    assert type(loaded.policy.optimizer) is type(model.policy.optimizer)
    assert len(loaded.policy.optimizer.state) == len(model.policy.optimizer.state)
    learned_on = weights(loaded.learn(64).policy.critics)
    assert learned_on.isfinite().all()
    assert not torch.equal(learned_on, weights(model.policy.critics))


@pytest.mark.parametrize("max_grad_norm", [1e-3, 1e3])
def test_gradients_are_clipped_as_torch_clips_them(max_grad_norm):
    policy = new_model(PPOLagrangian).policy
    policy.optimizer = torch.optim.SGD(policy.parameters(), lr=0)

    def loss():
        return sum(parameter.square().sum() for parameter in policy.parameters())

    descend(policy, loss, max_grad_norm)
    ours = [parameter.grad for parameter in policy.parameters()]
    policy.optimizer.zero_grad()
    loss().backward()
    for network in (policy.actor, policy.critics):
        torch.nn.utils.clip_grad_norm_(network.parameters(), max_grad_norm)
    for gradient, parameter in zip(ours, policy.parameters(), strict=True):
        assert torch.allclose(gradient, parameter.grad)
