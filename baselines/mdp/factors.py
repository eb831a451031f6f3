"""Sparse LU factors of a policy's chain, which take `krylov` through a long chain in a few steps.

Where no source has an age grid there is one cell, and a sweep follows the chain for only one slot. A chain that takes
a thousand slots to cross then needs a thousand sweeps, but such a chain has sparse factors. They only speed up the
search: its result is judged by the sweeps, as ever. So the factors of an earlier policy serve while they help.
"""

import contextlib
import itertools
import os
import weakref
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy

from baselines.mdp.limits import matrix_entries
from baselines.mdp.matrices import transition_matrices
from baselines.mdp.model import Model
from baselines.mdp.threads import SideThread

_MOST_ENTRIES = 20_000_000
_MOST_FILL = 40  # times the matrix's entries


@cache
def _superlu_threads(process: int) -> Iterator[SideThread]:
    """Two in turn, as values and occupancy are found side by side. A forked process needs its own."""
    return itertools.cycle([SideThread(), SideThread()])


class _SuperLu:
    """Factors that are made and freed in one thread. Freed in any other, they keep their memory (SciPy issue 15921)."""

    def __init__(self, system: Any) -> None:
        held: list[Any] = []
        self._held, thread = held, next(_superlu_threads(os.getpid()))
        weakref.finalize(self, thread.later, held.clear)
        factorise = partial(scipy.sparse.linalg.spilu, diag_pivot_thresh=0.0, permc_spec="COLAMD")
        thread.call(lambda: held.append(factorise(system, 1e-14, _MOST_FILL)))

    def solve(self, vector: np.ndarray, way: str) -> np.ndarray:
        return self._held[0].solve(vector, way)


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
            model.kept["factors"] = _SuperLu(system.tocsc())
