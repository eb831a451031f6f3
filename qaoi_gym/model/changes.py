"""The keys of `Scenario.replace`: which field each one names, and on which sources."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from qaoi_gym.model.arms import AT_WILL, RANDOM_ARRIVAL, TRACKED
from qaoi_gym.model.keys import keys_of, known_keys, normal_key
from qaoi_gym.model.law_forms import LAW_FORMS
from qaoi_gym.model.source import SHORT_KEYS, Source, accepts_key
from qaoi_gym.support.errors import InputError

_SOURCE_KEYS = keys_of(Source)
_WRITTEN_KEY = re.compile(r"(?:sources\.(\d+)\.)?([^.]*)(?:\.(.*))?")  # as in sources.2.link.stay_good
_ONLY_FOR = {"arrival": RANDOM_ARRIVAL, "process": TRACKED, "link.delay": AT_WILL}


def split_changes(
    changes: Mapping[str, Any], own_keys: Sequence[str]
) -> tuple[dict[str, Any], dict[tuple[int | None, str], Any]]:
    """Split the arguments of `Scenario.replace` into the scenario's own keys and the sources' keys.

    A source's key comes back as (source number, key), with `None` for the number if it names no single source.
    """
    top = {}
    by_source = {}
    for written, value in changes.items():
        parts = _WRITTEN_KEY.fullmatch(normal_key(written))
        assert parts is not None  # every text fits
        source_number, name, inner = parts.groups()
        (name,) = known_keys({name: value}, _SOURCE_KEYS[1:] if source_number else (*own_keys, *_SOURCE_KEYS[1:]))
        if inner is not None and name in ("resources", "capacities"):
            top[f"{name}.{inner}"] = value
            continue
        if inner is not None and name not in LAW_FORMS:
            raise InputError(f"{written} reaches into {name}, which is no law; the laws are {', '.join(LAW_FORMS)}")
        key = (None if source_number is None else int(source_number), name if inner is None else f"{name}.{inner}")
        if name in top or key in by_source:
            raise InputError(f"{name} is given twice; keep one")
        if name in own_keys:
            top[name] = value
        else:
            by_source[key] = value
    return top, by_source


def sources_with_key(sources: Sequence[Source], source_number: int | None, key: str) -> list[int]:
    """The indices of the sources on which `Scenario.replace` sets this key."""
    if source_number is not None:
        if not 1 <= source_number <= len(sources):
            raise InputError(f"sources.{source_number}.{key} names no source; they are numbered 1 to {len(sources)}")
        return [source_number - 1]
    kind = next((kind for start, kind in _ONLY_FOR.items() if key.startswith(start)), None)
    able = [index for index, source in enumerate(sources) if kind in (None, source.kind) and _accepts(source, key)]
    if not able:
        raise InputError(f"{key} needs a {kind or 'fitting'} source, and this scenario has none")
    having = [index for index in able if sources[index].has(key)]
    replaced_by = next((law for law, names in SHORT_KEYS.items() if key in names), None)
    if replaced_by and not having:
        if any(sources[index].levels for index in able) and key == "success_prob":
            raise InputError(
                "every source has levels or a link with their own chances in place of success_prob; set those"
            )
        raise InputError(f"every source has the law {replaced_by} in place of {key}; set a key of that law")
    return able if key in (*LAW_FORMS, "levels") else having or able


def _accepts(source: Source, key: str) -> bool:
    return accepts_key(source.kind, key.partition(".")[0]) and not (key == "sample_uses" and source.has_arrivals)
