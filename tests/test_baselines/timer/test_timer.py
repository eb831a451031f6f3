import itertools

import numpy as np
import pytest
from cases import laws_scenario, processes_scenario

import qaoi_bench
from baselines import timer_policy
from baselines.policies.timer import TimerPolicy
from baselines.timer.open_loop import OpenLoop
from qaoi_gym import Guard, InputError, Logs, Scenario, Source, replay, simulate
from qaoi_gym.model.slot import State, play_slot

ALWAYS = {"query_stay_on": 1, "query_stay_off": 0}


def slow_averages(source, max_age, deeds, first):
    """The long-run QAoI and late share by `play_slot`, from the law `first` of the whole state."""
    states = dict(first)
    slots = {}
    before = None
    for _ in range(3000):
        totals = np.zeros(2)
        for deed in deeds:
            following = {}
            for state, share in states.items():
                if (state, deed) not in slots:
                    slots[state, deed] = play_slot(source, max_age, state, deed > 0, deed == 2)
                totals += share * np.array([slots[state, deed].qaoi, slots[state, deed].late])
                for target, chance in slots[state, deed].next_states.items():
                    following[target] = following.get(target, 0) + share * chance
            states = {state: share for state, share in following.items() if share > 1e-15}
        if before is not None and np.abs(totals - before).max() < 1e-10:
            return totals / len(deeds)
        before = totals
    raise AssertionError("the averages did not settle")


@pytest.mark.parametrize(("gap", "success"), [(1, 0.5), (3, 1), (4, 0.7), (10, 0.8), (37, 0.9)])
@pytest.mark.sampled(3)
def test_one_sensor_is_sampled_evenly_and_meets_the_closed_form(gap, success):
    scenario = Scenario([Source("at_will", success_prob=success, **ALWAYS)], 20 * gap + 20, 0.99999, 1 / gap, 1 / gap)
    timer = timer_policy(scenario)
    assert sorted(timer.cycles.ravel()) == [0] * (gap - 1) + [2]
    assert simulate(timer, slots=8_000_000).qaoi == pytest.approx(gap * (2 - success) / (2 * success) + 0.5, rel=0.003)


@pytest.mark.parametrize(
    "source",
    [
        Source("random_arrival", 0.3, 0.6, 1, 0, penalty={"power": 2}, deadline=3, late_share=0.5),
        Source(
            "random_arrival", arrivals={"chances": [0.1, 0.7]}, battery={"capacity": 2, "harvest_rate": 0.2}, **ALWAYS
        ),
        Source("at_will", link={"stay_good": 0.9, "stay_bad": 0.7, "seen": "acks", "memory": 3}, **ALWAYS),
        Source("at_will", link={"delay": [0.1, 0.4]}, battery={"capacity": 1, "harvest_rate": 0.5}, **ALWAYS),
        Source("tracked", process={"values": 3, "stay": 0.7}, **ALWAYS),
    ],
)
def test_a_parts_cost_is_that_of_the_specification(source):
    deeds = np.array([2, 1, 0, 0, 1, 0, 2] if source.at_will else [1, 1, 0, 0, 1, 0, 0], dtype=np.int8)
    deeds *= 1 + source.is_tracked
    expected = slow_averages(source, 9, deeds.tolist(), {State(1, 0, 0): 1.0})
    assert OpenLoop(source, 9).averages(deeds, np.ones(7), True) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("sources", "budgets"),
    [
        ([Source("at_will", success_prob=0.4, queries={"period": 6, "phase": 0})], (0.5, 0.17)),
        ([Source("at_will", success_prob=0.5, **ALWAYS), Source("random_arrival", 0.4, 0.9, 1, 0, 3)], (0.84, 0.2)),
        ([Source("at_will", link={"delay": [0, 0.8]}, queries={"period": 3, "phase": 0}), Source("at_will")], (0.5, 1)),
        ([Source("at_will", queries={"period": p, "phase": 0}, weight=p) for p in (2, 3)], (0.67, 0.5)),
    ],
)
@pytest.mark.sampled(4)
def test_no_cycle_of_six_slots_is_better(sources, budgets):
    scenario = Scenario(sources, 8, 0.99999, *budgets)
    layout = scenario.action_layout
    models = [OpenLoop(source, 8) for source in sources]

    def qaoi(cycle):
        total = 0.0
        for index, (source, model) in enumerate(zip(sources, models, strict=True)):
            slots = np.arange(len(cycle))
            asked = slots % source.clock_period == 0 if source.clock_period else np.full(len(cycle), source.query_prob)
            deeds = (layout.served[cycle] == index) * (1 + layout.samples[cycle])
            total += model.averages(deeds.astype(np.int8), asked * 1.0, True)[0]
        return total

    every = np.array(list(itertools.product(range(layout.count), repeat=6)))
    allowed = every[((every > 0).mean(axis=1) <= budgets[0]) & (layout.samples[every].mean(axis=1) <= budgets[1])]
    best = min(map(qaoi, allowed))
    assert qaoi(timer_policy(scenario, longest=6).cycles[0, :, 0]) <= best * (1 + 1e-6)
    assert simulate(timer_policy(scenario), slots=4_000_000).qaoi <= best * 1.005


@pytest.mark.parametrize("periods", [(5,), (2,), (4, 6), (3, 3, 3)])
@pytest.mark.sampled(4)
def test_it_sets_its_clock_by_polls_that_start_at_random(periods):
    sources = [Source("at_will", success_prob=1, queries={"period": period}) for period in periods]
    scenario = Scenario(sources, 8, 0.99, len(periods), len(periods), channels=len(periods))
    timer = timer_policy(
        scenario.replace(transmission_budget=1.02 * sum(1 / period for period in periods), discount=0.9999)
    )
    # Every query meets the age 1, but for one in the very first slot.
    assert simulate(timer, scenario, slots=400_000).qaoi == pytest.approx(0.99 * sum(1 / p for p in periods), rel=0.005)


def test_it_finds_the_polls_of_a_log():
    scenario = Scenario([Source("at_will", success_prob=1, queries={"period": 5})], 8, 0.99999, 0.2, 0.2)
    played = replay(timer_policy(scenario), Logs(queries=np.arange(5000) % 5 == 3))
    assert played.qaoi == pytest.approx(0.2, rel=0.01)
    assert played.transmissions == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.sampled(4)
def test_it_keeps_the_budgets_and_its_own_burst(seed):
    scenario = (processes_scenario if seed % 2 else laws_scenario)(seed)
    timer = timer_policy(scenario, longest=24)
    found, guarded = (simulate(one, slots=100_000) for one in (timer, Guard(timer, timer.least_burst() + 1.001)))
    noise = [found.transmissions_ci, found.samples_ci, *found.own_usage_ci]
    for used, half_width, budget in zip(found.usage, noise, scenario.budget_list, strict=True):
        assert budget.key == "late_share" or used <= 1.001 * budget.limit + 2 * half_width + 1e-12
    assert guarded.usage == found.usage


def test_it_keeps_a_late_share_that_a_cycle_can_keep():
    light = Source("at_will", success_prob=1, weight=0.01, deadline=3, late_share=0, **ALWAYS)
    scenario = Scenario([Source("at_will", **ALWAYS), light], 12, 0.99999, 0.7, 0.7)
    assert simulate(timer_policy(scenario), slots=1).own_usage == (0,)


@pytest.mark.slow
def test_a_crowds_timer_beats_round_robin():
    scenario = Scenario.load("crowd-polled")
    timer, turns = (simulate(qaoi_bench.as_policy(name, scenario), slots=1).qaoi for name in ("timer", "round-robin"))
    assert timer < 0.9 * turns


@pytest.mark.parametrize(
    ("cycles", "poll_slots"), [([[1]], None), ([[[9]]], None), ([[[1], [0]]], [[0, -1]]), ([[[1]]], [[-1]])]
)
def test_a_cycle_that_does_not_fit_is_refused(cycles, poll_slots):
    with pytest.raises(InputError):
        TimerPolicy("small", cycles, poll_slots)
