"""The transition model, exact evaluation, the LP solvers, and the policies that need no learning."""

from baselines import older_releases
from baselines.lp.age_cap import find_max_age
from baselines.lp.bracket import solve_bracketed
from baselines.lp.exact import solve_exact
from baselines.lp.long_run import DiscountBias, discount_bias
from baselines.lp.plain_lp import PlainSolution, solve_plain_lp
from baselines.lp.priced import PricedSolution, solve_priced
from baselines.lp.relaxed import solve_relaxed
from baselines.lp.solutions import BracketedSolution, RelaxedSolution, Solution
from baselines.lp.thresholds import Threshold, thresholds
from baselines.mdp.grid import state_count
from baselines.mdp.limits import fits_exactly
from baselines.mdp.matrices import Matrices, matrices
from baselines.mdp.occupancy import evaluate_exact
from baselines.mdp.values import ExactValues
from baselines.policies.bracket import BracketPolicy
from baselines.policies.greedy import GreedyPolicy
from baselines.policies.index import IndexPolicy
from baselines.policies.max_weight import MaxWeightPolicy
from baselines.policies.randomised import RandomPolicy
from baselines.policies.round_robin import RoundRobinPolicy
from baselines.policies.table import TablePolicy
from baselines.policies.timer import TimerPolicy
from baselines.policies.truncated import TruncatedPolicy
from baselines.timer.search import timer_policy
from baselines.tuning.index_prices import index_policy
from baselines.tuning.random_shares import random_policy
from baselines.whittle.indices import WhittleIndices, whittle_indices
from baselines.whittle.prices import whittle_policy

__all__ = [
    "BracketPolicy",
    "BracketedSolution",
    "DiscountBias",
    "ExactValues",
    "GreedyPolicy",
    "IndexPolicy",
    "Matrices",
    "MaxWeightPolicy",
    "PlainSolution",
    "PricedSolution",
    "RandomPolicy",
    "RelaxedSolution",
    "RoundRobinPolicy",
    "Solution",
    "TablePolicy",
    "Threshold",
    "TimerPolicy",
    "TruncatedPolicy",
    "WhittleIndices",
    "discount_bias",
    "evaluate_exact",
    "find_max_age",
    "fits_exactly",
    "index_policy",
    "matrices",
    "random_policy",
    "solve_bracketed",
    "solve_exact",
    "solve_plain_lp",
    "solve_priced",
    "solve_relaxed",
    "state_count",
    "thresholds",
    "timer_policy",
    "whittle_indices",
    "whittle_policy",
]

older_releases.keep_old_paths()
