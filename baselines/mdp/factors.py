"""Sparse LU factors of a policy's chain, which take `krylov` through a long chain in a few steps.

Where no source has an age grid there is one cell, and a sweep follows the chain for only one slot. A chain that takes
a thousand slots to cross then needs a thousand sweeps, but such a chain has sparse factors. They only speed up the
search: its result is judged by the sweeps, as ever. So the factors of an earlier policy serve while they help.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy

from baselines.mdp.limits import matrix_entries
from baselines.mdp.matrices import transition_matrices
from baselines.mdp.model import Model

_MOST_ENTRIES = 20_000_000
_MOST_FILL = 40  # times the matrix's entries


class Factors:
    """A `krylov.Shortcut` for a table of actions or of their probabilities. Mass moves `forwards`."""

    def __init__(self, model: Model, policy: np.ndarray, forwards: bool, busy: float = 0.0) -> None:
        self._model, self._policy, self._busy, self._way = model, policy, busy, "T" if forwards else "N"

    def inverse(self) -> Callable[[np.ndarray], np.ndarray] | None:
        factors = self._model.kept.get("factors")
        return None if factors is None else lambda vector: factors.solve(vector, self._way)

    def renew(self) -> None:
        model, (cells, phases) = self._model, self._model.shape
        if "moves" not in model.kept:
            is_wanted = cells == 1 and matrix_entries(model.scenario) <= _MOST_ENTRIES
            model.kept["moves"] = scipy.sparse.vstack(transition_matrices(model), "csr") if is_wanted else None
        if model.kept["moves"] is None:
            return
        shares = (1 - self._busy) * (
            np.eye(model.joint_count)[self._policy] if self._policy.ndim == 2 else self._policy
        )[0]
        shares[:, 0] += self._busy
        states, actions = np.nonzero(shares)
        policy = scipy.sparse.csr_array(
            (shares[states, actions], (states, actions * phases + states)), shape=(phases, shares.size)
        )
        system = scipy.sparse.eye_array(phases) - model.scenario.discount * (policy @ model.kept["moves"])
        model.kept["factors"] = None
        with contextlib.suppress(RuntimeError):  # it has dropped too much
            model.kept["factors"] = scipy.sparse.linalg.spilu(
                system.tocsc(), 1e-14, _MOST_FILL, diag_pivot_thresh=0.0, permc_spec="COLAMD"
            )
