"""Scores against the optimum, policy files, training runs, sweeps, plots and the `qaoi` command."""

from qaoi_gym.support.package_names import check_not_hidden

check_not_hidden("baselines")

from qaoi_bench import older_releases
from qaoi_bench.datasets.collecting import collect
from qaoi_bench.device.export import export
from qaoi_bench.device.result import Export
from qaoi_bench.files.policy_files import load_policy, save_policy
from qaoi_bench.files.policy_tables import write_policy_csv
from qaoi_bench.letter import reproduce
from qaoi_bench.plots.ages import plot_ages
from qaoi_bench.plots.policy_maps import plot_policies
from qaoi_bench.plots.tradeoff import plot_tradeoff
from qaoi_bench.scoring.comparison import compare
from qaoi_bench.scoring.policies import as_policy
from qaoi_bench.scoring.scores import Score, evaluate
from qaoi_bench.scoring.truth import exact_values
from qaoi_bench.suite.benchmark import Benchmark, benchmark
from qaoi_bench.suite.statistics import Interval, Standing
from qaoi_bench.sweeps.running import Results
from qaoi_bench.sweeps.sweep import sweep
from qaoi_bench.training.curves import CurvePoint, gap_callback
from qaoi_bench.training.runs import Run, train

__all__ = [
    "Benchmark",
    "CurvePoint",
    "Export",
    "Interval",
    "Results",
    "Run",
    "Score",
    "Standing",
    "as_policy",
    "benchmark",
    "collect",
    "compare",
    "evaluate",
    "exact_values",
    "export",
    "gap_callback",
    "load_policy",
    "plot_ages",
    "plot_policies",
    "plot_tradeoff",
    "reproduce",
    "save_policy",
    "sweep",
    "train",
    "write_policy_csv",
]

older_releases.keep_old_paths()
