"""Print every figure as a ratio against its peer in the same run. Run nothing else on the machine meanwhile."""

import argparse
import importlib

GROUPS = ("solvers", "reductions", "arms", "envs", "start_up", "learning")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    groups = parser.parse_args().only
    print("| Work | Measured | Peer | Ratio | Peak MB |\n|---|---|---|---|---|")
    for group in groups:
        for line in importlib.import_module(f"benchmarks.{group}").lines():
            print(f"| {line.work} | {line.ours} | {line.peer} | {line.ratio} | {line.megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
