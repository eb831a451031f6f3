"""The timer's C, sleeping, prefixes, size limits, and the figures that an export shows."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from cases import awkward_scenario, laws_scenario, processes_scenario

import qaoi_bench
from baselines import timer_policy
from baselines.policies.on_device import IndexOnDevice
from qaoi_bench.device import figures
from qaoi_bench.device.c_source import Names
from qaoi_bench.device.shrinking import Shrinker
from qaoi_bench.device.timer_code import timer_code
from qaoi_bench.scoring import solutions
from qaoi_gym import Chain, Guard, InfeasibleError, InputError, Scenario, Source, TooLargeError, simulate

needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")
pytestmark = pytest.mark.xdist_group("export options")
FADING = {"stay_good": 0.92, "stay_bad": 0.8, "seen": "acks", "memory": 4}
SENSOR = Scenario([Source("at_will", queries={"period": 5}, link=FADING)], 16, 0.999, 0.1, 0.1, slot_seconds=60)
POLLED = Scenario(
    [Source("at_will", queries={"period": 4}), Source("random_arrival", queries={"period": 6}), Source("at_will")],
    *(6, 0.999, 0.9, 0.5, 2),
)


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    monkeypatch.setattr(figures, "_SOURCE_SLOTS", 500_000)
    monkeypatch.setattr(figures, "_MOST_SOURCE_SLOTS", 2_000_000)


def output_of(folder, main, *files):
    (folder / "main.c").write_text(f"#include <stdio.h>\n#include <string.h>\n{main}")
    flags = [
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-pedantic",
        "-Werror",
        "-fsanitize=undefined",
        "-fno-sanitize-recover=all",
    ]
    subprocess.run(["cc", *flags, "main.c", *files], cwd=folder, check=True)
    return subprocess.run([folder / "a.out"], check=True, capture_output=True, text=True).stdout


@needs_compiler
@pytest.mark.parametrize("since", [(0, 0), (3, 4), (1, 5)])
@pytest.mark.sampled(3)
@pytest.mark.usefixtures("rough_searches")
def test_the_timers_code_and_its_parts_play_as_the_policy_does(since, tmp_path):
    timer = qaoi_bench.export(POLLED, tmp_path / "s.c", policy="timer").policy
    main = f"""#include "s.h"
    int main(void) {{
        static qaoi_state state; static qaoi_seen seen[QAOI_SOURCES];
        seen[0].queried = !(seen[0].query_state = {since[0]}); seen[1].queried = !(seen[1].query_state = {since[1]});
        qaoi_init(&state, 0);
        for (int slot = 0; slot < 300; slot++) {{
            unsigned idle = qaoi_idle_slots(&state, seen, 99), parts = 0;
            qaoi_action action = qaoi_step(&state, seen);
            uint32_t now = state.slot + QAOI_CYCLE_SLOTS - 1;
            for (int i = 0; i < QAOI_SOURCES; i++) parts += qaoi_part(i, now, state.cycle).code;
            printf("%u %u %u %u\\n", idle, parts, (unsigned)action.channel[0].code, (unsigned)action.channel[1].code);
        }}
    }}"""
    idle, parts, *channels = np.loadtxt(output_of(tmp_path, main, "s.c").splitlines(), dtype=int).T
    memory = timer.initial_memory(1)
    states = np.zeros((1, *POLLED.state_layout.shape), dtype=int)
    expected = []
    for slot in range(300):
        states[0, :2, 3] = (since[0] + slot) % 4, (since[1] + slot) % 6
        expected.append(timer.act(POLLED.state_layout.fill_in(states), memory, None)[0].tolist())
        timer.remember(memory, np.array(expected[-1:]))
    assert [sorted(row) for row in np.transpose(channels).tolist()] == [sorted(row) for row in expected]
    assert (parts == np.sum(expected, axis=1)).all()
    assert idle[1:200].tolist() == [np.flatnonzero(parts[slot:])[0] for slot in range(1, 200)]


@needs_compiler
@pytest.mark.slow
def test_two_schedules_share_a_firmware_and_each_sleeps_as_it_would_have_stepped(tmp_path):
    qaoi_bench.export(SENSOR, tmp_path / "day.c", burst=3, prefix="day")
    assert qaoi_bench.export(SENSOR, tmp_path / "night.c", policy="timer", prefix="night").flash_bytes < 2550
    loop = """{{
        static {0}_state awake, asleep; {0}_seen seen[1] = {{{{0}}}}, later[1] = {{{{0}}}};
        unsigned long wake = 0, wakes = 0, sends = 0;
        {0}_init(&awake, 7); {0}_init(&asleep, 7);
        for (unsigned long slot = 0; slot < 20000; slot++) {{
            seen[0].queried = later[0].queried = slot % 5 == 0;
            uint32_t code = {0}_step(&awake, seen).channel[0].code;
            seen[0].acked = code && slot % 7 > 1; sends += code > 0;
            if (slot < wake) {{ if (code) return 1; continue; }}
            if ({0}_step(&asleep, later).channel[0].code != code || memcmp(&awake, &asleep, sizeof awake)) return 2;
            later[0].acked = seen[0].acked;
            uint32_t idle = {0}_idle_slots(&asleep, later, 1000);
            {0}_skip(&asleep, later, idle);
            wake = slot + 1 + idle; wakes++;
        }}
        printf("%lu %lu\\n", sends, wakes);
    }}"""
    main = f'#include "day.h"\n#include "night.h"\nint main(void) {{ {loop.format("day")} {loop.format("night")} }}'
    for sends, wakes in np.loadtxt(output_of(tmp_path, main, "day.c", "night.c").splitlines()):
        assert 1500 < sends <= wakes < 1.5 * sends


@pytest.mark.parametrize("prefix", ["", "Day", "1st", "a-b", "set"])
def test_a_prefix_that_would_not_compile_is_refused(prefix, tmp_path):
    with pytest.raises(InputError, match="prefix"):
        qaoi_bench.export(SENSOR, tmp_path / "s.c", policy="timer", prefix=prefix)


@pytest.mark.slow
def test_the_figures_are_those_of_the_true_link_and_lost_acks_cost_qaoi(tmp_path):
    result = qaoi_bench.export(SENSOR, tmp_path / "s.c", burst=1e6, ack_loss=0.5)
    true = qaoi_bench.evaluate(result.policy.policy, hidden_link=True)
    assert result.index.qaoi == pytest.approx(true.qaoi, abs=2 * result.index.qaoi_ci)
    assert result.acks_a_day == pytest.approx(1440 * true.transmissions, rel=0.01)
    assert result.with_lost_acks.transmissions > 1.2 * result.index.transmissions
    assert result.timer.qaoi > result.index.qaoi


def test_with_no_ack_lost_a_device_decides_as_its_policy_does():
    harq = Chain([0.3, 0.9], on_lost=[1, 1], on_delivered=[0, 0], on_new_packet=[0, 0])
    sources = [
        Source("random_arrival", link=harq, battery={"capacity": 1, "harvest_rate": 0.4}),
        Source("at_will", link={"delay": [0.2, 0.7]}),
        Source("tracked", process={"new_version": 0.4}),
    ]
    policy = solutions.index(Scenario(sources, 3, 0.99, 0.6, 0.4))
    exact = qaoi_bench.evaluate(policy)
    played = simulate(IndexOnDevice(policy), slots=2_000_000)
    assert (played.qaoi, *played.usage) == pytest.approx((exact.qaoi, *exact.usage), rel=0.005)
    with pytest.raises(InputError, match="source 2 is tracked or has a delay"):
        IndexOnDevice(policy, 0.1)


def test_with_every_ack_lost_a_device_sends_whenever_the_guard_lets_it():
    always = {"query_stay_on": 1, "query_stay_off": 0}
    policy = solutions.index(Scenario([Source("at_will", success_prob=0.8, **always)], 40, 0.9999, 0.25, 0.25))
    played = simulate(Guard(IndexOnDevice(policy, 1.0), 1), slots=2_000_000)
    assert played.qaoi == pytest.approx(4 * (2 - 0.8) / (2 * 0.8) + 0.5, rel=0.005)


@pytest.mark.slow
def test_a_flash_limit_gives_the_best_that_fits(tmp_path):
    def within(size):
        return qaoi_bench.export(SENSOR, tmp_path / "s.c", burst=10, max_flash=size)

    roomy = within(100_000)
    tight = within(roomy.flash_bytes - 1)
    assert type(tight.policy) is Guard
    assert tight.flash_bytes < roomy.flash_bytes
    assert abs(roomy.cost) < 0.005
    with pytest.warns(UserWarning, match="timer is the best"):
        least = within(2550)
    assert least.cost == pytest.approx(least.timer.qaoi / least.index.qaoi - 1)
    written = (tmp_path / "s.c").read_text()
    with pytest.raises(TooLargeError, match="max_flash is 500"):
        within(500)
    assert (tmp_path / "s.c").read_text() == written


@pytest.mark.parametrize("keys", [{"queries": {"period": 200}}, {"success_prob": 0.3}, {"link": FADING}])
@pytest.mark.parametrize("budgets", [(0.1, 0.1), (0.137, 0.011), (0.71, 0.23)])
@pytest.mark.sampled(9)
def test_one_sensors_timer_takes_under_2_kb(keys, budgets):
    timer = timer_policy(Scenario([Source("at_will", **keys)], 100, 0.99999, *budgets))
    assert timer_code(timer, Names("", "s.h", "qaoi")).flash_bytes < 2048


@pytest.mark.filterwarnings("ignore:the index policy could not", "error:no tables were shown")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("draw", [awkward_scenario, laws_scenario, processes_scenario])
@pytest.mark.sampled(5)
def test_small_tables_are_found_for_any_scenario(draw, seed):
    scenario = draw(seed).replace(discount=0.99)
    try:
        policy = solutions.index(scenario)
    except InfeasibleError:
        pytest.skip("its late shares cannot be kept")
    if np.abs(policy.savings).max() < 1e-12:
        pytest.skip("no action changes its QAoI, so the full policy itself follows rounding errors")
    tables, _ = Shrinker(policy, Guard(policy, 5).burst).smallest()
    small, full = (simulate(Guard(one, 5), slots=400_000, seed=77) for one in (tables.policy(), policy))
    assert small.qaoi <= 1.007 * full.qaoi


@pytest.mark.slow
def test_a_slack_budget_is_not_wasted(tmp_path):
    link = Chain([0.95, 0.5, 0.1], on_idle=[[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])
    scenario = Scenario([Source("at_will", link=link)], 5, 0.99)
    exported = qaoi_bench.export(scenario, tmp_path / "s.c", burst=1000).policy.policy
    assert qaoi_bench.evaluate(exported).usage == pytest.approx(qaoi_bench.evaluate("index", scenario).usage, rel=0.1)


def test_a_large_export_warns(tmp_path, monkeypatch):
    monkeypatch.setitem(qaoi_bench.export.__globals__, "LARGE_FLASH", 1000)
    with pytest.warns(UserWarning, match="--max-flash"):
        qaoi_bench.export(SENSOR, tmp_path / "s.c", policy="timer")


@pytest.mark.slow
def test_a_late_share_that_the_guard_breaks_gets_a_warning(tmp_path):
    scenario = Scenario([Source("at_will", success_prob=0.5, deadline=5, late_share=0.1)], 12, 0.99, 0.4, 0.4)
    with pytest.warns(UserWarning, match="under the guard, late_share 1 is"):
        qaoi_bench.export(scenario, tmp_path / "s.c", burst=1)


@pytest.mark.parametrize(("options", "message"), [({}, "burst is missing"), ({"policy": "timer", "burst": 1}, "needs")])
def test_a_burst_is_needed_by_the_index_policy_and_binds_the_timer(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        qaoi_bench.export(POLLED, tmp_path / "s.c", **options)


@pytest.mark.usefixtures("rough_searches")
def test_the_header_describes_a_chain_by_its_own_states(tmp_path):
    link = Chain([0.95, 0.5, 0.1], on_idle=[[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])
    header = qaoi_bench.export(Scenario([Source("at_will", link=link)], 5, 0.99), tmp_path / "s.c", burst=9).header
    text = " ".join(header.read_text().replace("*", "").split())
    assert "from 0 to 2, whose chances of success are 0.95, 0.5, 0.1" in text
    assert "is bad" not in text


@pytest.mark.usefixtures("rough_searches")
def test_the_command_shows_both_schedules(qaoi, tmp_path):
    SENSOR.save(tmp_path / "s.toml")
    arguments = ["export", tmp_path / "s.toml", "--burst", 10, "--ack-loss", 0.3, "--out", tmp_path / "s.c"]
    code, out, _ = qaoi(*arguments)
    assert code == 0
    assert "\ntimer " in out
    assert "30% of acks lost" in out
    assert "acks a day. The timer" in out
    record = json.loads(qaoi(*arguments, "--policy", "timer", "--json")[1])
    assert record["policy"] == record["timer"] != record["index"]
