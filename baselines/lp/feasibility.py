"""The first phase: find a mix that keeps the budgets, or prove that there is none.

Idling spends nothing, but it answers queries late. So under a late share, column generation first minimises the total
relative overspend. If even the lower bound on that is positive, no policy exists. The budgets with a price are then in
conflict, and the mix that was found shows how far they must give.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from baselines.lp.column_generation import Column, Problem, generate_columns
from qaoi_gym import InfeasibleError, NotConvergedError

_ROUNDING = 1e-9  # an overspend that counts as none, relative to its budget


def make_feasible(
    problem: Problem, columns: list[Column], names: Sequence[str], least_uses: np.ndarray, others: Sequence[str] = ()
) -> Problem:
    """Add to `columns` until a mix keeps the budgets, and return `problem` with them raised by any rounding error.

    `names` are those of the budgets, which the problem counts from their `least_uses`. `others` are those of budgets
    that the oracle keeps by itself. Any rows past the names are the channel's on a clock, which a user cannot
    loosen by a fraction.
    """
    if any((column.averages[problem.rows] <= problem.budgets).all() for column in columns):
        return problem
    fines = 1 / np.where(problem.budgets > 0, problem.budgets, 1.0)
    overspend = replace(problem, objective=np.zeros_like(problem.objective), fines=fines)
    # A budget of 0 has no rounding error to forgive.
    floor = _ROUNDING / 100 if problem.budgets.all() else 0.0
    least = generate_columns(overspend, columns, lambda value: max(1e-5 * value, floor))
    usage = least.averages[problem.rows]
    over = usage > problem.budgets * (1 + _ROUNDING)
    if not over.any():
        if least.value == 0:
            return problem
        return replace(problem, budgets=np.maximum(problem.budgets, usage * (1 + 1e-15)))
    if least.lower_bound <= 0:
        raise NotConvergedError(
            f"the budgets can be kept to within {least.value:.1e}, but perhaps not exactly; loosen one a little"
        )
    if (over | (least.prices > 1e-6 * fines))[len(names) :].any():
        raise InfeasibleError(
            f"no policy keeps {' and '.join(others)}, since the sources need the same slots; "
            "loosen a late_share or a deadline, spread the polls' phases, or add channels"
        )
    named = slice(len(names))
    limits = dict(zip(names, problem.budgets[named] + least_uses, strict=True))
    is_in_conflict = (least.prices > 1e-6 * fines) | (problem.budgets == 0)
    conflict = list(itertools.compress(names, is_in_conflict))
    needed = zip(names, usage[named] + least_uses, strict=True)
    loosened = {name: _rounded_up(used) for name, used in itertools.compress(needed, over)}
    listed = [f"{name} = {limits[name]:g}" for name in dict.fromkeys([*conflict, *loosened])] + list(others)
    raises = " and ".join(f"{name} to {value:g}" for name, value in loosened.items())
    together = " together" if len(listed) > 1 else ""
    raise InfeasibleError(
        f"no policy keeps {' and '.join(listed)}{together}; the least change is to raise {raises}", loosened
    )


def _rounded_up(value: float) -> float:
    """The value rounded up to four digits."""
    digits = 3 - math.floor(math.log10(abs(value) or 1.0))
    return round(math.ceil(value * 10**digits - 1e-7) / 10**digits, digits)
