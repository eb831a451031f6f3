"""The errors that the product raises on purpose, and the checks that raise them."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import cast

import numpy as np
from numpy.typing import ArrayLike


class InputError(ValueError):
    """A value or file cannot be used. The message names the field and the fix."""


class TooLargeError(InputError):
    """A problem is past a stated limit. Raised before anything large is allocated."""


class InfeasibleError(InputError):
    """No policy keeps all budgets.

    Args:
        message: The error's text.
        loosened: For each budget that has to give, a value at which some policy keeps all budgets.
    """

    def __init__(self, message: str, loosened: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.loosened = loosened or {}


class NotConvergedError(RuntimeError):
    """A solver could not reach its tolerance."""


def number(field: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]."""
    if (
        isinstance(value, Real)
        and not isinstance(value, bool)
        and abs(cast(float, value)) < 1e300
        and low <= float(value) <= high
    ):
        return float(value)
    span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    advice = "a finite number" if low == -math.inf and high == math.inf else f"a finite number {span}"
    raise InputError(f"{field} is {value!r}; use {advice}")


def whole_number(field: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Return `value` as an int in [low, high]. Past `high` it is a `TooLargeError`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise InputError(f"{field} is {value!r}; use a whole number of at least {low}")
    if high is not None and int(value) > high:
        raise TooLargeError(f"{field} is {int(value):,}; the limit is {high:,}, so use a smaller value")
    return int(value)


def numbers(field: str, values: ArrayLike, length: int | None = None, low: float = 0.0) -> np.ndarray:
    """Return `values` as a vector of finite floats of at least `low`, one for each budget."""
    entries = np.atleast_1d(np.asarray(values, dtype=object))
    if entries.ndim != 1 or not len(entries) or length not in (None, len(entries)):
        raise InputError(f"{field} is {values!r}; give {length or 'one or more'} numbers, one for each budget")
    return np.array([number(f"{field}[{place}]", entry, low) for place, entry in enumerate(entries)])


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(names)}"
    return InputError(f"unknown {what} {name!r}; {hint}")
