"""The transition model, exact evaluation, the LP solvers, and the policies that need no learning."""

from baselines.age_cap import find_max_age
from baselines.greedy import GreedyPolicy
from baselines.index_prices import index_policy
from baselines.limits import fits_exactly
from baselines.max_weight import MaxWeightPolicy
from baselines.mdp.grid import state_count
from baselines.mdp.occupancy import evaluate_exact
from baselines.plain_lp import solve_plain_lp
from baselines.random_shares import random_policy
from baselines.round_robin import RoundRobinPolicy
from baselines.solvers import Solution, solve_exact, solve_relaxed

__all__ = [
    "GreedyPolicy",
    "MaxWeightPolicy",
    "RoundRobinPolicy",
    "Solution",
    "evaluate_exact",
    "find_max_age",
    "fits_exactly",
    "index_policy",
    "random_policy",
    "solve_exact",
    "solve_plain_lp",
    "solve_relaxed",
    "state_count",
]
