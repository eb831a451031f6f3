"""Batches of observations, which wrappers may have made into dicts or tuples of arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Observations = np.ndarray | dict[str, "Observations"] | tuple["Observations", ...]


def each(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply `function` to the corresponding arrays of values that have the same structure."""
    if isinstance(first, Mapping):
        return {key: each(function, first[key], *(other[key] for other in others)) for key in first}
    if isinstance(first, tuple):
        return tuple(each(function, *parts) for parts in zip(first, *others, strict=True))
    return function(first, *others)


def stack(observations: list[Any]) -> Any:
    return each(lambda *parts: np.array(parts), *observations)


def concatenate(batches: list[Any]) -> Any:
    return each(lambda *parts: np.concatenate(parts), *batches)


def take(batch: Any, rows: Any) -> Any:
    return each(lambda values: values[rows], batch)


def arrays_of(batch: Any) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    each(found.append, batch)
    return found


def alike(left: Observations, right: Observations) -> bool:
    """Whether two batches hold the same numbers, of the same kind."""
    ours = arrays_of(left)
    theirs = arrays_of(right)
    return len(ours) == len(theirs) and all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))
