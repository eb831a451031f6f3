"""Exported C against a clock in real seconds. The world below shares no code with the export."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from folders import ROOT

import baselines
import qaoi_bench
from qaoi_bench.device import figures
from qaoi_gym import InputError, Level, Scenario, Source

pytestmark = [
    pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler"),
    pytest.mark.xdist_group("export options"),
]
AIRTIME = (0.062, 0.113)
LEVELS = [Level(0.73, uses={"air": AIRTIME[0], "energy": 7.7}), Level(0.95, uses={"air": AIRTIME[1], "energy": 10})]
RADIO = Scenario(
    [Source("at_will", queries={"period": 5}, levels=LEVELS)], 40, 0.9999, 1, 1, 1, 60, {"air": 0.0208, "energy": 2.69}
)
PERFECT = Scenario([Source("at_will", success_prob=1, queries={"period": 5})], 10, 0.9999, 0.2, 0.2, slot_seconds=60)
POLL = 1_768_435_200
DAY = 86_400
# It prints the true time of each send, and its spreading factor. The device's clock runs PPM fast.
WORLD = """
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
void run(void);
static double now = START, woke = START, told = START;
uint32_t unix_time(void) { woke = now += 0.01; return (uint32_t)now; }
int time_was_told(void) {
    if (now - told < RESYNC - 300) return 0;
    told = now;
    return 1;
}
void sample_and_send(int factor) { printf("%.3f %d\\n", now, factor); now += 1.1 + rand() / (double)RAND_MAX; }
void sleep_ms(uint32_t time) {
    now = woke += time / 1000.0 / (1 + PPM * 1e-6);
    if (now > START + DAYS * 86400.0) exit(0);
}
int main(void) { run(); }
"""


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    monkeypatch.setattr(figures, "_SOURCE_SLOTS", 500_000)
    monkeypatch.setattr(figures, "_MOST_SOURCE_SLOTS", 4_000_000)


def output_of(folder, *texts, **defined):
    for number, text in enumerate(texts):
        (folder / f"{number}.c").write_text(text)
    flags = ["-std=c99", "-Wall", "-Werror", "-O1", *(f"-D{name}={value}" for name, value in defined.items())]
    subprocess.run(
        ["cc", *flags, *(f"{number}.c" for number in range(len(texts))), "schedule.c"], cwd=folder, check=True
    )
    return np.loadtxt(subprocess.check_output([folder / "a.out"], text=True, timeout=30).splitlines(), ndmin=2)


def tutorials_sends(folder, ppm=0, resync=DAY, days=180):
    firmware = re.search(r"```c\n(.*?)```", (ROOT / "docs" / "tutorial-device.md").read_text("utf-8"), re.DOTALL)[1]
    firmware = (
        firmware if "QAOI_LEVELS 2" in (folder / "schedule.h").read_text() else firmware.replace("now.level", "0")
    )
    times, factors = output_of(folder, WORLD, firmware, START=POLL + 1234.5, PPM=ppm, RESYNC=resync, DAYS=days).T
    return times, factors.astype(int) - 7


def mean_age(times, chances, transit=0.0):
    """The expected age at polls every 300 s, of sends at these times that arrive with these chances."""
    made = np.empty(len(times))
    expected = times[0]
    for send, (time, chance) in enumerate(zip(times, chances, strict=True)):
        made[send] = expected = chance * time + (1 - chance) * expected
    polls = POLL + 300 * np.arange((times[20] - POLL) // 300, (times[-1] - POLL) // 300)
    return np.mean(polls - made[np.searchsorted(times + transit, polls) - 1])


def test_the_tutorials_firmware_is_as_fresh_as_claimed_at_50_ppm_either_way(tmp_path):
    result = qaoi_bench.export(RADIO, tmp_path / "schedule.c", policy="timer", lead=5, ppm=50, resync=DAY)
    claimed = result.age_seconds["timer"]
    ages = {}
    for ppm in (-50, 0, 50):
        times, levels = tutorials_sends(tmp_path, ppm)
        ages[ppm] = mean_age(times, np.take([0.73, 0.95], levels), transit=5)
        assert ages[ppm] <= 60
        assert np.take(AIRTIME, levels).sum() <= 0.0208 * 180 * 1440
        assert np.take([7.7, 10], levels).sum() <= 2.69 * 180 * 1440
    assert ages[0] == pytest.approx(claimed, rel=0.03)
    mean_drift = 50e-6 * DAY / 2
    assert ages[50] == pytest.approx(claimed + mean_drift, rel=0.03)
    assert ages[-50] == pytest.approx(claimed - mean_drift, rel=0.03)
    unaligned = np.mean([mean_age(times + shift, np.take([0.73, 0.95], levels), 5) for shift in range(3, 300, 6)])
    assert unaligned == pytest.approx(result.age_seconds["untimed"], rel=0.03)
    assert result.beats_a_plain_timer


@pytest.mark.parametrize("slip", [0, 1])
def test_with_no_option_the_c_does_what_the_export_claims(tmp_path, slip):
    result = qaoi_bench.export(PERFECT, tmp_path / "schedule.c", policy="timer", slip=slip)
    times, _ = tutorials_sends(tmp_path, days=5)
    assert result.age_seconds["timer"] == pytest.approx(60 * (1 + slip), rel=1e-3)
    assert mean_age(times, np.ones(len(times))) == pytest.approx(60 * (1 + slip), abs=1)


@pytest.mark.parametrize("ppm", [-5000, 20, 5000])
@pytest.mark.parametrize("resync", [0, DAY])
def test_time_answers_never_add_a_send(tmp_path, ppm, resync):
    qaoi_bench.export(PERFECT, tmp_path / "schedule.c", policy="timer")
    times, _ = tutorials_sends(tmp_path, ppm, resync, days=10)
    assert 0.99 * 2880 <= len(times) <= 2880 + 2
    assert np.diff(times).min() > 290 or ppm < 0


def test_the_time_can_be_set_at_any_moment_to_the_millisecond(tmp_path):
    scenario = PERFECT.replace(slot_seconds=0.1)
    with pytest.warns(UserWarning, match="qaoi_set_time_ms"):
        qaoi_bench.export(scenario, tmp_path / "schedule.c", policy="timer", lead=0.03)
    main = """
    #include <stdio.h>
    #include <stdlib.h>
    #include "schedule.h"
    int main(void) {
        static qaoi_state state; static qaoi_seen seen[QAOI_SOURCES];
        uint32_t ms = 12345;
        qaoi_init(&state, 0);
        while (ms < 2000000) {
            ms += qaoi_set_time_ms(&state, POLL + ms / 1000, ms % 1000, POLL);
            if (qaoi_step(&state, seen).channel[0].source != QAOI_IDLE) printf("%u\\n", (unsigned)ms);
            ms += (uint32_t)(rand() % 3 ? rand() % 100 : 0);
        }
    }
    """
    times = output_of(tmp_path, main, POLL=f"{POLL}u")[:, 0]
    assert set(np.diff(times)) == {500}
    assert set(times % 500) == {500 - 31}


def test_the_command_gives_the_ages_and_credits_acks_with_no_slip(qaoi, tmp_path):
    def exported(scenario, *more):
        scenario.save(tmp_path / "s.toml")
        return qaoi("export", tmp_path / "s.toml", "--policy", "timer", "--out", tmp_path / "s.c", *more)[1:]

    record = json.loads(exported(PERFECT, "--lead", 5, "--ppm", 50, "--resync", DAY, "--json")[0])
    assert record["timer"]["age_seconds"] == pytest.approx(5 + 4.32 + 1, abs=0.05)
    assert record["untimed"]["age_seconds"] == pytest.approx(150 + 5, rel=0.01)
    assert json.loads(exported(PERFECT, "--json")[0])["untimed"] == []
    shown, said = exported(PERFECT, "--slip", 1, "--ppm", 500, "--resync", DAY)
    assert re.search(r"its QAoI is 0\.\d% \w+ with no slip. The margin for a slip adds (99|100)\.\d%", shown)
    assert "so this schedule is no better" in shown
    assert "no fresher than a plain timer's" in said


@pytest.mark.parametrize(
    ("change", "options", "problem"),
    [
        ({"slot_seconds": None}, {"lead": 5}, "set slot_seconds"),
        ({"queries": {"chances": [0.5]}}, {"lead": 5}, "no effect"),
        ({}, {"ppm": 50}, "give both"),
        ({}, {"lead": -1}, "lead is -1"),
        ({}, {"lead": 5, "ppm": 50, "resync": 1e7}, "only 300 s apart"),
    ],
)
def test_a_lead_that_cannot_be_kept_is_refused(tmp_path, change, options, problem):
    with pytest.raises(InputError, match=problem):
        qaoi_bench.export(PERFECT.replace(**change), tmp_path / "s.c", policy="timer", **options)
    assert not (tmp_path / "s.c").exists()


@pytest.mark.parametrize("airtime", [0.008, 0.0208, 0.03])
def test_one_sources_index_policy_is_near_its_optimum(airtime):
    scenario = RADIO.replace(max_age=20, resources={"air": airtime, "energy": 2.69})
    score = qaoi_bench.evaluate(baselines.index_policy(scenario), scenario)
    assert score.gap < 0.01
    assert score.overshoot < 0.005


def test_ages_under_a_short_sighted_discount_come_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="mostly those of the first slots"):
        qaoi_bench.export(PERFECT.replace(discount=0.9), tmp_path / "s.c", policy="timer")
