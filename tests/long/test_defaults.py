"""`qaoi train`'s defaults at full size. No setting was tuned on the held-out scenarios. Run `make test-long`."""

import pytest
from cases import harq

import qaoi_bench
from qaoi_gym import Scenario, Source

SEEN = {"stay_good": 0.9, "stay_bad": 0.8, "seen": "state", "success_bad": 0.1}
HELD_OUT = {
    "seen-link": Scenario(
        [Source("at_will", link=SEEN), Source("random_arrival", arrivals={"period": 3})], 16, 0.99999, 0.45, 0.2
    ),
    "harq": Scenario(
        [Source("at_will", link=harq(0.4, 0.7, 0.9)), Source("random_arrival", 0.3, weight=2)], 16, 0.99999, 0.6, 0.15
    ),
    "two-deadlines": Scenario(
        [
            Source("at_will", deadline=5, late_share=0.04, weight=0.3, queries={"chances": [0.8, 0.4, 0.2]}),
            Source("random_arrival", 0.8, deadline=4, late_share=0.15, penalty={"power": 1.5}),
        ],
        14,
        0.99999,
        0.55,
        0.3,
    ),
}
SLOW_TO_SETTLE = Scenario(
    [Source("at_will", success_prob=0.7, weight=2)] * 16 + [Source("random_arrival", 0.2, success_prob=0.9)] * 12,
    140,
    0.99999,
    0.7,
    0.35,
)
POLL = {"period": 8, "phase": 3}
HELD_OUT_CROWDS = {
    "three-channels": Scenario(
        [Source("at_will", success_prob=0.6)] * 9 + [Source("random_arrival", 0.3, weight=2)] * 9,
        30,
        0.99999,
        2.9,
        1,
        3,
    ),
    "long-waits": Scenario(
        [Source("at_will", success_prob=0.9)] * 10 + [Source("random_arrival", 0.4, success_prob=0.6, weight=3)] * 14,
        130,
        0.99999,
        0.6,
        0.12,
    ),
    "one-poller": Scenario(
        [Source("at_will", queries=POLL, weight=2)] * 4 + [Source("random_arrival", queries=POLL)] * 4,
        30,
        0.99999,
        0.85,
        0.5,
    ),
}


@pytest.mark.parametrize("name", HELD_OUT)
def test_the_default_agent_is_within_one_percent(name, tmp_path):
    qaoi_bench.train(HELD_OUT[name], tmp_path, seed=21, curve=False)
    score = qaoi_bench.evaluate(tmp_path, HELD_OUT[name])
    print(f"{name}: gap {score.gap:.2%}, overshoot {score.overshoot:.2%}")
    assert score.gap <= 0.01
    assert score.overshoot <= 0.01


@pytest.mark.parametrize("name", HELD_OUT_CROWDS)
def test_the_default_agent_keeps_a_crowds_budgets_at_a_million_steps(name, tmp_path):
    qaoi_bench.train(HELD_OUT_CROWDS[name], tmp_path, steps=1_000_000, seed=24, curve=False)
    score, index = (qaoi_bench.evaluate(policy, HELD_OUT_CROWDS[name]) for policy in (tmp_path, "index"))
    print(f"{name}: gap {score.gap:.2%}, overshoot {score.overshoot:.2%}, the index policy's gap {index.gap:.2%}")
    assert score.overshoot <= 0.01
    assert score.gap <= index.gap + 0.05


def test_a_crowds_multipliers_settle_within_a_million_steps(tmp_path):
    """The integral gain was tuned on this crowd. With a few sources' gain, this seed ends 2% over budget."""
    qaoi_bench.train(SLOW_TO_SETTLE, tmp_path, steps=1_000_000, seed=24, curve=False)
    score = qaoi_bench.evaluate(tmp_path, SLOW_TO_SETTLE, slots=5_000_000)
    print(f"gap {score.gap:.2%}, overshoot {score.overshoot:.2%}")
    assert score.overshoot <= 0.01


@pytest.mark.parametrize("seed", [22, 23])
def test_the_default_agent_learns_to_resend_when_polled(seed, tmp_path):
    """Never resending is a local optimum, about 3% above the true one."""
    qaoi_bench.train("polled", tmp_path, steps=1_000_000, seed=seed, curve=False)
    assert qaoi_bench.evaluate(tmp_path, "polled").regret <= 0.015
