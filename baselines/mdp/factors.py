"""Sparse LU factors of a policy's chain: a preconditioner that takes `krylov` through a long chain in a few steps.

Where no source has a buffer there is one joint age, and a pass follows the chain for only one slot. A chain that takes
a thousand slots to cross then needs a thousand passes, but such a chain has sparse factors. They only speed up the
search, whose result is judged by the passes. So the factors of an earlier policy serve while they help.

SciPy's factors cannot be pickled, and they leak if another thread frees them (SciPy issue 15921). So they exist only
inside a `with` block, which one thread runs within one call.
"""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy

from baselines.mdp.limits import matrix_entries
from baselines.mdp.matrices import transition_matrices
from baselines.mdp.model import Model
from qaoi_gym.policies.base import one_hot

_MOST_ENTRIES = 20_000_000  # of the transition matrices; a larger model goes without factors
_DROP_TOLERANCE = 1e-14  # so low that the factors are nearly exact
_MOST_FILL = 40  # times the matrix's entries


class Factors:
    """A `krylov.Preconditioner` that holds the factors for the length of a `with` block.

    Args:
        model: The transition model.
        policy: A table of actions or of their probabilities. It is read anew whenever the factors are renewed.
        forwards: True for the occupancy measure, which moves forwards in time, and false for values.
        busy: The chance that a slot idles whatever the policy chose.
    """

    def __init__(self, model: Model, policy: np.ndarray, forwards: bool, busy: float = 0.0) -> None:
        self._model = model
        self._policy = policy
        self._busy = busy
        self._transpose = "T" if forwards else "N"
        self._factors: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._factors = None

    def inverse(self) -> Callable[[np.ndarray], np.ndarray] | None:
        return None if self._factors is None else self._solve

    def renew(self) -> None:
        model = self._model
        joint_ages, _ = model.shape
        if joint_ages > 1 or matrix_entries(model.scenario) > _MOST_ENTRIES:
            return
        self._factors = None  # so that the old and the new ones never take memory together
        with contextlib.suppress(RuntimeError):  # the incomplete factorisation has dropped too much
            self._factors = scipy.sparse.linalg.spilu(
                self._system(), _DROP_TOLERANCE, _MOST_FILL, diag_pivot_thresh=0.0, permc_spec="COLAMD"
            )

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        return self._factors.solve(vector, self._transpose)

    def _system(self) -> "scipy.sparse.csc_array":
        """I - discount × P, for the policy's transition matrix P."""
        model = self._model
        _, phases = model.shape
        if model.stacked_matrices is None:
            model.stacked_matrices = scipy.sparse.vstack(transition_matrices(model), "csr")
        probabilities = one_hot(self._policy, model.joint_count) if self._policy.ndim == 2 else self._policy
        shares = (1 - self._busy) * probabilities[0]
        shares[:, 0] += self._busy
        states, actions = np.nonzero(shares)
        row_weights = scipy.sparse.csr_array(
            (shares[states, actions], (states, actions * phases + states)), shape=(phases, shares.size)
        )
        transitions = row_weights @ model.stacked_matrices
        return (scipy.sparse.eye_array(phases) - model.scenario.discount * transitions).tocsc()
