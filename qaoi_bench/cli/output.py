"""Results go to standard output. Progress, notes and errors go to standard error."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from qaoi_bench.cli.activity import progress_aside
from qaoi_bench.files.plain_text import without_controls
from qaoi_bench.training.runs import AGENTS, Run

_SPELT = {"≤": "<=", "≥": ">=", "±": "+-", "×": "x", "·": "*"}  # for a console that lacks the sign


def say(text: str) -> None:
    _print(text, sys.stdout)


def note(text: str) -> None:
    _print(text, sys.stderr)


def _print(text: str, stream: IO[str]) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    shown = "\n".join(map(without_controls, text.split("\n")))
    for sign, spelt in _SPELT.items():
        if not sign.encode(encoding, "ignore"):
            shown = shown.replace(sign, spelt)
    with progress_aside():
        print(shown.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def table(lines: Sequence[Sequence[str]]) -> str:
    """Aligned columns under a header. Nothing is cut to fit a terminal, so that no digit is lost."""
    lines = [list(map(without_controls, line)) for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    ruled = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in ruled)


def with_interval(value: float, half_width: float | None) -> str:
    return f"{value:.4f}" + ("" if half_width is None else f" ±{half_width:.4f}")


def labelled(policies: Sequence[str]) -> dict[str, str]:
    """A label for each policy's name or path. A training run goes by its agent, if no other run shares that."""
    runs = {policy: Run.read(Path(policy)) for policy in policies}
    labels = [policy if run is None else AGENTS.get(run.agent, policy) for policy, run in runs.items()]
    return {label if labels.count(label) == 1 else policy: policy for label, policy in zip(labels, runs, strict=True)}
