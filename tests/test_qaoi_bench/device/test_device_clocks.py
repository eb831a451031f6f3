"""Schedules on real clocks and budgets, and the firmware loops of the docs."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from folders import ROOT

import baselines
import qaoi_bench
from baselines.mdp.reduction import all_states
from baselines.mdp.unbuffered import is_unbuffered
from qaoi_bench.device import clocks, figures
from qaoi_gym import InputError, Level, Scenario, Source, simulate

SENSOR = Scenario.load(ROOT / "examples" / "polled_sensor.toml").replace(discount=0.9999)
LEVELS = [Level(0.73, uses={"air": 0.062, "energy": 7.7}), Level(0.95, uses={"air": 0.113, "energy": 10})]
RADIO = Scenario(
    [Source("at_will", queries={"period": 5}, levels=LEVELS)], 20, 0.9999, 1, 1, 1, 60, {"air": 0.0208, "energy": 2.69}
)
needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")
pytestmark = pytest.mark.xdist_group("export options")
WORLD = """
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
void run(void);
static const double poll = 1768435200, start = 1768435200 + 1234567;
static double now = start, made = start, next_poll = poll, ages, polls, sends[2];
static void pass(double until) {
    for (; next_poll <= until; next_poll += POLLED_EVERY * 60)
        if (next_poll > start) ages += (next_poll - made) / 60, polls++;
    now = until;
    if (polls < 100000) return;
    printf("%f %f %f", ages / polls / POLLED_EVERY, sends[0] / polls / POLLED_EVERY, sends[1] / polls / POLLED_EVERY);
    exit(0);
}
static uint8_t deliver(int level, double chance) {
    const int arrives = rand() < chance * RAND_MAX;
    sends[level]++;
    if (arrives) made = now;
    return (uint8_t)arrives;
}
uint32_t unix_time(void) { return (uint32_t)now; }
int time_was_told(void) { return 0; }
void sleep_until(uint32_t time) { pass(time); }
void sleep_ms(uint32_t time) { pass(now + time / 1000.0); }
uint8_t send(int sample) { return deliver(0, sample ? 0.9 : 0); }
void sample_and_send(int factor) { deliver(factor - 7, factor == 7 ? 0.73 : 0.95); }
int main(void) { run(); }
"""


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    monkeypatch.setattr(figures, "_SOURCE_SLOTS", 500_000)
    monkeypatch.setattr(figures, "_MOST_SOURCE_SLOTS", 2_000_000)


def played(page, scenario, folder):
    """The QAoI and the sends at each level of a page's loop, in a world whose polls keep to the wall clock."""
    (folder / "loop.c").write_text(
        re.search(r"```c\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)[1]
    )
    (folder / "world.c").write_text(WORLD)
    flags = ["-std=c99", "-Wall", "-Werror", "-O1", f"-DPOLLED_EVERY={scenario.sources[0].queries.period}"]
    subprocess.run(["cc", *flags, "world.c", "loop.c", "schedule.c"], cwd=folder, check=True)
    return [float(word) for word in subprocess.check_output([folder / "a.out"]).split()]


@needs_compiler
def test_the_index_policys_loop_in_the_docs_gets_the_measured_qaoi(tmp_path):
    result = qaoi_bench.export(SENSOR, tmp_path / "schedule.c", burst=4)
    qaoi, sends, _ = played("device.md", SENSOR, tmp_path)
    assert qaoi == pytest.approx(result.index.qaoi, rel=0.02)
    assert sends == pytest.approx(result.index.transmissions, rel=0.02)
    assert result.slipped[1].qaoi > 3 * result.index.qaoi


@needs_compiler
def test_the_timers_loop_in_the_tutorial_is_aligned_by_unix_time_and_keeps_both_resources(tmp_path):
    result = qaoi_bench.export(RADIO, tmp_path / "schedule.c", policy="timer", slip=1)
    qaoi, *sends = played("tutorial-device.md", RADIO, tmp_path)
    assert qaoi == pytest.approx(simulate(result.policy, slots=2_000_000).qaoi, rel=0.01)
    assert min(sends) > 0
    assert (
        np.dot(sends, [list(level.uses.values()) for level in LEVELS]) <= 1.0001 * np.array(RADIO.budgets[2:])
    ).all()
    assert (np.array(result.index.usage) <= 1.005 * np.array(RADIO.budgets)).all()


@pytest.mark.parametrize("slip", [0, 1, 3])
def test_a_timer_for_a_slip_sends_that_much_earlier(slip):
    """With a send d slots before each poll, the mean age at a poll is d + 10 (1 - p) / p."""
    timer = baselines.timer_policy(SENSOR.replace(max_age=80), slip=slip)
    worst = max(simulate(clocks.slipped(timer, late), slots=1_000_000).qaoi for late in (-slip, slip))
    assert 10 * worst == pytest.approx(2 * slip + 1 + 10 / 9, rel=0.02)


@pytest.mark.usefixtures("rough_searches")
def test_an_export_shows_what_a_slip_costs_and_says_why_its_timer_is_not_timed(qaoi, tmp_path):
    def exported(scenario, *more):
        scenario.save(tmp_path / "s.toml")
        return qaoi("export", tmp_path / "s.toml", "--policy", "timer", "--out", tmp_path / "s.c", *more)

    _, shown, _ = exported(SENSOR)
    late = float(re.search(r"its clock 1 slot\(s\) late +([\d.]+)", shown)[1])
    assert late == pytest.approx(1.11, abs=0.02)
    assert "not timed" not in shown
    assert "duty cycle" not in shown
    jittery = SENSOR.replace(queries={"chances": [0] * 8 + [0.03, 0.97, 1]})
    _, shown, said = exported(jittery)
    assert "not timed to the queries of source 1: their law has chances and no period" in said
    assert "not the acks: the index policy also sees the queries." in shown
    assert "slip has no effect" in exported(jittery, "--slip", 1)[2]
    assert (
        "also sees the arrivals."
        in exported(Scenario.plain_age([Source("random_arrival")], max_age=5, discount=0.99))[1]
    )
    with pytest.raises(InputError, match="slip"):
        baselines.timer_policy(SENSOR, slip=-1)


FADING = {"stay_good": 0.9, "stay_bad": 0.7, "seen": "acks", "memory": 2}
UNBUFFERED = [
    SENSOR.replace(max_age=14, queries={"period": 4}, link=FADING),
    RADIO.replace(max_age=9, penalty={"power": 2}, deadline=4, late_share=0.05),
    Scenario.plain_age([Source("at_will", duty_cycle=0.2), Source("random_arrival")], max_age=8),
]


@pytest.mark.parametrize("scenario", UNBUFFERED)
def test_a_source_that_never_resends_is_solved_as_well_without_its_buffer_age(scenario, monkeypatch, tmp_path):
    whole = baselines.solve_relaxed(scenario)
    monkeypatch.setattr("baselines.mdp.unbuffered.MAX_BUFFERED_STATES", 0)
    small = baselines.solve_relaxed(scenario := scenario.replace())
    assert small.savings.size < whole.savings.size
    assert small.qaoi == pytest.approx(whole.qaoi, rel=2e-7)
    qaoi_bench.save_policy(small.policy, tmp_path / "p.npz")
    policy = qaoi_bench.load_policy(tmp_path / "p.npz")
    states = all_states(scenario)
    assert not policy.probabilities(states)[:, 1].any()
    if scenario.num_sources == 1:
        assert simulate(policy, slots=4_000_000).qaoi == pytest.approx(whole.qaoi, rel=0.01)
    for change in ({"sampling_budget": 0.01}, {"penalty": {"table": [0, 2, 1]}}):
        changed = scenario.replace(**change)
        assert not is_unbuffered(changed.sources[0], changed)


@needs_compiler
def test_such_a_sources_exported_index_policy_gets_the_measured_qaoi(monkeypatch, tmp_path):
    monkeypatch.setattr("baselines.mdp.unbuffered.MAX_BUFFERED_STATES", 0)
    result = qaoi_bench.export(scenario := SENSOR.replace(max_age=41), tmp_path / "schedule.c", burst=4)
    assert is_unbuffered(scenario.sources[0], scenario)
    assert played("device.md", SENSOR, tmp_path)[0] == pytest.approx(result.index.qaoi, rel=0.02)


@pytest.mark.slow
def test_one_sensor_of_24_million_states_gets_its_bound_and_a_policy_that_reaches_it():
    link = {"stay_good": 0.97, "stay_bad": 0.88, "seen": "acks"}
    scenario = Scenario([Source("at_will", queries={"period": 20}, link=link)], 200, 0.99999, 0.0375, 0.0375)
    assert baselines.state_count(scenario) > 23_000_000
    score = qaoi_bench.evaluate("index", scenario)
    assert abs(score.gap) < 0.015
    assert score.overshoot < 0.01


@needs_compiler
def test_the_index_policys_loop_has_the_claimed_age_in_seconds_with_a_lead(tmp_path, monkeypatch):
    monkeypatch.undo()  # the ages are tallied in a share of the slots, so this needs the full simulation
    result = qaoi_bench.export(SENSOR, tmp_path / "schedule.c", burst=4, lead=7.5)
    qaoi, _, _ = played("device.md", SENSOR, tmp_path)
    assert result.lead_seconds == 9
    assert 600 * qaoi == pytest.approx(result.age_seconds["index"], rel=0.03)
    assert result.age_seconds["untimed"] > 3 * result.age_seconds["index"]
