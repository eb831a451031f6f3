"""The last stage of training: move the policy onto its budgets without changing what it has learned.

A multiplier that is off by a little leaves the last policy over or under budget. Raising a price lowers each action's
logit in proportion to its advantage in that cost, which for a late share depends on the state. The calibration fits
those advantages with the actor's last layer, which gives each cost's natural gradient. With all else frozen, it then
searches along them for the small extra prices that meet the budgets, by Newton steps on sampled rollouts. It ends on
the average of its later steps, which cancels the sampling noise. Where that noise is still large, as for a small late
share, it aims below the budget by as much, and by less where that costs much of the objective.
"""

from typing import Any

import numpy as np

from agents import older_releases

_FITTING_SHARE = 0.25  # the fit ends after this share of the steps
_ENOUGH_FITTED = 150_000  # or after this many samples
_SETTLING_MOVES = 4  # the average leaves out this many first, large moves
_SETTLING_SHARE = 0.6  # or this share of the steps, if that is less
_AVERAGED_SHARE = 0.7  # about so many of the steps are in the average
# The fit says little of rare states, and budgets that pull against each other leave a direction with no linear effect.
# Ridges and a trust region round the trained policy keep the search from running off along either.
_FISHER_RIDGE = 0.1
_RESPONSE_RIDGE = 0.1
# The region is wide, since a nearly deterministic policy may have to move far to change its usage by one percent.
_MAX_STEP_KL = 0.005
_MAX_KL = 0.3
_MARGIN_IN_ERRORS = 1.5  # the search aims below a budget by this many standard errors
_TOLERATED = 0.001  # less this share of the budget
_MAX_MARGIN = 0.1  # and by at most this share of it
_LEAST_MARGIN = 0.4  # the share of its margin that a budget keeps even if it is worth much


class Calibration:
    """The state of the calibration. `extra` is the extra price of each cost, in logits for a unit of advantage."""

    def __init__(self, budgets: np.ndarray) -> None:
        self.budgets = budgets
        self.restart()

    def restart(self) -> None:
        count = len(self.budgets)
        self.extra = np.zeros(count)
        self.moves = 0
        self.fitted = 0
        self.fisher = np.zeros((0, 0))
        self.gradients = np.zeros((0, count))
        self.watched = 0
        self.copy_sums: np.ndarray = np.zeros((0, count))  # each copy's costs, over the slots watched
        self.averaged = 0
        self.extra_sum = np.zeros(count)
        self.usage_sum = np.zeros(count)

    def is_fitting(self, progress: float) -> bool:
        return not self.fitted or (progress < _FITTING_SHARE and self.fitted < _ENOUGH_FITTED)

    def fit(self, scores: np.ndarray, advantages: np.ndarray) -> None:
        """Add samples to the fit: the gradient of each one's log-probability, and its advantage in each cost."""
        if not self.fitted:
            self.fisher = np.zeros((scores.shape[1],) * 2)
            self.gradients = np.zeros((scores.shape[1], len(self.budgets)))
        self.fitted += len(scores)
        self.fisher += scores.T @ scores
        self.gradients += scores.T @ advantages

    def update(
        self, costs: np.ndarray, floor: np.ndarray, progress: float, steps: float, worth: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Take a rollout's costs (slots, copies, budgets), and return how to move the last layer.

        `extra` stays above `floor`, where a price is 0. `steps` is the length of the whole calibration. `worth` is the
        share of the objective that each budget is worth at its multiplier: the less, the cheaper a margin is.
        """
        usage = costs.mean(axis=(0, 1))
        before = self.extra.copy()
        if self.copy_sums.shape != costs.shape[1:]:
            self.watched = 0
            self.copy_sums = np.zeros(costs.shape[1:])
        self.watched += len(costs)
        self.copy_sums = self.copy_sums + costs.sum(axis=0)
        if self.moves >= _SETTLING_MOVES or progress >= _SETTLING_SHARE:
            self.averaged += 1
            self.extra_sum = self.extra_sum + before
            self.usage_sum = self.usage_sum + usage
        directions = self._directions()
        if not self.is_fitting(progress):
            # Usage follows a change only some slots later, and is noisy, so the steps are part steps and shrink.
            share = max(0.15, 0.6 / (1 + self.moves / 6))
            margins = self._margins(steps * _AVERAGED_SHARE) * np.maximum(1 - 2 * worth, _LEAST_MARGIN)
            excess = usage - self.budgets + margins
            self.extra = self._newton_step(directions, share * excess, floor)
            self.moves += 1
        return -directions @ (self.extra - before)

    def settle(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the move to the average of the late prices, and the usage that was sampled with them."""
        if not self.averaged:
            return None
        # No average helps a budget of 0, whose price can only have risen.
        average = np.where(self.budgets != 0, self.extra_sum / self.averaged, self.extra)
        return -self._directions() @ (average - self.extra), self.usage_sum / self.averaged

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "budgets"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if older_releases.has_calibration(state):
            vars(self).update({name: state[name] for name in self.state_dict()})

    def _newton_step(self, directions: np.ndarray, excess: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """The extra prices that would lower the usage by `excess`, as far as the trust regions let them move."""
        response = self.gradients.T @ directions / self.fitted
        response += np.diag(_RESPONSE_RIDGE * np.diag(response) + 1e-4 * self.budgets**2 + 1e-12)
        step = _nearest_above(self.extra + np.linalg.solve(response, excess), floor, response) - self.extra
        return _within(self.extra + _within(step, response, _MAX_STEP_KL), response, _MAX_KL)

    def _directions(self) -> np.ndarray:
        """Each cost's natural gradient, over the actor's last layer."""
        ridge = _FISHER_RIDGE * np.trace(self.fisher) / len(self.fisher) + 1e-9
        return np.linalg.solve(self.fisher + ridge * np.eye(len(self.fisher)), self.gradients)

    def _margins(self, steps: float) -> np.ndarray:
        """How far below each budget to aim, from the standard error of a mean over so many `steps`."""
        if len(self.copy_sums) < 2:
            return np.zeros(len(self.budgets))
        errors = np.sqrt(self.copy_sums.var(axis=0, ddof=1) / self.watched / max(steps, 1))
        sizes = np.abs(self.budgets)
        return np.clip(_MARGIN_IN_ERRORS * errors - _TOLERATED * sizes, 0, _MAX_MARGIN * sizes)


def _within(move: np.ndarray, response: np.ndarray, max_kl: float) -> np.ndarray:
    """The move, shortened if needed to a KL divergence of `max_kl`."""
    return move / max(1.0, np.sqrt(move @ response @ move / (2 * max_kl)))


def _nearest_above(point: np.ndarray, floor: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The vector of at least `floor` that is nearest to `point` in the norm of `metric`."""
    from scipy.optimize import nnls

    root = np.linalg.cholesky((metric + metric.T) / 2).T
    return floor + nnls(root, root @ (point - floor), maxiter=100 * len(point))[0]
