"""The LP over the joint states that a reduction keeps, which the exact solver and the bracket both search."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from baselines.lp.blocks import Block, PackedPolicy, mixed_recipe
from baselines.lp.column_generation import GapProgress, Guess, Optimum, Problem, generate_columns
from baselines.lp.feasibility import make_feasible
from baselines.lp.rough_block import RoughBlock
from baselines.mdp.model import counted_budgets
from baselines.mdp.reduction import Reduction
from baselines.mdp.threads import thread_pool
from qaoi_gym import SourceReport
from qaoi_gym.model.budgets import SAMPLES
from qaoi_gym.support.machine import threads

ROUGH_USAGE = 1e-3  # the most that a rough search is off in a usage, relatively
_ROUNDING = 1e-12  # relative, in the samples of a mix that samples with every send


class JointSearch:
    """A block of joint states with its budgets, and columns of which some mix keeps them.

    Args:
        reduction: The states to search.
        samples_are_free: Leave the sampling budget out, so that it has no price.

    Raises:
        InfeasibleError: If no policy of these states keeps the budgets.
    """

    def __init__(self, reduction: Reduction, samples_are_free: bool = False) -> None:
        scenario = reduction.scenario
        self.block = Block(reduction)
        self._samples_are_free = samples_are_free
        budgets = counted_budgets(scenario)
        self._sampling_budget = float(budgets[SAMPLES])
        if samples_are_free:
            budgets[SAMPLES] = 1 + 2 * self.block.model.highest_usage[SAMPLES]
        problem = Problem(self.block, np.eye(1 + len(budgets))[0], 1 + np.arange(len(budgets)), budgets)
        names = [budget.setting for budget in scenario.budget_list]
        others = ["exactly"] if scenario.exactly else []
        least_uses = scenario.action_layout.least_uses
        self.problem = make_feasible(problem, list(self.block.columns), names, least_uses, others)
        self.guess: Guess | None = None

    def start_from(self, guess: Guess, values: np.ndarray) -> None:
        """Begin at a guess of the prices, and of the states' values under them."""
        prices = guess.prices.copy()
        if self._samples_are_free:
            prices[SAMPLES] = 0
        self.guess = Guess(prices, guess.value)
        self.block.priced.start_from(values, self.problem.weights_at(prices))

    def search_roughly(self, allowed_gap: Callable[[float], float], progress: GapProgress | None) -> Optimum:
        """Search with roughly evaluated policies. All figures of the result are estimates."""
        known = list(self.block.columns)
        value = min(column.averages[0] for column in known) if self.guess is None else self.guess.value
        problem = replace(self.problem, oracle=RoughBlock(self.block, value))
        rough = generate_columns(problem, known, allowed_gap, self.guess, progress)
        self.guess = Guess(rough.prices, rough.value)
        return rough

    def confirm(self, rough: Optimum, tolerance: float) -> Optimum:
        """Give the block the policies that a rough search ended on, and prove a lower bound at its prices."""
        block = self.block
        with thread_pool(threads()) as pool:
            policies = [column.recipe for _, column in rough.mix if isinstance(column.recipe, PackedPolicy)]
            evaluated = pool.map(block.evaluated, policies)
            proof = pool.submit(block.priced.solve, self.problem.weights_at(rough.prices), tolerance)
            for policy in evaluated:
                block.keep(policy)
            bound, _ = proof.result()
        return replace(rough, lower_bound=self.problem.bound_at(rough.prices, bound))

    def overspends_samples(self, optimum: Optimum, margin: float = _ROUNDING) -> bool:
        """Whether a sampling budget that was left out is passed by more than this share."""
        return self._samples_are_free and optimum.averages[1 + SAMPLES] > (1 + margin) * self._sampling_budget

    def table(self, optimum: Optimum) -> tuple[np.ndarray, tuple[SourceReport, ...]]:
        """The policy of a mix of the block's columns, as a table over the kept states, and its sources' reports."""
        return self.block.table(mixed_recipe([(weight, column.recipe) for weight, column in optimum.mix]))
