"""What the C of both schedules shares: the names, the header's common part, and the form of tables."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from string import Template
from typing import Any, NamedTuple

import qaoi_gym
from baselines.mdp.grid import digit_sizes
from qaoi_gym import InputError, Scenario
from qaoi_gym.support.storage import FORMAT_VERSION

_TEMPLATES = ("schedule.h.in", "flash.c.in", "index.h.in", "index.c.in", "timer.h.in", "timer.c.in")
_SEND_BYTES = 12  # of one channel's action
_ACTION_COPIES = 4  # a compiler may keep so many copies of a slot's action on the stack


class Code(NamedTuple):
    """A schedule's C text and sizes. `flash_bytes` and `ram_bytes` hold allowances that `make test-devices` checks."""

    source: str
    header: str
    table_bytes: int
    flash_bytes: int
    state_bytes: int
    ram_bytes: int
    needs: tuple[str, ...]


@dataclass(frozen=True)
class Names:
    """What a user chose for an export: its title, its header's file name, the prefix of C names, and its lead.

    `lead_seconds` is as in `real_time`. With `None` it is one slot.
    """

    title: str
    header: str
    prefix: str
    lead_seconds: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.prefix, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", self.prefix):
            raise InputError(f"prefix is {self.prefix!r}; use small letters, digits and _, and start with a letter")
        used = {word for name in _TEMPLATES for word in re.findall(r"\w+", _template(name))}
        own = {word for word in used if self.prefixed(word) != word}
        if clashes := {self.prefixed(word) for word in own} & (used - own):
            raise InputError(f"prefix is {self.prefix!r}, but the code has a {min(clashes)} of its own; use another")

    def lead_ms(self, scenario: Scenario) -> int:
        """The lead in milliseconds, or 0 if it is not known or too long for 32 bits."""
        lead = round(1000 * (self.lead_seconds or scenario.slot_seconds or 0))
        return lead if lead < 1 << 32 else 0

    def prefixed(self, text: str) -> str:
        return re.sub(r"\bQAOI_", f"{self.prefix.upper()}_", re.sub(r"\bqaoi_", f"{self.prefix}_", text))


def as_comment(text: str) -> str:
    """Make text safe in a C comment: it can neither end it, start another, make a trigraph nor join two lines."""
    return re.sub(r"[^A-Za-z0-9 .,:_+()=-]", "_", text)[:80]


def comment_lines(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, 110, initial_indent=" *   ", subsequent_indent=" *     ") for line in lines)


def bytes_for(largest: int) -> int:
    """The size of an unsigned type that holds `largest`, and keeps its own largest value free to mean none."""
    return 2 if largest < (1 << 16) - 1 else 4


def count_bytes(scenario: Scenario) -> int:
    """The size of the C type `qaoi_count`, which holds an age or a law's state."""
    sizes = (max(digit_sizes(source, scenario.max_age)) for source in set(scenario.sources))
    return bytes_for(max(scenario.max_age + 1, *sizes) - 1)


def _tracks(scenario: Scenario) -> int:
    return int(not all(arm.has_buffer for arm in scenario.action_layout.arms))


def seen_and_action_bytes(scenario: Scenario) -> int:
    counts = 3 + _tracks(scenario)
    seen = (4 + counts * count_bytes(scenario)) * scenario.num_sources
    return seen + _ACTION_COPIES * _SEND_BYTES * scenario.channels


def filled(kind: str, scenario: Scenario, names: Names, values: Mapping[str, Any]) -> tuple[str, str]:
    """Fill in the templates of the schedule `index` or `timer`, and return its source and its header."""

    def fill(name: str, **parts: str) -> str:
        return Template(names.prefixed(_template(name))).substitute({**shared, **values}, **parts)

    shared = {
        "title": as_comment(names.title),
        "version": f"qaoi-gym {qaoi_gym.__version__}",
        "format_version": FORMAT_VERSION,
        "header_name": names.header,
        "slot": "a slot" if scenario.slot_seconds is None else f"a slot of {scenario.slot_seconds:g} s",
        "lead_ms": names.lead_ms(scenario),
        "source_count": scenario.num_sources,
        "channels": scenario.channels,
        "tracks": _tracks(scenario),
        "levels": max(arm.levels for arm in scenario.action_layout.arms),
        "count_bits": 8 * count_bytes(scenario),
    }
    return fill(f"{kind}.c.in", flash=fill("flash.c.in")), fill("schedule.h.in", own_part=fill(f"{kind}.h.in"))


def numbers(values: Iterable[object]) -> str:
    texts = [f"{value}," for value in values]
    return "\n".join("    " + " ".join(texts[start : start + 16]) for start in range(0, len(texts), 16))


def rows(table: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"    {{{', '.join(map(str, row))}}}," for row in table)


def _template(name: str) -> str:
    return resources.files("qaoi_bench.device").joinpath(name).read_text("utf-8")
