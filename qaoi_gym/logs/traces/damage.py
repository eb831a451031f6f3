"""Damage in one place of a text log, which costs that place and not the file: padding, and bytes of noise."""

import re
from pathlib import Path

from qaoi_gym.support.errors import InputError
from qaoi_gym.support.text import UNREADABLE

ENCODING_ADVICE = "If the file's letters were misread, name its encoding with --encoding, as in utf-8"
# A file system pads with zeros, and erased flash holds ones.
_PADDING = re.compile(f"\0+|[\xff{UNREADABLE}\uffff]{{8,}}")
_NOISE = re.compile(r"[^\t\n -~]")
_MOST_DAMAGED = 0.1  # of the lines; with more, the file is no damaged text
_ALWAYS_FEW = 1  # a number of damaged lines that even the shortest file may have
_LINES_SHOWN = 5


def without_padding(text: str, path: Path) -> tuple[str, list[str]]:
    """The text without its padding and the cut-off line before each, and a warning. Lines keep their numbers."""
    if not _PADDING.search(text):
        return text, []
    lines = text.split("\n")
    padded = [number for number, line in enumerate(lines, 1) if _PADDING.search(line)]
    for number in padded:
        lines[number - 1] = _PADDING.split(lines[number - 1])[-1]
    if not _are_few(padded, lines) or not any(lines):
        raise InputError(f"{path} is not a text file; save it as UTF-8 text. {ENCODING_ADVICE}")
    problem = "has bytes of padding, as after a power cut; they and any cut-off row before them were left out"
    return "\n".join(lines), [f"{path}, {_listed(padded)} {problem}"]


def without_noisy_lines(text: str, path: Path, first: int) -> tuple[str, str] | None:
    """The text with its noisy lines from `first` on emptied, and a warning.

    A line is noisy if it has a control character or a letter outside ASCII. The result is `None` unless the line
    `first` is, and few are: otherwise such letters belong to the log.
    """
    lines = text.split("\n")
    noisy = [number for number, line in enumerate(lines, 1) if number >= first and _NOISE.search(line)]
    if noisy[:1] != [first] or not _are_few(noisy, lines):
        return None
    shown = ascii(lines[first - 1][:60])
    for number in noisy:
        lines[number - 1] = ""
    problem = f"has stray bytes and was left out, as in {shown}. In a log of counters it counts as a loss"
    return "\n".join(lines), f"{path}, {_listed(noisy)} {problem}"


def of_unreadable_bytes(text: str, path: Path) -> list[str]:
    """A warning of bytes that the encoding does not have, if the text had any."""
    if UNREADABLE not in text:
        return []
    numbers = [number for number, line in enumerate(text.split("\n"), 1) if UNREADABLE in line]
    return [f"{path}, {_listed(numbers)} has bytes that are no letters. {ENCODING_ADVICE}"]


def _are_few(damaged: list[int], lines: list[str]) -> bool:
    return len(damaged) <= max(_ALWAYS_FEW, _MOST_DAMAGED * len(lines))


def _listed(numbers: list[int]) -> str:
    """The subject of a warning: a line, and any others that it also holds for."""
    others = ", ".join(map(str, numbers[1:_LINES_SHOWN])) + (", ..." if len(numbers) > _LINES_SHOWN else "")
    return f"line {numbers[0]}" + (f" (like {len(numbers) - 1:,} more: {others})" if others else "")
