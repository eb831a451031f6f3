import gymnasium as gym
import numpy as np
import pytest
from cases import DEFAULT, SHORT_SIGHTED, SMALL, THREE

import baselines
from qaoi_bench import as_policy
from qaoi_gym import InputError, Logs, TooLargeError, replay, simulate

FIELDS = ("qaoi", "transmissions", "samples")
POLICIES = {
    "optimal": lambda scenario: baselines.solve_exact(scenario).policy,
    "truncated": lambda scenario: baselines.solve_relaxed(scenario).policy,
    "index": baselines.index_policy,
    "uncompiled": lambda scenario: as_policy(baselines.solve_relaxed(scenario).policy.probabilities, scenario),
}


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("scenario", [SHORT_SIGHTED, THREE.replace(max_age=4, discount=0.999)])
def test_simulation_agrees_with_exact_evaluation(name, scenario):
    policy = POLICIES[name](scenario)
    exact = baselines.evaluate_exact(policy)
    estimate = simulate(policy, slots=1_000_000)
    assert estimate.qaoi_ci < 0.01 * exact.qaoi
    for field in FIELDS:
        assert abs(getattr(estimate, field) - getattr(exact, field)) <= 2 * getattr(estimate, f"{field}_ci") + 1e-9


@pytest.mark.parametrize(
    "changes", [{"discount": 0.99}, {"discount": 0.9999, "query_stay_on": 0.99, "query_stay_off": 0.99}]
)
def test_the_intervals_cover_the_truth_95_times_in_100(changes):
    policy = baselines.solve_relaxed(SMALL.replace(**changes)).policy
    truth = baselines.evaluate_exact(policy).qaoi
    estimates = [simulate(policy, slots=10_000, seed=seed) for seed in range(200)]
    assert 0.91 <= np.mean([abs(one.qaoi - truth) <= one.qaoi_ci for one in estimates]) <= 0.99
    values = np.array([one.qaoi for one in estimates])
    assert abs(values.mean() - truth) < 3 * values.std() / np.sqrt(200)


def test_a_start_up_longer_than_any_episode_is_weighed_rightly():
    scenario = DEFAULT.replace(sources=DEFAULT.sources[:1], max_age=10**6, discount=0.9999, transmission_budget=0)
    estimate = simulate(baselines.GreedyPolicy(scenario), slots=40_000_000)
    assert abs(estimate.qaoi - 2 / 3 * 9999) < 1.5 * estimate.qaoi_ci < 400  # the mean of a geometric age


def test_the_result_depends_on_the_seed_and_not_on_the_threads(monkeypatch):
    policy = baselines.GreedyPolicy(SHORT_SIGHTED)
    results = []
    for threads, seed in (("1", 0), ("2", 0), ("2", 1)):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(simulate(policy, slots=10_000, seed=seed))
    assert results[0] == results[1] != results[2]


def test_replay_equals_the_env_on_the_same_logs_and_shorter_logs_repeat():
    rng = np.random.default_rng(0)
    logs = Logs(deliveries=rng.random(70) < 0.6, arrivals=rng.random(500) < 0.3, queries=rng.random(130) < 0.5)
    policy = baselines.GreedyPolicy(DEFAULT)
    env = gym.make("QAoI-v0", logs=logs)
    infos = []
    observation, _ = env.reset(seed=0)
    for _ in range(500):
        observation, _, _, _, info = env.step(policy.predict(observation)[0])
        infos.append([info["qaoi"], *info["costs"]])
    result = replay(policy, logs)
    assert result.slots == 500
    assert (result.qaoi, *result.usage) == pytest.approx(np.mean(infos, axis=0))
    assert result.qaoi_ci == pytest.approx(0, abs=1e-12)


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(TooLargeError, match="discount"):
        simulate(baselines.GreedyPolicy(SMALL.replace(discount=1 - 1e-12)))
    with pytest.raises(InputError, match=r"max_age 5.*max_age 20"):
        simulate(baselines.GreedyPolicy(SMALL), DEFAULT)
    with pytest.raises(InputError, match="at_will"):
        replay(baselines.GreedyPolicy(SMALL), Logs(arrivals={2: [1]}))
