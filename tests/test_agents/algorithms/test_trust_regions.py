"""What keeps an update from going too far: PPO's clipping and CPO's line search."""

import numpy as np
import pytest
import torch
from cases import Menu
from torch.nn.utils import parameters_to_vector

from agents import CPO, PPOLagrangian
from agents.learning.experience import Samples

BUDGETS = (0.3, 0.3, 0.3)


def chances(model):
    return model.policy(torch.zeros(1, 1)).softmax(1)[0].detach().numpy()


def test_many_epochs_on_one_rollout_stop_near_the_clip_range():
    def largest_fall(clip_range):
        settings = {"n_steps": 256, "batch_size": 256, "n_epochs": 150, "learning_rate": 1e-3, "gamma": 0.01}
        no_bonus = {"ent_coef": 0, "final_ent_coef": 0, "barrier_coef": 0, "calibration_share": 0}
        model = PPOLagrangian(
            "MlpPolicy", Menu(), budgets=(1, 1, 1), seed=0, clip_range=clip_range, **settings, **no_bonus
        )
        before = chances(model)
        return 1 - (chances(model.learn(256)) / before).min()

    assert 0.1 < largest_fall(0.1) < 0.45
    assert largest_fall(100) > 0.9


@pytest.mark.parametrize(
    ("reward", "cost", "excess", "max_kl", "shares"),
    [
        (1, 0, -0.1, 10.0, (1, 1)),
        (1, 0, -0.1, 0.01, (0.1, 0.5)),  # past the trust region
        (1, 1, -0.1, 10.0, (0.1, 0.5)),  # over a budget
        (-1, 0, -0.1, 10.0, (0, 0)),  # worse
        (-1, -1, 0.1, 10.0, (1, 1)),  # worse, but back towards a budget
    ],
)
def test_the_line_search_takes_the_largest_share_that_does_no_harm(reward, cost, excess, max_kl, shares):
    """The step raises action 0's logit by 1, and so its chance from 0.25 to 0.48."""
    model = CPO("MlpPolicy", Menu(), budgets=BUDGETS, seed=0, ent_coef=0, final_ent_coef=0)
    actor = model.policy.actor
    actions = torch.arange(4)[:, None]
    features = model.policy.features(np.zeros((4, 1), np.float32))
    logits = actor(features).detach()
    advantages = (actions == 0) * torch.tensor([reward, cost, 0.0, 0.0])
    log_probs = logits.log_softmax(1).diagonal()
    samples = Samples(features, actions, logits, log_probs, advantages - advantages.mean(0), None)
    start = parameters_to_vector(actor.parameters()).detach()
    step = torch.zeros_like(start)
    step[-4] = 1  # the last layer's first bias
    share = model._search_line(step, samples, 1.0, np.array([excess, -0.1, -0.1]), max_kl)
    assert shares[0] <= share <= shares[1]
    assert (actor(features) - logits)[0].tolist() == pytest.approx([share, 0, 0, 0], abs=1e-6)
