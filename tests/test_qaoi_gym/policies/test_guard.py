import gymnasium as gym
import numpy as np
import pytest
from cases import SMALL, awkward_scenario

import baselines
from qaoi_gym import Guard, InputError, Logs, Policy, replay


class Moody(Policy):
    """Saves up in long silences, then spends at random."""

    def act(self, states, memory, rng):
        return rng.integers(self.scenario.num_actions, size=len(states)) * (memory[:, 0] % 150 > 60)

    def initial_memory(self, batch):
        return np.zeros((batch, 1))

    def remember(self, memory, actions):
        memory += 1


class Uncompiled(baselines.GreedyPolicy):
    def compiled_rule(self):
        return None


@pytest.mark.parametrize("seed", range(40))
def test_no_window_spends_more_than_budget_times_length_plus_burst(seed):
    scenario = awkward_scenario(seed)
    burst = np.random.default_rng(seed).choice([1, 1.5, 4, 9.9], 2)
    guard = Guard(Moody(scenario), burst)
    envs = gym.make_vec("QAoI-v0", 4, scenario=scenario)
    guard.seed(seed)
    observations, _ = envs.reset(seed=seed)
    memory = None
    costs = [np.zeros((4, 2))]
    for _ in range(400):
        actions, memory = guard.predict(observations, memory)
        observations, _, _, _, info = envs.step(actions)
        costs.append(info["costs"])
    excess = np.cumsum(costs, axis=0) - np.arange(401)[:, None, None] * scenario.budgets
    assert (excess - np.minimum.accumulate(excess) <= burst + 1e-9).all()
    assert (np.sum(costs, axis=0)[:, 0] > 0).all() == (scenario.transmission_budget > 0)


def test_a_sample_with_no_token_becomes_a_resend_and_a_send_becomes_idling():
    class Sampler(Policy):
        def act(self, states, memory, rng):
            return np.full(len(states), 3)

    guard = Guard(Sampler(SMALL.replace(sampling_budget=0.25)), (2, 1))
    actions = [int(guard.predict(np.zeros(6, np.float32))[0]) for _ in range(9)]
    assert actions == [3, 2, 2, 0, 3, 0, 2, 0, 3]
    assert SMALL.action_layout.fixed_uses[actions].sum(axis=0).tolist() == [6, 3]


def test_the_compiled_guard_and_rule_agree_with_the_stepwise_ones():
    logs = Logs(*(np.random.default_rng(0).random((3, 3000)) < 0.7))
    scenario = SMALL.replace(transmission_budget=0.37, sampling_budget=0.11)
    fast, slow = (replay(Guard(cls(scenario), 1.2), logs) for cls in (baselines.GreedyPolicy, Uncompiled))
    assert (fast.qaoi, *fast.usage) == pytest.approx((slow.qaoi, *slow.usage), rel=1e-12)
    assert fast.transmissions < replay(baselines.GreedyPolicy(scenario), logs).transmissions - 0.01


@pytest.mark.parametrize("burst", [0.5, -1, (1, 2, 3), float("nan")])
def test_a_bad_burst_is_refused(burst):
    with pytest.raises(InputError, match="burst"):
        Guard(baselines.GreedyPolicy(SMALL), burst)
