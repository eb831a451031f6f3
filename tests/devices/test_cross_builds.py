"""Exports linked for an ATmega328P and a Cortex-M0 take no more than they say. Run `make test-devices`."""

import re
import subprocess

import pytest

import qaoi_bench
from qaoi_bench.device import figures
from qaoi_gym import Scenario, Source

MAIN = """
#include "s.h"
static qaoi_state state;
static qaoi_seen seen[QAOI_SOURCES];
int main(void) {
    qaoi_init(&state, 1);
#if defined QAOI_SLOT_MS && QAOI_SLOT_MS
    seen[0].arrived = (uint8_t)qaoi_set_time(&state, seen[0].battery, seen[0].link_state);
#endif
    for (;;) {
        seen[0].acked = qaoi_step(&state, seen).channel[0].sample;
        qaoi_skip(&state, seen, qaoi_idle_slots(&state, seen, 100));
    }
}
"""
TARGETS = {
    "avr": ["-mmcu=atmega328p"],
    "arm-none-eabi": ["-mcpu=cortex-m0", "-mthumb", "-nostartfiles", "--specs=nano.specs", "-Wl,-e,main"],
}
LIBRARY_STACK = 64  # bytes, for the compiler's own arithmetic
CASES = [
    (name, "index")
    for name in ("polled", "fading", "harvest", "deadline", "delayed", "versions", "power", "crowd-40x4")
]
CASES += [(name, "timer") for name in ("small", "polled", "power", "crowd-40x4")] + [("sensor", "timer")]
SENSOR = Scenario([Source("at_will", queries={"period": 5})], 20, 0.99999, 0.137, 0.1, slot_seconds=60)


def deepest_stack(folder):
    """Of the chains of calls from `main`, by the compiler's own count for each function."""
    frames = {
        place.rpartition(":")[2].partition(".")[0]: int(size) + 4
        for file in folder.glob("*.su")
        for place, size, _ in (line.split("\t") for line in file.read_text().splitlines())
    }
    calls = {}
    for file in folder.glob("*.s"):
        for name, body in re.findall(r"^([a-z]\w*)[\w.]*:\n(.*?)\.size", file.read_text(), re.MULTILINE | re.DOTALL):
            calls[name] = set(re.findall(r"\t(?:r?call|r?jmp|bl|b)\s+([a-z]\w*)", body)) & frames.keys() - {name}

    def depth(name):
        return frames[name] + max(map(depth, calls.get(name, ())), default=LIBRARY_STACK)

    return depth("main")


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def exported(request, tmp_path_factory):
    name, policy = request.param
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "_MOST_SOURCE_SLOTS", 1_000_000)  # the figures that are only shown play no part here
        return qaoi_bench.export(
            SENSOR if name == "sensor" else name, tmp_path_factory.mktemp("c") / "s.c", policy=policy, burst=20
        )


@pytest.mark.filterwarnings("ignore:under the guard")
@pytest.mark.parametrize("target", TARGETS)
def test_a_build_takes_no_more_than_is_reported(exported, target, tmp_path):
    (tmp_path / "main.c").write_text(MAIN)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-Os", "-fstack-usage", "-save-temps", *TARGETS[target]]
    sources = ["main.c", exported.source, f"-I{exported.source.parent}"]
    subprocess.run([f"{target}-gcc", *flags, *sources, "-o", "firmware"], cwd=tmp_path, check=True)
    sizes = subprocess.run([f"{target}-size", "firmware"], cwd=tmp_path, check=True, capture_output=True, text=True)
    text, data, zeroed = map(int, sizes.stdout.splitlines()[1].split()[:3])
    ram = data + zeroed + deepest_stack(tmp_path)
    print(f"flash {text + data} of {exported.flash_bytes}, RAM {ram} of {exported.total_ram_bytes}")
    assert data == 0
    assert text <= exported.flash_bytes
    assert ram <= exported.total_ram_bytes
