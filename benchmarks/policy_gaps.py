"""How far the index policy and max-weight are from the exact optimum, over small random scenarios.

python -m benchmarks.policy_gaps
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

import baselines
import qaoi_bench
from qaoi_gym import InfeasibleError, Scenario, Source

SEEDS = range(1000, 1300)  # not those that the policies were tuned on
_MOST_STATES = 200_000
Option = TypeVar("Option")


def random_scenario(seed: int) -> Scenario:
    """Two or three sources with any laws. Reliable links, twin sources and slack budgets are all common."""
    rng = np.random.default_rng([seed, 3])

    def one_of(*options: Option) -> Option:
        return options[rng.integers(len(options))]

    def chance(low: float = 0.3) -> float:
        return round(rng.uniform(low, 0.95), 2)

    def source() -> Source:
        always = {"query_stay_on": 1, "query_stay_off": 0}
        flags = {"query_stay_on": chance(), "query_stay_off": chance()}
        polls = {"queries": {"period": one_of(3, 4, 6)}}
        fading = {"link": {"stay_good": chance(0.7), "stay_bad": chance(), "seen": one_of("state", "acks")}}
        if fading["link"]["seen"] == "acks":
            fading["link"]["memory"] = 1
        keys: dict[str, Any] = {"weight": one_of(1, 1, 3)}
        keys |= one_of({"kind": "at_will"}, {"kind": "at_will"}, {"kind": "random_arrival", "arrival_rate": chance()})
        keys |= one_of(always, flags, polls)
        keys |= one_of({"success_prob": 1}, {"success_prob": chance()}, {"success_prob": chance(0.7)}, fading)
        keys["penalty"] = one_of(None, None, None, {"power": 2}, {"above": one_of(2, 3, 4)})
        battery = {"battery": {"capacity": one_of(1, 2), "harvest_rate": chance(0.2)}}
        keys |= one_of(*[{}] * 7, battery, {"duty_cycle": chance(0.4) / 2}, {"deadline": 4, "late_share": 0.2})
        return Source(**keys)

    while True:
        count = one_of(2, 2, 2, 3)
        first = source()
        sources = [first] * count if rng.random() < 0.3 else [first, *(source() for _ in range(count - 1))]
        sends = one_of(1.0, chance(), chance())
        scenario = Scenario(sources, 9 if count == 2 else 5, 0.99999, sends, one_of(1.0, sends, round(sends / 2, 2)))
        if baselines.state_count(scenario) <= _MOST_STATES:
            return scenario


def scores(policy: str, seeds: Sequence[int]) -> Iterator[tuple[int, qaoi_bench.Score]]:
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                yield seed, qaoi_bench.evaluate(policy, random_scenario(seed), slots=1)
            except InfeasibleError:
                continue


def main() -> None:
    for policy in ("index", "max-weight"):
        found = dict(scores(policy, SEEDS))
        gaps = {seed: score.gap for seed, score in found.items()}
        worst = max(gaps, key=gaps.__getitem__)
        median, ninetieth = np.quantile(list(gaps.values()), [0.5, 0.9])
        over = sum(score.overshoot > 0.01 for score in found.values())
        print(
            f"{policy}: {len(found)} feasible scenarios; gap: median {median:.2%}, 90% within {ninetieth:.1%}, worst "
            f"{gaps[worst]:.1%} (seed {worst}); {over} over a budget by more than 1%"
        )


if __name__ == "__main__":
    main()
