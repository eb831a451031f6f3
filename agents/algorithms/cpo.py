"""CPO: constrained policy optimisation (Achiam, Held, Tamar and Abbeel, 2017).

Each update maximises the linearised objective `g·x` within the trust region `x·Hx / 2 <= max_kl`, under the linearised
constraints `c + Bx <= 0`. H is the Fisher matrix, which is only ever multiplied by, in conjugate gradients. The step is
along `H⁻¹(g - Bᵀ multipliers)`, with the multipliers from the dual. A backtracking line search then checks it on the
samples.

Departures. The paper solves the dual in closed form for one constraint; for several it is solved numerically. Where no
step in the trust region is feasible, the paper's recovery descends the one cost; here it heads for the nearest point
that meets all the linearised constraints. Costs are means of a step, not discounted sums. The trust region shrinks over
the training, and an entropy bonus is added, as for all our agents.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from agents.algorithms.settings import CPOSettings
from agents.learning.experience import Samples, descend, epochs, value_loss
from agents.learning.learner import Learner
from agents.learning.rollout import Rollout

_FISHER_SAMPLES = 1024  # the Fisher matrix is estimated on this many samples of a rollout
_BACKTRACKING = 0.7  # the line search shortens the step by this factor
_MAX_BACKTRACKS = 8  # after which no step is taken


class TrustRegionStep(NamedTuple):
    """The step `H⁻¹ [g, Bᵀ] weights`, and its dual `multipliers`, which are `None` for a recovery step."""

    weights: np.ndarray
    multipliers: np.ndarray | None


def best_step(products: np.ndarray, excess: np.ndarray, max_kl: float) -> TrustRegionStep:
    """Solve the linearised problem, given `[g, Bᵀ]ᵀ H⁻¹ [g, Bᵀ]` and each cost's `excess` over its budget."""
    units = np.sqrt(np.maximum(np.diag(products), 1e-30))
    gram = (products + products.T) / 2 / np.outer(units, units)
    values, vectors = np.linalg.eigh(gram)
    # Conjugate gradients stop early, which can leave the matrix indefinite.
    gram = vectors * np.maximum(values, 1e-6) @ vectors.T
    gaps = np.clip(excess / units[1:] / np.sqrt(2 * max_kl), -1e3, 1e3)  # in radii of the trust region
    root = np.linalg.cholesky(gram[1:, 1:]).T
    nearest = scipy.optimize.nnls(root, np.linalg.solve(root.T, gaps), maxiter=100 * len(gaps))[0]
    if (distance := np.linalg.norm(root @ nearest)) >= 1:
        return TrustRegionStep(np.append(0, -nearest) / distance * np.sqrt(2 * max_kl) / units, None)

    def dual(prices: np.ndarray) -> tuple[float, np.ndarray]:
        weights = np.append(1, -prices)
        length = np.sqrt(weights @ gram @ weights)
        return length - prices @ gaps, -(gram @ weights)[1:] / length - gaps

    bounds = [(0, None)] * len(gaps)
    options = {"ftol": 1e-13, "gtol": 1e-9}
    start = np.zeros(len(gaps))
    prices = scipy.optimize.minimize(dual, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options).x
    weights = np.append(1, -prices)
    return TrustRegionStep(
        weights * np.sqrt(2 * max_kl / (weights @ gram @ weights)) / units, prices * units[0] / units[1:]
    )


def conjugate_gradients(multiply: Callable[[Tensor], Tensor], targets: Tensor, steps: int) -> Tensor:
    """Solve `multiply(x) = target` for each row of `targets`."""
    solutions = torch.zeros_like(targets)
    residuals = targets.clone()
    directions = targets.clone()
    norms = residuals.square().sum(1, keepdim=True)
    for _ in range(steps):
        products = multiply(directions)
        lengths = norms / ((directions * products).sum(1, keepdim=True) + 1e-30)
        solutions = solutions + lengths * directions
        residuals = residuals - lengths * products
        before = norms
        norms = residuals.square().sum(1, keepdim=True)
        directions = residuals + norms / (before + 1e-30) * directions
    return solutions


class CPO(Learner):
    """Constrained policy optimisation. `ConstrainedAlgorithm` has the arguments, and `CPOSettings` the settings.

    The actor takes natural-gradient steps on `surrogates`, with no optimiser, and the critics minimise `loss`. To
    change the algorithm, override either in a subclass.
    """

    settings_class: ClassVar = CPOSettings

    def surrogates(self, samples: Samples, deviation: float) -> Tensor:
        """Estimate how much the mean objective and each mean cost would change under the present actor.

        Args:
            samples: The rollout, with an advantage for the objective and for each cost.
            deviation: The standard deviation of the priced advantages, which scales the exploration bonus.

        Returns:
            The change in the objective, with the bonus, and then the change in each cost.
        """
        distribution = self.policy.distribution(samples.features, samples.actions)
        ratio = torch.exp(distribution.log_prob() - samples.log_probs)
        changes = ratio @ samples.advantages / len(samples.actions)
        objective = changes[:1] + deviation * self._exploration_bonus(distribution)
        return torch.cat([objective, changes[1:]])

    def loss(self, batch: Samples) -> Tensor:
        """Return the critics' loss.

        Args:
            batch: A minibatch of the rollout.

        Returns:
            A scalar to minimise.
        """
        return value_loss(self.policy, batch)

    def _update(self, rollout: Rollout, signals: np.ndarray) -> dict[str, float]:
        samples = self._samples(rollout, signals)
        excess = signals[..., 1:].mean(axis=(0, 1))
        deviation = self._deviation(samples, self._controller.average)
        max_kl = self.run_settings.max_kl * max(self._current_progress_remaining, 1e-3)
        gradients = torch.stack([self._gradient(surrogate) for surrogate in self.surrogates(samples, deviation)])
        natural = conjugate_gradients(self._fisher_product(samples), gradients, self.settings.cg_steps)
        step = best_step((gradients @ natural.T).double().cpu().numpy(), excess, max_kl)
        if step.multipliers is not None:
            self._controller.adopt(step.multipliers)
        share = self._search_line(natural.new_tensor(step.weights) @ natural, samples, deviation, excess, max_kl)
        critic_loss = self._fit_critics(samples)
        return {"step_share": share, "recovering": float(step.multipliers is None), "value_loss": critic_loss}

    def _divergence(self, samples: Samples) -> float:
        """The mean KL divergence of the present actor from the one that played the rollout."""
        new = self.policy.distribution(samples.features, samples.actions)
        last = self.policy.picker.distribution(samples.logits, samples.actions)
        return float(last.divergence(new).mean())

    def _gradient(self, output: Tensor, weights: Tensor | None = None, create_graph: bool = False) -> Tensor:
        parameters = list(self.policy.actor.parameters())
        parts = torch.autograd.grad(output, parameters, weights, retain_graph=True, create_graph=create_graph)
        return torch.cat([part.flatten() for part in parts])

    def _fisher_product(self, samples: Samples) -> Callable[[Tensor], Tensor]:
        """A function that multiplies by the Fisher matrix Jᵀ (diag(p) - p pᵀ) J, for the logits' Jacobian J."""
        rows = torch.as_tensor(self._rng.permutation(len(samples.actions))[:_FISHER_SAMPLES], device=self.device)
        logits = self.policy.actor(samples.features[rows])
        probs = logits.detach().softmax(1)
        probe = torch.zeros_like(logits, requires_grad=True)
        pulled_back = self._gradient(logits, probe, create_graph=True)  # linear in `probe`, so its gradient gives J

        def multiply(vector: Tensor) -> Tensor:
            (pushed,) = torch.autograd.grad(pulled_back, probe, vector, retain_graph=True)
            centred = probs * (pushed - (probs * pushed).sum(1, keepdim=True))
            return self._gradient(logits, centred / len(rows)) + self.settings.damping * vector

        return lambda vectors: torch.stack([multiply(vector) for vector in vectors])

    @torch.no_grad()
    def _search_line(
        self, step: Tensor, samples: Samples, deviation: float, excess: np.ndarray, max_kl: float
    ) -> float:
        """Take the largest share of `step` that stays in the trust region and does no harm, and return it."""
        parameters = list(self.policy.actor.parameters())
        start = parameters_to_vector(parameters)
        before = self.surrogates(samples, deviation)
        for share in _BACKTRACKING ** np.arange(_MAX_BACKTRACKS):
            vector_to_parameters(start + float(share) * step, parameters)
            after = self.surrogates(samples, deviation)
            gain, *cost_changes = (after - before).tolist()
            # The step lands on the linearised budgets, so the sampled costs fall on either side of them by a little.
            keeps_budgets = (excess + cost_changes <= np.maximum(excess, 0) + 1e-3 * np.abs(self.budgets)).all()
            is_worthwhile = gain >= 0 or (excess > 0).any()
            if keeps_budgets and is_worthwhile and self._divergence(samples) <= max_kl:
                return float(share)
        vector_to_parameters(start, parameters)
        return 0.0

    def _fit_critics(self, samples: Samples) -> float:
        """Take the critics' gradient steps, and return their mean loss."""
        losses = [
            descend(self.policy, partial(self.loss, batch), self.settings.max_grad_norm)
            for batch in epochs(samples, self.run_settings, self._rng)
        ]
        return float(np.mean(losses))
