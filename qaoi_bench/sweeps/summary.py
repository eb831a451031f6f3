"""A sweep's leaderboard: the median and the worst seed of each policy."""

from collections.abc import Sequence
from statistics import median

from qaoi_bench.files.plain_text import for_markdown
from qaoi_bench.plots.results import Row, grouped, objective_of

_SHARES = ("gap", "overshoot", "regret")


def percent(share: float) -> str:
    return f"{round(100 * share, 2) + 0:.2f}%"  # adding 0 turns -0.00 into 0.00


def leaderboard(rows: Sequence[Row], parameters: Sequence[str]) -> list[list[str]]:
    """A header and one line for each scenario, setting and policy, the least regret first."""
    table = [["scenario", *parameters, "policy", "seeds", objective_of(rows)]]
    table[0] += [*(f"{name} (median / worst)" for name in _SHARES), "steps", "scored"]
    for setting, group in grouped(rows, "scenario", *parameters).items():
        for seeds in sorted(
            grouped(group, "policy").values(), key=lambda seeds: median(row["regret"] for row in seeds)
        ):
            spreads = [[row[name] for row in seeds] for name in _SHARES]
            first = seeds[0]
            table.append(
                [
                    *(*map(str, setting), first["policy"], str(len(seeds)), f"{median(r['qaoi'] for r in seeds):.3f}"),
                    *(f"{percent(median(values))} / {percent(max(values))}" for values in spreads),
                    f"{first['steps'] / 1e6:.3g}M" if first["steps"] else "0",
                    first["method"] + ("" if first["reference_kind"] == "optimum" else ", against the bound"),
                ]
            )
    return table


def markdown(table: Sequence[Sequence[str]]) -> str:
    header, *lines = ([for_markdown(cell) for cell in line] for line in table)
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *lines))
