"""The keys of a scenario file's tables, as people write them."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qaoi_gym.support.errors import InputError, number, unknown, whole_number

MAX_LAW_ENTRIES = 1_000_001  # one for each age, up to the highest max_age
Table = Mapping[str, object]
"""A table of a scenario file, as a dict."""


class Default(float):
    """A default value, marked so that it can be told from the same number given by the user."""


def normal_key(name: object) -> str:
    """A key in its one spelling: lower case, with underscores for spaces and hyphens."""
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def keys_of(cls: Any) -> tuple[str, ...]:
    """The names of a dataclass's fields, which are its keys in a scenario file."""
    return tuple(field.name for field in dataclasses.fields(cls))


def known_keys(
    table: Mapping[str, Any], known: Sequence[str], misplaced: Sequence[str] = (), belongs: str = ""
) -> dict[str, Any]:
    """The table with its keys in normal spelling. Each must be `known`, and be there once.

    For a key in `misplaced`, the error says to move it to `belongs`.
    """
    values: dict[str, Any] = {}
    for written, value in table.items():
        key = normal_key(written)
        if key in misplaced:
            raise InputError(f"{key} is in the wrong place; move it {belongs}")
        if key not in known:
            raise unknown("key", written, known)
        if key in values:
            raise InputError(f"{key} is given twice; keep one")
        values[key] = value
    return values


def is_list(value: object) -> bool:
    return np.ndim(value) > 0 if isinstance(value, np.ndarray) else isinstance(value, list | tuple | range)


def number_list(field: str, values: Any, high: float) -> tuple[float, ...]:
    if not is_list(values) or not len(values):
        raise InputError(f"{field} is {values!r}; give a list of at least one number")
    whole_number(f"the length of {field}", len(values), high=MAX_LAW_ENTRIES)
    return tuple(number(f"{field}[{index}]", value, high=high) for index, value in enumerate(values))


def only_one(law: object, example: str) -> None:
    """Refuse a law in which not exactly one key is given."""
    if sum(getattr(law, key) is not None for key in keys_of(law)) != 1:
        raise InputError(f"give exactly one of {', '.join(keys_of(law))}, as in {example}")


def as_table(law: object) -> dict[str, Any]:
    """A law's or a source's table in a scenario file."""

    def listed(value: object) -> Any:
        if hasattr(value, "rows"):  # a custom source's moves
            return value.rows
        if dataclasses.is_dataclass(value):
            return as_table(value)
        if isinstance(value, Mapping):
            return {name: listed(entry) for name, entry in value.items()}
        return [listed(entry) for entry in value] if isinstance(value, tuple) else value

    return {key: listed(getattr(law, key)) for key in keys_of(law) if getattr(law, key) not in (None, ())}
