"""A benchmark's two tables, and the notes that say what each of their columns and marks is."""

import itertools
from collections.abc import Sequence

import qaoi_gym
from qaoi_bench.suite.statistics import Interval, Standing
from qaoi_bench.sweeps.summary import percent

MEANINGS = {
    "miss": "max(gap, regret) + overshoot of a run, as a mean over the seeds and then over the tasks",
    "gap, regret, overshoot, overspend": "interquartile means over all runs",
    "worst_overshoot": "the largest overshoot of any run",
    "within": "the share of runs that miss by at most 1%",
    "by_task": "the miss of the median and of the worst seed",
    "improvement": "the chance that a run misses by less than one of the other agent on the same task",
    "intervals": "the estimate, and the two ends of its 95% interval",
}
"""What the fields of a `Standing` are, for JSON."""
BY_TASK_NOTE = "The miss on each task, for the median / the worst seed."
_COLUMNS_NOTE = (
    "Ranked by the mean miss, which is max(gap, regret) + overshoot. IQM is the interquartile mean over all runs, "
    "which leaves out the best and the worst quarter. The worst overshoot is that of any one run. Overspend is what "
    "training itself spent above a budget. Brackets are 95% intervals."
)
_ESTIMATED_NOTE = "An estimated score is from short runs, and assumes that the agent's memory settles early in them."
_MARKS = "†‡§¶"


def standings_table(
    table: Sequence[Standing], with_chances: bool = False, marked_as: Sequence[Standing] = ()
) -> list[list[str]]:
    """A header and a line for each agent.

    `with_chances` adds how likely each is to beat the next. `marked_as` is another table, whose footnote serves both.
    """
    header = ["agent", "knows", "mean miss %", "worst overshoot %", "IQM regret %", "IQM gap %", "IQM overspend %"]
    lines = [[*header, "runs within 1%", "runs"]]
    for one in table:
        figures = [
            _with_interval(one.miss, 2),
            _in_percent(one.worst_overshoot, 2),
            _with_interval(one.regret, 2),
            _with_interval(one.gap, 2),
            _with_interval(one.overspend, 1),
            f"{one.within.value:.0%}",
        ]
        runs = f"{one.runs}{'' if one.complete else ', incomplete'}{', estimated' if one.estimated else ''}"
        lines.append([one.agent + _marks_of(one, marked_as or table), one.knows, *figures, runs])
    if with_chances:
        lines[0].append("chance to beat the next")
        for line, (one, below) in zip(lines[1:], itertools.zip_longest(table, table[1:]), strict=True):
            chance = (one.improvement or {}).get(below.agent) if below is not None and below.complete else None
            line.append("" if chance is None else f"{chance:.0%}")
    return lines


def task_table(table: Sequence[Standing]) -> list[list[str]]:
    """A column for each agent, with its median and its worst miss on each task."""
    lines = [["task", *(named(one) + _marks_of(one, table) for one in table)]]
    for task in _tasks(table):
        misses = [(one.by_task or {}).get(task, ()) for one in table]
        lines.append([task, *(" / ".join(map(percent, own)) for own in misses)])
    return lines


def footnote(table: Sequence[Standing]) -> str:
    """The tasks that the standings cover, and what their columns and marks mean."""
    notes = [f"Tasks: {', '.join(_tasks(table)) or 'none'}.", _COLUMNS_NOTE]
    if any(one.estimated for one in table):
        notes.append(_ESTIMATED_NOTE)
    for release, mark in _marks(table).items():
        commits = sorted({commit for one in table for own, commit in one.made_by if own == release and commit})
        notes.append(
            f"{mark} Made by release {release}" + (f", at commit {' and '.join(commits)}." if commits else ".")
        )
    return " ".join(notes)


def named(standing: Standing) -> str:
    return standing.agent if standing.complete else f"{standing.agent} (incomplete)"


def _tasks(table: Sequence[Standing]) -> list[str]:
    return list(dict.fromkeys(task for one in table for task in one.by_task or ()))


def _marks(table: Sequence[Standing]) -> dict[str, str]:
    """A mark for each other release that made a row, from the earliest on. A preview counts as its release."""
    present = qaoi_gym.__version__.partition(".dev")[0]
    others = {release for one in table for release, _ in one.made_by if release.partition(".dev")[0] != present}
    marks = (mark * repeats for repeats in itertools.count(1) for mark in _MARKS)
    return dict(zip(sorted(others), marks, strict=False))


def _marks_of(standing: Standing, table: Sequence[Standing]) -> str:
    releases = {release for release, _ in standing.made_by}
    return "".join(f" {mark}" for release, mark in _marks(table).items() if release in releases)


def _in_percent(share: float, digits: int) -> str:
    return f"{round(100 * share, digits) + 0:.{digits}f}"  # adding 0 turns -0.00 into 0.00


def _with_interval(figure: Interval, digits: int) -> str:
    value, *ends = (_in_percent(part, digits) for part in figure if part is not None)
    return f"{value} ({' to '.join(ends)})" if ends else value
