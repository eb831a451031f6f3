"""The exported C, compiled and played against the env."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from shortcuts import rough_searches

import qaoi_bench
from qaoi_bench.cli import main
from qaoi_bench.device import figures, shrinking
from qaoi_bench.device.c_source import as_comment
from qaoi_bench.device.rounding import CHANCE_STEPS
from qaoi_bench.scoring import solutions
from qaoi_gym import Chain, Guard, InputError, QAoIEnv, Scenario, Source, simulate

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
pytestmark = [pytest.mark.filterwarnings("ignore:under the guard"), pytest.mark.usefixtures("rough_searches")]
SEED = 12345
DRIVER = rf"""
#include <stdio.h>
#include "schedule.h"
int main(void) {{
    qaoi_state state;
    qaoi_seen seen[QAOI_SOURCES];
    unsigned v[7];
    qaoi_init(&state, {SEED});
    printf("%u\n", (unsigned)sizeof state);
    for (;;) {{
        fflush(stdout);
        for (int i = 0; i < QAOI_SOURCES; i++) {{
            if (scanf("%u %u %u %u %u %u %u", v, v + 1, v + 2, v + 3, v + 4, v + 5, v + 6) != 7) return 0;
#if QAOI_TRACKS
            seen[i] = (qaoi_seen){{v[0], v[1], v[2], v[3], v[4], v[5], v[6]}};
#else
            seen[i] = (qaoi_seen){{v[0], v[1], v[2], v[3], v[4], v[5]}};
#endif
        }}
        printf("%u ", (unsigned)qaoi_idle_slots(&state, seen, 50));
        qaoi_action action = qaoi_step(&state, seen);
        for (int c = 0; c < QAOI_CHANNELS; c++) printf("%u ", (unsigned)action.channel[c].code);
#if QAOI_LEVELS > 1
        if (action.channel[0].level != LEVEL_OF[action.channel[0].code]) return 1;
#endif
        for (int i = 0; i < QAOI_SOURCES; i++) printf("%u %u ", state.source[i].buffer_age,
        state.source[i].monitor_age); printf("\n");
    }}
}}
"""
HARQ = Chain([0.3, 0.6, 0.9], on_lost=[1, 2, 2], on_delivered=[0, 0, 0], on_new_packet=[0, 0, 0])
ACKS = {"stay_good": 0.9, "stay_bad": 0.8, "seen": "acks", "memory": 3}
EVERY_LAW = Scenario(
    [
        Source("random_arrival", queries={"period": 4}, arrivals={"chances": [0.1, 0.6]}, link=ACKS, duty_cycle=0.2),
        Source("at_will", link=HARQ, queries={"chances": [0.7, 0.3, 0.1]}, penalty={"power": 2}, weight=0.1),
        Source("at_will", link={"stay_good": 0.9, "stay_bad": 0.5, "seen": "state"}, deadline=6, late_share=0.1),
        Source("random_arrival", link=HARQ, battery={"capacity": 2, "harvest_rate": 0.15}),
        Source("at_will", queries=Chain([1, 0, 0], [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]), duty_cycle=0),
    ],
    max_age=24,
    discount=0.99,
    transmission_budget=1.0,
    sampling_budget=0.35,
    channels=2,
)

OWN_PROCESS = Chain(ages=[0, 5, 1], on_idle=[[0.8, 0.1, 0.1], 1, [0.3, 0, 0.7]], on_delivered=[0, 0, 0])
PROCESSES_AND_LEVELS = Scenario(
    [
        Source("tracked", process={"new_version": 0.4}, queries={"period": 4, "phase": 2}, weight=5),
        Source("tracked", process=OWN_PROCESS, battery={"capacity": 2, "harvest_rate": 0.2}, weight=2),
        Source("at_will", link={"delay": [0.2, 0.5, 1]}, queries={"period": 2, "phase": 1}),
        Source("random_arrival"),
    ],
    max_age=12,
    discount=0.99,
    transmission_budget=0.7,
    sampling_budget=0.4,
)
LEVELS = [{"success_prob": 0.5, "uses": {"energy": 0.3}}, {"success_prob": 0.95, "uses": {"energy": 0.8}}]
PROCESSES_AND_LEVELS = PROCESSES_AND_LEVELS.replace(
    resources={"energy": 0.3},
    sources=[
        PROCESSES_AND_LEVELS.sources[0].replace(levels=LEVELS, sample_uses={"energy": 0.05}),
        PROCESSES_AND_LEVELS.sources[1].replace(levels=[LEVELS[0], LEVELS[1] | {"charge": 2}]),
        PROCESSES_AND_LEVELS.sources[2].replace(sample_uses={"energy": 0.1}),
        PROCESSES_AND_LEVELS.sources[3].replace(levels=LEVELS),
    ],
)
OWN_SCENARIOS = {"every law": EVERY_LAW, "processes and levels": PROCESSES_AND_LEVELS}
EXPORTED = ["default", "crowd-10", *OWN_SCENARIOS]


def draws():
    value = SEED
    while True:
        value ^= value << 13 & 0xFFFFFFFF
        value ^= value >> 17
        value ^= value << 5 & 0xFFFFFFFF
        yield (value >> 16) / CHANCE_STEPS


def what_is_seen(scenario, state, acked, is_first):
    """Only what a device could know: states that the C is meant to follow by itself are hidden."""
    seen = []
    for source, row, ack in zip(scenario.sources, state, acked, strict=True):
        named = dict(zip(scenario.columns, row, strict=True))
        told_queries = (is_first and not source.clock_period) or isinstance(source.queries, Chain)
        told_link = getattr(source.link, "seen", "") == "state"
        seen += [named["query"], int(named["buffer_age"] == 0), ack, named.get("query_state", 0) * told_queries]
        seen += [named.get("link_state", 0) * told_link, named.get("battery", 0)]
        seen.append(named["process_state"] if source.chain("process") else named["monitor_age"])
    return seen


def acks(scenario, before, actions, after):
    """The env shows a delivery by the monitor age, or by the link's state where the ages would be the same."""
    layout = scenario.action_layout
    found = [0] * scenario.num_sources
    for action in actions[actions > 0]:
        index = layout.served[action]
        link = scenario.sources[layout.served[action]].chain("link")
        found[index] = int(
            after[index, 2] == min(before[index, 1] * (1 - layout.samples[action]) + 1, scenario.max_age)
        )
        if link is not None and link.reacts:
            found[index] &= int(after[index, scenario.columns.index("link_state")] == link.on_delivered[0][0][0])
    for index, is_under_way in enumerate(scenario.state_layout.in_flight(before[None])[0]):
        found[index] |= is_under_way and not scenario.state_layout.in_flight(after[None])[0, index]
    return found


@pytest.fixture(scope="module", params=[pytest.param(name, marks=pytest.mark.slow) for name in EXPORTED])
def exported(request, tmp_path_factory):
    scenario = Scenario.load(OWN_SCENARIOS.get(request.param, request.param))
    with rough_searches(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "_SOURCE_SLOTS", 3_000_000)
        return request.param, qaoi_bench.export(scenario, tmp_path_factory.mktemp("c") / "schedule.c", burst=[4, 2.5])


@needs_compiler
@pytest.mark.xdist_group("export")
def test_the_compiled_code_plays_the_env_as_the_measured_policy_does(exported):
    _, result = exported
    folder = result.source.parent
    scenario = result.policy.scenario
    twin = result.policy.policy
    levels = ", ".join(str(action.level) for action in scenario.action_layout.actions)
    (folder / "driver.c").write_text(f"const int LEVEL_OF[] = {{{levels}}};{DRIVER}")
    sanitisers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(
        [COMPILER, *STRICT, *sanitisers, "-O1", "driver.c", "schedule.c", "-o", "play"], cwd=folder, check=True
    )
    env = QAoIEnv(scenario, observation="discrete")
    drawn = draws()
    spent = []
    state = env.reset(seed=0)[0].reshape(scenario.num_sources, -1)
    tokens = result.policy.initial_memory(1)
    acked = [0] * scenario.num_sources
    pipes = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
        "env": {"ASAN_OPTIONS": "detect_leaks=0"},
    }
    with subprocess.Popen([folder / "play"], **pipes) as device:
        assert int(device.stdout.readline()) == result.ram_bytes
        asleep_until = 0
        for slot in range(1500):
            print(*what_is_seen(scenario, state, acked, slot == 0), file=device.stdin, flush=True)
            answer = np.array(device.stdout.readline().split(), dtype=int)
            (idle_slots,), actions, ages = np.split(answer, [1, 1 + scenario.channels])
            asleep_until = max(asleep_until, slot + idle_slots)
            assert slot >= asleep_until or not actions.any()
            followed = [not source.is_tracked for source in scenario.sources]
            assert ages.reshape(-1, 2)[followed].tolist() == state[followed, 1:3].tolist()
            prices = twin.price_draws.copy()
            send, sample, own = (next(drawn), next(drawn), next(drawn))
            prices[:, 2] = np.array([send, sample, *[own] * (len(prices) - 2)]) < prices[:, 2]
            guard = Guard(twin.at_prices(prices), result.policy.burst)
            expected = guard.act(state[None], tokens, None)
            assert actions.tolist() == expected.ravel().tolist()
            guard.remember(tokens, expected)
            observation, _, _, _, info = env.step(expected[0])
            spent.append(info["costs"])
            before = state
            state = observation.reshape(state.shape)
            acked = acks(scenario, before, actions, state)
    assert device.returncode == 0
    held = [index for index, budget in enumerate(scenario.budget_list) if budget.key != "late_share"]
    excess = np.cumsum(np.vstack([np.zeros(len(held)), (np.array(spent) - scenario.budgets)[:, held]]), axis=0)
    assert ((excess - np.minimum.accumulate(excess)).max(axis=0) <= result.policy.burst + 1e-6).all()
    assert np.mean(spent, axis=0)[0] > 0.6 * scenario.transmission_budget


@needs_compiler
@pytest.mark.xdist_group("export")
def test_it_is_as_small_as_it_says_and_needs_no_library(exported):
    name, result = exported
    folder = result.source.parent
    for level in ("-O0", "-O3", "-Os"):
        flags = [*STRICT, "-Wconversion", "-Wshadow", level, "-ffreestanding", "-fno-stack-protector", "-c"]
        subprocess.run([COMPILER, *flags, "schedule.c"], cwd=folder, check=True)
    sizes = subprocess.run(["size", "schedule.o"], cwd=folder, check=True, capture_output=True, text=True).stdout
    text, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    assert 0.9 * result.table_bytes < text <= result.flash_bytes
    assert data == zeroed == 0
    assert result.table_bytes + result.ram_bytes < {"default": 2000, "crowd-10": 8000}.get(name, np.inf)
    assert not subprocess.run(["nm", "-u", "schedule.o"], cwd=folder, check=True, capture_output=True).stdout


@pytest.mark.xdist_group("export")
def test_rounding_costs_under_half_a_percent_on_other_seeds(exported):
    _, result = exported
    exact = Guard(solutions.index(result.policy.scenario), result.policy.burst)
    rounded, unrounded = (simulate(policy, slots=4_000_000, seed=99).qaoi for policy in (result.policy, exact))
    assert rounded / unrounded - 1 < 0.005


@needs_compiler
def test_a_name_cannot_break_out_of_its_comment(tmp_path):
    name = "x */\n#error out ??/\n/* \\\n$title é"
    result = qaoi_bench.export("small", tmp_path / "s.c", burst=3, name=name)
    subprocess.run([COMPILER, *STRICT, "-c", "s.c"], cwd=tmp_path, check=True)
    assert as_comment(name) in result.header.read_text()
    assert not set("*/\\?\n") & set(as_comment(name))


@pytest.mark.parametrize(
    ("out", "policy", "message"),
    [('a"b.c', "index", "end it in .c"), ("a.h", "index", "end it"), ("a.c", "greedy", "index")],
)
def test_a_refusal_writes_nothing(tmp_path, out, policy, message):
    with pytest.raises(InputError, match=message):
        qaoi_bench.export("small", tmp_path / out, burst=3, policy=policy)
    assert not list(tmp_path.iterdir())


def test_the_command_reports_flash_and_ram(tmp_path, capsys):
    assert main(["export", "small", "--policy", "index", "--burst", "5", "--out", str(tmp_path / "s.c")]) == 0
    assert re.search(r"Flash: about [\d,]+ bytes.*RAM: \d+ bytes", capsys.readouterr().out)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["s.c", "s.h"]


@pytest.mark.slow
def test_tables_that_answer_more_queries_late_are_passed_over(tmp_path, monkeypatch):
    """Source 2 adds nothing to the QAoI, so only its late share can show that the first tables neglect it."""
    sources = [Source("at_will"), Source("at_will", weight=0, deadline=3, late_share=0.2)]
    scenario = Scenario(sources, 8, 0.99, 0.6, 0.6)
    tried = []
    measured = shrinking.Shrinker._measured

    def neglectful_at_first(shrinker, tables):
        tried.append(tables)
        if len(tried) == 1:
            tables.prices[-1] = 0
        return measured(shrinker, tables)

    monkeypatch.setattr(shrinking.Shrinker, "_measured", neglectful_at_first)
    monkeypatch.setattr(figures, "_SOURCE_SLOTS", 1_000_000)
    result = qaoi_bench.export(scenario, tmp_path / "schedule.c", burst=50)
    assert len(tried) > 1
    assert simulate(result.policy, slots=1_000_000).own_usage[0] < 0.22
